"""Plots of results, drawn with Matplotlib.

Each reads the per-row values a chunk at a time and draws a bounded number of marks, so it stays
quick and readable however many rows there are.
"""

from dacv._results.display.confusion_plot import confusion
from dacv._results.display.effect_plots import effects
from dacv._results.display.path_plot import path
from dacv._results.display.plots import influence, predictions, spectrum
from dacv._results.display.rate_plots import calibration, lift
from dacv._results.display.risk_plots import tuning

__all__ = [
    "calibration",
    "confusion",
    "effects",
    "influence",
    "lift",
    "path",
    "predictions",
    "spectrum",
    "tuning",
]
