"""Intervals that hold the exact leave-one-out predictor. docs/method.md derives them."""

from dataclasses import dataclass

import numpy as np

from dacv._math.families import Family
from dacv._math.types import Array


@dataclass(frozen=True)
class Certificate:
    """What every row's interval needs to know about the fit as a whole."""

    #: At least the gradient's norm under the inverse Hessian. T×1 for T responses.
    gamma: Array | float
    #: At least the greatest q_n over rows of positive weight.
    q_max: float
    #: At least the gradient's norm over sqrt(alpha); infinite where that bound does not apply.
    ridge_gamma: Array | float
    #: The rounding error allowed in a predictor.
    rounding: float
    #: Whether the penalty alone bounds a row's form, as it does without an intercept.
    has_ridge: bool = False


def product(a: Array | float, b: Array | float) -> Array:
    """a * b for bounds, in which zero times infinity is zero."""
    plain = np.multiply(a, b)
    return np.where((a == 0) | (b == 0), 0.0, plain) if np.isnan(plain).any() else np.asarray(plain)


def leave_out(q: Array, d2: Array, least_rest: float = 0.0) -> Array:
    """p from q: the quadratic form once the row is taken out of the Hessian.

    A leverage of one gives infinity, unless one minus the leverage is given a floor.
    """
    return np.asarray(q / np.maximum(1 - product(d2, q), least_rest))


def put_back(p: Array, d2: Array) -> Array:
    """q from p."""
    return np.asarray(1 / (1 / p + d2))


def stretch(r: Array) -> Array:
    """How much longer than its Newton step a true step can be; infinite from r = 1."""
    return np.where(r < 1, np.where(r > 0, -np.log1p(-r) / r, 1.0), np.inf)


def optimum_radius(nu: float, gamma: Array | float, q: Array, q_max: Array | float) -> Array:
    """How far a predictor with quadratic form q can be from its value at the optimum."""
    r = product(nu, product(np.sqrt(q_max), gamma))
    return product(product(gamma, np.sqrt(q)), stretch(r))


def loo_interval(
    family: Family,
    certificate: Certificate,
    *,
    z: Array,
    y: Array,
    d1: Array,
    d2: Array,
    p_lo: Array,
    p_hi: Array,
    p_ridge: Array,
) -> tuple[Array, Array]:
    """The ends of each row's interval.

    `p_ridge` is |x|²/alpha, or infinite when there is an intercept or no penalty. Below, `near`
    and `far` bound the move of the predictor in the direction of d1. Rows run along the last axis.
    """
    gamma, pull = certificate.gamma, np.abs(d1)
    k = 1 + product(d2, p_hi)
    if z.ndim > 1 and np.isfinite(p_hi).all():  # many responses, for which r is 0, in few sweeps
        slack = gamma * np.sqrt(p_hi * k) + (
            certificate.rounding + 4 * np.finfo(float).eps * np.abs(z)
        )
        centre, half = z + d1 * ((p_lo + p_hi) / 2), pull * ((p_hi - p_lo) / 2) + slack
        return centre - half, centre + half
    step_norm = product(pull, np.sqrt(p_hi)) + product(gamma, np.sqrt(k))
    r = product(family.nu, product(np.sqrt(product(certificate.q_max, k)), step_norm))
    up = stretch(r)
    slack = product(product(gamma, np.sqrt(p_hi * k)), up)
    near = np.where(r < 1, pull * p_lo * (1 - r) * up - slack, -np.inf)
    far = np.where(r < 1, product(pull, p_hi) * up + slack, np.inf)

    ridge_slack = product(np.sqrt(p_ridge), certificate.ridge_gamma)
    near = np.maximum(near, -ridge_slack)
    far = np.minimum(far, product(pull, p_ridge) + ridge_slack)

    # At the optimum a row moves the way its own slope points, so the fit's error bounds the near
    # end wherever that error cannot turn the slope.
    sign = np.where(d1 < 0, -1.0, 1.0)
    fit_error = optimum_radius(family.nu, gamma, put_back(p_hi, d2), certificate.q_max)
    slope_at_worst = family.derivatives(z - sign * fit_error, y)[0]
    near = np.where(sign * slope_at_worst > 0, np.maximum(near, -fit_error), near)

    rounding = certificate.rounding + 4 * np.finfo(float).eps * np.abs(z)
    near, far = near - rounding, far + rounding
    return z + np.where(sign > 0, near, -far), z + np.where(sign > 0, far, -near)
