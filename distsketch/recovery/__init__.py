"""Sparse recovery over uint64 indices and numbers. Knows nothing of Arrow, Dask or files."""
