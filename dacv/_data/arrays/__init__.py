"""Zarr, HDF5, NumPy, Dask, xarray and libsvm data, as sources of rows."""
