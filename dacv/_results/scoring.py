"""Metrics of a result, from its per-row values alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dacv._engine.tasks import concatenate
from dacv._errors import InputError
from dacv._math.bounds import product
from dacv._math.families import Family
from dacv._math.metrics import ROW_METRICS, Ranking, RowMetric, optimism
from dacv._math.totals import Average, Top, add_up
from dacv._math.types import Array, Columns, Totals
from dacv._results.columns import RowValues
from dacv._results.draws import error_over_draws

MetricName = str | Callable[[Array, Array], Any]
_AVERAGED = ("eta_loo", "y", "sample_weight")
_SCORED = (*_AVERAGED, "eta_lower", "eta_upper")


@dataclass(frozen=True)
class Metric:
    """A cross-validated metric. ``float(metric)`` is its value.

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
    value: float
    se: float
    bounds: tuple[float, float] | None

    def __float__(self) -> float:
        return self.value


def resolve(metric: MetricName, family: Family, unimodal: bool) -> tuple[str, RowMetric]:
    if callable(metric):

        def of(family: Family, z: Array, y: Array) -> Array:
            values = np.asarray(metric(y, family.mean(z)), np.float64)
            if values.shape != y.shape:
                raise InputError(
                    "A metric function is given blocks of y and of predictions, and must return "
                    "one value for each row, not their mean."
                )
            return values

        return getattr(metric, "__name__", "metric"), RowMetric(of, is_unimodal=unimodal)
    if metric not in ROW_METRICS:
        raise InputError(
            f"metric must be a function, or one of {', '.join(ROW_METRICS)}, auc; not {metric!r}."
        )
    if ROW_METRICS[metric].needs_classes:
        _need_classes(metric, family)
    return metric, ROW_METRICS[metric]


def _need_classes(name: str, family: Family) -> None:
    if family.name != "logistic":
        raise InputError(f"{name} is for the logistic family. Try deviance or squared_error.")


def score_part(metric: RowMetric, family: Family, part: Columns) -> tuple[Array, Totals]:
    """Each row's value, and the part's share of the weighted totals."""
    weight, values = part["sample_weight"], metric.of(family, part["eta_loo"], part["y"])
    totals: Totals = {"average": Average.of(values, weight)}
    if metric.is_unimodal:
        totals["ends"] = np.array(
            [product(weight, end).sum() for end in metric.over_interval(family, part)]
        )
    return values, totals


def as_metric(name: str, totals: Totals) -> Metric:
    average, bounds = totals["average"], None
    if "ends" in totals:
        low, high = totals["ends"] / average.weight
        bounds = (
            -np.inf if np.isnan(low) else float(low),
            np.inf if np.isnan(high) else float(high),
        )
    return Metric(name, average.mean, average.standard_error, bounds)


@np.errstate(all="ignore")
def score(
    rows: RowValues, family: Family, metric: MetricName, unimodal: bool, n_draws: int | None
) -> Metric:
    if metric == "auc":
        _need_classes("auc", family)
        return _auc(rows, n_draws)
    name, row_metric = resolve(metric, family, unimodal)
    found = as_metric(
        name,
        add_up(score_part(row_metric, family, part)[1] for part in rows.estimated_parts(*_SCORED)),
    )

    def scored() -> Iterator[tuple[Columns, Array]]:
        for part in rows.estimated_parts(*_AVERAGED):
            yield part, row_metric.of(family, part["eta_loo"], part["y"])

    return replace(found, se=error_over_draws(scored, n_draws)) if n_draws else found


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


def listed_fields(family: Family, part: Columns) -> Columns:
    return {
        "y": part["y"],
        "prediction": family.mean(part["eta"]),
        "prediction_loo": family.mean(part["eta_loo"]),
        "loss": part["loss"],
        "leverage": part["leverage"],
        "influence": optimism(family, part),
    }


@np.errstate(all="ignore")
def top_rows(rows: RowValues, family: Family, by: str, count: int) -> Array:
    """The rows of greatest `by`, as a structured array."""
    if not isinstance(count, int | np.integer) or count < 0:
        raise InputError(f"count must be a whole number, zero or more, not {count!r}.")

    def best(part: Columns) -> Totals:
        fields = listed_fields(family, part)
        keys = np.where(part["sample_weight"] > 0, fields[by], -np.inf)
        return {"top": Top.of(count, keys, part["row"], **fields)}

    top = add_up(map(best, rows.estimated_parts()))["top"]
    listing = np.empty(len(top.rows), [("row", int), *((name, float) for name in top.fields)])
    for name, values in (top.fields | {"row": top.rows}).items():
        listing[name] = values
    return listing
