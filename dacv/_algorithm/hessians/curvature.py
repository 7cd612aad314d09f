"""The Hessian's data term B at one point, whole or times a basis, from one pass.

The free coordinates are eliminated exactly, the intercept first. About the d2-weighted mean of the
rows, H is block diagonal: the sum of d2 for the intercept, and one block for the rest. Any free
columns are then regressed out of that block, which leaves B + alpha I. Every route works on that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.linalg

from dacv._algorithm.hessians.elimination import Elimination
from dacv._algorithm.model.coordinates import Coordinates, Linear, Precision
from dacv._algorithm.model.problem import Problem, weighted_derivatives
from dacv._algorithm.model.split import Split
from dacv._engine.checkpoint import Saved
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.classes import grams_by_class, intercept_curvatures, joint_gram
from dacv._math.families import Family
from dacv._math.linalg import EPS, TINY
from dacv._math.outputs import per_row
from dacv._math.totals import add_up, running_sums
from dacv._math.types import Array, Block, Totals

#: The relative error that an eigenvalue plus the penalty may have.
_RESOLUTION = 1e-8
#: The free columns explain all of a column if they leave under this share of its curvature.
_ALL_EXPLAINED = 1e-12


@dataclass(frozen=True)
class Curvature(Saved):
    """B, in working coordinates about its own mean."""

    #: D×K with independent columns, or None where `product` is B itself.
    basis: Array | None
    product: Array
    #: The sum of d2.
    mass: float
    #: The d2-weighted mean of the shifted rows, and that mean as a working row.
    centre: Array
    mean: Array
    #: The diagonal of B before centring, which is what rounding errors scale with.
    gross_diagonal: Array
    #: Of the whole objective.
    gradient: Array
    #: The norm of d1 / sqrt(weight).
    slope_norm: float
    loss: float
    #: Whether the product was formed in float32, and whether its basis was drawn at random.
    is_float32: bool = True
    is_random: bool = False
    #: Of the whole matrix, in rising order, if they have been found.
    eigenvalues: Array | None = None
    eigenvectors: Array | None = None
    #: With classes, all the above is for the mean of their d2. Beside it is either the whole
    #: matrix, or each class's own on the basis; both have the intercept first, and no centring.
    joint: Array | None = None
    by_class: Array | None = None
    #: With `by_class`: the C×C sum of the rows' weighted f''.
    between_classes: Array | None = None
    #: Any free columns, their D×F columns of B, and their entries of `gross_diagonal`. In all the
    #: above, except for the mean and the gradient, they are empty.
    free: Array | None = None
    free_product: Array | None = None
    free_squares: Array | None = None
    #: For a problem with a pattern, `product` is the corner of a `Bordered` matrix of the shifted
    #: rows, neither centred nor scaled, and these are the rest of it.
    border: Array | None = None
    level_curvatures: Array | None = None

    @property
    def is_whole(self) -> bool:
        """Whether `product` is B itself."""
        return self.basis is None and self.border is None

    def rescaled(self, ratios: Array) -> Self:
        """Of the same rows, with the penalised working columns multiplied by these ratios.

        Its gradient is left as it was, and a sketch is then only fit to be a preconditioner.
        """
        assert not self.is_whole
        each = ratios[:, None]
        found = replace(
            self, mean=self.mean * ratios, gross_diagonal=self.gross_diagonal * ratios**2
        )
        if self.basis is None:
            return found
        free = None if self.free_product is None else self.free_product * each
        basis, product = self.basis / each, self.product * each
        return replace(found, basis=basis, product=product, free_product=free, is_random=True)

    @cached_property
    def elimination(self) -> Elimination:
        if self.free is None or self.free_product is None or self.free_squares is None:
            return Elimination.of(np.zeros(0, int), np.zeros((len(self.mean), 0)), np.zeros(0))
        return Elimination.of(self.free, self.free_product, self.free_squares)

    @cached_property
    def eigenbasis(self) -> Array:
        """Directions in which the block is diagonal at every penalty, the free ones first."""
        assert self.eigenvectors is not None
        return self.elimination.whole_root(self.eigenvectors)

    def inverse_eigenvalues(self, alphas: Array) -> Array:
        """For each of those directions (down) at each penalty (across)."""
        assert self.eigenvalues is not None
        free = np.ones((len(self.elimination.columns), len(alphas)))
        return np.vstack([free, 1 / np.add.outer(self.eigenvalues, alphas)])

    @property
    def rank(self) -> int:
        return int(self.product.shape[1])

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.product).all() and np.isfinite(self.gradient).all())

    @cached_property
    def last_inverse(self) -> dict[Any, Any]:
        """Room for one, which is dear with many classes and which several steps ask for."""
        return {}

    def decomposed(self) -> Self:
        if self.eigenvalues is not None:
            return self
        values, vectors = scipy.linalg.eigh(self.product, driver="evd", check_finite=False)
        return replace(self, eigenvalues=np.maximum(values, 0), eigenvectors=vectors)

    def eigenvalues_resolve(self, alpha: float) -> bool:
        """They are only as precise as the greatest allows. Cholesky's factor may do better."""
        values = self.eigenvalues
        return values is not None and bool(EPS * values[-1] < _RESOLUTION * (values[0] + alpha))

    def serves(self, problem: Problem) -> bool:
        """Whether it is also the curvature at this problem's fit, as it is for least squares."""
        is_precise = problem.is_float32 or not self.is_float32
        return problem.family.nu == 0 and is_precise and not self.is_random

    def centred(self, coordinates: Coordinates) -> Coordinates:
        return coordinates.centred_at(self.centre)

    def mean_energy(self, coordinates: Coordinates) -> Array:
        """What eliminating the free coordinates takes from the diagonal of B."""
        image = self.elimination.image
        energy: Array = self.mass * (self.centre * coordinates.factor) ** 2 + np.vecdot(
            image, image
        )
        energy[self.elimination.columns] = 0.0
        return energy

    def diagonal(self, coordinates: Coordinates) -> Array:
        left = self.gross_diagonal - self.mean_energy(coordinates)
        least = 0.0 if self.free is None else _ALL_EXPLAINED * self.gross_diagonal
        return np.where(left > least, left, 0.0)

    def without_intercept(self, vectors: Array) -> Array:
        """Gradient-like (D + 1)×B vectors, as the block after the intercept sees them."""
        return np.asarray(vectors[1:] - np.outer(self.mean, vectors[0]))

    def joined(self, other: Self) -> Self:
        """The same point, on both bases."""
        assert self.basis is not None
        assert other.basis is not None
        basis, product = [self.basis, other.basis], [self.product, other.product]
        return replace(self, basis=np.hstack(basis), product=np.hstack(product))


@dataclass(frozen=True)
class _Measure:
    family: Family
    precision: Precision
    predictor: Linear
    #: What to sum beside the gradient, from a prepared block and its d2.
    of_rows: Callable[[Block, Array], Totals] | None
    #: What else to sum for classes, from a prepared block, the predictors, the weights and d2.
    of_classes: Callable[[Block, Array, Array, Array], Totals] | None = None

    def __call__(self, band: Band) -> Totals:
        X, weight = self.precision.prepared(band.X), band.weight
        z = self.predictor(X)[..., 0]
        z = np.where(per_row(weight, z) > 0, z + per_row(band.offset, z), 0.0)
        d1, d2 = weighted_derivatives(self.family, z, band.y, weight)
        totals = self.of_classes(X, z, weight, d2) if self.of_classes else {}
        d2 = d2.mean(axis=1) if d2.ndim > 1 else d2
        both = np.column_stack([d1, d2])
        totals |= {
            "back": blocks.transpose_times(X, both.astype(self.predictor.matrix.dtype)),
            "sums": both.sum(axis=0),
            "slopes": float(np.vdot(d1, d1 / per_row(np.where(weight > 0, weight, 1.0), d1))),
            "loss": float(weight @ self.family.loss(z, band.y)),
        }
        return totals | self.of_rows(X, d2) if self.of_rows else totals


def _whole(centre: Array, X: Block, d2: Array) -> Totals:
    return {"product": blocks.weighted_gram(X, d2, centre)}


def _on_basis(basis: Linear, X: Block, d2: Array) -> Totals:
    return weighted_product(X, d2, basis) | {"squares": blocks.weighted_squares(X, d2)}


def _jointly(problem: Problem, X: Block, z: Array, weight: Array, d2: Array) -> Totals:
    rows = problem.coordinates.rows(X, None, np.float64)
    return {"joint": joint_gram(rows, problem.family.mean(z), weight)}


def _separately(
    problem: Problem, basis: Array | None, X: Block, z: Array, weight: Array, d2: Array
) -> Totals:
    (between,) = intercept_curvatures(problem.family.mean(z)[..., None], weight[:, None])
    return grams_by_class(problem.coordinates.rows(X, basis), d2) | {"between_classes": between}


def with_free_axes(coordinates: Coordinates, basis: Array | None) -> Array | None:
    """A sketch holds the free columns whole, ahead of its basis."""
    if basis is None or not len(coordinates.free):
        return basis
    return np.hstack([coordinates.free_axes, basis])


def weighted_product(X: Any, weight: Array, directions: Linear) -> Totals:
    """X.T @ diag(weight) @ X @ directions, ready to be pulled back."""
    values = directions.in_own_precision(X)
    values *= weight.astype(values.dtype)[:, None]
    return {
        "product": blocks.transpose_times(X, values),
        "product_sums": values.sum(axis=0, dtype=np.float64),
    }


def measure_curvature(
    problem: Problem,
    theta: Array,
    basis: Array | None,
    phase: str,
    *,
    exact: bool = False,
    pooled: bool = False,
) -> Program[Curvature]:
    """One pass. With `exact`, the predictors and the gradient are float64 whatever X is.

    With `pooled`, classes get no matrices of their own.
    """
    kernel = _kernel(problem, theta, basis, exact)
    if is_apart := problem.family.has_classes and not (pooled or problem.joins_classes):
        # The mean of the classes' whole matrices is the product.
        of_rows = None if basis is None else kernel.of_rows
        of_classes = partial(_separately, problem, with_free_axes(problem.coordinates, basis))
        kernel = replace(kernel, of_rows=of_rows, of_classes=of_classes)
    totals = yield from scan(phase, kernel)
    return _curvature(problem, theta, basis, totals, is_apart)


def _measure_apart(kernel: _Measure, split: Split, band: Band) -> Totals:
    blocks_of = split.blocks(band)
    found: Totals = {}
    for block in np.unique(blocks_of[split.members[blocks_of].any(axis=1)]).tolist():
        at = np.flatnonzero(blocks_of == block)
        own = Band(band.X[at], band.row[at], band.y[at], band.weight[at], band.offset[at])
        found |= {f"{block} {name}": value for name, value in kernel(own).items()}
    return found


def measure_training_sets(
    problem: Problem, theta: Array, basis: Array | None, phase: str, split: Split
) -> Program[list[Curvature]]:
    """The curvature of each, from one pass in which every row is multiplied once."""
    kernel = partial(_measure_apart, _kernel(problem, theta, basis, False), split)
    found: dict[int, Totals] = {}
    for key, value in (yield from scan(phase, kernel)).items():
        block, name = key.split()
        found.setdefault(int(block), {})[name] = value
    # Each has the blocks up to its own and, unless it goes forwards, those after it.
    each = [found.pop(block, {}) for block in range(len(split.ids) + 1)]
    later = [] if split.is_forward else list(running_sums(reversed(each[1:])))
    earlier = running_sums(each[:-1] if split.is_forward else [{}, *each[:-2]])
    return [
        _curvature(problem, theta, basis, add_up([own, later.pop() if later else {}]))
        for own in earlier
    ]


def _kernel(problem: Problem, theta: Array, basis: Array | None, exact: bool) -> _Measure:
    coordinates, basis = problem.coordinates, with_free_axes(problem.coordinates, basis)
    of_rows = problem.pattern.sums if problem.pattern else partial(_whole, coordinates.centre)
    return _Measure(
        problem.family,
        coordinates.precision,
        coordinates.predictors(theta[..., None], np.float64 if exact else None),
        of_rows if basis is None else partial(_on_basis, coordinates.linear(basis)),
        partial(_jointly, problem) if problem.joins_classes else None,
    )


def _curvature(
    problem: Problem, theta: Array, basis: Array | None, totals: Totals, is_apart: bool = False
) -> Curvature:
    coordinates = problem.coordinates
    factor = coordinates.factor
    mass = max(float(totals["sums"][-1]), TINY)
    centre = totals["back"][:, -1] / mass if coordinates.has_intercept else coordinates.centre
    mean = (centre - coordinates.centre) * factor
    if pattern := problem.pattern:
        matrix, squares = pattern.matrix(totals), np.empty(problem.n_columns)
        squares[pattern.others], squares[pattern.span] = np.diag(matrix.corner)[1:], matrix.diagonal
        return Curvature(
            *(None, matrix.corner, mass, centre, mean, squares * factor**2),
            is_float32=False,
            border=blocks.dense(matrix.border),
            level_curvatures=matrix.diagonal,
            **_slope(problem, theta, totals),
        )
    by_class = _by_class(totals, coordinates.precision.dtype) if is_apart else None
    if by_class is not None and basis is None:
        product = by_class.mean(axis=0, dtype=np.float64)[1:, 1:]
        product = product / np.outer(*[np.where(factor, factor, 1)] * 2)
    else:
        product = totals["product"]
    if basis is None:
        about = coordinates.centre
        squares = np.diag(product) + about * (2 * totals["back"][:, -1] - mass * about)
        totals["squares"] = np.maximum(squares, np.diag(product))
        product *= factor
        product *= factor[:, None]
        product -= np.outer(mass * mean, mean)
    else:
        product = coordinates.centred_at(centre).pull_back(product, totals["product_sums"])[1:]
    curvature = Curvature(
        basis,
        product,
        mass,
        centre,
        mean,
        gross_diagonal=totals["squares"] * factor**2,
        is_float32=problem.is_float32,
        joint=totals["joint"] if problem.joins_classes else None,
        by_class=by_class,
        between_classes=totals["between_classes"] if is_apart else None,
        **_slope(problem, theta, totals),
    )
    return (
        _without_free_columns(curvature, coordinates.free) if len(coordinates.free) else curvature
    )


def _without_free_columns(curvature: Curvature, free: Array) -> Curvature:
    basis, product, gross = curvature.basis, curvature.product, curvature.gross_diagonal.copy()
    own, rest = (product[:, free], product) if basis is None else np.hsplit(product, [len(free)])
    squares, gross[free] = gross[free], 0.0
    image = Elimination.of(free, own, squares).image
    rest = rest - image @ (image.T if basis is None else image.T @ basis)
    rest[free] = 0.0
    if basis is None:
        rest[:, free] = 0.0
    parts = {"free": free, "free_product": own, "free_squares": squares}
    return replace(curvature, product=rest, gross_diagonal=gross, **parts)  # type: ignore[arg-type]


def _by_class(totals: Totals, dtype: np.dtype[Any]) -> Array:
    """Each class's own sum, and its share of the rows that were summed for all classes at once."""
    grams: Array = np.require(totals["by_class"].value, dtype, "W")
    shares, rest = (
        totals["rest_mass"] / max(totals["rest_mass"].sum(), TINY),
        totals["rest"].astype(dtype),
    )
    for gram, share in zip(grams, shares.tolist(), strict=True):
        gram += share * rest
    return grams


def measure_gradient(problem: Problem, theta: Array, known: Curvature) -> Program[Curvature]:
    """One light pass, for a point whose B is already known."""
    coordinates = problem.coordinates
    predictor = coordinates.predictors(theta[..., None], np.float64)
    totals = yield from scan(
        "hessian", _Measure(problem.family, coordinates.precision, predictor, None)
    )
    return replace(known, **_slope(problem, theta, totals))


def _slope(problem: Problem, theta: Array, totals: Totals) -> dict[str, Any]:
    gradient = problem.coordinates.pull_back(totals["back"], totals["sums"])[:, :-1]
    return {
        "gradient": gradient.reshape(theta.shape) + problem.penalty.gradient(theta),
        "slope_norm": float(np.sqrt(totals["slopes"])),
        "loss": totals["loss"],
    }
