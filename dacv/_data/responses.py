"""The response, weights and offsets: checked, and with class labels coded as 0 and 1."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dacv._data.names import plain
from dacv._data.sources import Source, as_numbers, in_memory, is_missing
from dacv._errors import InputError
from dacv._math.families import Family
from dacv._math.hashing import checksum
from dacv._math.totals import Moments
from dacv._math.types import Array, Columns, Totals

_MOST_LABELS = 10_000


def read_responses(
    names: tuple[str, ...], span: tuple[int, int], *sources: Source
) -> dict[str, Array]:
    """One part's per-row inputs as they were given."""
    columns = {"row": np.arange(*span)}
    for name, source in zip(names, sources, strict=True):
        values = in_memory(source.read(*span))
        columns[name] = (values.toarray() if sp.issparse(values) else values).reshape(-1)
    return columns


@dataclass(frozen=True)
class Labels:
    """The distinct values of y, up to a limit."""

    values: frozenset[Any]
    #: Whether all are numbers from 0 to 1, even those past the limit.
    are_shares: bool

    def __add__(self, other: Self) -> Self:
        values = self.values if len(self.values) > _MOST_LABELS else self.values | other.values
        return type(self)(values, self.are_shares and other.are_shares)

    @property
    def are_proportions(self) -> bool:
        """Two distinct values are two classes, whatever they are."""
        return self.are_shares and len(set(map(_meaning, self.values))) > 2


def _plain(labels: Array) -> list[Any]:
    values = (label.item() if isinstance(label, np.generic) else label for label in labels.tolist())
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else value for value in values
    ]


def survey_labels(raw: Columns) -> Totals:
    labels = raw["y"]
    if labels.dtype.kind in "biuf":
        distinct = np.unique(labels)
        # Proportions may all differ. The last is the greatest, or NaN, and so speaks for the rest.
        values = set(_plain(np.append(distinct[:_MOST_LABELS], distinct[-1:])))
    else:
        values = set(_plain(labels))
    if any(_is_unusable(value) for value in values):
        row = next(i for i, value in enumerate(_plain(labels)) if _is_unusable(value))
        raise InputError(
            f"y is missing or infinite at row {raw['row'][row]} (counting from 0). "
            'Give that row a label, or leave such rows out with missing="drop" (--missing drop).'
        )
    are_shares = all(kind == 0 and 0 <= value <= 1 for kind, value in map(_meaning, values))
    return {"labels": Labels(frozenset(list(values)[: _MOST_LABELS + 1]), are_shares)}


def _is_unusable(label: Any) -> bool:
    return is_missing(label) or (isinstance(label, float) and np.isinf(label))


def _meaning(label: Any) -> tuple[int, Any]:
    """A key under which 1, "1.0" and True are one class, and so are "Yes" and " yes"."""
    text = plain(str(label))
    try:
        return 0, float({"true": "1", "false": "0"}.get(text, text).replace("nan", "?"))
    except ValueError:
        return 1, text


@dataclass(frozen=True)
class Classes:
    """Which labels count as 1."""

    positive: Any
    #: None when one class stands against several.
    negative: Any
    spellings: tuple[Any, ...]

    @classmethod
    def choose(cls, labels: Labels, positive: Any) -> Self:
        groups: dict[Any, list[Any]] = {}
        for label in sorted(labels.values, key=lambda label: (_meaning(label), str(label))):
            groups.setdefault(_meaning(label), []).append(label)
        # Prefer a spelling without stray spaces.
        names = [min(group, key=lambda label: len(str(label))) for group in groups.values()]
        listing = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
        if len(names) == 1:
            merged = ", but for spaces and letter case" * (len(labels.values) > 1)
            raise InputError(
                f"y has only one class, {listing}{merged}. A logistic model needs two."
            )
        if len(labels.values) > _MOST_LABELS or (positive is None and len(names) > 2):
            count = f"{len(names):,}" if len(labels.values) <= _MOST_LABELS else "thousands of"
            raise InputError(
                f"y has {count} classes ({listing}), and a logistic model needs two. Name one with "
                "positive= (--positive) to set it against the rest, or use another family. For "
                "proportions, give values from 0 to 1, no positive class, and the trials as "
                "sample_weight."
            )
        key = list(groups)[-1] if positive is None else _meaning(positive)
        if key not in groups:
            raise InputError(f"The positive class {positive!r} is not in y. Choose from {listing}.")
        index = list(groups).index(key)
        return cls(names[index], names[1 - index] if len(names) == 2 else None, tuple(groups[key]))

    def encode(self, labels: Array) -> Array:
        if labels.dtype.kind in "biuf":
            return np.isin(labels, self.spellings).astype(np.float64)
        return np.array([label in self.spellings for label in _plain(labels)], np.float64)


def _refuse(name: str, values: Array, bad: Array, rows: Array, rule: str) -> None:
    if bad.any():
        first = int(np.argmax(bad))
        value = "NaN or missing" if np.isnan(values[first]) else f"{values[first]:g}"
        raise InputError(
            f"{name} is {value} at row {rows[first]} (counting from 0), and must be {rule}. "
            "Correct or remove that row."
            + ' To leave out all such rows, pass missing="drop".'
            * bool(np.isnan(values[first]))
        )


def _numbers(raw: Columns, name: str, default: float) -> Array:
    rows = raw["row"]
    if name not in raw:
        return np.full(len(rows), default)
    values = as_numbers(raw[name], name, rows[0]).astype(np.float64)
    _refuse(name, values, ~np.isfinite(values), rows, "a finite number")
    _refuse(name, values, np.abs(values) > 1e100, rows, "under 1e100 in size")
    return values


def read_offsets(raw: Columns) -> Array:
    """The offset plus the logarithm of the exposure."""
    offset = _numbers(raw, "offset", 0.0)
    if "exposure" in raw:
        exposure = _numbers(raw, "exposure", 1.0)
        _refuse("exposure", exposure, exposure <= 0, raw["row"], "positive")
        offset += np.log(exposure)
    return offset


def encode_responses(family: Family, classes: Classes | None, raw: Columns) -> Columns:
    """Float64 `y`, `weight` and `offset`, with each row's number."""
    rows = raw["row"]
    y = _numbers(raw, "y", 0.0) if classes is None else classes.encode(raw["y"])
    _refuse("y", y, ~family.supports(y), rows, f"{family.support} for the {family.name} family")
    weight = _numbers(raw, "sample_weight", 1.0)
    _refuse("sample_weight", weight, weight < 0, rows, "zero or positive")
    return {"row": rows, "y": y, "weight": weight, "offset": read_offsets(raw)}


def summarize_responses(columns: Columns) -> Totals:
    y, weight, offset = columns["y"], columns["weight"], columns["offset"]
    first = int(columns["row"][0])
    return {
        "y": Moments.of_values(y, weight),
        "offset": Moments.of_values(offset, weight),
        "weighted_rows": int(np.count_nonzero(weight)),
        "nonzero_y": int(np.count_nonzero(y[weight > 0])),
        "y_under_one": int(np.count_nonzero(y[weight > 0] < 1)),
        "response_checksum": checksum(np.column_stack([y + 0.0, weight]), first),
        "offset_checksum": checksum(offset, first),
    }
