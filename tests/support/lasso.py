"""An independent elastic net: each coefficient is split in two, and L-BFGS-B does the rest."""

import numpy as np
from scipy.optimize import minimize

from tests.support.oracle import terms


def fit_net(case, l1_ratio, weights=None, start=None):
    """Parameters for the design of a ridge `Case`, whose penalties it takes."""
    weights, X, count = case.w if weights is None else weights, case.design, len(case.penalty)
    l1, l2 = l1_ratio * case.penalty, (1 - l1_ratio) * case.penalty

    def objective(halves):
        theta = halves[:count] - halves[count:]
        f, d1, _ = terms(case.family, X @ theta + case.o, case.y)
        slope = X.T @ (weights * d1) + l2 * theta
        value = weights @ f + l2 @ theta**2 / 2 + np.tile(l1, 2) @ halves
        return value, np.append(l1 + slope, l1 - slope)

    start = np.zeros(count) if start is None else start
    options = {"ftol": 0, "gtol": 1e-8, "maxiter": 20_000}
    halves, bounds = np.append(start, -start).clip(0), [(0, None)] * 2 * count
    found = minimize(objective, halves, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
    return found.x[:count] - found.x[count:]


def refit_net(case, l1_ratio, held, trains=None):
    """Each row's predictor under the refit that predicts it. Both are masks, one for each refit."""
    eta, whole = np.full(len(case.y), np.nan), fit_net(case, l1_ratio)
    for rows, training in zip(held, ~np.array(held) if trains is None else trains, strict=True):
        theta = fit_net(case, l1_ratio, case.w * training, whole)
        eta[rows] = (case.design @ theta + case.o)[rows]
    return eta
