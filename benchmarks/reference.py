"""Exact approximate-leave-one-out by LAPACK, written without dacv, to measure dacv against."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.special import expit, xlogy


def derivatives(family: str, z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if family == "logistic":
        return expit(z) - y, expit(z) * expit(-z)
    return np.exp(z) - y, np.exp(z)


def risk(family: str, z: np.ndarray, y: np.ndarray) -> float:
    if family == "logistic":
        return float(np.mean(np.logaddexp(0, z) - y * z))
    return float(2 * np.mean(xlogy(y, y) - y * z - y + np.exp(z)))


def quadratic_forms(X: np.ndarray | sp.csr_array, d2: np.ndarray, alpha: float) -> np.ndarray:
    """Every q_n by Cholesky, in the precision of X, through the smaller of the two matrices."""
    root = np.sqrt(d2).astype(X.dtype)[:, None]
    scaled = sp.csr_array(X.multiply(root)) if sp.issparse(X) else X * root
    wide = X.shape[0] <= X.shape[1]
    matrix = scaled @ scaled.T if wide else scaled.T @ scaled
    matrix = matrix.toarray() if sp.issparse(matrix) else matrix
    del scaled
    matrix[np.diag_indices_from(matrix)] += alpha
    upper = scipy.linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
    if wide:
        inverse = scipy.linalg.get_lapack_funcs("trtri", [upper])(upper, overwrite_c=True)[0]
        return (1 - alpha * np.einsum("ij,ij->i", inverse, inverse)) / d2
    q = np.empty(X.shape[0])
    for start in range(0, len(q), 4000):
        rows = X[start : start + 4000]
        rows = rows.toarray() if sp.issparse(rows) else rows
        solved = scipy.linalg.solve_triangular(upper, rows.T, "T", check_finite=False)
        q[start : start + 4000] = np.einsum("ij,ij->j", solved, solved)
    return q


def exact_estimates(
    X: np.ndarray | sp.csr_array, y: np.ndarray, family: str, lam: float, coef: np.ndarray
) -> dict[str, np.ndarray]:
    """The predictors of a model without an intercept: in sample, by NS, and by IJ."""
    z = (X @ coef.astype(X.dtype)).astype(np.float64)
    d1, d2 = derivatives(family, z, y)
    q = quadratic_forms(X, d2, lam * len(y))
    return {"fit": z, "ns": z + d1 * q / (1 - d2 * q), "ij": z + d1 * q}
