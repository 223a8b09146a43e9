"""Finding Parquet files, and reading them as bounded batches. Knows no Dask and no sketch."""
