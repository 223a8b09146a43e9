"""Sources that are Python objects: tables, DataFrames and streams."""
