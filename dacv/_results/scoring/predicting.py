"""Predictions for new rows, as a Dask array that streams X when it is computed."""

import uuid
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import Task

from dacv._algorithm.model.survey import check_finite
from dacv._data.arrays.libsvm import column_shift
from dacv._data.dataset import Dataset
from dacv._data.missing import lacks_value, split_gaps
from dacv._data.names import listed
from dacv._data.responses import read_offsets, read_responses
from dacv._data.selections import Features
from dacv._data.sources import Source
from dacv._engine.backend import LocalBackend
from dacv._engine.engine import current_backend, reader_table
from dacv._engine.plan import Plan, make_plan, spans
from dacv._engine.tables import Table
from dacv._engine.tasks import cut
from dacv._errors import DacvWarning, InputError, warn
from dacv._math import blocks
from dacv._math.families import Family
from dacv._math.outputs import per_row
from dacv._math.types import Array, Block, Columns
from dacv._results.scoring.designs import DesignProduct, novelties
from dacv._results.scoring.new_rows import OFFSETS, doubts_about
from dacv._results.values.result import ResultValues

_MOST_VALUES = 2**23  # in one block of predictions


@dataclass(frozen=True, eq=False)
class Predictor:
    """A model's linear predictor, for the columns of some data."""

    #: The columns that the model uses, or None for all in order.
    used: Array | None
    #: With a column for each of a row's predictors, as the effects have too.
    coef: Array
    #: What a missing value in each column adds. None if it is an error, and NaN to drop the row.
    missing_effects: Array | None
    intercept: float | Array
    feature_names: list[str] | None
    #: Under a formula, it stands in for the product with `coef`.
    of_design: DesignProduct | None = None

    @classmethod
    def of(cls, result: ResultValues, data: Dataset) -> "Predictor":
        effects, names = result._missing_effects, data.feature_names
        drops_rows = "drop" in (result.settings.get("missing"), data.missing)
        if result._design:
            nothing = np.full((1, 1), np.nan) if drops_rows else None
            return cls(None, np.zeros(0), nothing, result.intercept, names, _designed(result, data))
        used, places = _align(result, data)
        if (is_needed := result._needed_inputs) is not None and not drops_rows:
            used = (np.arange(len(places)) if used is None else used)[is_needed[places]]
            places = places[is_needed[places]]
        if effects is None and drops_rows:
            effects = np.full((*result._family.outputs, result._n_inputs), np.nan)
        return cls(
            used,
            np.atleast_2d(result.coef).T[places],
            None if effects is None else np.atleast_2d(effects).T[places],
            result.intercept,
            [names[index] for index in used] if names and used is not None else names,
        )

    @property
    def drops_rows(self) -> bool:
        return self.missing_effects is not None and bool(np.isnan(self.missing_effects).all())

    def without_offset(self, part: Iterable[Block], first_row: int, n_rows: int) -> Array:
        z, start = self.intercept + np.zeros((n_rows, 1)), 0
        for block in part:
            X = block if self.used is None else block[:, self.used]
            z[start : start + X.shape[0]] += self._product(X, first_row + start)
            start += X.shape[0]
        return z if np.ndim(self.intercept) else z[:, 0]

    def _product(self, X: Block, first_row: int) -> Array:
        if self.of_design:
            if not np.isfinite(product := self.of_design(X)).all():
                check_finite(
                    X, first_row, self.feature_names, allow_gaps=self.of_design.allows_missing
                )
            return product
        product, effects = blocks.times(X, self.coef), self.missing_effects
        if np.isfinite(product).all():
            return product
        check_finite(X, first_row, self.feature_names, allow_gaps=effects is not None)
        X, gaps = split_gaps(X)
        if gaps is None:
            return product
        has_gaps = gaps.sum(axis=1).reshape(-1, 1) > 0
        return np.asarray(X @ self.coef + np.where(has_gaps, gaps @ effects, 0.0))


@dataclass(frozen=True, eq=False)
class _Predictions:
    predictor: Predictor
    #: None for the linear predictor.
    family: Family | None
    offset_names: tuple[str, ...]

    def __call__(self, part: Iterable[Block], span: tuple[int, int], *offsets: Source) -> Array:
        offset = self._offsets(read_responses(self.offset_names, span, *offsets))
        with np.errstate(all="ignore"):
            z = self.predictor.without_offset(part, span[0], len(offset))
            z += per_row(offset, z)
            return self.family.mean(z) if self.family else z

    def _offsets(self, raw: Columns) -> Array:
        if not self.predictor.drops_rows:
            return read_offsets(raw)
        kept = ~np.any(list(map(lacks_value, raw.values())), axis=0)
        offsets = np.full(len(kept), np.nan)
        if kept.any():
            offsets[kept] = read_offsets(cut(raw, kept))
        return offsets


#: Converted files must last as long as a graph that reads them.
_SCRATCH: weakref.WeakKeyDictionary[_Predictions, object] = weakref.WeakKeyDictionary()


def _designed(result: ResultValues, data: Dataset) -> DesignProduct:
    """After one pass over the table, which checks its values and warns of any that are new."""
    design, features = result._design, Features(data.X.shape[1], data.feature_names, data.encoded)
    assert design is not None
    allows_missing = result.settings["missing"] != "error" or data.missing == "drop"
    product = DesignProduct.of(design, features, np.atleast_2d(result.coef).T, allows_missing)
    backend, plan = current_backend(), plan_predictions(result, data)
    parts = reader_table(backend, data.X, plan.parts, plan.band_rows)
    found = parts.reduce("formula", product.survey, Table.of(backend, spans(plan.parts)))
    for warning in novelties(design, features, found):
        warn(warning)
    return product


def _align(result: ResultValues, data: Dataset) -> tuple[Array | None, Array]:
    """Which columns of the data the model uses, and their places among its features."""
    model, given, width = result._columns, data.feature_names, data.X.shape[1]
    every = (result.feature_names or [])[: result._n_inputs]
    if model and given and every != given:
        fitted, position = model.features, {name: index for index, name in enumerate(every)}
        # A level of a one-hot column is rightly absent when no new row has it.
        present = set(given)
        absent = (model.column_of(name) for name in fitted if name not in present)
        if missing := [name for name in dict.fromkeys(absent) if name not in data.encoded]:
            raise InputError(f"The model needs columns that X lacks: {listed(missing, 10)}.")
        if longer := [
            n for n in given if n not in position and f"{n.rpartition('[')[0]}[0]" in position
        ]:
            raise InputError(f"The model has no {longer[0]!r}: its lists were shorter. Check X.")
        if unseen := [n for n in given if n not in position and model.column_of(n) != n]:
            warn(DacvWarning(f"The model never saw {listed(unseen, 5)}, and gives them no effect."))
        if len(position) < len(every) or len(set(given)) < len(given):
            raise InputError("Column names repeat, so X must have the model's columns in order.")
        used = np.array([index for index, name in enumerate(given) if name in position], int)
        return used, np.array([position[given[index]] for index in used], int)
    if data.first_index is not None:  # unseen columns have no coefficient, and absent ones are zero
        shift = column_shift(data, result.settings["first_index"], result._n_inputs)
        places = np.arange(width) + shift
        known = (places >= 0) & (places < result._n_inputs)
        return np.flatnonzero(known), places[known]
    if width != result._n_inputs:
        raise InputError(
            f"X has {width:,} columns, and the model was fitted on {result._n_inputs:,}."
        )
    return None, np.arange(width)


def plan_predictions(result: ResultValues, data: Dataset) -> Plan:
    """A plan counts the width of X, and a row's predictions may be wider."""
    plan = make_plan(data.X, current_backend().resources(), lazily=True)
    most_rows = _MOST_VALUES // np.size(result.intercept)
    parts = [
        np.unique(edges.clip(start, start + most_rows))
        for edges in plan.parts
        for start in range(edges[0], edges[-1], most_rows)
    ]
    return replace(plan, parts=parts)


def predict(result: ResultValues, data: Dataset, linear: bool) -> Any:
    import dask.array as da

    for warning in doubts_about(result, data):
        warn(warning)
    offsets = {role: source for role, source in data.per_row.items() if role in OFFSETS}
    family = None if linear else result._family
    predictions = _Predictions(Predictor.of(result, data), family, tuple(offsets))

    plan = plan_predictions(result, data)
    ranges, local = spans(plan.parts), LocalBackend()  # its nodes are plain graph values
    tables = [reader_table(local, data.X, plan.parts, plan.band_rows), Table.of(local, ranges)]
    tables += [
        Table.of(local, [source.cut(*rows) for rows in ranges]) for source in offsets.values()
    ]
    name, outputs = f"dacv-predict-0{uuid.uuid4().hex}", result._family.outputs
    graph = {key: task for table in tables for key, task in table.graph.items()}
    for index, nodes in enumerate(zip(*(t.nodes(range(len(ranges))) for t in tables), strict=True)):
        key = (name, index, *[0] * len(outputs))
        graph[key] = Task(key, predictions, *nodes)
    _SCRATCH[predictions] = data.scratch
    chunks = (tuple(stop - start for start, stop in ranges), *((size,) for size in outputs))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))
