"""Class labels of any type: which occur, and their codes for the logistic or multinomial family."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from dacv._data.meanings import (
    ABOUT_MARKERS,
    Known,
    equal_numbers,
    exact_number,
    identity,
    is_missing,
)
from dacv._data.names import lookalikes
from dacv._errors import InputError
from dacv._math.types import Array, Columns, Totals

MOST_LABELS = 10_000
#: Up to this many classes may be rare, or named by fractions, without looking like a mistake.
FEW_LABELS = 20


@dataclass(frozen=True)
class Labels:
    """The distinct values of y, up to a limit."""

    values: frozenset[Any]
    #: Whether all are numbers from 0 to 1, even those past the limit.
    are_shares: bool
    rows: int

    def __add__(self, other: Self) -> Self:
        values = self.values if len(self.values) > MOST_LABELS else self.values | other.values
        return type(self)(values, self.are_shares and other.are_shares, self.rows + other.rows)

    @property
    def are_proportions(self) -> bool:
        """Two distinct values are two classes, whatever they are."""
        return self.are_shares and len(set(map(exact_number, self.values))) > 2

    def stray_words(self) -> list[Any]:
        """The labels that are not numbers, if several others are."""
        numbers = {label: exact_number(label) for label in self.values}
        words = sorted((label for label, number in numbers.items() if number is None), key=str)
        return words if len(set(numbers.values()) - {None}) > 1 else []


def could_be_classes(count: int, rows: int) -> bool:
    """Whether so many different values are few enough."""
    return count <= MOST_LABELS and (count <= FEW_LABELS or 2 * count <= rows)


def as_plain(label: Any) -> Any:
    value = label.item() if isinstance(label, np.generic) else label
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _plain(labels: Array) -> list[Any]:
    return list(map(as_plain, labels.tolist()))


def shown(labels: list[Any], most: int = 12) -> str:
    return ", ".join(map(repr, labels[:most])) + (", ..." if len(labels) > most else "")


def survey_labels(raw: Columns) -> Totals:
    labels = raw["y"]
    if labels.dtype.kind in "biuf":
        distinct = np.unique(labels)
        # Proportions may all differ. The last is the greatest, or NaN, and so speaks for the rest.
        values = set(_plain(np.append(distinct[:MOST_LABELS], distinct[-1:])))
    else:
        values = set(map(as_plain, set(labels.tolist())))
    if any(_is_unusable(value) for value in values):
        row = next(i for i, value in enumerate(_plain(labels)) if _is_unusable(value))
        raise InputError(
            f"y is missing or infinite at row {raw['row'][row]} (counting from 0). "
            'Give that row a label, or leave such rows out with missing="drop" (--missing drop). '
            + ABOUT_MARKERS
        )
    numbers = map(exact_number, values)
    are_shares = all(number is not None and 0 <= number <= 1 for number in numbers)
    return {"labels": Labels(frozenset(list(values)[: MOST_LABELS + 1]), are_shares, len(labels))}


def _is_unusable(label: Any) -> bool:
    return is_missing(label) or (isinstance(label, float) and np.isinf(label))


def _order(label: Any) -> tuple[int, Any, str]:
    """Numbers come first, even if they are text."""
    number = exact_number(label)
    return (1, identity(label), str(label)) if number is None else (0, number, str(label))


def find_label(label: Any, known: Known, has_others: bool = False) -> Any:
    """The class that a label means, or None. 42 finds 042, and 0042 does not.

    If the model `has_others`, classes that it cannot name, the text 42 may be one of those.
    """
    if (found := known.alike(label)) is not None:
        return found
    found = known.equal(label)
    is_code = isinstance(label, str) and (has_others or isinstance(identity(label), str))
    return None if is_code and isinstance(found, str) else found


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
        for label in sorted(labels.values, key=_order):
            groups.setdefault(identity(label), []).append(label)
        # Prefer a spelling without stray spaces.
        names = [min(group, key=lambda label: len(str(label))) for group in groups.values()]
        listing = shown(names)
        if len(names) == 1:
            merged = ", but for spaces and letter case" * (len(labels.values) > 1)
            raise InputError(
                f"y has only one class, {listing}{merged}. A logistic model needs two."
            )
        if len(labels.values) > MOST_LABELS or (positive is None and len(names) > 2):
            count = f"{len(names):,}" if len(labels.values) <= MOST_LABELS else "thousands of"
            raise InputError(
                f"y has {count} classes ({listing}), and a logistic model needs two. Use "
                'family="multinomial" (--family multinomial) for all of them. Name one with '
                "positive= (--positive) to set it against the rest. For proportions, give values "
                "from 0 to 1, no positive class, and the trials as sample_weight."
            )
        found = names[-1] if positive is None else find_label(as_plain(positive), Known(names))
        if found is None:
            raise InputError(f"The positive class {positive!r} is not in y. Choose from {listing}.")
        index, key = names.index(found), identity(found)
        return cls(names[index], names[1 - index] if len(names) == 2 else None, tuple(groups[key]))

    def encode(self, labels: Array) -> Array:
        if labels.dtype.kind in "biuf":
            # Unlike `np.isin`, this is exact for every integer.
            return np.asarray(np.any([labels == one for one in self.spellings], axis=0), np.float64)
        return np.array([label in self.spellings for label in _plain(labels)], np.float64)


@dataclass(frozen=True)
class ManyClasses:
    """Labels in the order of their codes. Unlike `Classes`, it takes each as it is spelled."""

    labels: list[Any]

    @classmethod
    def choose(cls, found: Labels) -> Self:
        labels = sorted(found.values, key=lambda v: (0, v) if isinstance(v, Real) else (1, str(v)))
        are_fractions = any(isinstance(v, float) and not v.is_integer() for v in labels)
        if not are_fractions:  # tables and stores hold whole numbers as floats
            labels = [int(v) if isinstance(v, float) and abs(v) < 2**63 else v for v in labels]
        count = len(labels)
        if count == 1:
            raise InputError(f"y has only one class, {labels[0]!r}. A multinomial model needs two.")
        are_many, are_rare = count > FEW_LABELS, 2 * count > found.rows
        seen = f"over {MOST_LABELS:,}" if count > MOST_LABELS else f"{count:,}"
        cause = f"y has {seen} distinct values in {found.rows:,} rows ({shown(labels, 4)})"
        if are_fractions and (are_many or are_rare):
            raise InputError(
                f"{cause}, which look like measurements and not classes. Use a family for "
                'numbers, such as family="gaussian", or bin them.'
            )
        if not could_be_classes(count, found.rows) or 2 < count == found.rows:
            raise InputError(
                f"{cause}, which look like identifiers and not classes. Check that y is the "
                "right column, or merge the rare classes."
            )
        return cls(labels)

    def lookalikes(self) -> list[Any]:
        """The first labels that differ only in spelling, such as "Cat" and "cat "."""
        return lookalikes(self.labels) or equal_numbers(self.labels)

    def encode(self, labels: Array) -> Array:
        code = {label: float(index) for index, label in enumerate(self.labels)}
        if labels.dtype.kind in "biuf":
            distinct, inverse = np.unique(labels, return_inverse=True)
            return np.array([code[label] for label in distinct.tolist()])[inverse]
        given = labels.tolist()
        code = {label: code[as_plain(label)] for label in set(given)}
        return np.fromiter(map(code.__getitem__, given), np.float64, len(given))
