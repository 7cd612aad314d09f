"""Which rows of some data a model was fitted to, as they would flatter its score."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.holdouts import group_keys
from dacv._data.sources import Source
from dacv._engine.engine import Engine
from dacv._engine.exchange import by_key, by_ranges
from dacv._engine.plan import spans
from dacv._engine.tables import Table
from dacv._errors import DacvWarning, InputError
from dacv._math.hashing import row_hashes
from dacv._math.totals import Average, add_up
from dacv._math.types import Array, Columns, Totals
from dacv._results.values.result import ResultValues

#: Fewer rows than these may agree with the fit's by chance: all that share its ids, or most.
_FEWEST_IF_ALL, _FEWEST_IF_MOST = 10, 100


def have_ids(result: ResultValues, data: Dataset) -> bool:
    return data.row_id is not None and "row_id" in result._rows.extras


def without_fitted(result: ResultValues, engine: Engine, raw: Table) -> tuple[Table, int]:
    """The inputs with no weight on the rows whose ids the fit had, and how many those are."""
    data = engine.data
    if not (have_ids(result, data) and data.is_indexed >= result._is_indexed):
        raise InputError(
            "New rows are told by their ids, so both the fit and the data need them. "
            "Name the column with --row-id in each."
        )
    marks = _meeting(result, engine, None).map("match", _marked)
    marks = by_ranges(marks, np.array(spans(engine.plan.parts))[:, 0], ("row",))
    count = marks.reduce("match", _count)["fitted"]
    if count == data.X.shape[0]:
        raise InputError(
            f"The model was fitted to all {count:,} of these rows, going by their ids, so none is "
            "new. If the ids have new outcomes, leave out --only-new."
        )
    return raw.map("match", _weightless, marks), count


def doubt_of_novelty(
    result: ResultValues, engine: Engine, predicted: Table | None, loss: float
) -> DacvWarning | None:
    """The best evidence that these rows were fitted. `predicted` is needed if both have ids."""
    data, total = engine.data, engine.data.X.shape[0]
    if have_ids(result, data):
        found = _meeting(result, engine, predicted).reduce("match", _agreement)
        shared, alike, same = found["shared"], found["alike"], found["same"]
        if result._is_indexed and data.is_indexed and not shared:
            return None
        # Labels that a source merely had may be no more than positions, and with few distinct
        # rows some then agree by chance. Most do not, or they differ in their responses.
        all_agree = same == shared >= min(_FEWEST_IF_ALL, result.n_rows)
        if all_agree or same == alike >= max(shared / 2, _FEWEST_IF_MOST):
            return DacvWarning(
                f"The model was fitted to {same:,} of these {total:,} rows, going by their ids and "
                "values, so the score is too good. Leave them out, as `dacv score --only-new` "
                "does; for the fitted rows, use the result's risk or metric()."
            )
        if result._is_indexed and data.is_indexed:
            return DacvWarning(
                f"The model was fitted to rows with the ids of {shared:,} of these {total:,} "
                "rows. If they are the same rows, the score is too good. Leave them out, as "
                "`dacv score --only-new` does."
            )
    if total == result.n_rows and math.isclose(loss, _training_risk(result), rel_tol=1e-6):
        return DacvWarning(
            f"These {total:,} rows have the very loss of those that the model was fitted to. If "
            "they are the same rows, the score is too good. Score other rows; for the fitted "
            "rows, use the result's risk or metric()."
        )
    if data.origin and data.origin == result._record.source:
        return DacvWarning(
            f"The model was fitted to {data.origin}. If that still holds the same rows, the score "
            "is too good. Score other rows, or fit with row_id= (--row-id) and use "
            "`dacv score --only-new`."
        )
    return None


def _training_risk(result: ResultValues) -> float:
    """Over all the rows, whereas that of a forward validation is over the later ones."""
    if result._left_out.kind != "future":
        return result.train_risk

    def totals(part: Columns) -> Totals:
        losses = result._family.loss(part["eta"], part["y"])
        return {"loss": Average.of(losses, part["sample_weight"])}

    return float(add_up(map(totals, result._rows.parts("eta", "y", "sample_weight")))["loss"].mean)


def _meeting(result: ResultValues, engine: Engine, predicted: Table | None) -> Table:
    """The rows of both, gathered by the `key` of their ids. The result's have a `row` of -1."""
    fitted, ids, backend = result._rows, engine.data.row_id, engine.backend
    assert ids is not None
    ranges, earlier = spans(engine.plan.parts), fitted.spans
    # 12 in one may be "12" in the other.
    keys = partial(_keys, "O" in (fitted.dtype("row_id").kind, ids.dtype.kind))
    cuts = Table.of(backend, [ids.cut(*rows) for rows in ranges])
    values = [] if predicted is None else [predicted]
    given = cuts.map("match", partial(_given, keys), Table.of(backend, ranges), *values)

    def node(index: int) -> Any:
        if index < len(ranges):
            return given.nodes([index])[0]
        # The workers may not see the result. The driver passes on one run of it at a time.
        span = earlier[index - len(ranges)]
        rows = {"key": keys(fitted.read("row_id", *span)), "row": np.full(span[1] - span[0], -1)}
        if values:
            rows |= _traits(fitted.read("y", *span), fitted.read("eta", *span))
        return backend.place([rows])[0]

    both = Table(backend, [None] * (len(ranges) + len(earlier)), lambda lost: list(map(node, lost)))
    return by_key(both, ("key",))


def _keys(as_text: bool, ids: Array) -> Array:
    labels = np.array(list(map(str, ids.tolist())), object) if as_text else ids
    return group_keys({"groups": labels, "row": np.arange(len(ids))})


def _traits(y: Array, eta: Array) -> Columns:
    """A row's first predictor stands for its features."""
    return {"y": row_hashes(y.reshape(len(y), -1)), "eta": eta.reshape(len(y), -1)[:, 0]}


def _given(
    keys: Callable[[Array], Array],
    ids: Source,
    span: tuple[int, int],
    predicted: Columns | None = None,
) -> Columns:
    rows = {"key": keys(ids.read(*span)), "row": np.arange(*span)}
    return rows if predicted is None else rows | _traits(predicted["y"], predicted["eta_loo"])


def _marked(rows: Columns) -> Columns:
    is_given = rows["row"] >= 0
    found = np.isin(rows["key"][is_given], rows["key"][~is_given])
    return {"row": rows["row"][is_given], "is_fitted": found}


def _count(marks: Columns) -> Totals:
    return {"fitted": int(marks["is_fitted"].sum())}


def _weightless(raw: Columns, marks: Columns) -> Columns:
    weight = raw.get("sample_weight", 1.0)
    return raw | {"sample_weight": np.where(marks["is_fitted"], 0, weight)}


def _agreement(rows: Columns) -> Totals:
    """The rows with a fitted id; of those, with its predictor; and of those, with its response."""
    key, eta, y = rows["key"], rows["eta"], rows["y"]
    fitted = np.flatnonzero(rows["row"] < 0)
    new = np.flatnonzero((rows["row"] >= 0) & np.isin(key, key[fitted]))
    old = fitted[key[fitted].searchsorted(key[new])]
    is_alike = np.isclose(eta[new], eta[old], rtol=1e-4, atol=1e-4)
    is_same = is_alike & (y[new] == y[old])
    return {"shared": len(new), "alike": int(is_alike.sum()), "same": int(is_same.sum())}
