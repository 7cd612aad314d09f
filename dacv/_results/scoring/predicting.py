"""Predictions for new rows, as a Dask array that streams X when it is computed."""

import uuid
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
from dask.task_spec import Task

from dacv._data.dataset import Dataset
from dacv._engine.backend import LocalBackend
from dacv._engine.engine import current_backend, reader_table
from dacv._engine.plan import Plan, make_plan, spans
from dacv._engine.tables import Table
from dacv._errors import DacvWarning, warn
from dacv._model.answers import Answer, Answering, doubts_of, inputs_for
from dacv._model.designs import novelties
from dacv._model.parameters import Parameters
from dacv._model.predictor import Predictor

_MOST_VALUES = 2**23  # in one block of predictions
#: Converted files must last as long as a graph that reads them.
_SCRATCH: weakref.WeakKeyDictionary[Answering, object] = weakref.WeakKeyDictionary()


def checked_predictor(model: Parameters, data: Dataset) -> Predictor:
    """Under a formula, one pass over the table checks its values and warns of any that are new."""
    predictor = Predictor.of(model, data)
    if product := predictor.of_design:
        backend, plan = current_backend(), plan_predictions(model, data)
        parts = reader_table(backend, data.X, plan.parts, plan.band_rows)
        found = parts.reduce("formula", product.survey, Table.of(backend, spans(plan.parts)))
        for warning in novelties(model, data, found):
            warn(warning)
    return predictor


def plan_predictions(model: Parameters, data: Dataset) -> Plan:
    """A plan counts the width of X, and a row's predictions may be wider."""
    plan = make_plan(data.X, current_backend().resources(), lazily=True)
    most_rows = _MOST_VALUES // np.size(model.intercept)
    parts = [
        np.unique(edges.clip(start, start + most_rows))
        for edges in plan.parts
        for start in range(edges[0], edges[-1], most_rows)
    ]
    return replace(plan, parts=parts)


def predict(model: Parameters, data: Dataset, answer: Answer) -> Any:
    import dask.array as da

    sample = answer.sample()
    for warning in doubts_of(model, data, answer):
        warn(warning)
    inputs = inputs_for(answer, data)
    answering = Answering(checked_predictor(model, data), answer, tuple(inputs))

    plan = plan_predictions(model, data)
    ranges, local = spans(plan.parts), LocalBackend()  # its nodes are plain graph values
    tables = [reader_table(local, data.X, plan.parts, plan.band_rows), Table.of(local, ranges)]
    tables += [
        Table.of(local, [source.cut(*rows) for rows in ranges]) for source in inputs.values()
    ]
    name, across = f"dacv-predict-0{uuid.uuid4().hex}", sample.shape[1:]
    graph = {key: task for table in tables for key, task in table.graph.items()}
    for index, nodes in enumerate(zip(*(t.nodes(range(len(ranges))) for t in tables), strict=True)):
        key = (name, index, *[0] * len(across))
        graph[key] = Task(key, answering, *nodes)
    _SCRATCH[answering] = data.scratch
    chunks = (tuple(stop - start for start, stop in ranges), *((size,) for size in across))
    array = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), sample.dtype))
    return _as_partitioned(array, data)


def _as_partitioned(array: Any, data: Dataset) -> Any:
    """With a chunk for each partition of a Dask frame, so that it can become a column of it."""
    if data.partitions is None:
        return array
    if data.partitions.is_reordered:
        warn(
            DacvWarning(
                "X is a Dask frame that may give its rows in another order each time, as after a "
                "shuffle or a merge, so these predictions may not line up with it. Call "
                "X = X.persist() first."
            )
        )
    return array.rechunk({0: data.partitions.heights}, method="tasks")
