"""The Newton step that leaves out a group of rows, and its interval. See docs/method.md."""

from collections.abc import Callable, Iterator

import numpy as np

from dacv._math.bounds import Certificate, product, stretch
from dacv._math.families import Family
from dacv._math.linalg import EPS
from dacv._math.types import Array, Columns
from dacv._math.units import Draws, sizes_of

_STACK_ELEMENTS = 2**21


def stacks(lead: Array, width: int) -> Iterator[Array]:
    """The positions of groups of one size, a group to a row, few enough to stay in cache."""
    starts, sizes = np.flatnonzero(lead), sizes_of(lead)
    for size in np.unique(sizes).tolist():
        alike, height = starts[sizes == size], max(1, _STACK_ELEMENTS // (size * width))
        for first in range(0, len(alike), height):
            yield alike[first : first + height, None] + np.arange(size)


class GroupForms:
    """P = inv(I - Q W) Q for a stack of groups, where Q = U U', W = R R' and `scaled` is R' U."""

    def __init__(self, U: Array, scaled: Array) -> None:
        if U.shape[1] > U.shape[2]:  # by Woodbury's identity, in the lesser dimension
            self._plain = None
            values, vectors = np.linalg.eigh(np.nan_to_num(scaled.mT @ scaled))
            factor = U @ vectors
        else:
            self._plain = U @ U.mT
            values, vectors = np.linalg.eigh(np.nan_to_num(scaled @ scaled.mT))
            factor = U @ scaled.mT @ vectors
        rest = np.maximum(1 - values, EPS)
        self._factor = factor / np.sqrt(rest)[:, None]
        #: The most that taking the group out of the Hessian magnifies a quadratic form.
        self.k: Array = 1 / rest[:, -1]
        self.diagonal: Array = np.vecdot(self._factor, self._factor)
        if self._plain is not None:
            self.diagonal += np.diagonal(self._plain, axis1=1, axis2=2)

    def times(self, vectors: Array) -> Array:
        """One for each group, or a few along one more axis."""
        columns = vectors.reshape(*vectors.shape[:2], -1)
        result = self._factor @ (self._factor.mT @ columns)
        return np.asarray(
            result if self._plain is None else result + self._plain @ columns
        ).reshape(vectors.shape)


def _with_the_others(draws: Draws, rows: Columns, norm: Array) -> Array:
    """At least the norm of a row of inv(I - h W) S, from those of the rows of S."""
    if not norm.any():
        return norm
    leak = draws.shared(rows, product(rows["d2"], norm**2))
    return np.asarray(
        norm + np.sqrt(product(rows["head_diagonal"] * (rows["head_k"] - 1).clip(0), leak))
    )


def magnification(draws: Draws, rounding: float, rows: Columns) -> tuple[Array, Array, Array]:
    """Bounds for each row: on its group's k, on the diagonal of E, and on rounding's share of P."""
    width = _with_the_others(draws, rows, rows["outside"]) ** 2
    k = rows["head_k"] + draws.shared(rows, product(rows["d2"], width))
    # Rounding perturbs H, and taking the group out magnifies that.
    error = np.where(4 * rounding * k < 0.5, 8 * rounding * k, np.inf)
    return k * (1 + error), width, error


def group_interval(
    family: Family,
    draws: Draws,
    certificate: Certificate,
    alpha: float,
    rounding: float | None,
    rows: Columns,
) -> tuple[Array, Array]:
    """The ends of each row's interval when its whole group is left out.

    P lies between the head's form and that plus a width E. `rows` has `head_step` and `tail_step`,
    which are the head's form and alpha E times d1; the head's diagonal and its k; and `outside`,
    which is at least the norm of the row's own residual over sqrt(alpha), and `lost`, which is the
    part of that which may be cancellation. Where none of that is known, `rounding` is None.
    """
    rows = {name: values.T for name, values in rows.items()}  # so that outputs broadcast
    z, d1 = rows["z"], rows["d1"]

    def total(values: Array) -> Array:
        return draws.shared(rows, values.sum(axis=0) if family.has_classes else values)

    lower, upper = np.full(z.shape, -np.inf), np.full(z.shape, np.inf)
    if rounding is not None:
        lower, upper = _moves(family.nu, draws, certificate, alpha, rounding, rows, total)
    if certificate.has_ridge:
        norm = np.sqrt(rows["p_ridge"])
        most = product(norm, total(product(np.abs(d1), norm)) + certificate.ridge_gamma)
        lower, upper = np.maximum(lower, -most), np.minimum(upper, most)
    margin = certificate.rounding + 4 * EPS * np.abs(z)
    return (z + lower - margin).T, (z + upper + margin).T


def _moves(
    nu: float,
    draws: Draws,
    certificate: Certificate,
    alpha: float,
    rounding: float,
    rows: Columns,
    total: Callable[[Array], Array],
) -> tuple[Array, Array]:
    d1, head, gamma = rows["d1"], rows["head_diagonal"], certificate.gamma
    k, width, error = magnification(draws, rounding, rows)
    lost = total(product(np.abs(d1 + rows["d2"] * rows["head_step"]), rows["lost"]))
    reach = np.sqrt((head + width) * (1 + error))
    blur = rounding * total(product(np.abs(d1), reach))
    tail_step = rows["tail_step"] / alpha if alpha else rows["tail_step"]
    tail_size = np.sqrt(np.maximum(total(product(d1, tail_step)), 0) + lost**2)
    head_size = np.sqrt(np.maximum(total(product(d1, rows["head_step"])), 0))
    size = np.hypot(head_size, tail_size) * np.sqrt(1 + error) + blur

    r = product(nu, product(np.sqrt(certificate.q_max * k), size + gamma * np.sqrt(k)))
    up = stretch(r)
    middle, spread = up * (1 - r / 2), up * r / 2
    doubt = np.sqrt(width) * tail_size / 2 + reach * (error * size + blur)
    doubt = doubt + _with_the_others(draws, rows, rows["lost"]) * lost
    half = reach * (spread * size + up * gamma * np.sqrt(k)) + middle * doubt
    centre, is_bounded = middle * (rows["head_step"] + tail_step / 2), (r < 1) & np.isfinite(half)
    lower = np.where(is_bounded, centre - half, -np.inf)
    upper = np.where(is_bounded, centre + half, np.inf)
    return lower, upper
