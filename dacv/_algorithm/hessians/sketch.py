"""The main route: exact on a K-dimensional subspace, and bracketed outside it."""

from dataclasses import dataclass, replace

import numpy as np

from dacv._algorithm.hessians.base import (
    FactoredForms,
    Hessian,
    Route,
    RowForms,
    RowHessian,
    Size,
    inflate,
    with_intercept,
)
from dacv._algorithm.hessians.curvature import Curvature, measure_curvature
from dacv._algorithm.model.coordinates import Linear
from dacv._algorithm.model.problem import Problem
from dacv._algorithm.solvers.preconditioner import nystrom_root
from dacv._engine.program import Program
from dacv._math import blocks
from dacv._math.bounds import leave_out
from dacv._math.linalg import EPS, TINY, new_directions, symmetric
from dacv._math.types import Array, Block, Columns

#: Estimates need little rank unless the spectrum is steep. A fit to dense data takes far fewer
#: passes with more; sparse spectra are too flat for that.
_SMALL_RANK, _DENSE_RANK = 32, 128
#: A spectrum is steep if its upper quartile is this many times its lower one, which in turn is
#: this many times the penalty.
_STEEP, _ABOVE_PENALTY = 2.2, 10 / 2.2


@dataclass(frozen=True)
class SketchForms(FactoredForms):
    """The bracket of each row. See `SketchedHessian` for the symbols."""

    whitened: Linear
    image: Array
    #: Alpha over the diagonal of the Schur complement, which weighs the columns in `scaled`.
    metric: Array
    #: image.T @ image, plain and under the metric, for sparse blocks.
    image_grams: tuple[Array, Array]
    centre: Array
    factor: Array
    base: float
    alpha: float
    rounding: float

    def __call__(self, X: Block, d2: Array) -> Columns:
        return self._bracket(X, self.whitened.in_own_precision(X), d2)[0]

    def factored(self, X: Block, d2: Array) -> tuple[Columns, Array]:
        inside = self.whitened.in_own_precision(X)
        columns, outside, cancellation = self._bracket(X, inside, d2.ravel())
        lost = np.sqrt(np.zeros(d2.size) + cancellation / self.alpha)
        return columns | {"outside": outside, "lost": lost}, with_intercept(self.base, inside)

    def residual_products(self, X: Block, U: Array, amounts: Array) -> Array:
        image, centre = self.image, self.centre * self.factor
        U = U[:, 1:].reshape(*amounts.shape, -1)
        inside, total = (amounts[:, None] @ U)[:, 0], amounts.sum(axis=1)[:, None]
        if not blocks.is_sparse(X):
            X, kind = X.reshape(*amounts.shape, -1), X.dtype
            # Unit amounts can neither overflow nor underflow in float32.
            size = np.abs(amounts).max(axis=1, keepdims=True).clip(TINY)
            rest = ((amounts / size).astype(kind)[:, None] @ X)[:, 0] * self.factor.astype(kind)
            rest -= (total / size).astype(kind) * centre.astype(kind)
            rest -= (inside / size).astype(kind) @ image.T
            products = (X @ (rest * self.factor.astype(kind))[..., None])[..., 0]
            return np.asarray(
                size * (products - (rest @ centre)[:, None] - np.vecdot(U, (rest @ image)[:, None]))
            )
        X = blocks.with_data(X, X.data * self.factor[X.indices])
        central = (X @ centre).reshape(amounts.shape)
        products = blocks.products_within_groups(X, amounts) + (centre @ centre - central) * total
        products -= np.vecdot(central, amounts)[:, None]
        images = (X @ image - centre @ image).reshape(U.shape)
        rest = (amounts[:, None] @ images)[:, 0] - inside @ self.image_grams[0]
        return np.asarray(
            products - np.vecdot(images, inside[:, None]) - np.vecdot(U, rest[:, None])
        )

    def _bracket(self, X: Block, inside: Array, d2: Array) -> tuple[Columns, Array, Array | float]:
        """With at least the norm of s over sqrt(alpha), and the cancellation in its square."""
        h = self.base + np.vecdot(inside, inside).astype(np.float64)
        (outside, weighed), cancellation = self._residual_norms(X, inside)

        rest = np.maximum(1 - d2 * h, EPS)
        # What may be all cancellation is no part of an estimate. Only the bounds allow for it.
        head, tail = h / rest, np.where(outside > cancellation, outside, 0.0) / rest**2
        # Rounding perturbs H, so it perturbs h in proportion, and s by the size of the whole row.
        error = self.rounding * np.sqrt(h + outside / self.alpha)
        h_lo = np.maximum(np.sqrt(h) - error, 0) ** 2 / (1 + self.rounding)
        h_hi = inflate((np.sqrt(h) + error) ** 2, self.rounding)
        outside_hi = (np.sqrt((outside + cancellation) / self.alpha) + error) ** 2
        rest_lo = 1 - d2 * h_hi
        p_hi = h_hi / rest_lo + inflate(outside_hi, self.rounding) / rest_lo**2
        columns = {
            "head": head,
            "tail": tail,
            "scaled": np.clip(weighed / rest**2, self.metric.min() * tail, tail) / self.alpha,
            "p_lo": leave_out(h_lo, d2, EPS),
            "p_hi": np.where(rest_lo > 0, p_hi, np.inf),
        }
        return columns, np.sqrt(outside_hi), cancellation

    def _residual_norms(self, X: Block, inside: Array) -> tuple[Array, Array | float]:
        """The squared norms of s, plain and weighed, and the cancellation in the first."""
        centre, factor, image = self.centre, self.factor, self.image
        if not blocks.is_sparse(X):
            return blocks.residual_norms(X, centre, factor, inside, image, self.metric), 0.0
        # s is dense, so its norm is expanded in three terms, which only float64 can bear.
        norms, rests = [], []
        for metric, gram in zip((np.ones(1), self.metric), self.image_grams, strict=True):
            weight = factor * metric
            products = blocks.with_data(X, X.data * weight[X.indices]) @ image
            products -= (centre * weight) @ image
            norms.append(blocks.squared_norms(X, centre, factor * np.sqrt(metric)))
            rests.append(norms[-1] + np.vecdot(inside @ gram - 2 * products, inside))
        size = norms[0] + np.sum((centre * factor) ** 2)
        size += (np.abs(inside) @ np.sqrt(np.diag(self.image_grams[0]))) ** 2
        return np.maximum(rests, 0), 64 * EPS * size


class SketchedHessian(RowHessian):
    """The K×K factorisation.

    `whitened` spans any free columns and the basis, with whitened.T @ H @ whitened = I. `image` is
    H @ whitened. For a row x with u = whitened.T @ x, h is |u|² and s is x - image @ u.
    """

    known_part = "head"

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
        free = curvature.elimination
        self.whitened = free.whole_root(basis @ root)
        self.image = np.hstack([free.image, product]) if len(free.columns) else product
        self._image_gram = self.image.T @ self.image
        #: About the greatest curvature outside the sketch.
        self.edge = float(self._values[0])

        # The image sees further up the spectrum than a poor basis does.
        top = max(np.diag(self._image_gram)[-len(root) :].max(), curvature.gross_diagonal.max())
        top += curvature.mean_energy(self.coordinates).sum()
        trace = curvature.gross_diagonal.sum() + alpha
        self.error_norm = self.coordinates.precision.rounding * float(np.sqrt(top * trace))
        rounding = self.error_norm / float(np.sqrt(alpha) * np.sqrt(self._values[0]))
        self.rounding, self.floor = free.rounding(rounding), free.floor(alpha)

    @property
    def typical_inverse(self) -> float:
        """Outside the sketch the curvature is between alpha and about the least that is inside."""
        return float(1 / np.sqrt(self.problem.alpha) / np.sqrt(self.edge))

    def row_forms(self) -> RowForms:
        return self.factored_forms()

    def factored_forms(self) -> SketchForms:
        coordinates = self.coordinates
        alpha, image = self.problem.alpha, self.image
        penalised = image[:, -self.rank :]
        unexplained = self.curvature.diagonal(coordinates) + alpha - np.vecdot(penalised, penalised)
        metric = alpha / np.maximum(unexplained, alpha)
        return SketchForms(
            coordinates.linear(self.whitened),
            image.astype(coordinates.precision.dtype, copy=False),
            metric,
            (self._image_gram, image.T @ (image * metric[:, None])),
            coordinates.centre,
            coordinates.factor,
            self.base,
            alpha,
            self.rounding,
        )

    def spectrum(self) -> Array:
        return np.asarray(self._values[::-1] - self.problem.alpha)

    def _block_form(self, vectors: Array) -> Array:
        inside = self.whitened.T @ vectors
        outside = vectors - self.image @ inside
        form = (inside**2).sum(axis=0) + (outside**2).sum(axis=0) / self.problem.alpha
        return np.asarray(form * (1 + 2 * self.rounding) ** 2)


def _is_steep(problem: Problem, curvature: Curvature) -> bool:
    """Whether the spectrum is still falling at this rank, and still well above the penalty."""
    assert curvature.basis is not None
    rising = np.linalg.eigvalsh(symmetric(curvature.basis.T @ curvature.product))
    lesser, greater = rising[[len(rising) // 4, 3 * len(rising) // 4]] + problem.alpha
    return bool(greater > _STEEP * lesser and lesser > _ABOVE_PENALTY * problem.alpha)


def _worth_keeping(problem: Problem, earlier: Curvature) -> Array:
    """All the fit's directions if they will save probes or tighten the bounds, else the first."""
    if earlier.rank <= _SMALL_RANK or not problem.alpha:
        return earlier.product
    root = nystrom_root(problem, earlier)[0]
    values, vectors = np.linalg.eigh(root.T @ root)
    # Each effective parameter outside the sketch widens the bounds by about 1/N.
    outside = (earlier.diagonal(problem.coordinates).sum() - values.sum()) / problem.alpha
    if len(values) <= _SMALL_RANK or outside < np.sqrt(problem.n_rows):
        return earlier.product
    first, middle, last = values[
        [-_SMALL_RANK // 2, -_SMALL_RANK, -min(2 * _SMALL_RANK, len(values))]
    ]
    if first > 2 * last and middle > 4 * problem.alpha:  # still falling, and above the penalty
        return earlier.product
    return np.asarray(root @ vectors[:, -_SMALL_RANK:])


@dataclass(frozen=True)
class Sketch(Route):
    """For many rows and many columns."""

    name = "sketch"
    is_sketched = True
    knows_p = False

    @classmethod
    def first_rank(cls, size: Size) -> int:
        # One that can hold the whole problem at little cost is exact.
        is_dense = size.nonzeros is None or size.greatest_rank <= _DENSE_RANK
        return _DENSE_RANK if is_dense else _SMALL_RANK

    def flops(self) -> float:
        return 24 * self.size.entries * self.rank + 30 * self.size.columns * self.rank**2

    def operand_bytes(self) -> float:
        # Or the probes, which go in smaller blocks where memory holds the rank down.
        width = max(self.rank, min(64, self.size.rows, 2 * self.rank))
        return 8 * self.size.columns * (width + self.size.free)

    def build_cost(self, curvature: Curvature) -> float:
        return curvature.rank / (25 if self.size.nonzeros is None else 8)

    def gaussian(self, rank: int) -> Array:
        return np.random.default_rng(self.seed).standard_normal((self.size.columns, rank))

    def columns_worth_adding(self, problem: Problem, curvature: Curvature, steps: int) -> int:
        # A fit that has cost many builds can afford a wider one.
        is_due = not curvature.is_random and steps > 30 * self.build_cost(curvature)
        return max(min(4 * curvature.rank, self.most_rank) - curvature.rank, 0) if is_due else 0

    def build(
        self, problem: Problem, theta: Array, earlier: Curvature | None, extra: int = 0
    ) -> Program[Curvature]:
        if earlier is None:
            return (yield from self._at_random(problem, theta, self.rank, "fit"))
        # Each product is the next basis, so the fit does a power iteration on the side.
        basis = problem.penalty.basis(earlier.product)
        if extra:
            fresh = np.random.default_rng([self.seed, extra]).standard_normal((len(basis), extra))
            basis = np.hstack([basis, problem.penalty.basis(fresh, basis)])
        curvature = yield from measure_curvature(problem, theta, basis, "fit")
        return replace(curvature, is_random=bool(extra))

    def _at_random(
        self, problem: Problem, theta: Array, rank: int, phase: str
    ) -> Program[Curvature]:
        basis = self.gaussian(rank)
        basis = problem.penalty.basis(basis) if 4 * rank > self.size.columns else basis
        curvature = yield from measure_curvature(problem, theta, basis, phase)
        return replace(curvature, is_random=True)

    def measure(
        self, problem: Problem, theta: Array, earlier: Curvature | None
    ) -> Program[Curvature]:
        is_free = self.most_rank > 0
        if earlier is None:
            is_whole = self.rank == self.size.greatest_rank
            rank = min(self.rank, 64) if is_free and not is_whole else self.rank
            earlier = yield from self._at_random(problem, theta, rank, "sketch")
            basis = problem.penalty.basis(earlier.product)
        else:
            may_narrow = is_free and earlier.rank < self.size.greatest_rank
            basis = problem.penalty.basis(
                _worth_keeping(problem, earlier) if may_narrow else earlier.product
            )
        curvature = yield from measure_curvature(problem, theta, basis, "hessian", exact=True)
        rank = min(2 * curvature.rank, self.most_rank, _DENSE_RANK)
        if rank > curvature.rank and curvature.is_finite and _is_steep(problem, curvature):
            return (yield from self.widen(problem, theta, curvature, rank))
        return curvature

    def widen(
        self, problem: Problem, theta: Array, curvature: Curvature, rank: int
    ) -> Program[Curvature]:
        """Raise the rank to at most twice what it is. The last product supplies the new block."""
        assert curvature.basis is not None
        basis, count = curvature.basis, rank - curvature.rank
        noise = np.sqrt(problem.coordinates.precision.rounding)
        fresh = new_directions(basis, curvature.product, noise)[:, :count]
        if lacking := count - fresh.shape[1]:  # random columns, and so a power step, make it up
            gaussian = np.random.default_rng([self.seed, rank]).standard_normal(
                (len(basis), lacking)
            )
            step = yield from measure_curvature(problem, theta, gaussian, "sketch")
            # A little of the random columns keeps the block independent if B has no more to give.
            gaussian *= noise**1.5 * max(np.abs(step.product).max(), problem.alpha)
            fresh = np.hstack([fresh, step.product + gaussian])
        more = yield from measure_curvature(
            problem, theta, problem.penalty.basis(fresh, basis), "hessian"
        )
        return curvature.joined(more)

    def factor(self, problem: Problem, curvature: Curvature) -> Hessian:
        return SketchedHessian(problem, curvature)
