"""Measure p_n on a sample of rows, to place every other row within its bracket."""

from dataclasses import dataclass, field

import numpy as np

from dacv._algorithm.brackets import Brackets
from dacv._algorithm.coordinates import Linear, Precision
from dacv._algorithm.curvature import weighted_product
from dacv._algorithm.problem import weighted_derivatives
from dacv._algorithm.routes.nystrom import NystromHessian
from dacv._algorithm.routes.sketch import SketchedHessian
from dacv._engine.program import Band, Program, scan
from dacv._math.bounds import put_back
from dacv._math.families import Family
from dacv._math.linalg import EPS, column_dots
from dacv._math.types import Array, Totals

#: Relative to the sum of stake × p, to which the optimism is about proportional.
_TIGHT_BRACKET = 1e-3
_TOLERANCE = 5e-3
_STEPS_BEFORE_TREND, _MOST_STEPS = 6, 60


@dataclass(frozen=True)
class Calibration:
    """Corrections to a route's first estimate of p."""

    #: p becomes head + kappa * tail, unless this is NaN.
    kappa: float = np.nan
    #: Sorted rows whose p was measured, and those values.
    rows: Array = field(default_factory=lambda: np.zeros(0, int))
    p: Array = field(default_factory=lambda: np.zeros(0))
    #: How far the solver may have left each from its value.
    unfinished: Array = field(default_factory=lambda: np.zeros(0))
    #: The root mean square error in the risk that sketching leaves.
    risk_error: float = 0.0


@dataclass(frozen=True)
class _HessianProduct:
    family: Family
    precision: Precision
    predictor: Linear
    directions: Linear

    def __call__(self, band: Band) -> Totals:
        X = self.precision.prepared(band.X)
        z = self.predictor(X)[:, 0] + band.offset
        d2 = weighted_derivatives(self.family, z, band.y, band.weight)[1]
        return weighted_product(X, d2, self.directions)


def calibrate(
    hessian: SketchedHessian, theta: Array, brackets: Brackets, approx: str, earlier: Calibration
) -> Program[Calibration]:
    """Rows that `earlier` measured are not solved again: p depends on neither sample nor rank."""
    problem, sample = hessian.problem, brackets.sample
    assert sample is not None
    width = brackets.tail_total / problem.alpha
    if width <= _TIGHT_BRACKET * brackets.head_total:
        per_unit = 1 / (problem.family.loss_to_objective * problem.total_weight)
        return Calibration(risk_error=width / 2 * per_unit)

    count = sample.limit - 1
    probe = {name: values[:count] for name, values in sample.fields.items()}
    head, tail, stake = probe["head"], probe["tail"], probe["stake"]
    d1, d2 = weighted_derivatives(problem.family, probe["z"], probe["y"], probe["weight"])
    # Priority sampling: a row above the threshold is certain to be drawn, and stands for itself.
    threshold = np.exp(sample.keys[count]) if len(sample.keys) > count else 0.0
    stands_for = np.maximum(threshold / (stake * tail), 1.0)
    rows = sample.rows[:count]
    gain, unfinished, new = np.zeros(len(rows)), np.zeros(len(rows)), ~np.isin(rows, earlier.rows)
    known = np.searchsorted(earlier.rows, rows[~new])
    gain[~new] = np.maximum(earlier.p[known] - head[~new], 0)
    unfinished[~new] = earlier.unfinished[known]
    if new.any():
        x = hessian.coordinates.rows_as_columns(probe["X"][np.flatnonzero(new)])
        part = stands_for[new] @ (stake * tail)[new] / (stands_for @ (stake * tail))
        gain[new], unfinished[new] = yield from _solve_tails(
            hessian, theta, x, d2[new], stake[new], stands_for[new], part * brackets.head_total
        )

    def weighted_loss(p: Array) -> Array:
        eta = probe["z"] + d1 * (p if approx == "ns" else put_back(p, d2))
        return np.asarray(
            probe["weight"] * problem.family.loss(eta, probe["y"]) / problem.total_weight
        )

    measured, others = head + gain, stands_for - 1
    truncation = stands_for @ (weighted_loss(measured + unfinished) - weighted_loss(measured))
    if isinstance(hessian, NystromHessian):  # the probes judge it, and leave it as published
        miss = weighted_loss(probe["p"]) - weighted_loss(measured)
        return Calibration(risk_error=_rms(stands_for @ miss, miss, stands_for, truncation))

    share = stake * (others if others.any() else 1.0)
    kappa = float(np.clip(share @ gain / (share @ tail), 0, 1 / problem.alpha))
    miss = np.where(others > 0, weighted_loss(head + kappa * tail) - weighted_loss(measured), 0.0)
    order = np.argsort(rows)
    error = _rms(others @ miss, miss, stands_for, truncation)
    return Calibration(kappa, rows[order], measured[order], unfinished[order], error)


def _rms(bias: float, miss: Array, stands_for: Array, truncation: float) -> float:
    error = np.sqrt(bias**2 + (stands_for * (stands_for - 1)) @ miss**2 + truncation**2)
    return float(error) if np.isfinite(error) else np.inf


def _solve_tails(
    hessian: SketchedHessian,
    theta: Array,
    x: Array,
    d2: Array,
    stake: Array,
    stands_for: Array,
    head: float,
) -> Program[tuple[Array, Array]]:
    """p - head for the rows x, and how far it may be off.

    Conjugate gradients on each row's own leave-one-out Hessian, deflated by the sketch: they start
    from the solution inside the sketch and search only outside it.
    """
    problem, coordinates = hessian.problem, hessian.coordinates
    whitened, image = hessian.whitened, hessian.image
    root_base, x = np.sqrt(hessian.base), x[1:]
    # In the sketch's coordinates, of which the first is the intercept's.
    inside = np.vstack([np.full(len(d2), root_base), whitened.T @ x])
    rest = np.maximum(1 - d2 * column_dots(inside, inside), EPS)
    residual = image @ inside[1:]
    np.subtract(x, residual, out=residual)
    residual /= rest

    # Reused, because mapping a new matrix of this size costs more than filling it.
    unit = np.empty_like(residual)

    def deflated(residual: Array, out: Array | None = None) -> tuple[Array, Array]:
        """The residual, made conjugate to the sketch: its intercept, and the rest."""
        overlap = -d2 * column_dots(x, residual) * inside
        overlap[1:] += image.T @ residual
        overlap += d2 * column_dots(inside, overlap) / rest * inside
        outside = np.matmul(whitened, overlap[1:], out=out)
        return -root_base * overlap[0], np.subtract(residual, outside, out=outside)

    predictor = problem.coordinates.predictors(theta[:, None])
    (constant, direction), norms = deflated(residual), column_dots(residual, residual)
    gains, radau = [np.zeros(len(d2))], np.full(len(d2), 1 / problem.alpha)
    importance, first_norms = stake * stands_for, np.maximum(norms, 1e-300)
    for _ in range(_MOST_STEPS):
        # Unit directions cannot underflow in float32.
        length = np.sqrt(np.maximum(column_dots(direction, direction), 1e-300))
        np.divide(direction, length, out=unit)
        kernel = _HessianProduct(
            problem.family, coordinates.precision, predictor, coordinates.linear(unit)
        )
        totals = yield from scan("probes", kernel)
        along = (constant + column_dots(x, direction)) / length
        product = coordinates.pull_back(totals["product"], totals["product_sums"])[1:]
        curvature = column_dots(unit, product) + problem.alpha - d2 * along**2
        curvature += hessian.curvature.mass * (constant / length) ** 2
        product += np.multiply(unit, problem.alpha, out=unit)
        product -= np.multiply(x, d2 * along, out=unit)

        # Rounding cannot be allowed to suggest less curvature than the penalty alone gives.
        size = norms / np.maximum(curvature * length**2, problem.alpha * norms + 1e-300)
        residual -= np.multiply(product, size * length, out=product)
        earlier_norms, norms = norms, column_dots(residual, residual)
        gains.append(gains[-1] + size * earlier_norms)
        shrinkage = norms / np.maximum(earlier_norms, 1e-300)

        # The Gauss-Radau rule bounds what is left, given that no eigenvalue is below alpha.
        spare = np.maximum(radau - size, EPS * radau)
        radau = spare / (problem.alpha * spare + shrinkage)
        unfinished = radau * norms
        if len(gains) > _STEPS_BEFORE_TREND:
            # It is far too cautious when alpha is tiny. Single steps are too erratic to
            # extrapolate, but the later half of them together gained more than is left.
            unfinished = np.minimum(unfinished, gains[-1] - gains[(len(gains) - 1) // 2])
        # Nothing is gained by solving the sample more finely than it can speak for the rest.
        ratios = gains[-1] / first_norms
        spread = stake * first_norms * (ratios - np.median(ratios))
        noise = np.sqrt((stands_for * (stands_for - 1)) @ spread**2)
        total = head + importance @ gains[-1]
        if importance @ unfinished <= np.clip(noise, _TOLERANCE * total, 4 * _TOLERANCE * total):
            break
        more_constant, more = deflated(residual, out=unit)
        constant = more_constant + shrinkage * constant
        direction *= shrinkage
        direction += more
    return gains[-1] + unfinished / 2, unfinished / 2
