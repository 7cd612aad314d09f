"""The main route: exact on a K-dimensional subspace, and bracketed outside it."""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.coordinates import Linear
from dacv._algorithm.curvature import Curvature, measure_curvature
from dacv._algorithm.problem import Problem
from dacv._algorithm.routes.base import Hessian, Route, RowForms, inflate
from dacv._engine.program import Program
from dacv._math import blocks
from dacv._math.bounds import leave_out
from dacv._math.linalg import EPS, extend_basis, orthonormalize, symmetric
from dacv._math.types import Array, Block, Columns


@dataclass(frozen=True)
class SketchForms:
    """The bracket of each row. See `SketchedHessian` for the symbols."""

    whitened: Linear
    image: Array
    #: image.T @ image, for sparse blocks.
    image_gram: Array
    centre: Array
    factor: Array
    base: float
    alpha: float
    rounding: float

    def __call__(self, X: Block, d2: Array) -> Columns:
        inside = self.whitened.in_own_precision(X)
        h = self.base + np.vecdot(inside, inside).astype(np.float64)
        outside, cancellation = self._residual_norms(X, inside)

        rest = np.maximum(1 - d2 * h, EPS)
        head, tail = h / rest, outside / rest**2
        # Rounding perturbs H, so it perturbs h in proportion, and s by the size of the whole row.
        error = self.rounding * np.sqrt(h + outside / self.alpha)
        h_lo = np.maximum(np.sqrt(h) - error, 0) ** 2 / (1 + self.rounding)
        h_hi = inflate((np.sqrt(h) + error) ** 2, self.rounding)
        outside_hi = (np.sqrt((outside + cancellation) / self.alpha) + error) ** 2
        rest_lo = 1 - d2 * h_hi
        p_hi = h_hi / rest_lo + inflate(outside_hi, self.rounding) / rest_lo**2
        return {
            "head": head,
            "tail": tail,
            "p": head + tail / (2 * self.alpha),  # until probes find a better point in the bracket
            "p_lo": leave_out(h_lo, d2, EPS),
            "p_hi": np.where(rest_lo > 0, p_hi, np.inf),
        }

    def _residual_norms(self, X: Block, inside: Array) -> tuple[Array, Array | float]:
        """The squared norm of s for each row, and the cancellation that it may have suffered."""
        if not blocks.is_sparse(X):
            return blocks.residual_norms(X, self.centre, self.factor, inside, self.image), 0.0
        # s is dense, so its norm is expanded in three terms, which only float64 can bear.
        norms = blocks.squared_norms(X, self.centre, self.factor)
        scaled = blocks.with_data(X, X.data * self.factor[X.indices])
        cross = np.vecdot(scaled @ self.image - (self.centre * self.factor) @ self.image, inside)
        explained = np.vecdot(inside @ self.image_gram, inside)
        size = norms + np.sum((self.centre * self.factor) ** 2)
        size += (np.abs(inside) @ np.sqrt(np.diag(self.image_gram))) ** 2
        return np.maximum(norms - 2 * cross + explained, 0), 64 * EPS * size


class SketchedHessian(Hessian):
    """The K×K factorisation.

    `whitened` spans the basis and has whitened.T @ H @ whitened = I, and `image` is
    H @ whitened. For a row x with u = whitened.T @ x, h is |u|² and s is x - image @ u.
    """

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        super().__init__(problem, curvature)
        basis, alpha = curvature.basis, problem.alpha
        assert basis is not None
        product = alpha * basis
        product += curvature.product
        values, vectors = np.linalg.eigh(symmetric(basis.T @ product))
        self._values = np.maximum(values, max(alpha, EPS * values[-1]))
        root = vectors / np.sqrt(self._values)
        for rows in blocks.tiles(product, 1024):  # in place: these matrices can be large
            product[rows] = product[rows] @ root
        self.whitened, self.image = basis @ root, product
        self._image_gram = self.image.T @ self.image

        # The image sees further up the spectrum than a poor basis does.
        top = max(np.diag(self._image_gram).max(), curvature.gross_diagonal.max())
        top += curvature.mean_energy(self.coordinates).sum()
        trace = curvature.gross_diagonal.sum() + alpha
        self.error_norm = self.coordinates.precision.rounding * float(np.sqrt(top * trace))
        self.rounding = self.error_norm / float(np.sqrt(alpha) * np.sqrt(self._values[0]))
        self.floor = alpha

    def row_forms(self) -> RowForms:
        coordinates = self.coordinates
        return SketchForms(
            coordinates.linear(self.whitened),
            self.image.astype(coordinates.precision.dtype, copy=False),
            self._image_gram,
            coordinates.centre,
            coordinates.factor,
            self.base,
            self.problem.alpha,
            self.rounding,
        )

    def spectrum(self) -> Array:
        return np.asarray(self._values[::-1] - self.problem.alpha)

    def _block_form(self, vectors: Array) -> Array:
        inside = self.whitened.T @ vectors
        outside = vectors - self.image @ inside
        form = (inside**2).sum(axis=0) + (outside**2).sum(axis=0) / self.problem.alpha
        return np.asarray(form * (1 + 2 * self.rounding) ** 2)


@dataclass(frozen=True)
class Sketch(Route):
    """For many rows and many columns."""

    name = "sketch"
    is_sketched = True

    def flops(self) -> float:
        return 24 * self.size.entries * self.rank + 30 * self.size.columns * self.rank**2

    def operand_bytes(self) -> float:
        return 8 * self.size.columns * max(self.rank, min(64, self.size.rows))  # or the probes

    def build_cost(self, problem: Problem) -> float:
        return self.rank / 25

    def gaussian(self, rank: int) -> Array:
        return np.random.default_rng(self.seed).standard_normal((self.size.columns, rank))

    def fit_basis(self, problem: Problem, earlier: Curvature | None) -> Array:
        # Each product is the next basis, so the fit does a power iteration on the side.
        if earlier is not None:
            return orthonormalize(earlier.product[:, : self.rank])
        basis = self.gaussian(self.rank)
        return orthonormalize(basis) if 4 * self.rank > self.size.columns else basis

    def measure(
        self, problem: Problem, theta: Array, earlier: Curvature | None
    ) -> Program[Curvature]:
        if earlier is None:
            start = self.fit_basis(problem, None)
            earlier = yield from measure_curvature(problem, theta, start, "sketch")
        basis = self.fit_basis(problem, earlier)
        return (yield from measure_curvature(problem, theta, basis, "hessian", exact=True))

    def widen(
        self, problem: Problem, theta: Array, curvature: Curvature, rank: int
    ) -> Program[Curvature]:
        """Raise the rank to at most twice what it is. The last product supplies the new block."""
        assert curvature.basis is not None
        extra = extend_basis(curvature.basis, curvature.product)[
            :, : rank - curvature.basis.shape[1]
        ]
        more = yield from measure_curvature(problem, theta, extra, "hessian", exact=True)
        return curvature.joined(more)

    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        return SketchedHessian(problem, curvature)
