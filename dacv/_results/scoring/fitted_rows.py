"""Which rows of some data a model was fitted to, told by their names on the workers."""

from functools import partial
from typing import Any

import numpy as np

from dacv._data.holdouts import group_keys
from dacv._data.sources import Source
from dacv._engine.backend import Backend
from dacv._engine.engine import Engine
from dacv._engine.exchange import by_key, by_ranges
from dacv._engine.plan import spans
from dacv._engine.tables import Table
from dacv._errors import DacvWarning, InputError, warn
from dacv._math.types import Array, Columns, Totals
from dacv._results.values.columns import RowValues
from dacv._results.values.result import ResultValues


def check_for_fitted(result: ResultValues, engine: Engine, skips: bool) -> tuple[Table, int]:
    """The inputs to score, and how many rows have lost their weight for having been fitted.

    Without `skips` they only earn a warning, since an id may come back with a new outcome.
    """
    data, raw = engine.data, engine.raw_responses()
    # Labels that a source merely had may be no more than positions.
    has_ids = "row_id" in result._rows.extras and data.is_indexed >= result._is_indexed
    if data.row_id is None or not (has_ids and (skips or result._is_indexed)):
        if skips:
            raise InputError(
                "New rows are told by their ids, so both the fit and the data need them. "
                "Name the column with --row-id in each."
            )
        return raw, 0
    marks = _marks(result._rows, data.row_id, engine.backend, spans(engine.plan.parts))
    count, total = marks.reduce("match", _count)["fitted"], data.X.shape[0]
    if not skips:
        if count:
            warn(
                DacvWarning(
                    f"The model was fitted to rows with the ids of {count:,} of these {total:,} "
                    "rows. If they are the same rows, the score is too good. Leave them out, as "
                    "`dacv score --only-new` does."
                )
            )
        return raw, 0
    if count == total:
        raise InputError(
            f"The model was fitted to all {total:,} of these rows, going by their ids, so none is "
            "new. If the ids have new outcomes, leave out --only-new."
        )
    return raw.map("match", _without_fitted, marks), count


def _marks(
    fitted: RowValues, ids: Source, backend: Backend, ranges: list[tuple[int, int]]
) -> Table:
    """For these parts of the rows, whether each `is_fitted`: its id is among the result's."""
    as_text = "O" in (fitted.dtype("row_id").kind, ids.dtype.kind)  # 12 in one may be "12"
    cuts = Table.of(backend, [ids.cut(*rows) for rows in ranges])
    given = cuts.map("match", partial(_given_keys, as_text), Table.of(backend, ranges))
    earlier = fitted.spans

    def node(index: int) -> Any:
        if index < len(ranges):
            return given.nodes([index])[0]
        # The workers may not see the result. The driver passes on one run of it at a time.
        keys = _keys(fitted.read("row_id", *earlier[index - len(ranges)]), as_text)
        return backend.place([{"key": keys, "row": np.full(len(keys), -1)}])[0]

    both = Table(backend, [None] * (len(ranges) + len(earlier)), lambda lost: list(map(node, lost)))
    marks = by_key(both, ("key",)).map("match", _marked)
    return by_ranges(marks, np.array(ranges)[:, 0], ("row",))


def _count(marks: Columns) -> Totals:
    return {"fitted": int(marks["is_fitted"].sum())}


def _without_fitted(raw: Columns, marks: Columns) -> Columns:
    weight = raw.get("sample_weight", 1.0)
    return raw | {"sample_weight": np.where(marks["is_fitted"], 0, weight)}


def _keys(ids: Array, as_text: bool) -> Array:
    labels = np.array(list(map(str, ids.tolist())), object) if as_text else ids
    return group_keys({"groups": labels, "row": np.arange(len(ids))})


def _given_keys(as_text: bool, ids: Source, span: tuple[int, int]) -> Columns:
    return {"key": _keys(ids.read(*span), as_text), "row": np.arange(*span)}


def _marked(rows: Columns) -> Columns:
    is_given = rows["row"] >= 0
    found = np.isin(rows["key"][is_given], rows["key"][~is_given])
    return {"row": rows["row"][is_given], "is_fitted": found}
