"""Per-row values that may have an axis of outputs, which is then axis 1."""

import numpy as np

from dacv._math.types import Array


def per_row(values: Array, like: Array) -> Array:
    """Values of rows, or of rows and problems, ready to be broadcast over any outputs."""
    return values if values.ndim == like.ndim else values[:, None]


def over_outputs(values: Array) -> Array:
    """The sum for each row."""
    return values if values.ndim == 1 else np.asarray(values.sum(axis=1))
