"""The exact Newton-step risk of any model at any penalty, with a fit of its own and no dacv."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks import reference


@dataclass(frozen=True)
class Exact:
    """The Newton-step risk at one penalty."""

    risk: float
    standard_error: float


class ExactPath:
    """Takes the model as `dacv.loo` does, and keeps each answer and each fit."""

    def __init__(
        self,
        X: np.ndarray | sp.csr_array,
        y: np.ndarray,
        *,
        family: str,
        fit_intercept: bool = True,
        standardize: bool = False,
        sample_weight: np.ndarray | None = None,
        offset: np.ndarray | None = None,
        power: float | None = None,
        size: float | None = None,
    ) -> None:
        weight = np.ones(len(y)) if sample_weight is None else sample_weight
        used = weight > 0
        self._family, self._shape = family, power or size or np.nan
        self._y, self._weight = y[used], weight[used] / weight.sum()
        self._offset = 0.0 if offset is None else offset[used]
        dense = (X.toarray() if sp.issparse(X) else X)[used].astype(np.float64)
        self._as_design = design_of(dense, self._weight, fit_intercept, standardize)
        self._design = self._as_design(dense)
        self._is_penalised = np.arange(self._design.shape[1]) >= fit_intercept
        self._fits: dict[float, np.ndarray] = {}
        self._answers: dict[float, Exact] = {}

    def at(self, lam: float) -> Exact:
        if lam not in self._answers:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                self._answers[lam] = self._evaluate(lam)
        return self._answers[lam]

    def predictors(self, lams: list[float], X: np.ndarray) -> np.ndarray:
        """Of new rows, without an offset, in a column for each penalty that has been evaluated."""
        return self._as_design(X) @ np.column_stack([self._fits[lam] for lam in lams])

    def best_decade(self) -> float:
        """The power of ten at which the risk stops falling, coming from a nearly null model."""
        energy = self._weight @ np.square(self._design[:, self._is_penalised]).sum(axis=1)
        top = int(np.ceil(np.log10(energy)))
        best = top
        for power in range(top - 1, top - 16, -1):
            least = self.at(10.0**best)
            gain = (least.risk - self.at(10.0**power).risk) / least.standard_error
            if gain > 0.01:
                best = power
            elif not gain > -1 or best - power >= 3:  # plainly worse, or flat for long
                break
        return 10.0**best

    def _evaluate(self, lam: float) -> Exact:
        self._fits[lam] = self._fit(lam)
        z, d1, d2 = self._terms(self._fits[lam])
        upper = self._factor(d2, lam)
        solved = scipy.linalg.solve_triangular(upper, self._design.T, "T", check_finite=False)
        q = np.einsum("ij,ij->j", solved, solved)
        loss = self._losses(z + d1 * q / (1 - d2 * q))
        risk, n = float(self._weight @ loss), len(loss)
        return Exact(
            risk, scipy.linalg.blas.dnrm2(self._weight * (loss - risk)) / (1 - 1 / n) ** 0.5
        )

    def _fit(self, lam: float) -> np.ndarray:
        """Damped Newton steps from the nearest fit, keeping a factor while it serves."""
        nearest = min(self._fits, key=lambda known: abs(np.log(known / lam)), default=None)
        theta = self._fits.get(nearest, np.zeros(self._design.shape[1]))
        upper, last = None, np.inf
        for _ in range(500):
            _, d1, d2 = self._terms(theta)
            gradient = d1 @ self._design + lam * self._is_penalised * theta
            upper = self._factor(d2, lam) if upper is None else upper
            step = -scipy.linalg.cho_solve((upper, False), gradient, check_finite=False)
            move = np.abs(self._design @ step).max()
            if move < 1e-7:
                return theta + step
            size, before = 1.0, self._objective(theta, lam)
            # Below this move the objective's change is lost in rounding.
            while size * move > 1e-4 and not self._objective(theta + size * step, lam) < before:
                size /= 2
            theta = theta + size * step
            upper, last = (None, np.inf) if size < 1 or move > 0.6 * last else (upper, move)
        raise ArithmeticError(f"the reference fit at lam={lam:g} did not converge")

    def _terms(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z = self._design @ theta + self._offset
        d1, d2 = reference.derivatives(self._family, z, self._y, self._shape)
        return z, self._weight * d1, self._weight * d2

    def _losses(self, z: np.ndarray) -> np.ndarray:
        return reference.losses(self._family, z, self._y, self._shape)

    def _objective(self, theta: np.ndarray, lam: float) -> float:
        loss = self._weight @ self._losses(self._design @ theta + self._offset)
        share = 1.0 if self._family == "logistic" else 0.5  # the others are twice the likelihood
        return share * loss + lam / 2 * np.square(theta[self._is_penalised]).sum()

    def _factor(self, d2: np.ndarray, lam: float) -> np.ndarray:
        scaled = self._design * np.sqrt(d2)[:, None]
        hessian = scipy.linalg.blas.dsyrk(1.0, scaled.T)
        hessian[np.diag_indices_from(hessian)] += lam * self._is_penalised
        return scipy.linalg.cholesky(hessian, overwrite_a=True, check_finite=False)


def design_of(
    X: np.ndarray, weight: np.ndarray, intercept: bool, standardize: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """The map to columns on the penalty's scale, at most one for each row, after any intercept."""
    is_constant = np.ptp(X, axis=0) == 0
    mean = weight @ X
    scale = np.where(standardize & ~is_constant, np.sqrt(weight @ (X - mean) ** 2), 1.0)
    kept = np.flatnonzero(~is_constant if intercept else X.any(axis=0))
    # With the largest first, a rotation keeps the digits of columns in small units.
    kept = kept[np.argsort(-(X.std(axis=0) / scale)[kept], kind="stable")]

    def scaled(rows: np.ndarray) -> np.ndarray:
        return ((rows - intercept * mean) / scale)[:, kept]

    # A rotation changes neither the penalty nor any predictor.
    is_wide = len(kept) > len(X)
    basis = scipy.linalg.qr(scaled(X).T, mode="economic", pivoting=True)[0] if is_wide else None

    def as_design(rows: np.ndarray) -> np.ndarray:
        columns = scaled(rows) @ basis if is_wide else scaled(rows)
        return np.column_stack([np.ones((len(rows), int(intercept))), columns])

    return as_design
