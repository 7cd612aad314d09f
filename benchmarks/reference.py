"""Exact approximate-leave-one-out by LAPACK, written without dacv, to measure dacv against."""

from itertools import combinations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.special import expit, logsumexp, softmax, xlogy


def derivatives(
    family: str, z: np.ndarray, y: np.ndarray, shape: float = np.nan
) -> tuple[np.ndarray, np.ndarray]:
    """Of the negative log-likelihood. `shape` is a tweedie power or a negative binomial size."""
    match family:
        case "gaussian":
            return z - y, np.ones_like(z)
        case "logistic":
            return (1 - y) * expit(z) - y * expit(-z), expit(z) * expit(-z)
        case "poisson":
            return np.exp(z) - y, np.exp(z)
        case "gamma":
            return 1 - y * np.exp(-z), y * np.exp(-z)
        case "tweedie":
            down, up = y * np.exp((1 - shape) * z), np.exp((2 - shape) * z)
            return up - down, (shape - 1) * down + (2 - shape) * up
        case "negative_binomial":
            share, rest = expit(z - np.log(shape)), expit(np.log(shape) - z)
            return shape * share - y * rest, (y + shape) * share * rest
    raise ValueError(f"unknown family {family!r}")


def losses(family: str, z: np.ndarray, y: np.ndarray, shape: float = np.nan) -> np.ndarray:
    """Each row's squared error, log loss or deviance."""
    match family:
        case "gaussian":
            return (z - y) ** 2
        case "logistic":
            return np.logaddexp(0, z) - y * z
        case "poisson":
            return 2 * (xlogy(y, y) - y * z - y + np.exp(z))
        case "gamma":
            return 2 * (y * np.exp(-z) + z - np.log(y) - 1)
        case "tweedie":
            fall, rise = shape - 1, 2 - shape
            down = y * np.exp(-fall * np.where(y > 0, z, 0))  # not zero times an overflow
            return 2 * (down / fall + np.exp(rise * z) / rise - y**rise / (fall * rise))
        case "negative_binomial":
            gap = np.logaddexp(np.log(shape), z) - np.log(shape + y)
            return 2 * (xlogy(y, y) - y * z + (y + shape) * gap)
    raise ValueError(f"unknown family {family!r}")


def risk(family: str, z: np.ndarray, y: np.ndarray) -> float:
    return float(np.mean(losses(family, z, y)))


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


def class_risk(z: np.ndarray, y: np.ndarray) -> float:
    return float(np.mean(logsumexp(z, axis=1) - z[np.arange(len(y)), y]))


def class_hessian(rows: np.ndarray, chances: np.ndarray, alpha: float, dtype: type) -> np.ndarray:
    """Its lower triangle, as C×D×C×D. The first column of `rows` is the intercept's."""
    count, width = chances.shape[1], rows.shape[1]
    hessian, own = np.zeros((count, width, count, width), dtype), np.zeros((count, width, width))
    negligible = 1e-8 * alpha / np.vecdot(rows, rows)
    # diag(p) - outer(p, p) is the sum over pairs of p[a] p[b] outer(e[a] - e[b], e[a] - e[b]).
    for a, b in combinations(range(count), 2):
        weight = chances[:, a] * chances[:, b]
        counts = weight > negligible
        scaled = rows[counts] * np.sqrt(weight[counts])[:, None]
        gram = scaled.T @ scaled
        hessian[b, :, a] = -gram
        own[[a, b]] += gram
    for c in range(count):
        hessian[c, :, c] = own[c] + alpha * np.diag(np.arange(width) > 0)
    # Moving all the intercepts together changes nothing, so any curvature will do for that.
    hessian[:, 0, :, 0] += own[:, 0, 0].mean() / count
    return hessian


def class_newton_step(
    X: np.ndarray, y: np.ndarray, lam: float, z: np.ndarray, dtype: type = np.float64
) -> np.ndarray:
    """Leave-one-out predictors from the N×C ones, z, of a multinomial fit with an intercept.

    It inverts the whole CD×CD Hessian in place, in `dtype`.
    """
    rows = np.column_stack([np.ones(len(X)), X - X.mean(axis=0, dtype=np.float64)])
    chances, count, width = softmax(z, axis=1), z.shape[1], rows.shape[1]
    matrix = class_hessian(rows, chances, lam * len(y), dtype).reshape(count * width, -1).T
    upper = scipy.linalg.cholesky(matrix, overwrite_a=True, check_finite=False)
    matrix = scipy.linalg.get_lapack_funcs("potri", [upper])(upper, overwrite_c=True)[0]
    inverse, rows = matrix.T.reshape(count, width, count, width), rows.astype(dtype)
    Q = np.empty((len(y), count, count))
    for c in range(count):
        inverse[c, :, c] = np.tril(inverse[c, :, c]) + np.tril(inverse[c, :, c], -1).T
        blocks = np.ascontiguousarray(inverse[c, :, : c + 1]).reshape(width, -1)
        for start in range(0, len(y), 1000):
            at = slice(start, start + 1000)
            forms = np.vecdot((rows[at] @ blocks).reshape(-1, c + 1, width), rows[at, None])
            Q[at, c, : c + 1] = Q[at, : c + 1, c] = forms
    QW = (Q - Q @ chances[..., None]) * chances[:, None]
    d1 = chances - np.eye(count)[y]
    return z + np.linalg.solve(np.eye(count) - QW, Q @ d1[..., None])[..., 0]


def ridge_path(X: np.ndarray, y: np.ndarray, lams: np.ndarray) -> list[tuple[float, float]]:
    """The exact leave-one-out and training risks at each penalty, with an intercept."""
    X, y = X - X.mean(axis=0), y - y.mean()
    left, values, _ = scipy.linalg.svd(X, full_matrices=False)
    shrinkage = values[:, None] ** 2 / (values[:, None] ** 2 + lams * len(y))
    residuals = y[:, None] - left @ (shrinkage * (y @ left)[:, None])
    held_out = residuals / (1 - 1 / len(y) - left**2 @ shrinkage)
    return list(zip(np.mean(held_out**2, axis=0), np.mean(residuals**2, axis=0), strict=True))
