"""Runs block functions over row chunks, in this process or on a Dask cluster."""
