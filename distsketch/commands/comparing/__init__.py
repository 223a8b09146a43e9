"""The steps of `compare` and of `encode --rows`."""
