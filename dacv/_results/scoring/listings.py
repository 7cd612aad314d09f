"""The rows that are worth a look."""

from typing import Any

import numpy as np

from dacv._errors import InputError
from dacv._math.families import Family
from dacv._math.metrics import optimism
from dacv._math.totals import Top, add_up
from dacv._math.types import Array, Columns, Totals
from dacv._results.values.predicted import Proportions
from dacv._results.values.result import ResultValues


def listed_fields(family: Family, part: Columns) -> Columns:
    return {
        "y": part["y"],
        "prediction": family.mean(part["eta"]),
        "prediction_loo": family.mean(part["eta_loo"]),
        "loss": part["loss"],
        "leverage": part["leverage"],
        "influence": optimism(family, part),
    }


def names_of_rows(result: ResultValues, rows: Any) -> list[Any] | None:
    """The `row_id` of a few rows, by their numbers. Only the chunks that hold them are read."""
    if "row_id" not in result._rows.extras:
        return None
    numbers, names = np.asarray(rows, np.int64), np.empty(len(rows), object)
    for chunk in np.unique(chunks := numbers // result._rows.chunk_rows):
        own = numbers[chunks == chunk]
        first, last = int(own.min()), int(own.max())
        names[chunks == chunk] = result._rows.read("row_id", first, last + 1)[own - first]
    return list(names)


def with_ids(result: ResultValues, listing: Array) -> Array:
    """With a last field `row_id`, if ids were asked for."""
    if not result._is_indexed:
        return listing
    named = np.empty(len(listing), [*listing.dtype.descr, ("row_id", result._rows.dtype("row_id"))])
    named[list(listing.dtype.names or ())] = listing
    named["row_id"] = names_of_rows(result, listing["row"])
    return named


def _check_count(count: int) -> None:
    if not isinstance(count, int | np.integer) or count < 0:
        raise InputError(f"count must be a whole number, zero or more, not {count!r}.")


@np.errstate(all="ignore")
def suspect_rows(result: ResultValues, count: int) -> Array:
    """By odds, which find swapped labels far better than a difference of probabilities does."""
    if isinstance(classes := result._predicted.as_classes("label_issues"), Proportions):
        raise InputError("label_issues needs labels, and y holds proportions. Use worst_rows().")
    _check_count(count)

    def best(part: Columns) -> Totals:
        doubt = classes.doubt(part["eta_loo"], part["y"])
        return {
            "top": Top.of(count, np.where(part["sample_weight"] > 0, doubt, -np.inf), part["row"])
        }

    parts = result._rows.estimated_parts("eta_loo", "y", "sample_weight")
    return np.asarray(add_up(map(best, parts))["top"].rows)


@np.errstate(all="ignore")
def top_rows(result: ResultValues, by: str, count: int) -> Array:
    """The rows of greatest `by`, as a structured array."""
    _check_count(count)

    def best(part: Columns) -> Totals:
        fields = listed_fields(result._family, part)
        keys = np.where(part["sample_weight"] > 0, fields[by], -np.inf)
        return {"top": Top.of(count, keys, part["row"], **fields)}

    top = add_up(map(best, result._rows.estimated_parts()))["top"]
    layout = [(name, float, values.shape[1:]) for name, values in top.fields.items()]
    listing = np.empty(len(top.rows), [("row", int), *layout])
    for name, values in (top.fields | {"row": top.rows}).items():
        listing[name] = values
    return listing
