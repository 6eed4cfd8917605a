"""Cells that are read piece by piece: the chunks of a dask graph, or the slabs of a large array in memory."""
