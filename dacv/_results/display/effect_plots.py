"""A plot of each term of a model: a curve, a surface or its levels."""

from typing import Any

import numpy as np

from dacv._errors import InputError, require
from dacv._math.types import Array
from dacv._results.display.axes import BLUE, GREY, ORANGE, prepared, with_legend
from dacv._results.display.plain import printable, shortened
from dacv._results.storage.reading import result_in
from dacv._results.values.effects import Effect, effect_of, terms_of
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import TuningValues

MOST_TERMS = 24
#: More levels than this are shown without their names, and more curves without a legend.
_NAMED_LEVELS, _NAMED_CURVES = 24, 8
_MOST_MARKS, _MOST_CURVES, _MOST_BARS = 3000, 100, 30


def _text(name: object, most: int = 36) -> str:
    """A dollar sign would start mathematics."""
    return shortened(printable(name), most).replace("$", r"\$")


def _cell_names(effect: Effect, cells: Array) -> list[str]:
    return [":".join(str(levels[cell]) for levels in effect.levels.values()) for cell in cells]


def _heaviest(effect: Effect, count: int) -> Array:
    """Of the cells, in their own order."""
    weights = effect.weights.reshape(len(effect.weights), -1).sum(axis=1)
    return np.sort(np.argsort(-weights, kind="stable")[:count])


def _reach(effect: Effect) -> Array:
    """Half the width of each value's 95% interval, or NaN."""
    errors = np.full(effect.values.shape, np.nan) if effect.errors is None else effect.errors
    return np.where(np.isfinite(reach := effect.margin * errors), reach, np.nan)


def _axis(what: str, has_intervals: Any) -> str:
    return f"{what}, with 95% interval" if has_intervals else what


def _curves(ax: Any, effect: Effect, outputs: list[Any]) -> None:
    ((column, x),), cells = effect.grids.items(), _heaviest(effect, _MOST_CURVES)
    count, reach = len(cells) * len(outputs), _reach(effect)
    is_single, has_bands = count == 1, count <= _NAMED_CURVES and np.isfinite(reach).any()
    ax.set(xlabel=_text(column), ylabel=_axis("effect", has_bands))
    for cell, name in zip(cells, _cell_names(effect, cells), strict=True):
        for values, half, output in zip(effect.values[cell].T, reach[cell].T, outputs, strict=True):
            label = _text(f" {name} {output}".rstrip(), 24)  # Matplotlib hides a leading underscore
            (line,) = ax.plot(x, values, color=BLUE if is_single else None, label=label)
            if has_bands:
                band = {"color": line.get_color(), "alpha": 0.2, "lw": 0}
                ax.fill_between(x, values - half, values + half, **band)
    if not is_single and len(ax.lines) <= _NAMED_CURVES:
        ax.legend(fontsize=8, frameon=False)
    weights = effect.weights.sum(axis=0)
    under = {"transform": ax.get_xaxis_transform(), "color": GREY, "alpha": 0.35, "lw": 0}
    ax.fill_between(x, 0.15 * weights / weights.max(), step="mid", **under)


def _surface(ax: Any, effect: Effect, outputs: list[Any]) -> None:
    ((across, x), (up, z)), cell = effect.grids.items(), _heaviest(effect, 1)
    # Where there are no rows a surface is only a guess, and would take up the range of colours.
    values = np.where(effect.weights[cell[0]] > 0, effect.values[cell[0], ..., 0], np.nan).T
    size = np.nanmax(np.abs(values)) or 1.0
    mesh = ax.pcolormesh(x, z, values, cmap="RdBu_r", vmin=-size, vmax=size, rasterized=True)
    which = " ".join([*_cell_names(effect, cell), str(outputs[0])]).strip()
    ax.figure.colorbar(mesh, ax=ax, label=_text(f"effect for {which}" if which else "effect"))
    ax.set(xlabel=_text(across), ylabel=_text(up), facecolor="#eceef1")


def _levels(ax: Any, effect: Effect, outputs: list[Any]) -> None:
    count, what = len(effect.values), "coefficient" if effect.is_slope else "effect"
    style = {"color": BLUE} if len(outputs) == 1 else {}
    reach = _reach(effect)
    if count <= _NAMED_LEVELS:
        has_bars = len(outputs) <= _NAMED_CURVES and np.isfinite(reach).any()
        # The outputs of a level lie side by side, so that their bars do not hide each other.
        shifts = (np.arange(len(outputs)) - (len(outputs) - 1) / 2) * 0.6 / len(outputs) * has_bars
        lines = ax.plot(effect.values, np.arange(count)[:, None] + shifts, "o", ms=5, **style)
        for line, half in zip(lines, reach.T, strict=True) if has_bars else ():
            values, heights = line.get_data()
            ax.hlines(heights, values - half, values + half, color=line.get_color(), lw=1.2)
        names = [_text(name or effect.name, 24) for name in _cell_names(effect, np.arange(count))]
        ax.set_yticks(np.arange(count), names, fontsize=9 if count < 12 else 7)
        ax.set(xlabel=_axis(what, has_bars), ylim=(count - 0.5, -0.5))
        ax.axvline(0, color=GREY, lw=0.8)
        if 1 < len(outputs) <= _NAMED_CURVES:
            ax.legend(ax.lines[: len(outputs)], [_text(f" {o}") for o in outputs], fontsize=8)
        return
    shown, has_weights = slice(None, None, -(-count // _MOST_MARKS)), effect.weights[0] > 0
    x = effect.weights if has_weights else np.arange(count)
    ax.plot(x[shown], effect.values[shown], ".", ms=3, alpha=0.5, rasterized=True, **style)
    if len(outputs) == 1 and np.isfinite(reach).any():
        # Spread over the weights. A bar for every level would hide the points.
        few = np.argsort(x)[np.linspace(0, count - 1, min(count, _MOST_BARS)).astype(int)]
        values, half = effect.values[few, 0], reach[few, 0]
        label = "95% intervals" + f", for {len(few)} of them" * (len(few) < count)
        bars = {"color": ORANGE, "lw": 0.7, "alpha": 0.6, "zorder": 1, "label": label}
        ax.vlines(x[few], values - half, values + half, **bars)
        ax.plot(x[few], values, ".", ms=4, color=ORANGE)
        with_legend(ax)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set(xlabel=f"weight of each of {count:,} levels" if has_weights else "column", ylabel=what)
    if has_weights and x.max() > 30 * x.min():
        ax.set_xscale("log")


def effect(result: ResultValues, term: Any, ax: Any) -> Any:
    found = effect_of(result, term)
    outputs = result._predicted.labels if result._predicted.across else [""]
    ax = prepared(ax, _text(found.name, 48), "", "")
    (_levels, _curves, _surface)[len(found.grids)](ax, found, outputs)
    return ax


def leading_terms(result: ResultValues) -> list[Any]:
    """All, or else those with the most effective parameters, in their own order."""
    terms = terms_of(result)
    assert terms.freedom is not None
    chosen = np.sort(np.argsort(-terms.freedom, kind="stable")[:MOST_TERMS])
    return [terms.names[at] for at in chosen]


def effects(result: ResultValues | TuningValues, terms: Any = None, ax: Any = None) -> Any:
    """Plot what each term of a formula, or each block, adds to the linear predictor.

    A smooth is a curve above the weight of its rows, and a smooth of two columns is a map. A few
    levels are listed by name, and many are drawn against their weights.

    If the result has standard errors, bands and bars are 95% intervals, each for one point and not
    for the whole curve. Of many levels, 30 get a bar. Maps, and plots of over eight curves, show
    no intervals: :meth:`dacv.Result.effect` has them all.

    Parameters
    ----------
    result : Result or Tuning
    terms : str or list, optional
        As for :meth:`dacv.Result.effect`. By default all, or the 24 with the most effective
        parameters.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each term.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One for each term.
    """
    best = result_in(result)
    if terms is None:
        terms = leading_terms(best)
    wanted = [terms] if isinstance(terms, str | int) else list(terms)
    names = [effect_of(best, term).name for term in wanted]  # before any figure is opened
    if ax is None and names:
        across = min(len(names), 3)
        down, pyplot = -(-len(names) // across), require("matplotlib.pyplot", "plot", "Plotting")
        page = pyplot.figure(figsize=(4.2 * across, 3.2 * down), layout="constrained")
        ax = [page.add_subplot(down, across, at + 1) for at in range(len(names))]
    axes = np.ravel(np.array(ax, object))
    if len(axes) < len(names):
        raise InputError(
            f"There are {len(names)} terms to draw. Give as many axes, or fewer terms."
        )
    for name, own in zip(names, axes, strict=False):
        effect(best, name, own)
    return axes[: len(names)]
