"""RandALO on problems that its scikit-learn interface cannot take: sparse X, and Poisson.

Its own Jacobian is dense and factors a D×D matrix. It is given a better one here, which solves by
conjugate gradients to three digits, as its authors do for large problems.
"""

import linops
import numpy as np
import scipy.sparse as sp
import torch
from randalo import RandALO
from randalo import modeling_layer as ml

from benchmarks import reference


class _PoissonLoss(ml.Loss):
    def func(self, y: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
        return torch.exp(z) - y * z

    def to_cvxpy(self, *_: object) -> None:
        raise NotImplementedError("only its derivatives are used")


class _Jacobian(linops.LinearOperator):
    """Of the predictors with respect to the response."""

    supports_operator_matrix = True

    def __init__(
        self, X: np.ndarray | sp.csr_array, d2: np.ndarray, mixed: np.ndarray, alpha: float
    ) -> None:
        super().__init__()
        self._shape = (len(d2), len(d2))
        # Never applied, but linops would otherwise derive one by autograd.
        self._adjoint = linops.IdentityOperator(len(d2))
        self._X, self._alpha = X, X.dtype.type(alpha)
        self._d2, self._mixed = d2.astype(X.dtype)[:, None], mixed.astype(X.dtype)[:, None]

    def _matmul_impl(self, vectors: torch.Tensor) -> torch.Tensor:
        X = self._X
        residual = X.T @ (-self._mixed * vectors.detach().numpy().astype(X.dtype))
        direction, solved = residual.copy(), 0.0
        norms = first = np.einsum("ij,ij->j", residual, residual)
        while (norms > 1e-6 * first).any():
            image = X @ direction
            product = X.T @ (self._d2 * image) + self._alpha * direction
            size = norms / np.einsum("ij,ij->j", direction, product)
            solved, residual = solved + size * image, residual - size * product
            earlier, norms = norms, np.einsum("ij,ij->j", residual, residual)
            direction = residual + norms / earlier * direction
        return torch.as_tensor(solved, dtype=vectors.dtype)


def estimate(
    X: np.ndarray | sp.csr_array,
    y: np.ndarray,
    coef: np.ndarray,
    family: str,
    lam: float,
    seed: int,
) -> float:
    z = X @ coef.astype(X.dtype)
    d1, d2 = reference.derivatives(family, z, y)
    loss, labels, mixed = _PoissonLoss(), y, -np.ones(len(y))
    if family == "logistic":  # its labels are signs
        loss, labels = ml.LogisticLoss(), 2 * y - 1
        mixed = labels * (d1 + z * d2)
    jacobian = _Jacobian(X, d2, mixed, lam * len(y))
    alo = RandALO(loss, jacobian, labels, z, rng=torch.Generator().manual_seed(seed))
    return float(alo.evaluate(lambda _, eta: reference.risk(family, eta.detach().numpy(), y)))
