"""The Dask graph, where it runs, jobs, and sketches kept for each partition."""
