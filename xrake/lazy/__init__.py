"""Chunked input, as a dask graph. Private, and imported only for such input."""
