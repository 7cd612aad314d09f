"""Metrics, listings and predictions."""

from dacv._results.scoring.metrics import Metric

__all__ = ["Metric"]  # earlier pickles look for it here
