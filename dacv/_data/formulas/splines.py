"""Cubic splines, in a basis in which the integrated squared second derivative is diagonal."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg

from dacv._math.types import Array

_DEGREE = 3
#: The basis is orthonormal over this many evenly spaced quantiles for each of its functions.
_POINTS_EACH = 40


def _b_spline(knots: Array, coefficients: Array) -> Any:
    from scipy.interpolate import BSpline  # it is slow to import, and most jobs do without it

    # SciPy refuses arrays that are not aligned, as those that reach a worker may be.
    return BSpline(knots.copy(), coefficients.copy(), _DEGREE)


@dataclass(frozen=True)
class Spline:
    """Functions of one column: a straight line unless it has a period, and ever rougher curves."""

    knots: Array
    #: Of the B-splines, with a column for each function.
    coefficients: Array
    #: The penalty of each function, of which that of the smoothest curve is 1.
    roughness: Array
    period: float | None

    @classmethod
    def over(cls, distinct: Array, size: int, period: float | None) -> Self:
        """`size` - 1 functions, with knots at quantiles of these sorted values."""
        values = distinct if period is None else np.append(distinct, distinct[0] + period)

        def quantiles(count: int) -> Array:
            return np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(values)), values)

        if period is None:
            breaks, tied = quantiles(size - 2), np.eye(size)
            knots = np.pad(breaks, _DEGREE, "edge")
        else:
            breaks, tied = quantiles(size + 1), np.eye(size)[np.arange(size + _DEGREE) % size]
            before, after = breaks[-1 - _DEGREE : -1] - period, breaks[1 : 1 + _DEGREE] + period
            knots = np.concatenate([before, breaks, after])
        points, splines = quantiles(_POINTS_EACH * size), _b_spline(knots, tied)
        orthonormal, upper = np.linalg.qr(splines(points) / np.sqrt(len(points)))
        # The constant and any straight line come first, and the curves are orthogonal to them.
        flat = np.vander(points - points.mean(), 1 if period else 2, increasing=True)
        rotation, signs = np.linalg.qr(orthonormal.T @ flat, "complete")
        basis = scipy.linalg.solve_triangular(upper, rotation)
        lines, curves = np.hsplit(basis, [flat.shape[1]])
        # Two Gauss points in each piece integrate a squared second derivative exactly.
        middle, half = (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks) / 2
        nodes = np.concatenate([middle - half / np.sqrt(3), middle + half / np.sqrt(3)])
        bends = splines(nodes, 2) * np.sqrt(np.tile(half, 2))[:, None]
        _, sizes, turn = np.linalg.svd(bends @ curves, full_matrices=False)
        curves, sizes = curves @ turn[::-1].T, np.maximum(sizes[::-1], 1e-14 * sizes[0])
        # With fixed signs, a fit to similar rows can start from this one's coefficients.
        curves *= np.where(np.linspace(1, 0, size) ** 4 @ curves < 0, -1, 1)
        line = lines[:, 1:] * np.sign(np.diag(signs)[1:])
        roughness = np.append(np.zeros(line.shape[1]), (sizes / sizes[0]) ** 2)
        return cls(knots, tied @ np.hstack([line, curves]), roughness, period)

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.knots[_DEGREE]), float(self.knots[-1 - _DEGREE])

    def __call__(self, x: Array) -> Array:
        """A row for each value. Beyond the ends each function goes on in a straight line."""
        functions, (low, high) = _b_spline(self.knots, self.coefficients), self.ends
        if self.period is not None:
            return np.asarray(functions(low + (x - low) % self.period))
        inside = np.clip(x, low, high)
        values: Array = functions(inside)
        if len(at := np.flatnonzero(x != inside)):
            values[at] += (x - inside)[at, None] * functions(inside[at], 1)
        return values

    def less(self, constants: Array) -> Self:
        """B-splines add up to one, so a constant is taken from every coefficient."""
        return replace(self, coefficients=self.coefficients - constants)
