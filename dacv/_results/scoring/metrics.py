"""Metrics of a result, from its per-row values alone."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dacv._engine.tasks import concatenate
from dacv._errors import InputError
from dacv._math.bounds import product
from dacv._math.families import Family
from dacv._math.metrics import (
    CLASS_METRICS,
    ROW_METRICS,
    Ranking,
    RowMetric,
    over_responses,
    top_error,
)
from dacv._math.totals import Average, add_up
from dacv._math.types import Array, Columns, Totals
from dacv._results.scoring.confusion import recall
from dacv._results.scoring.draws import error_over_draws
from dacv._results.scoring.rates import Rates
from dacv._results.values.columns import RowValues
from dacv._results.values.known import KnownRisk
from dacv._results.values.predicted import Predicted
from dacv._results.values.result import ResultValues

MetricName = str | Callable[[Array, Array], Any]
_OF_RATES = {"gini": Rates.gini, "calibration_error": Rates.calibration_error}
#: These are not means over rows.
POOLED = ("auc", "recall", *_OF_RATES)
_TOP = re.compile(r"top_([0-9]{1,9})_error")
_AVERAGED = ("eta_loo", "y", "sample_weight")
_SCORED = (*_AVERAGED, "eta_lower", "eta_upper")


@dataclass(frozen=True)
class Metric:
    """A metric, cross-validated or on new rows. ``float(metric)`` is its value.

    For "recall", the value, the standard error and each bound are arrays with one entry for each
    class.

    Attributes
    ----------
    name : str
    value : float
        The estimate.
    se : float
        Its standard error over rows, or over the groups or blocks of time that were left out.
    bounds : tuple of float, or None
        Bounds on the metric under exact refits, if the intervals imply any.
    """

    name: str
    value: Any
    se: Any
    bounds: tuple[Any, Any] | None

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError(f"{self.name} has a value for each class. Take .value, or its mean.")
        return float(self.value)


def resolve(metric: MetricName, family: Family, unimodal: bool) -> tuple[str, RowMetric]:
    if callable(metric):
        of = partial(_call, metric)
        # With several predictors, the extremes may lie at any corner of a row's box.
        is_unimodal = unimodal and not family.outputs
        return getattr(metric, "__name__", "metric"), RowMetric(of, is_unimodal=is_unimodal)
    if metric in POOLED:
        others = "brier or log_loss" if family.name in ("logistic", "multinomial") else "deviance"
        raise InputError(
            f"{metric} is not a mean over rows, so it cannot be paired or set against a promise. "
            f"Use {others} here. In Python, a result's metric() and score() give {metric}."
        )
    if family.name == "multinomial":
        return metric, _class_metric(metric, family.outputs[0])
    if metric not in ROW_METRICS:
        raise InputError(
            f"metric must be a function, or one of {', '.join([*ROW_METRICS, *POOLED])}; not "
            f"{metric!r}. The multinomial family also has top_5_error and the like."
        )
    if ROW_METRICS[metric].needs_classes and family.name != "logistic":
        raise InputError(
            f"{metric} is for the logistic family, and for multinomial. "
            "Try deviance or squared_error."
        )
    return metric, ROW_METRICS[metric]


def _call(function: Callable[..., Any], family: Family, z: Array, y: Array) -> Array:
    given = y.astype(np.intp) if family.name == "multinomial" else y
    values = np.asarray(function(given, family.mean(z)), np.float64)
    if values.shape not in (y.shape, y.shape[:1]):
        raise InputError(
            "A metric function is given blocks of y and of predictions, and must return "
            "one value for each row, not their mean."
        )
    return over_responses(values)


def _class_metric(name: str, n_classes: int) -> RowMetric:
    if top := _TOP.fullmatch(str(name)):
        if not 0 < int(top[1]) < n_classes:
            raise InputError(
                f"{name} says nothing of {n_classes:,} classes. Use a number from 1 to "
                f"{n_classes - 1:,}."
            )
        return top_error(int(top[1]))
    if name not in CLASS_METRICS:
        raise InputError(
            "For the multinomial family, metric must be a function, or one of "
            f"{', '.join(CLASS_METRICS)}, recall, calibration_error, top_5_error (with any "
            f"number); not {name!r}."
        )
    return CLASS_METRICS[name]


def is_a_loss(name: str) -> bool:
    """Whether lower is known to be better."""
    return name in ROW_METRICS or bool(_TOP.fullmatch(name))


def known_mean(result: ResultValues, metric: MetricName, mean: float, error: float) -> KnownRisk:
    """A metric's mean on some rows. Refits correct only the loss, and so any multiple of it."""
    multiples = ["loss", result._family.loss_name.replace(" ", "_")]
    if result.family != "logistic" or result.positive is not None:  # or y holds proportions
        multiples.append("deviance")
    if metric in multiples:
        return result._known.like(mean, error)
    return KnownRisk.unmeasured(mean, error)


def _totals(metric: RowMetric, family: Family, part: Columns) -> Totals:
    weight, values = part["sample_weight"], metric.of(family, part["eta_loo"], part["y"])
    totals: Totals = {"average": Average.of(values, weight)}
    if metric.is_unimodal:
        totals["ends"] = product(weight, np.array(metric.over_interval(family, part))).sum(axis=1)
    return totals


def as_bounds(ends: Array) -> tuple[float, float]:
    low, high = ends
    return -np.inf if np.isnan(low) else float(low), np.inf if np.isnan(high) else float(high)


@np.errstate(all="ignore")
def measure(result: ResultValues, metric: MetricName, unimodal: bool = False) -> Metric:
    if isinstance(metric, str) and metric in _OF_RATES:
        return Metric(metric, *_OF_RATES[metric](Rates.checked(result, metric)), None)
    return measure_rows(result._rows, result._predicted, metric, result._left_out.n_draws, unimodal)


@np.errstate(all="ignore")
def auc_with_ties(result: ResultValues, found: Metric) -> Metric | None:
    """The AUC with the model's ties kept, if leaving out has clearly moved it by breaking them."""
    value, error = Rates.of(result).auc()
    return Metric("auc", value, error, None) if abs(value - found.value) > error else None


@np.errstate(all="ignore")
def measure_rows(
    rows: RowValues,
    predicted: Predicted,
    metric: MetricName,
    n_draws: int | None,
    unimodal: bool = False,
) -> Metric:
    family = predicted.family
    if isinstance(metric, str) and metric in _OF_RATES:
        return Metric(metric, *_OF_RATES[metric](Rates(rows, predicted, n_draws)), None)
    if metric == "recall":
        value, error, (least, most) = recall(rows, predicted.as_classes("recall"), n_draws)
        return Metric("recall", value, error, (least, most))
    if metric == "auc":
        if family.name != "logistic":
            others = (
                "log_loss or brier" if family.name == "multinomial" else "deviance or squared_error"
            )
            raise InputError(f"auc is for the logistic family. Try {others}.")
        return _auc(rows, n_draws)
    name, row_metric = resolve(metric, family, unimodal)
    totals = add_up(_totals(row_metric, family, part) for part in rows.estimated_parts(*_SCORED))
    average = totals["average"]
    bounds = as_bounds(totals["ends"] / average.weight) if "ends" in totals else None

    def scored() -> Iterator[tuple[Columns, Array]]:
        for part in rows.estimated_parts(*_AVERAGED):
            yield part, row_metric.of(family, part["eta_loo"], part["y"])

    se = error_over_draws(scored, n_draws) if n_draws else average.standard_error
    return Metric(name, average.mean, se, bounds)


def _auc(rows: RowValues, n_draws: int | None) -> Metric:
    """The rarer class is held on the driver, and the other streams past it.

    A row with a proportion is in both, with its weight divided between them.
    """
    counts = sum(
        np.array([(p["y"] < 1).sum(), (p["y"] > 0).sum()]) for p in rows.estimated_parts("y")
    )
    rare = int(np.argmin(counts))
    if not np.min(counts):
        raise InputError("auc needs both classes, and the predicted rows have one. Use brier.")

    def weight_in(label: int, part: Columns) -> Array:
        return np.asarray(part["sample_weight"] * (part["y"] if label else 1 - part["y"]))

    # Scores are turned so that the streamed class is the one that should score higher.
    sign, (low, high) = (
        (-1, ("eta_upper", "eta_lower")) if rare else (1, ("eta_lower", "eta_upper"))
    )
    held = concatenate(
        [{k: v[p["y"] != 1 - rare] for k, v in p.items()} for p in rows.estimated_parts(*_SCORED)]
    )
    pairs = {"value": ("eta_loo", "eta_loo"), "least": (high, low), "greatest": (low, high)}
    rankings = {
        k: Ranking(sign * held[own], weight_in(rare, held)) for k, (own, _) in pairs.items()
    }

    def place(part: Columns) -> Totals:
        others = part["y"] != rare
        weight = weight_in(1 - rare, part)[others]
        return {
            name: Average.of(rankings[name].place(sign * part[column][others], weight), weight)
            for name, (_, column) in pairs.items()
        }

    totals = add_up(map(place, rows.estimated_parts(*_SCORED)))
    ranking, area = rankings["value"], totals["value"]
    mirrored = Average.of(ranking.share_above(), ranking.weight)

    def influences() -> Iterator[tuple[Columns, Array]]:
        """Values whose weighted mean varies as the area does, to first order."""
        for part in rows.estimated_parts(*_AVERAGED):
            below, above = ranking.shares(sign * part["eta_loo"])
            share = part["y"] if rare else 1 - part["y"]
            own, other = (above - area.mean) / mirrored.weight, (below - area.mean) / area.weight
            yield part, (share * own + (1 - share) * other) * (mirrored.weight + area.weight)

    if n_draws:
        error = error_over_draws(influences, n_draws)
    else:
        error = np.hypot(area.standard_error, mirrored.standard_error)  # DeLong's
        if shared := ranking.covariance(weight_in(1 - rare, held), area.mean):
            error = np.sqrt(max(error**2 + 2 * shared, 0))
    return Metric("auc", area.mean, float(error), (totals["least"].mean, totals["greatest"].mean))
