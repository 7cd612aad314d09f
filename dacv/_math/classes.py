"""Sums over rows and pairs of classes, for the multinomial Hessian."""

import numpy as np

from dacv._math.blocks import take_rows
from dacv._math.linalg import EPS
from dacv._math.totals import Sum
from dacv._math.types import Array, Totals

#: A row's curvature is nearly all in this many classes.
_CONTENDERS = 4


def contenders(sizes: Array) -> Array:
    """A mask of the few classes of each row that are worth work of their own."""
    if sizes.shape[1] <= _CONTENDERS:
        return np.asarray(sizes > 1e-3 * sizes.max(axis=1, keepdims=True))
    top = np.partition(sizes, -_CONTENDERS - 1, axis=1)[:, -_CONTENDERS - 1 :]
    return np.asarray(sizes > np.maximum(1.001 * top[:, :1], 1e-3 * top.max(axis=1, keepdims=True)))


def _gram(rows: Array, weight: Array, out: Array | None = None) -> Array:
    scaled = rows * np.sqrt(weight).astype(rows.dtype)[:, None]
    return np.asarray(np.matmul(scaled.T, scaled, out=out))


def grams_by_class(rows: Array, d2: Array) -> Totals:
    """Each class's weighted Gram matrix over its contending rows, and one for all the rest."""
    own = contenders(d2)
    grams = np.empty((d2.shape[1], rows.shape[1], rows.shape[1]), rows.dtype)
    for gram, mask, weight in zip(grams, own.T, d2.T, strict=True):
        _gram(take_rows(rows, np.flatnonzero(mask)), weight[mask], gram)
    rest = np.where(own, 0.0, d2)
    pooled = {"rest": _gram(rows, rest.sum(axis=1)), "rest_mass": rest.sum(axis=0)}
    return {"by_class": Sum(grams)} | pooled


def joint_gram(rows: Array, chances: Array, weight: Array) -> Array:
    """The sum of kron(outer(x, x), w (diag(p) - outer(p, p))), with the classes running fastest."""
    width, count = rows.shape[1], chances.shape[1]
    total = np.zeros((width * count, width * count))
    for start in range(0, len(rows), 1024):
        own = slice(start, start + 1024)
        lifted = rows[own, :, None] * chances[own, None]
        total -= _gram(lifted.reshape(len(lifted), -1), weight[own])
    for index, chance in enumerate(chances.T):  # directly, so that nothing cancels
        total[index::count, index::count] = _gram(rows, weight * chance * (1 - chance))
    return total


def intercept_curvatures(chances: Array, weight: Array) -> Array:
    """The sum of w f'' for each of B problems, from n×C×B chances and n×B weights."""
    rooted = np.ascontiguousarray((chances * np.sqrt(weight)[:, None]).T)
    matrices, at = -(rooted @ rooted.mT), np.arange(chances.shape[1])
    matrices[:, at, at] = 0.0
    matrices[:, at, at] = -matrices.sum(axis=2)  # so that nothing cancels
    return np.asarray(matrices)


def least_curvature(matrices: Array, absent: Array | None) -> tuple[Array, Array]:
    """Of such sums, over differences between the classes that are present; and their traces."""
    traces, count = np.trace(matrices, axis1=1, axis2=2), matrices.shape[1]
    lacks = np.zeros(matrices.shape[:2]) if absent is None else absent.T * 1.0
    nulls = (1 - lacks)[..., None] * (1 - lacks)[:, None] + lacks[..., None] * np.eye(count)
    least = np.linalg.eigvalsh(np.nan_to_num(matrices + traces[:, None, None] * nulls))[:, 0]
    return np.maximum(least - 8 * count**2 * EPS * traces, 0), traces


def half_curvature(chances: Array, weight: Array, matrices: Array) -> Array:
    """R.T @ M for each row's C×r matrix M, where R @ R.T is the row's weighted f''."""
    centred = matrices - chances[:, None] @ matrices
    return np.asarray(np.sqrt(weight[:, None] * chances)[..., None] * centred)


def greatest_contrast(forms: Array) -> float:
    """Of C×C matrices: the most that any gives the difference of two classes."""
    diagonal = np.diagonal(forms, axis1=1, axis2=2)
    return float((diagonal[:, None] + diagonal[..., None] - 2 * forms).max(initial=0))
