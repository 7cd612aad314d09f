"""The implementation of `dacv.sklearn`."""
