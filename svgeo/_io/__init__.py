"""Joining tables to areas, and writing and reading result files."""
