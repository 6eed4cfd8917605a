"""The numerical core: NumPy and SciPy, no labels. Private.

Arrays have one row for each cell or total, and one column for each problem of the batch.
"""
