"""Small dense factorisations for the driver."""

import numpy as np
import scipy.linalg

from dacv._math.types import Array

EPS = float(np.finfo(np.float64).eps)
#: Stands in for zero where that would be divided by, or have its logarithm taken.
TINY = 1e-300
#: Stands in for infinity where values must still be told apart, or added up.
HUGE = 1e300


def symmetric(matrix: Array) -> Array:
    return np.asarray((matrix + matrix.T) / 2)


def scaled_cholesky(
    matrix: Array, diagonal: Array, least_jitter: float
) -> tuple[Array, Array, float]:
    """With this diagonal in place of its own, scaled to ones so that units cannot matter.

    Gives the upper factor and the scale in the matrix's own precision, and what had to be added to
    the ones, if it is singular.
    """
    # A column that carries nothing has no diagonal when there is no penalty.
    scale, jitter = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)), 0.0
    scale = scale.astype(matrix.dtype, copy=False)
    scaled = matrix * scale
    scaled *= scale[:, None]
    (factor,) = scipy.linalg.get_lapack_funcs(["potrf"], [scaled])
    while True:
        np.fill_diagonal(scaled, 1 + jitter)
        upper, failed = factor(scaled.T)
        smallest_pivot = 0.0 if failed else np.diag(upper).min() ** 2
        if smallest_pivot > 64 * np.finfo(matrix.dtype).eps or jitter > len(diagonal):
            return upper, scale, jitter
        jitter = max(100 * jitter, least_jitter)


def orthonormalize(columns: Array) -> Array:
    """An orthonormal basis with as many columns, spanning these wherever they are independent.

    Cholesky QR is several times faster than Householder's on a tall matrix. It squares the
    condition number, so it is repeated when that is large and given up when it is too large.
    """
    basis = columns
    for _ in range(2):
        gram = basis.T @ basis
        norms = np.sqrt(np.diag(gram))
        if not norms.all():
            break
        upper, failed = scipy.linalg.lapack.dpotrf(gram / np.outer(norms, norms))
        rcond = 0.0 if failed else scipy.linalg.lapack.dtrcon(upper)[0]
        if rcond < 1e-7:
            break
        basis = basis @ (scipy.linalg.lapack.dtrtri(upper)[0] / norms[:, None])
        if rcond > 1e-3:
            return np.asarray(basis)
    return np.asarray(scipy.linalg.qr(basis, mode="economic", check_finite=False)[0])


def extend_basis(basis: Array, candidates: Array) -> Array:
    """Orthonormal columns, orthogonal to `basis`, that span what `candidates` adds to it."""
    for _ in range(2):
        candidates = orthonormalize(candidates - basis @ (basis.T @ candidates))
    if np.abs(basis.T @ candidates).max() > 1e-8:  # the candidates added nothing new
        both = scipy.linalg.qr(np.hstack([basis, candidates]), mode="economic")[0]
        return np.asarray(both[:, basis.shape[1] :])
    return candidates


def new_directions(basis: Array, candidates: Array, noise: float) -> Array:
    """What candidates add to an orthonormal basis, most first, down to a share of their size."""
    rest = candidates - basis @ (basis.T @ candidates)
    rest /= np.maximum(np.linalg.norm(candidates, axis=0), 1e-300)
    values, vectors = np.linalg.eigh(rest.T @ rest)
    return np.asarray(rest @ vectors[:, values > max(noise**2, 1e-12 * values[-1])][:, ::-1])


def squared_spectral_norm(matrix: Array) -> float:
    """An estimate from above: power iteration with a margin, capped by the Frobenius norm."""
    frobenius = float(np.vdot(matrix, matrix))
    if len(matrix) <= 64:
        return frobenius
    vector = np.random.default_rng(0).standard_normal(matrix.shape[1])
    for _ in range(12):
        vector = matrix.T @ (matrix @ (vector / np.linalg.norm(vector)))
    return min(frobenius, 2 * float(np.linalg.norm(vector)))


def pseudo_inverse(matrix: Array, threshold: float) -> tuple[Array, int]:
    """Of a semidefinite matrix, with its rank, both judged once it has a unit diagonal."""
    diagonal = np.diag(matrix).astype(np.float64)
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.maximum(diagonal, 1e-300)), 0.0)
    values, vectors = np.linalg.eigh(symmetric(matrix * scale * scale[:, None]))
    kept = values > threshold
    root = vectors[:, kept] / np.sqrt(values[kept]) * scale[:, None]
    return root @ root.T, int(kept.sum())


def add_product(total: Array, tall: Array, small: Array) -> None:
    """total += tall @ small, in place, for a C-ordered total."""
    assert total.flags.c_contiguous
    gemm = scipy.linalg.get_blas_funcs("gemm", [total])
    gemm(1.0, small.T.astype(total.dtype), tall.T, 1.0, total.T, overwrite_c=True)


def column_dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", a, b))


def leading_eigenvalues(matrix: Array, count: int) -> Array:
    """The greatest eigenvalues of a semidefinite matrix, by subspace iteration if it is large."""
    if len(matrix) > 8 * count:
        basis = np.random.default_rng(0).standard_normal((len(matrix), 2 * count))
        for _ in range(2):
            basis = orthonormalize(matrix @ basis)
        matrix = basis.T @ matrix @ basis
    return np.asarray(np.maximum(np.linalg.eigvalsh(matrix)[: -count - 1 : -1], 0))


def outer_entries(left: Array, right: Array, whole: bool) -> Array:
    """left @ right.T, or only its diagonal."""
    return np.asarray(left @ right.T if whole else np.vecdot(left, right))
