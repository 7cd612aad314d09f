"""The coefficients along a path of L1 penalties."""

from typing import Any

import numpy as np

from dacv._errors import InputError
from dacv._results.display.axes import GREY, ORANGE, along_penalties, prepared, with_legend
from dacv._results.display.plain import printable, shortened
from dacv._results.values.tuning import TuningValues

#: The columns that are drawn, and those of them that are named.
_DRAWN, _NAMED = 300, 6
#: None is the grey of the other columns, or the orange of the best penalty.
_COLOURS = "#1f6fb2", "#2e9152", "#8e4fb8", "#c2344d", "#12a0ad", "#7a5a2f"


def path(path: TuningValues, ax: Any = None) -> Any:
    """Plot each column's coefficient against the penalty, for a tuning with ``l1_ratio``.

    Coefficients are for one standard deviation of their column. The largest at the best penalty
    are named, and no more than 300 are drawn.

    Parameters
    ----------
    path : Tuning
    ax : matplotlib.axes.Axes, optional
        By default a new figure's.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(path, TuningValues) or path.coefs is None:
        raise InputError("A path of coefficients needs the result of dacv.tune with l1_ratio.")
    ax = prepared(ax, "Coefficients", "penalty (lam)", "effect of one standard deviation")
    best, used = path.best, np.unique(path.coefs.indices)
    scales = 1.0 if best._feature_scales is None else best._feature_scales[used]
    effects, at_best = path.coefs[:, used].toarray() * scales, path.lams.searchsorted(best.lam)
    order = np.lexsort((-np.abs(effects).max(axis=0), -np.abs(effects[at_best])))[:_DRAWN]
    ax.plot(path.lams, effects[:, order[_NAMED:]], color=GREY, lw=0.6, alpha=0.5)
    for at, colour in zip(order[:_NAMED], _COLOURS, strict=False):
        name = best.feature_names[used[at]] if best.feature_names else f"column {used[at]}"
        # Matplotlib hides a label that starts with an underscore, and reads dollars as maths.
        label = " " + shortened(printable(name), 24).replace("$", r"\$")
        ax.plot(path.lams, effects[:, at], color=colour, label=label)
    ax.axvline(best.lam, color=ORANGE, label=f"best, {best.n_nonzero:,} columns")
    ax.axvline(path.lam_1se, color=ORANGE, ls=":", label=f"1 s.e. rule, {path.n_nonzero_1se:,}")
    along_penalties(ax, path.lams[0], path.lams[-1])
    return with_legend(ax)
