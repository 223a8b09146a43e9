"""Benchmarks. Run each from the root of the project: python -m benchmarks.NAME --help."""
