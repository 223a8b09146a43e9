"""Parquet files: their footers, their shards, and their rows as bounded batches."""
