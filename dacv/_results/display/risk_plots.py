"""The risk, drawn along the penalties, the folds, or the runs of a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dacv._errors import InputError
from dacv._math.types import Array
from dacv._results.display.axes import BLUE, GREY, ORANGE, along_penalties, prepared, with_legend
from dacv._results.display.plain import rough
from dacv._results.scoring.breakdown import risk_by_fold
from dacv._results.storage.history import Run
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import TuningValues


def _valley(risks: Array, errors: Array) -> tuple[float, float]:
    """The limits of a view in which the least risk can be told from its neighbours."""
    at = int(np.argmin(risks))
    error, rises = np.nan_to_num(errors[at], posinf=0), np.sort(risks - risks[at])
    # A few standard errors; or, of a sharp curve, enough to hold the next best or two.
    rise = max(min(4 * error, rises[-1]), error, rises[: 2 + (len(rises) > 4)][-1])
    rise = rise or abs(risks[at]) / 100 or 1.0
    return risks[at] - error - 0.15 * rise, risks[at] + 1.2 * rise


def tuning(path: TuningValues, ax: Any = None) -> Any:
    """Plot the cross-validated risk against the penalty, with one standard error either side.

    The view is of the valley around the best penalty. Far higher risks are marked at its top.

    Parameters
    ----------
    path : Tuning
    ax : matplotlib.axes.Axes, optional
        By default a new figure's.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(path, TuningValues):
        raise InputError("A tuning curve needs the result of dacv.tune.")
    best = path.best
    along = "multiple of the chosen penalties" if best._terms else "penalty (lam)"
    ax = prepared(ax, "Tuning", along, best._family.loss_name)
    # A single block of time has risks, and no standard errors.
    shown = np.isfinite(path.risks + (path.risk_ses if np.isfinite(path.risk_ses).any() else 0))
    lams, risks, errors = path.lams[shown], path.risks[shown], path.risk_ses[shown]
    low, high = _valley(risks, errors) if shown.any() else (0, 1)
    ax.fill_between(lams, risks - errors, risks + errors, color=BLUE, alpha=0.15, lw=0)
    if path.lams[0] > 0:
        along_penalties(ax, path.lams[0], path.lams[-1])
    else:
        ax.set_xscale("symlog", linthresh=path.lams[1] if len(path.lams) > 1 else 1)
    ax.plot(lams, risks, "o-", color=BLUE, ms=4, label=f"{best._left_out.adjective} ± 1 s.e.")
    training = path.train_risks[shown]
    is_seen = shown.any() and training.max() > low
    ax.plot(lams, training, color=GREY, label="training" + ", below this view" * (not is_seen))
    at_edge = {"transform": ax.get_xaxis_transform()}
    if (above := lams[risks > high]).size:
        ax.scatter(
            above, np.full(len(above), 0.98), 18, BLUE, marker="^", label="higher still", **at_edge
        )
    if best.null_risk is not None and low < best.null_risk < high:
        ax.axhline(best.null_risk, color="black", lw=0.8, ls="--", label="no features")
    if np.ndim(path.lam):
        own, counts = np.unique(path.lam, return_counts=True)
        sizes, heights = 10 + 120 * counts / counts.max(), np.full(len(own), 0.04)
        ax.scatter(own, heights, sizes, ORANGE, alpha=0.6, label="each response's best", **at_edge)
    ax.axvline(path._common_lam, color=ORANGE, label=f"best, {rough(path._common_lam)}")
    ax.axvline(
        path._common_1se, color=ORANGE, ls=":", label=f"1 s.e. rule, {rough(path._common_1se)}"
    )
    ax.set_ylim(low, high)
    return with_legend(ax)


def folds(result: ResultValues, ax: Any) -> Any:
    left_out, found = result._left_out, risk_by_fold(result)
    ax = prepared(ax, f"Risk by {left_out.piece}", left_out.piece, result._family.loss_name)
    style = "o-" if left_out.kind == "future" else "o"  # only blocks have an order
    ax.plot(found["unit"], found["risk"], style, color=BLUE, ms=5, label="left out")
    ax.plot(found["unit"], found["train_risk"], style, color=GREY, ms=4, label="in-sample")
    ax.axhline(result.risk, color=ORANGE, label=f"overall, {result.risk:.4g}")
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return with_legend(ax)


def history(runs: Sequence[Run], loss_name: str, ax: Any) -> Any:
    """By position, since runs may be seconds or months apart."""
    ax = prepared(ax, "Risk, run by run", "run (UTC)", loss_name)
    values = np.array([(run.risk, run.risk_se, run.null_risk) for run in runs], np.float64)
    risks, errors, nulls = np.where(np.isfinite(values), values, np.nan).T
    at, size = np.arange(len(runs)), 5 if len(runs) < 40 else 2
    ax.fill_between(at, risks - errors, risks + errors, color=BLUE, alpha=0.15, lw=0)
    ax.plot(at, risks, "o-", color=BLUE, ms=size, label="the model ± 1 s.e.")
    # A baseline far above would flatten the changes that the plot is there to show.
    low, high = ax.get_ylim()
    if (nulls < high + 3 * (high - low)).any():
        ax.plot(at, nulls, ".--", color="black", lw=0.8, ms=size, label="no features")
    if (missed := np.array([run.missed_gate for run in runs])).any():
        marks = {"mfc": "none", "mec": ORANGE, "mew": 2, "ms": 11, "label": "missed a gate"}
        ax.plot(at[missed], risks[missed], "o", **marks)
    if (infinite := at[np.isnan(risks)]).size:
        marks = {"label": "infinite", "transform": ax.get_xaxis_transform()}
        ax.scatter(infinite, np.full(len(infinite), 0.98), 30, ORANGE, marker="^", **marks)
    ticks = np.unique(np.linspace(0, len(runs) - 1, 4).round().astype(int))
    times = [runs[i].time for i in ticks]
    is_daily = len({time[:10] for time in times}) == len(times)
    labels = [time[:10] if is_daily else f"{time[5:10]} {time[11:16]}" for time in times]
    ax.set_xticks(ticks, labels, fontsize=9, parse_math=False)
    return with_legend(ax)
