"""Measure the steps of a sample, to place every other step within its bracket."""
