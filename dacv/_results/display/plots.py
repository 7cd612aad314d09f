"""Plots of a result's rows, and of its spectrum."""

from typing import Any

import numpy as np

from dacv._math.hashing import row_uniforms
from dacv._math.metrics import optimism
from dacv._math.totals import Top, add_up
from dacv._math.types import Array, Columns, Totals
from dacv._results.display.axes import BLUE, GREY, ORANGE, prepared, with_legend
from dacv._results.display.plain import printable, shortened
from dacv._results.scoring.listings import names_of_rows, top_rows
from dacv._results.storage.reading import result_in
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import TuningValues

_POINTS, _INTERVALS, _EXTREMES = 3000, 120, 60
#: The height of a line of text, as a share of the axes.
_LINE = 0.075
#: As pixels even in a vector file, which thousands of marks would bloat.
_CLOUD = {"color": BLUE, "ms": 3, "alpha": 0.5, "rasterized": True}


def _pick(result: ResultValues, count: int, by: Any = None, of: Any = None) -> Columns:
    """The rows of positive weight with the greatest `by(part)`, or else a uniform sample.

    They carry one value of each column, or the columns of `of(part)`.
    """
    narrowed = result._predicted.narrowed

    def best(whole: Columns) -> Totals:
        part = {name: narrowed(v, whole) if v.ndim == 2 else v for name, v in whole.items()}
        part |= of(whole) if of else {}
        keys = row_uniforms(part["row"], 0) if by is None else by(part)
        return {
            "top": Top.of(
                count, np.where(part["sample_weight"] > 0, keys, -np.inf), part["row"], **part
            )
        }

    return dict(add_up(map(best, result._rows.estimated_parts()))["top"].fields)


def _rows_label(shown: int, result: ResultValues) -> str:
    return f"a sample of {shown:,} rows" if shown == _POINTS < result.n_rows else "rows"


def spectrum(result: ResultValues | TuningValues, ax: Any = None) -> Any:
    """Plot the Hessian's leading eigenvalues against the penalty, with the rank of the sketch.

    Directions above the penalty are fitted, and those below it are shrunk away. A sketch that
    reaches down to the penalty has caught all that matters.

    Parameters
    ----------
    result : Result or Tuning
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = result_in(result)
    ax = prepared(ax, "Spectrum of the Hessian", "component", "eigenvalue")
    values = result.spectrum[result.spectrum > 1e-12 * result.spectrum.max()]
    ax.plot(
        np.arange(1, len(values) + 1), values, ".-", color=BLUE, ms=4, label="leading eigenvalues"
    )
    if np.ndim(result.lam):
        ax.axhspan(result.lam.min(), result.lam.max(), color=GREY, alpha=0.15, lw=0)
        ax.axhline(np.median(result.lam), color=GREY, ls="--", label="lam: median and range")
    elif result._terms:  # each column is scaled by its own penalty
        ax.axhline(1, color=GREY, ls="--", label="the penalties")
    elif result.lam and not result.l1_ratio:
        ax.axhline(result.lam, color=GREY, ls="--", label=f"lam, {result.lam:.2g}")
    if result.hessian in ("sketch", "nystrom"):
        ax.axvline(result.rank, color=ORANGE, label=f"rank, {result.rank}")
    ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return with_legend(ax)


@np.errstate(all="ignore")
def predictions(result: ResultValues | TuningValues, ax: Any = None) -> Any:
    """Plot how each prediction changes when its row is left out, with intervals and audited rows.

    The change is drawn, not the new value: on most data the two predictions are so close that
    they would lie on a diagonal. A row with several predictors is drawn by that of its own class,
    or by one of its responses, in turn.

    Parameters
    ----------
    result : Result or Tuning
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = result_in(result)
    left_out = result._left_out
    ax = prepared(
        ax,
        f"{left_out.adjective.capitalize()} against in-sample",
        f"in-sample {result._predicted.predictor_words}",
        f"change when {left_out.subject} is left out",
    )
    sample = _pick(result, _POINTS)
    extreme = _pick(result, _EXTREMES, lambda part: np.abs(part["eta_loo"] - part["eta"]))
    ax.axhline(0, color=GREY, lw=0.8)
    label = _rows_label(len(sample["row"]), result)
    ax.plot(sample["eta"], sample["eta_loo"] - sample["eta"], ".", label=label, **_CLOUD)
    if label != "rows":
        ax.plot(
            extreme["eta"],
            extreme["eta_loo"] - extreme["eta"],
            "x",
            color=BLUE,
            ms=3,
            label="the greatest changes",
        )
    if (audit := result.audit) and len(audit.rows):
        audited = _pick(
            result, _POINTS, lambda part: np.where(np.isin(part["row"], audit.rows), 0, -np.inf)
        )
        eta, exact = audited["eta"], audit.eta[np.isin(audit.rows, audited["row"])]
        exact = result._predicted.narrowed(exact, audited)
        ax.plot(eta, exact - eta, "o", mfc="none", mec=ORANGE, ms=6, label="exact refits (audit)")
    if left_out.is_exact or np.isinf([sample["eta_lower"], sample["eta_upper"]]).all():
        return with_legend(ax)

    # Intervals may be infinite, so they run to the edge and do not set the scale.
    limits = ax.get_ylim()
    few = {name: values[:_INTERVALS] for name, values in sample.items()}
    ends = (np.clip(few[name] - few["eta"], *limits) for name in ("eta_lower", "eta_upper"))
    ax.vlines(
        few["eta"],
        *ends,
        color=GREY,
        lw=0.7,
        alpha=0.5,
        zorder=0,
        label=f"intervals of {len(few['eta'])} rows",
    )
    ax.set_ylim(limits)
    return with_legend(ax)


@np.errstate(all="ignore")
def influence(result: ResultValues | TuningValues, ax: Any = None) -> Any:
    """Plot each row's influence against its leverage, and name the most influential.

    Parameters
    ----------
    result : Result or Tuning
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = result_in(result)
    rise = f"rise in loss when {result._left_out.subject} is left out"
    ax = prepared(ax, "Influence", "leverage", rise)
    sample = _pick(result, _POINTS, of=lambda part: {"influence": optimism(result._family, part)})
    top = top_rows(result, "influence", _EXTREMES)
    label = _rows_label(len(sample["y"]), result)
    ax.plot(sample["leverage"], sample["influence"], ".", label=label, **_CLOUD)
    if label != "rows":
        ax.plot(
            top["leverage"], top["influence"], "x", color=BLUE, ms=3, label="the most influential"
        )
    if infinite := np.isinf(top["influence"]).sum():
        count = f"{infinite}{' or more' * bool(infinite == _EXTREMES)}"
        ax.plot([], [], " ", label=f"infinite, and not drawn: {count}")
    top = top[np.isfinite(top["influence"])][:5]
    names = names_of_rows(result, top["row"])
    label = "top five" + ", by row number" * (names is None)
    ax.plot(top["leverage"], top["influence"], "o", color=ORANGE, ms=4, label=label)
    _name_points(ax, top["leverage"], top["influence"], names or top["row"].tolist())
    return with_legend(ax)


def _name_points(ax: Any, x: Array, y: Array, names: list[Any]) -> None:
    """From the highest down. Each name has a line of its own, so that no two can overlap."""
    ax.margins(y=0.08)
    (left, right), (bottom, top), ceiling = ax.get_xlim(), ax.get_ylim(), 1.0
    alongs = (x - left) / (right - left)
    for at, name in enumerate(names):
        height = min(max((y[at] - bottom) / (top - bottom), _LINE * (len(names) - at)), ceiling)
        ceiling, along, side = height - _LINE, alongs[at], 1 if alongs[at] < 0.5 else -1
        # Clear of all the points, if they leave room on one side.
        if alongs.max() < 0.55:
            along, side = alongs.max(), 1
        elif alongs.min() > 0.4:
            along, side = alongs.min(), -1
        ax.annotate(
            shortened(printable(name), 20),
            (x[at], y[at]),
            (along + 0.05 * side, height),
            textcoords="axes fraction",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=9,
            parse_math=False,
            bbox={"fc": "white", "ec": "none", "alpha": 0.7, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "color": GREY, "lw": 0.6, "relpos": (side < 0, 0.5)},
        )
