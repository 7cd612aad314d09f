"""What the paper describes and dacv does not ship: dense, Poisson, and without intercept."""

import numpy as np

from benchmarks import reference


def theorem_1(
    X: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    lam: float,
    q_error: np.ndarray | float,
    approx: str,
) -> np.ndarray:
    """The bound on the error of each predictor, as printed, but for q_n on the scale of sums."""
    n, norms = len(X), np.linalg.norm(X, axis=1)
    d1, d2 = np.abs(reference.derivatives("poisson", z, y))
    with np.errstate(over="ignore"):
        third = np.exp(np.abs(z) + d1 * norms**2 / (n * lam))
    lipschitz = third * (np.sum(norms**2) - norms**2) / n
    bound = lipschitz * d1**2 * norms**3 / (n**2 * lam**3) + d1 * q_error
    return bound + d1 * d2 * norms**4 / (n * lam) ** 2 if approx == "ij" else bound


def choose_omega(
    choice: str, X: np.ndarray, B: np.ndarray, alpha: float, rank: int, rng: np.random.Generator
) -> np.ndarray:
    gaussian = rng.standard_normal((X.shape[1], rank))
    if choice == "random":
        return np.linalg.qr(gaussian)[0]
    if choice == "optimal":
        top = np.linalg.svd(X, full_matrices=False)[2][:rank].T
        return np.linalg.qr(np.linalg.solve(B + alpha * np.eye(len(B)), top))[0]
    return np.linalg.qr(X.T @ (X @ gaussian) / (np.diag(B) + alpha)[:, None])[0]


def nystrom_forms(
    X: np.ndarray, d2: np.ndarray, alpha: float, omega: np.ndarray, capped: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's approximate q_n, and the bound on its error."""
    M = X.T @ (d2[:, None] * (X @ omega))
    H = M @ np.linalg.pinv(omega.T @ M, 1e-12, hermitian=True) @ M.T + alpha * np.eye(len(M))
    q, norms = np.einsum("ij,ji->i", X, np.linalg.solve(H, X.T)), np.sum(X**2, axis=1)
    agree = np.linalg.qr(M + alpha * omega)[0]
    error = np.sum((X - X @ agree @ agree.T) ** 2, axis=1) / alpha
    cap = norms / (alpha + d2 * norms) if capped else np.inf
    return np.minimum(q, cap), np.minimum(error, cap)


def neumann_forms(
    X: np.ndarray, d2: np.ndarray, lam: float, steps: int, repeats: int, rng: np.random.Generator
) -> np.ndarray:
    """Each q_n from the stochastic Neumann series of Agarwal, Bullins and Hazan.

    The series needs every sampled Hessian to have norm under 1, so it is run on a scaled one.
    """
    scale = np.max(d2 * np.sum(X**2, axis=1)) + lam
    identity, total = np.eye(X.shape[1]), 0.0
    for _ in range(repeats):
        inverse = identity.copy()
        for row in rng.integers(len(X), size=steps):
            inverse -= (
                np.outer(X[row] * (d2[row] / scale), X[row] @ inverse) + lam / scale * inverse
            )
            inverse += identity
        total = total + inverse
    return np.einsum("ij,ij->i", X @ total, X) / (repeats * scale * len(X))
