"""The risk on fresh rows at every penalty of a fine grid, from fits that owe nothing to dacv."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import logsumexp, softmax

from benchmarks import reference
from benchmarks.exact_path import ExactPath, design_of
from benchmarks.fooling.units import Case

_PER_DECADE = 6
#: The grid runs from this many decades above the greatest eigenvalue to as many below the least.
_ABOVE, _BELOW = 3, 7


@dataclass(frozen=True)
class Verdicts:
    """For each penalty that could be fitted, in falling order."""

    lams: np.ndarray
    #: The mean loss of the fresh rows, and the standard error of that of as many as were fitted.
    risks: np.ndarray
    errors: np.ndarray
    #: The exact Newton-step risk, which is all that any search could know.
    estimates: np.ndarray


class _ClassPath:
    """What `ExactPath` does, for the multinomial family."""

    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        self._as_design = design_of(X, np.full(len(y), 1 / len(y)), True, False)
        self._rows, self._y = self._as_design(X), y
        self._theta = np.zeros((self._rows.shape[1], y.max() + 1))
        self._fits: dict[float, np.ndarray] = {}

    def estimate(self, lam: float) -> float:
        z = self._rows @ self._fit(lam)
        stepped = reference.class_newton_step(self._rows[:, 1:], self._y, lam, z)
        return reference.class_risk(stepped, self._y)

    def predictors(self, lams: list[float], X: np.ndarray) -> np.ndarray:
        return self._as_design(X) @ np.array([self._fits[lam] for lam in lams])

    def _fit(self, lam: float) -> np.ndarray:
        rows, theta, alpha = self._rows, self._theta, lam * len(self._y)

        def objective(theta: np.ndarray) -> float:
            return reference.class_risk(rows @ theta, self._y) + lam / 2 * np.sum(theta[1:] ** 2)

        for _ in range(100):
            chances = softmax(rows @ theta, axis=1)
            gradient = rows.T @ (chances - np.eye(theta.shape[1])[self._y])
            gradient[1:] += alpha * theta[1:]
            hessian = reference.class_hessian(rows, chances, alpha, np.float64)
            factor = scipy.linalg.cho_factor(hessian.reshape(theta.size, -1), lower=True)
            step = -scipy.linalg.cho_solve(factor, gradient.T.ravel()).reshape(theta.T.shape).T
            step -= step.mean(axis=1, keepdims=True)
            while np.abs(rows @ step).max() > 1e-3 and objective(theta + step) > objective(theta):
                step /= 2
            theta = theta + step
            if np.abs(rows @ step).max() < 1e-4:
                self._theta = self._fits[lam] = theta
                return theta
        raise ArithmeticError(f"the reference fit at lam={lam:g} did not converge")


def _grid(X: np.ndarray) -> list[float]:
    sizes = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)[: len(X) - 1] ** 2 / len(X)
    top, bottom = np.log10(sizes[0]) + _ABOVE, np.log10(sizes[-1]) - _BELOW
    return (10 ** np.arange(top, bottom, -1 / _PER_DECADE)).tolist()


def judge(case: Case, chosen: float) -> Verdicts:
    """Over the fine grid, with the chosen penalty in its place."""
    family, y = case.model["family"], case.fresh_y
    has_classes = family == "multinomial"
    path = _ClassPath(case.X, case.y) if has_classes else ExactPath(case.X, case.y, **case.model)
    estimates = {}
    with np.errstate(all="ignore"):
        for lam in sorted({*_grid(case.X), chosen}, reverse=True):
            with suppress(ArithmeticError, np.linalg.LinAlgError, ValueError):
                estimates[lam] = path.estimate(lam) if has_classes else path.at(lam).risk
        z = path.predictors(list(estimates), case.fresh_X)
        if has_classes:
            losses = logsumexp(z, axis=2) - z[:, np.arange(len(y)), y]
        else:
            shape = case.model.get("power", case.model.get("size", np.nan))
            losses = reference.losses(family, z.T, y, shape)
        return Verdicts(
            np.array(list(estimates)),
            np.nan_to_num(losses.mean(axis=1), nan=np.inf, posinf=np.inf),
            losses.std(axis=1) / np.sqrt(len(case.y)),
            np.array(list(estimates.values())),
        )
