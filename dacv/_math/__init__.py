"""Pure NumPy and SciPy: nothing here knows about Dask, files or passes."""
