"""A fitted model's metric on new rows, from one pass over them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.holdouts import group_keys
from dacv._data.missing import lacks_value
from dacv._engine.engine import Engine, current_backend
from dacv._engine.exchange import by_key
from dacv._engine.plan import spans
from dacv._engine.progress import Progress
from dacv._engine.tables import Table
from dacv._engine.tasks import cut
from dacv._errors import DacvWarning, InputError, warn
from dacv._math.families import Family
from dacv._math.outputs import over_outputs, per_row
from dacv._math.totals import Average
from dacv._math.types import Block, Columns, Totals
from dacv._math.units import average_of_sums
from dacv._model.new_rows import absence, doubts_about
from dacv._model.predictor import Predictor
from dacv._results.scoring.draws import merged, weighted
from dacv._results.scoring.fitted_rows import doubt_of_novelty, have_ids, without_fitted
from dacv._results.scoring.known_labels import Coding
from dacv._results.scoring.metrics import POOLED, Metric, MetricName, measure_rows, resolve
from dacv._results.scoring.new_rows import parameters_of
from dacv._results.scoring.predicting import checked_predictor, plan_predictions
from dacv._results.values.columns import RowValues
from dacv._results.values.result import ResultValues


@dataclass(frozen=True)
class Scored:
    """A metric, and the rows that it is of."""

    metric: Metric
    #: Those that have weight, and those that were left out for a missing value.
    n_rows: int
    n_dropped: int
    #: None unless groups are the draws.
    n_groups: int | None
    #: Those that were left out because the model was fitted to them.
    n_skipped: int


@dataclass(frozen=True)
class _Predicted:
    """One part's responses and predictors, under the names of a result's."""

    predictor: Predictor
    coding: Coding

    def __call__(self, part: Iterable[Block], raw: Columns) -> Columns:
        z = self.predictor.without_offset(part, int(raw["row"][0]), len(raw["row"]))
        is_kept = ~np.isnan(over_outputs(z))
        if self.predictor.drops_rows:
            is_kept &= ~np.any(list(map(lacks_value, raw.values())), axis=0)
        y = np.full(len(z) if self.coding.labels else z.shape, np.nan)
        weight, unit = np.zeros(len(z)), np.zeros(len(z), np.int64)
        exposure = np.ones(len(z))
        if is_kept.any():
            raw = cut(raw, is_kept)
            rows = self.coding(raw)
            y[is_kept], weight[is_kept] = rows["y"], rows["weight"]
            z[is_kept] += per_row(rows["offset"], z)
            with np.errstate(over="ignore"):  # an offset is read so only under a log link
                exposure[is_kept] = raw.get("exposure", np.exp(rows["offset"]))
            if "groups" in raw:  # short enough to be multiplied by a count of classes
                unit[is_kept] = group_keys(raw) >> np.uint64(15)
        predictors = dict.fromkeys(("eta_loo", "eta_lower", "eta_upper"), z)
        return predictors | {"y": y, "sample_weight": weight, "unit": unit, "exposure": exposure}


def _terms(name: str, family: Family, rows: Columns) -> Columns:
    """Of the rows that have weight. The metric travels by name."""
    metric = resolve(name, family, False)[1]
    rows = cut(rows, rows["sample_weight"] > 0)
    weight = rows["sample_weight"]
    values = metric.of(family, rows["eta_loo"], rows["y"]) if len(weight) else weight
    return {"unit": rows["unit"], "weight": weight, "total": weighted(values, weight)}


def _over_rows(metric: str, family: Family, rows: Columns) -> Totals:
    terms = _terms(metric, family, rows)
    losses = terms if metric == "loss" else _terms("loss", family, rows)
    return {
        "average": average_of_sums(terms["total"], terms["weight"]),
        "loss": float(losses["total"].sum()),
        "dropped": int(np.isnan(over_outputs(rows["y"])).sum()),
    }


def _sums_of_groups(metric: str, family: Family, rows: Columns) -> Columns:
    return merged(_terms(metric, family, rows))


def _over_groups(terms: Columns) -> Totals:
    sums = merged(terms)
    return {"average": average_of_sums(sums["total"], sums["weight"])}


@np.errstate(all="ignore")
def score(
    result: ResultValues, data: Dataset, metric: MetricName = "loss", only_new: bool = False
) -> Scored:
    # The workers add up a named mean. For the rest, per-row values stream past the driver.
    family, is_streamed = result._family, callable(metric) or metric in POOLED
    name = "loss" if is_streamed else resolve(metric, family, False)[0]
    model = parameters_of(result)
    for warning in doubts_about(model, data, is_scored=True):
        warn(warning)
    if "sample_weight" in result._roles.keys() - data.per_row.keys():
        warn(absence(model, "sample_weight"))
    if result._left_out.n_groups and "groups" not in data.per_row:
        warn(
            DacvWarning(
                "The model was validated by groups, and these rows have none, so their standard "
                "error may be too small. Name them with groups= (--groups)."
            )
        )
    predicted = _Predicted(checked_predictor(model, data), Coding.of(result, data))

    backend, plan = current_backend(), plan_predictions(model, data)
    backend.check([source for source in (data.X, *data.per_row.values()) if source.is_stored])
    engine = Engine(data, backend, plan, Progress(enabled=False))
    raw, n_skipped = engine.raw_responses(), 0
    if only_new:
        raw, n_skipped = without_fitted(result, engine, raw)
    inputs, table = [engine.x, raw], None
    if is_streamed or "groups" in data.per_row or (have_ids(result, data) and not only_new):
        table = inputs[0].map("score", predicted, inputs[1])
        totals = table.reduce("score", partial(_over_rows, name, family))
    else:  # nothing is kept of any row
        totals = inputs[0].reduce("score", partial(_at_once, predicted, name), inputs[1])
    rows: Average = totals["average"]
    if not rows.count:
        raise InputError(
            "No row can be scored: each has a missing value, or no weight. Check the data."
        )
    loss = totals["loss"] / rows.weight
    if not only_new and (doubt := doubt_of_novelty(result, engine, table, loss)):
        warn(doubt)

    draws, n_groups = rows, None
    if table is not None and "groups" in data.per_row:
        sums = table.map("score", partial(_sums_of_groups, name, family))
        draws = by_key(sums, ("unit",)).reduce("score", _over_groups)["average"]
        n_groups = draws.count
    found = Metric(name, rows.mean, draws.standard_error, None)
    if table is not None and is_streamed:
        values = _as_row_values(table, spans(plan.parts), family)
        found = replace(measure_rows(values, result._predicted, metric, n_groups), bounds=None)
    return Scored(found, rows.count, totals["dropped"], n_groups, n_skipped)


def _at_once(predicted: _Predicted, metric: str, part: Iterable[Block], raw: Columns) -> Totals:
    return _over_rows(metric, predicted.coding.family, predicted(part, raw))


def _as_row_values(table: Table, ranges: list[tuple[int, int]], family: Family) -> RowValues:
    shapes = dict.fromkeys(("eta_loo", "eta_lower", "eta_upper"), family.outputs)
    return RowValues.of_table(table, ranges, {"unit": np.int64, "exposure": np.float64}, shapes)
