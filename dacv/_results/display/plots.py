"""The implementation of `dacv.plot`."""

from typing import Any

import numpy as np

from dacv._errors import InputError, require
from dacv._math.hashing import row_uniforms
from dacv._math.metrics import optimism
from dacv._math.totals import Top, add_up
from dacv._math.types import Array, Columns, Totals
from dacv._results.scoring.breakdown import risk_by_fold
from dacv._results.scoring.listings import top_rows
from dacv._results.storage.reading import result_in
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import TuningValues

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9670f", "#8a8f98"
_POINTS, _INTERVALS, _EXTREMES = 3000, 120, 60


def _axes(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(5.6, 3.9), layout="constrained")[1]
    ax.set_title(title, loc="left", fontsize=11)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(ax: Any) -> Any:
    ax.legend(fontsize=8, framealpha=0.85, edgecolor="none")
    return ax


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


def tuning(path: TuningValues, ax: Any = None) -> Any:
    """Plot the cross-validated risk against the penalty, with one standard error either side.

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
    ax = _axes(ax, "Tuning", "lam", path.best._family.loss_name)
    # A single block of time has risks, and no standard errors.
    shown = np.isfinite(path.risks + (path.risk_ses if np.isfinite(path.risk_ses).any() else 0))
    lams, risks, errors = path.lams[shown], path.risks[shown], path.risk_ses[shown]
    ax.fill_between(lams, risks - errors, risks + errors, color=_BLUE, alpha=0.18, lw=0)
    if path.lams[0] > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=path.lams[1] if len(path.lams) > 1 else 1)
    ax.plot(lams, risks, "o-", color=_BLUE, ms=4, label=f"{path.best._left_out.adjective} ± 1 s.e.")
    ax.plot(lams, path.train_risks[shown], color=_GREY, label="training")
    if np.ndim(path.lam):
        own, counts = np.unique(path.lam, return_counts=True)
        marks = {"color": _ORANGE, "alpha": 0.6, "transform": ax.get_xaxis_transform()}
        sizes = 10 + 120 * counts / counts.max()
        ax.scatter(own, np.full(len(own), 0.04), sizes, label="each response's best", **marks)
    ax.axvline(path._common_lam, color=_ORANGE, label=f"best, {path._common_lam:.2g}")
    ax.axvline(path.lam_1se, color=_ORANGE, ls=":", label=f"1 s.e. rule, {path.lam_1se:.2g}")
    ceiling = 2 * max(
        path.train_risks.max(), path.risks.min()
    )  # an overfitted end can dwarf the rest
    if ax.get_ylim()[1] > ceiling:
        ax.set_ylim(0, ceiling)
    return _legend(ax)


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
    ax = _axes(ax, "Spectrum of the Hessian", "component", "eigenvalue")
    values = result.spectrum[result.spectrum > 1e-12 * result.spectrum.max()]
    ax.plot(
        np.arange(1, len(values) + 1), values, ".-", color=_BLUE, ms=4, label="leading eigenvalues"
    )
    if np.ndim(result.lam):
        ax.axhspan(result.lam.min(), result.lam.max(), color=_GREY, alpha=0.15, lw=0)
        ax.axhline(np.median(result.lam), color=_GREY, ls="--", label="lam: median and range")
    elif result.lam:
        ax.axhline(result.lam, color=_GREY, ls="--", label=f"lam, {result.lam:.2g}")
    if result.hessian in ("sketch", "nystrom"):
        ax.axvline(result.rank, color=_ORANGE, label=f"rank, {result.rank}")
    ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return _legend(ax)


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
    ax = _axes(
        ax,
        f"{left_out.adjective.capitalize()} against in-sample",
        f"in-sample {result._predicted.predictor_words}",
        f"change when {left_out.subject} is left out",
    )
    sample = _pick(result, _POINTS)
    extreme = _pick(result, _EXTREMES, lambda part: np.abs(part["eta_loo"] - part["eta"]))
    ax.axhline(0, color=_GREY, lw=0.8)
    label = _rows_label(len(sample["row"]), result)
    ax.plot(
        sample["eta"],
        sample["eta_loo"] - sample["eta"],
        ".",
        color=_BLUE,
        ms=3,
        alpha=0.5,
        label=label,
    )
    if label != "rows":
        ax.plot(
            extreme["eta"],
            extreme["eta_loo"] - extreme["eta"],
            "x",
            color=_BLUE,
            ms=3,
            label="the greatest changes",
        )
    if (audit := result.audit) and len(audit.rows):
        audited = _pick(
            result, _POINTS, lambda part: np.where(np.isin(part["row"], audit.rows), 0, -np.inf)
        )
        eta, exact = audited["eta"], audit.eta[np.isin(audit.rows, audited["row"])]
        exact = result._predicted.narrowed(exact, audited)
        ax.plot(eta, exact - eta, "o", mfc="none", mec=_ORANGE, ms=6, label="exact refits (audit)")
    if left_out.is_exact or np.isinf([sample["eta_lower"], sample["eta_upper"]]).all():
        return _legend(ax)

    # Intervals may be infinite, so they run to the edge and do not set the scale.
    limits = ax.get_ylim()
    few = {name: values[:_INTERVALS] for name, values in sample.items()}
    ends = (np.clip(few[name] - few["eta"], *limits) for name in ("eta_lower", "eta_upper"))
    ax.vlines(
        few["eta"],
        *ends,
        color=_GREY,
        lw=0.7,
        alpha=0.5,
        zorder=0,
        label=f"intervals of {len(few['eta'])} rows",
    )
    ax.set_ylim(limits)
    return _legend(ax)


@np.errstate(all="ignore")
def calibration(result: ResultValues | TuningValues, ax: Any = None) -> Any:
    """Plot the mean response against the mean prediction, in bins of equal size.

    For a multinomial model, that is how often the likeliest class is right against its
    probability. Of several responses, each row gives one, in turn.

    Parameters
    ----------
    result : Result or Tuning
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = result_in(result)
    forecasts, bins = result._predicted.forecasts, int(np.clip(result.n_rows // 40, 3, 15))
    ax = _axes(ax, "Calibration", *result._predicted.calibration_words)
    sample = _pick(
        result, 20_000, of=lambda part: {k: forecasts(part[k], part)[0] for k in ("eta", "eta_loo")}
    )
    curves = (("eta", "in-sample", _GREY), ("eta_loo", result._left_out.adjective, _BLUE))
    for name, label, colour in curves:
        edges = np.quantile(sample[name], np.arange(1, bins) / bins, method="nearest")
        sums = np.zeros((6, bins))
        for part in result._rows.estimated_parts(name, "y", "sample_weight"):
            (mean, y), w = forecasts(part[name], part), part["sample_weight"]
            at, mean = edges.searchsorted(mean), np.where(w > 0, mean, 0)
            sums += [
                np.bincount(at, term, bins)
                for term in (w, w * mean, w * y, w**2, w**2 * y, (w * y) ** 2)
            ]
        weight, predicted, observed, w2, w2y, w2y2 = sums[:, sums[0] > 0]
        predicted, observed = predicted / weight, observed / weight
        error = np.sqrt(np.maximum(w2y2 - 2 * observed * w2y + observed**2 * w2, 0)) / weight
        bars: Array | None = error if name == "eta_loo" else None
        ax.errorbar(predicted, observed, bars, fmt="o-", ms=4, lw=1, color=colour, label=label)
    ax.axline((observed[0], observed[0]), slope=1, color="black", lw=0.7, ls=":", label="perfect")
    return _legend(ax)


@np.errstate(all="ignore")
def influence(result: ResultValues | TuningValues, ax: Any = None) -> Any:
    """Plot each row's influence against its leverage, and number the most influential.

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
    ax = _axes(ax, "Influence", "leverage", rise)
    sample = _pick(result, _POINTS, of=lambda part: {"influence": optimism(result._family, part)})
    top = top_rows(result, "influence", _EXTREMES)
    label = _rows_label(len(sample["y"]), result)
    ax.plot(sample["leverage"], sample["influence"], ".", color=_BLUE, ms=3, alpha=0.5, label=label)
    if label != "rows":
        ax.plot(
            top["leverage"], top["influence"], "x", color=_BLUE, ms=3, label="the most influential"
        )
    if (infinite := top["row"][np.isinf(top["influence"])]).size:
        ax.plot(
            [], [], " ", label=f"infinite, and not drawn: row {', '.join(map(str, infinite[:5]))}"
        )
    top = top[np.isfinite(top["influence"])][:5]
    ax.plot(
        top["leverage"], top["influence"], "o", color=_ORANGE, ms=4, label="top five, by row number"
    )
    placed: list[Array] = []
    for row in top:
        point = np.array([row["leverage"], row["influence"]])
        place = point / [ax.get_xlim()[1], ax.get_ylim()[1]]
        if all((np.abs(place - other) > (0.1, 0.04)).any() for other in placed):
            ax.annotate(str(row["row"]), point, (4, 2), textcoords="offset points", fontsize=8)
            placed.append(place)
    return _legend(ax)


def folds(result: ResultValues | TuningValues, ax: Any = None) -> Any:
    """The risk of each fold or block, for the report."""
    result = result_in(result)
    left_out, found = result._left_out, risk_by_fold(result)
    ax = _axes(ax, f"Risk by {left_out.piece}", left_out.piece, result._family.loss_name)
    style = "o-" if left_out.kind == "future" else "o"  # only blocks have an order
    ax.plot(found["unit"], found["risk"], style, color=_BLUE, ms=5, label="left out")
    ax.plot(found["unit"], found["train_risk"], style, color=_GREY, ms=4, label="in-sample")
    ax.axhline(result.risk, color=_ORANGE, label=f"overall, {result.risk:.4g}")
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return _legend(ax)
