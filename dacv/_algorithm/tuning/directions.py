"""The directions that a model could use, and a forecast of the risk as the penalty frees them.

Near a fit, a GLM is a weighted least-squares problem. Generalised cross-validation gives that
problem's risk at every penalty from its spectrum, with no pass over X.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from dacv._algorithm.hessians.curvature import Curvature
from dacv._algorithm.solvers.fit import Start
from dacv._math.types import Array

#: A direction whose curvature is under this share of its columns' own is only rounding.
_ROUNDING = 1e-12
#: Curvatures that span more than this are not all resolved by one eigendecomposition.
_WIDEST_SPECTRUM = 1e12


@dataclass(frozen=True)
class Directions:
    """The eigenvectors of the Hessian's data term that are more than rounding."""

    curvatures: Array
    #: For each direction and output, the sum of squares that it explains when it is wholly free.
    explained: Array
    #: The rows that would be left to spare with every direction free.
    spare_rows: int

    @classmethod
    def at(cls, start: Start) -> Self:
        """From a start whose curvature is a whole matrix in float64."""
        problem, curvature = start.problem, start.curvature
        values, vectors = _spectrum(curvature)
        theta = start.theta.reshape(len(start.theta), -1)
        slope = curvature.gradient.reshape(theta.shape) - problem.penalty.gradient(theta)
        pull = values[:, None] * (vectors.T @ theta[1:])
        pull -= vectors.T @ curvature.elimination.outside(curvature.without_intercept(slope))
        spare = problem.n_rows - problem.coordinates.has_intercept - len(values)
        spare -= len(problem.coordinates.free)
        return cls(values, pull**2 / values[:, None], max(spare, 0))

    def held_back(self, alphas: Array | float) -> Array:
        """The share of each direction (across) that each penalty (down) keeps from the model."""
        alphas = np.asarray(alphas)[..., None]
        return np.asarray(alphas / (self.curvatures + alphas))

    def forecast(self, alphas: Array, squares: Array) -> Array:
        """The left-out sum of squares at each penalty, given the training one at the first.

        `squares` has a value for each output, or a single one for all of them together.
        """
        held, explained = self.held_back(alphas), self.explained
        if len(squares) < explained.shape[1]:
            explained = explained.sum(axis=1, keepdims=True)
        unexplained = held**2 @ explained
        if self.spare_rows:  # no direction reaches this part of the residual
            unexplained += np.maximum(squares - unexplained[0], 0)
        spare = (self.spare_rows + held.sum(axis=1)) / (self.spare_rows + len(self.curvatures))
        return np.asarray(unexplained / spare[:, None] ** 2)


def _spectrum(curvature: Curvature) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, of which the small ones are right in columns of any units."""
    # With a unit diagonal, the rank does not depend on the units.
    scale = np.sqrt(np.where(curvature.gross_diagonal > 0, curvature.gross_diagonal, 1.0))
    scaled = curvature.product / scale / scale[:, None]
    lower, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled.T, _ROUNDING, True, True)
    if not rank:
        return np.zeros(0), np.zeros((len(scale), 0))
    pivots = np.square(np.diag(lower) * scale[order - 1])[:rank]
    if pivots.max() < _WIDEST_SPECTRUM * pivots.min():
        whole = curvature.decomposed()
        assert whole.eigenvalues is not None
        assert whole.eigenvectors is not None
        if whole.eigenvalues[-1] < _WIDEST_SPECTRUM * whole.eigenvalues[-rank]:
            return whole.eigenvalues[-rank:], whole.eigenvectors[:, -rank:]

    # A square root of the matrix spans half as many decades.
    root = np.empty((len(scale), rank))
    root[order - 1] = np.tril(lower[:, :rank]) * scale[order - 1, None]
    vectors, sizes, _ = np.linalg.svd(root, full_matrices=False)
    return sizes[sizes > 0] ** 2, vectors[:, sizes > 0]
