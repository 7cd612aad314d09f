"""Plots of what was observed against what was predicted, in bands of the predicted rate."""

from typing import Any

import numpy as np

from dacv._errors import InputError
from dacv._results.display.axes import BLUE, GREY, ORANGE, prepared, with_legend
from dacv._results.scoring.rates import BANDS, Rates, lacks_rates
from dacv._results.storage.reading import result_in
from dacv._results.values.predicted import Classes
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import TuningValues

_MOST_BANDS = 1000


def _drawable(errors: Any) -> Any:
    """A band with one draw has an infinite error."""
    return np.where(np.isfinite(errors), errors, np.nan)


@np.errstate(all="ignore")
def calibration(result: ResultValues | TuningValues, ax: Any = None) -> Any:
    """Plot the mean response against the mean prediction, in bands of equal weight.

    With an exposure, both are rates for one unit of it, and the bands have equal exposure. For a
    multinomial model, it is how often the likeliest class is right against its probability. Of
    several responses, each row gives one, in turn. Bars are one standard error, over the rows,
    groups or blocks of time that were left out.

    Parameters
    ----------
    result : Result or Tuning
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = result_in(result)
    words, count = result._predicted.calibration_words, int(np.clip(result.n_rows // 40, 3, 15))
    if Rates.of(result).has_exposure:
        words = ("predicted rate", "observed rate")
    elif lacks_rates(result):
        words = ("predicted mean, exposure included (rates are not available)", words[1])
    ax = prepared(ax, "Calibration", *words)
    curves = (("eta", "in-sample", GREY), ("eta_loo", result._left_out.adjective, BLUE))
    for name, label, colour in curves:
        found = Rates.of(result, name).bands(count)
        bars = _drawable(found.error) if name == "eta_loo" else None
        style = {"fmt": "o-", "ms": 4, "lw": 1, "color": colour, "label": label}
        ax.errorbar(found.predicted, found.observed, bars, **style)
    ax.axline((found.observed[0],) * 2, slope=1, color="black", lw=0.7, ls=":", label="perfect")
    return with_legend(ax)


@np.errstate(all="ignore")
def lift(result: ResultValues | TuningValues, ax: Any = None, *, bands: int = BANDS) -> Any:
    """Plot the observed and the predicted rate, from the lowest predictions to the highest.

    Rows are ordered by their left-out predicted rate, as for the metric "gini", and cut into bands
    of equal exposure, or of equal weight if there is no exposure. A useful model's observed rates
    climb steeply, and a calibrated model's stay near the predicted. Rows with the same rate stay
    in one band, which may then be wider. Bars are one standard error, over the rows, groups or
    blocks of time that were left out.

    Parameters
    ----------
    result : Result or Tuning
        With one prediction for each row: not multinomial, nor of several responses.
    ax : matplotlib.axes.Axes, optional
    bands : int, default 10

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If the model has an exposure, and the result is of a release that did not store it.
    """
    result = result_in(result)
    result._predicted.require_one_number("A lift chart")
    if not isinstance(bands, int | np.integer) or not 2 <= bands <= _MOST_BANDS:
        raise InputError(f"bands must be a whole number from 2 to {_MOST_BANDS:,}, not {bands!r}.")
    rates = Rates.checked(result, "A lift chart")
    found = rates.bands(int(bands))
    amount, level = "weight" if "sample_weight" in result._roles else "rows", "mean"
    if rates.has_exposure:
        amount, level = "exposure", "rate"
    elif isinstance(result._predicted, Classes):
        level = "probability"
    ax = prepared(ax, "Lift", f"share of the {amount}, in order of predicted {level}", level)
    edges = np.append(0, np.cumsum(found.share))
    middles, style = edges[1:] - found.share / 2, {"fmt": "o", "ms": 4, "lw": 1, "color": BLUE}
    ax.errorbar(middles, found.observed, _drawable(found.error), label="observed ± 1 s.e.", **style)
    label = f"predicted ({result._left_out.adjective})"
    ax.stairs(found.predicted, edges, baseline=None, color=ORANGE, lw=1.5, label=label)
    ax.axhline(found.share @ found.observed, color=GREY, lw=0.8, ls=":", label="all rows")
    ax.set_xlim(0, 1)
    ax.xaxis.set_major_formatter("{x:.0%}")
    return with_legend(ax)
