"""A fitted model without its rows. Nothing here imports Dask or Zarr when it is imported."""
