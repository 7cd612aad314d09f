"""The inputs that say what is left out together: each row's group, and its time."""

from hashlib import blake2b

import numpy as np

from dacv._data.forms import Typed, factorize
from dacv._data.meanings import ABOUT_MARKERS
from dacv._errors import InputError
from dacv._math.hashing import _mix
from dacv._math.types import Array, Columns

#: Sets a fraction's bits apart from those of an integer.
_FRACTION = np.uint64(0xA0761D6478BD642F)


def _complete(raw: Columns, role: str, noun: str) -> Array:
    rows = raw["row"]
    typed = Typed.of(role, raw[role], int(rows[0]) if len(rows) else 0)
    if typed.absent.any():
        raise InputError(
            f"{role} is missing at row {rows[np.argmax(typed.absent)]} (counting from 0). Give "
            f'that row a {noun}, or leave such rows out with missing="drop" (--missing drop). '
            + ABOUT_MARKERS
        )
    return typed.cast()


def group_labels(raw: Columns) -> Array:
    """int64, float64, or objects that are `str`; the same for every part of a `Dataset`."""
    return _complete(raw, "groups", "label")


def group_keys(raw: Columns) -> Array:
    """A well-mixed uint64 for each row, which depends on its label alone."""
    labels = group_labels(raw)
    if labels.dtype.kind == "i":
        return _mix(labels)
    if labels.dtype.kind == "f":
        is_whole = (labels == np.trunc(labels)) & (np.abs(labels) < 2.0**63)
        whole = np.where(is_whole, labels, 0).astype(np.int64).view(np.uint64)
        bits = np.ascontiguousarray(labels).view(np.uint64)
        return _mix(np.where(is_whole, whole, _mix(bits) ^ _FRACTION))
    words, places = factorize(labels)
    digests = b"".join([blake2b(word.encode(), digest_size=8).digest() for word in words])
    return np.asarray(np.frombuffer(digests, "<u8")[places], np.uint64)


def read_times(raw: Columns) -> Array:
    """int64, float64, or datetime64 in UTC; the same, to the unit, for every part."""
    times = _complete(raw, "time", "time")
    if times.dtype.kind == "f" and np.isinf(times).any():
        raise InputError(
            f"time is infinite at row {raw['row'][np.argmax(np.isinf(times))]} (counting from 0), "
            "and must be finite. Correct or remove that row."
        )
    return times
