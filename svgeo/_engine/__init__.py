"""Compiled kernels, and the running of their blocks on threads or Dask."""
