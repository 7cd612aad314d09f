"""The rows that are worth a look."""

from typing import Any

import numpy as np

from dacv._errors import InputError, require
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


def _with_fields(listing: Array, fields: Columns) -> Array:
    added = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
    wider = np.empty(len(listing), [*listing.dtype.descr, *added])
    wider[list(listing.dtype.names or ())] = listing
    for name, values in fields.items():
        wider[name] = values
    return wider


def with_ids(result: ResultValues, listing: Array) -> Array:
    """With a last field `row_id`, if ids were asked for."""
    if not result._is_indexed:
        return listing
    names = np.array(names_of_rows(result, listing["row"]), result._rows.dtype("row_id"))
    return _with_fields(listing, {"row_id": names})


def _check_count(count: int) -> None:
    if not isinstance(count, int | np.integer) or count < 0:
        raise InputError(f"count must be a whole number, zero or more, not {count!r}.")


@np.errstate(all="ignore")
def _suspects(result: ResultValues, count: int, purpose: str) -> Top:
    """By odds, which find swapped labels far better than a difference of probabilities does."""
    if isinstance(classes := result._predicted.as_classes(purpose), Proportions):
        raise InputError(f"{purpose} needs labels, and y holds proportions. Use worst_rows().")
    _check_count(count)

    def best(part: Columns) -> Totals:
        z, y = part["eta_loo"], part["y"]
        doubt = np.where(part["sample_weight"] > 0, classes.doubt(z, y), -np.inf)
        return {"top": Top.of(count, doubt, part["row"], z=z, y=y)}

    top: Top = add_up(map(best, result._rows.estimated_parts("eta_loo", "y", "sample_weight")))[
        "top"
    ]
    return top


def suspect_rows(result: ResultValues, count: int) -> Array:
    return _suspects(result, count, "label_issues").rows


def suspect_frame(result: ResultValues, count: int) -> Any:
    top = _suspects(result, count, "suspect_labels")
    pandas = require("pandas", "tables", "suspect_labels")
    classes = result._predicted.as_classes("suspect_labels")
    rows, z, y = (values[top.keys > 0] for values in (top.rows, top.fields["z"], top.fields["y"]))
    likelier = classes.likeliest(z)
    columns = {
        "label": classes.labels_of(y),
        "likelier_label": classes.labels_of(likelier),
        "probability": classes.chances(z, y),
        "likelier_probability": classes.chances(z, likelier),
    }
    if (names := names_of_rows(result, rows)) is None:
        return pandas.DataFrame(columns, pandas.Index(rows, name="row"))
    index = pandas.Index(names, name=result._row_id_heading)
    return pandas.DataFrame(columns | {"row": rows}, index)


@np.errstate(all="ignore")
def top_rows(result: ResultValues, by: str, count: int) -> Array:
    """The rows of greatest `by`, as a structured array."""
    _check_count(count)

    def best(part: Columns) -> Totals:
        fields = listed_fields(result._family, part)
        keys = np.where(part["sample_weight"] > 0, fields[by], -np.inf)
        return {"top": Top.of(count, keys, part["row"], z=part["eta_loo"], **fields)}

    top = add_up(map(best, result._rows.estimated_parts()))["top"]
    fields = dict(top.fields)
    labels = result._predicted.labelled(fields["y"], fields.pop("z"))
    return _with_fields(top.rows.astype([("row", int)]), fields | labels)
