"""Inverses of a multinomial Hessian: the true one, and one that takes the classes apart.

Adding one vector to every class's parameters changes no probability, so both work among the
parameters that add up to zero over the classes, where the optimum lies.
"""

import numpy as np
import scipy.linalg

from dacv._algorithm.hessians.curvature import Curvature, with_free_axes
from dacv._algorithm.model.problem import Problem
from dacv._math.linalg import TINY, scaled_cholesky, symmetric
from dacv._math.types import Array


def _centred(vectors: Array) -> Array:
    return np.asarray(vectors - vectors.mean(axis=1, keepdims=True))


def _penalty(problem: Problem, width: int, is_on_basis: bool = False) -> Array:
    """Without an intercept nothing touches the first coordinate, and any curvature will do."""
    diagonal, free = np.full(width, problem.alpha), problem.penalty.free
    diagonal[np.arange(len(free)) if is_on_basis else free] = 0.0
    diagonal[0] = not problem.coordinates.has_intercept
    return diagonal


class JointInverse:
    """Takes and gives (D + 1)×C×B vectors."""

    is_exact = True

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        assert curvature.joint is not None
        count, matrix = problem.width, curvature.joint.copy()
        width, at = len(matrix) // count, np.arange(len(matrix) // count)
        matrix[np.diag_indices(len(matrix))] += np.repeat(_penalty(problem, width), count)
        typical = np.diag(matrix).reshape(width, count).min(axis=1)
        matrix.reshape(width, count, width, count)[at, :, at] += typical[:, None, None] / count
        self.upper, self.scale, self.jitter = scaled_cholesky(matrix, np.diag(matrix).copy(), 2e-13)
        self.is_singular = self.jitter > 0

    def __call__(self, vectors: Array) -> Array:
        scale, flat = self.scale[:, None], _centred(vectors).reshape(len(self.scale), -1)
        solved = scale * scipy.linalg.lapack.dpotrs(self.upper, scale * flat)[0]
        return _centred(solved.reshape(vectors.shape))


class SeparateInverses:
    """Each class has its own matrix on a shared basis, and one curvature for what is outside."""

    is_exact = is_singular = False

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        grams, basis = curvature.by_class, curvature.basis
        assert grams is not None
        self.basis, first = with_free_axes(problem.coordinates, basis), len(problem.penalty.free)
        penalty = _penalty(problem, grams.shape[1], basis is not None)
        least = 100 * problem.coordinates.precision.rounding
        #: Class c's inverse is roots[c] @ roots[c].T. They are upper triangular.
        self.roots = np.empty(grams.shape, problem.coordinates.precision.dtype)
        (invert,) = scipy.linalg.get_lapack_funcs(["trtri"], [self.roots])
        for root, gram in zip(self.roots, grams, strict=True):
            matrix = gram.astype(root.dtype, copy=False)
            upper, scale, _ = scaled_cholesky(matrix, np.diag(gram) + penalty, least)
            np.multiply(invert(upper, overwrite_c=True)[0], scale[:, None], out=root)
        #: For each class: the greatest curvature outside the basis, and the mean.
        self.edge = self.typical = np.full(len(grams), problem.alpha)
        if basis is not None:
            inside = np.linalg.eigvalsh(symmetric(basis.T @ curvature.product)).clip(0)
            traces = np.trace(grams[:, first:, first:], axis1=1, axis2=2)
            share = traces / max(traces.mean(), TINY)
            outside = max(curvature.diagonal(problem.coordinates).sum() - inside.sum(), 0)
            self.edge = problem.alpha + share * inside[0]
            self.typical = problem.alpha + share * outside / max(len(basis) - len(inside), 1)

    def __call__(self, vectors: Array) -> Array:
        vectors, basis = _centred(vectors), self.basis
        inside = vectors
        if basis is not None:
            inside = np.concatenate([vectors[:1], np.tensordot(basis.T, vectors[1:], 1)])
        size = np.abs(inside).max(axis=(0, 1)).clip(TINY)  # so that float32 cannot underflow
        scaled = np.ascontiguousarray((inside / size).swapaxes(0, 1), self.roots.dtype)
        solved = (self.roots @ (self.roots.mT @ scaled)).swapaxes(0, 1) * size
        if basis is None:
            return _centred(solved)
        edge = self.edge[:, None]
        rest = vectors[1:] / edge + np.tensordot(basis, solved[1:] - inside[1:] / edge, 1)
        return _centred(np.concatenate([solved[:1], rest]))
