"""What is worked out from a fit: benchmarks, tests and comparisons."""
