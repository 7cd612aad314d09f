"""Predictions for new rows, as a Dask array that streams X when it is computed."""

import uuid
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import Task

from dacv._algorithm.survey import check_finite
from dacv._data.arrays.libsvm import column_shift
from dacv._data.dataset import Dataset
from dacv._data.missing import lacks_value, split_gaps
from dacv._data.names import listed
from dacv._data.responses import read_offsets, read_responses
from dacv._data.sources import Source
from dacv._engine.backend import LocalBackend
from dacv._engine.engine import current_backend, reader_table
from dacv._engine.plan import make_plan, spans
from dacv._engine.tables import Table
from dacv._engine.tasks import cut
from dacv._errors import DacvWarning, InputError, warn
from dacv._math import blocks
from dacv._math.families import Family
from dacv._math.types import Array, Columns
from dacv._results.values.result import ResultValues

_MOST_VALUES = 2**23  # in one block of predictions


@dataclass(frozen=True, eq=False)
class _Predictor:
    #: None for the linear predictor.
    family: Family | None
    #: The columns that the model uses, or None for all in order.
    used: Array | None
    #: With a column for each of a row's predictors, as the effects have too.
    coef: Array
    #: What a missing value in each column adds. None if it is an error, and NaN to drop the row.
    missing_effects: Array | None
    intercept: float | Array
    feature_names: list[str] | None
    offset_names: tuple[str, ...]

    def __call__(self, reader: Any, span: tuple[int, int], *offsets: Source) -> Array:
        offset = self._offsets(read_responses(self.offset_names, span, *offsets))
        z, start = self.intercept + offset.reshape(len(offset), -1), 0
        with np.errstate(all="ignore"):
            for X in reader:
                X = X if self.used is None else X[:, self.used]
                product = blocks.times(X, self.coef)
                if not np.isfinite(product).all():
                    effects = self.missing_effects
                    check_finite(
                        X, span[0] + start, self.feature_names, allow_gaps=effects is not None
                    )
                    X, gaps = split_gaps(X)
                    if gaps is not None:
                        product = X @ self.coef + np.where(
                            gaps.sum(axis=1).reshape(-1, 1) > 0, gaps @ effects, 0.0
                        )
                z[start : start + len(product)] += product
                start += len(product)
            z = z if np.ndim(self.intercept) else z[:, 0]
            return self.family.mean(z) if self.family else z

    def _offsets(self, raw: Columns) -> Array:
        if self.missing_effects is None or not np.isnan(self.missing_effects).all():
            return read_offsets(raw)
        kept, offsets = (
            ~np.any(list(map(lacks_value, raw.values())), axis=0),
            np.full(len(raw["row"]), np.nan),
        )
        if kept.any():
            offsets[kept] = read_offsets(cut(raw, kept))
        return offsets


#: Converted files must last as long as a graph that reads them.
_SCRATCH: weakref.WeakKeyDictionary[_Predictor, object] = weakref.WeakKeyDictionary()


def _align(result: ResultValues, data: Dataset) -> tuple[Array | None, Array]:
    """Which columns of the data the model uses, and their places among its features."""
    model, given, width = result._columns, data.feature_names, data.X.shape[1]
    if model and given and (fitted := model.features) != given:
        position = {name: index for index, name in enumerate(fitted)}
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
        if len(position) < len(fitted) or len(set(given)) < len(given):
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


def _shortened(parts: list[Array], most_rows: int) -> list[Array]:
    """The plan counts the width of X, and a row's predictions may be wider."""
    return [
        np.unique(edges.clip(start, start + most_rows))
        for edges in parts
        for start in range(edges[0], edges[-1], most_rows)
    ]


def predict(result: ResultValues, data: Dataset, linear: bool) -> Any:
    import dask.array as da

    offsets = {k: v for k, v in data.per_row.items() if k in ("offset", "exposure")}
    if offsets and result.classes is not None:
        raise InputError(
            "A multinomial model takes no offset or exposure: a number that is added to every "
            "class's predictor changes no probability. Leave it out."
        )
    for warning in data.warnings:
        warn(warning)
    if result.settings["has_offset"] and not offsets:
        warn(
            DacvWarning(
                "The model was fitted with an offset, and these rows have none: it is taken as 0. "
                "Give it with --offset or --exposure; in Python, with offset= or dacv.open_data."
            )
        )
    elif offsets and not result.settings["has_offset"]:
        warn(DacvWarning("The model was fitted without an offset, and these rows have one added."))
    used, places = _align(result, data)
    effects = result._missing_effects
    if effects is None and "drop" in (result.settings.get("missing"), data.missing):
        effects = np.full((*result._family.outputs, result._n_inputs), np.nan)
    names = data.feature_names
    names = [names[index] for index in used] if names and used is not None else names
    family = None if linear else result._family
    predictor = _Predictor(
        family,
        used,
        np.atleast_2d(result.coef).T[places],
        None if effects is None else np.atleast_2d(effects).T[places],
        result.intercept,
        names,
        tuple(offsets),
    )

    plan = make_plan(data.X, current_backend().resources(), lazily=True)
    parts = _shortened(plan.parts, _MOST_VALUES // np.size(result.intercept))
    ranges, local = spans(parts), LocalBackend()  # its nodes are plain graph values
    tables = [reader_table(local, data.X, parts, plan.band_rows), Table.of(local, ranges)]
    tables += [
        Table.of(local, [source.cut(*rows) for rows in ranges]) for source in offsets.values()
    ]
    name, outputs = f"dacv-predict-0{uuid.uuid4().hex}", result._family.outputs
    graph = {key: task for table in tables for key, task in table.graph.items()}
    for index, nodes in enumerate(zip(*(t.nodes(range(len(ranges))) for t in tables), strict=True)):
        key = (name, index, *[0] * len(outputs))
        graph[key] = Task(key, predictor, *nodes)
    _SCRATCH[predictor] = data.scratch
    chunks = (tuple(stop - start for start, stop in ranges), *((size,) for size in outputs))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))
