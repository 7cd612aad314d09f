"""What all plots share."""

from typing import Any

from dacv._errors import require

BLUE, ORANGE, GREY = "#1f6fb2", "#d9670f", "#8a8f98"
_SHORT_RANGE = 100


def prepared(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(5.6, 4.2), layout="constrained")[1]
    ax.set_title(title, loc="left", fontsize=11)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    return ax


def along_penalties(ax: Any, least: float, greatest: float) -> None:
    """A logarithmic axis. Over a short one, Matplotlib's own labels would overlap."""
    ax.set_xscale("log")
    if greatest < _SHORT_RANGE * least:
        ticker = require("matplotlib.ticker", "plot", "Plotting")
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def with_legend(ax: Any) -> Any:
    """Below the plot, where it hides nothing, if the figure will make room for it."""
    if ax.figure.figure.get_layout_engine() is None:
        ax.legend(fontsize=8, framealpha=0.85, edgecolor="none")
        return ax
    moved = require("matplotlib.transforms", "plot", "Plotting").offset_copy
    below = moved(ax.transAxes, ax.figure.figure, y=-32, units="points")
    place = {"loc": "upper center", "bbox_to_anchor": (0.45, 0), "bbox_transform": below}
    ax.legend(fontsize=9, frameon=False, ncols=2, columnspacing=1.2, **place)
    return ax
