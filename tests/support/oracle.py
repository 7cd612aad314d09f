"""An independent dense implementation: plain Newton, explicit inverses and brute-force refits."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, log_softmax, softmax

SHAPES = {"tweedie": {"power": 1.4}, "negative_binomial": {"size": 2.5}}
FAMILIES = ["gaussian", "logistic", "poisson", "gamma", "tweedie", "negative_binomial"]


def terms(family, z, y):
    """f, f' and f'', straight from their definitions."""
    if family == "gaussian":
        return (z - y) ** 2 / 2, z - y, np.ones_like(z)
    if family == "logistic":
        f = np.where(y > 0, np.logaddexp(0, -z), np.logaddexp(0, z))
        return f, np.where(y > 0, -expit(-z), expit(z)), expit(z) * expit(-z)
    if family == "poisson":
        return np.exp(z) - y * z, np.exp(z) - y, np.exp(z)
    if family == "gamma":
        return y * np.exp(-z) + z, 1 - y * np.exp(-z), y * np.exp(-z)
    if family == "tweedie":
        k = SHAPES[family]["power"]
        a, b = y * np.exp((1 - k) * z), np.exp((2 - k) * z)
        return a / (k - 1) + b / (2 - k), b - a, (k - 1) * a + (2 - k) * b
    k = SHAPES[family]["size"]
    share = np.exp(z) / (k + np.exp(z))
    f = (y + k) * np.log(k + np.exp(z)) - y * z
    return f, (y + k) * share - y, (y + k) * share * (1 - share)


def loss(family, z, y):
    """Squared error, log loss, or twice the distance from the best possible f."""
    f = terms(family, z, y)[0]
    if family in ("gaussian", "logistic"):
        return f * (2 if family == "gaussian" else 1)
    return 2 * (f - terms(family, np.log(np.maximum(y, 1e-300)), y)[0])


@dataclass
class Case:
    X: np.ndarray
    y: np.ndarray
    family: str
    lam: float
    fit_intercept: bool = True
    standardize: bool = False
    sample_weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    design: np.ndarray = field(init=False, repr=False)

    def __post_init__(self):
        n, d = self.X.shape
        self.w = np.ones(n) if self.sample_weight is None else self.sample_weight
        self.o = np.zeros(n) if self.offset is None else self.offset
        X = self.X.astype(np.float64)
        mean = np.average(X, axis=0, weights=self.w)
        spread = np.sqrt(np.average((X - mean) ** 2, axis=0, weights=self.w))
        self.scale = np.where(self.standardize & (spread > 1e-14 * abs(mean)), spread, 1.0)
        self.centre = mean * self.fit_intercept
        self.design = (X - self.centre) / self.scale
        self.penalty = np.full(d, self.lam * self.w.sum())
        if self.fit_intercept:
            self.design = np.column_stack([np.ones(n), self.design])
            self.penalty = np.append(0.0, self.penalty)
        self.theta = self.solve(self.w, np.zeros(len(self.penalty)))
        self.eta = self.design @ self.theta + self.o

    @property
    def kwargs(self):
        names = ("family", "lam", "fit_intercept", "standardize", "sample_weight", "offset")
        return {name: getattr(self, name) for name in names} | SHAPES.get(self.family, {})

    @property
    def coef(self):
        return self.theta[self.fit_intercept :] / self.scale

    @property
    def intercept(self):
        return self.theta[0] - self.centre @ self.coef if self.fit_intercept else 0.0

    def solve(self, w, theta):
        A, y, o, w = self.design[w > 0], self.y[w > 0], self.o[w > 0], w[w > 0]

        def objective(t):
            with np.errstate(all="ignore"):
                return w @ terms(self.family, A @ t + o, y)[0] + self.penalty @ t**2 / 2

        for _ in range(500):
            _, d1, d2 = terms(self.family, A @ theta + o, y)
            H = A.T @ (A * (w * d2)[:, None]) + np.diag(self.penalty)
            s = np.diag(H) ** -0.5
            step = -s * np.linalg.solve(
                H * s * s[:, None], s * (A.T @ (w * d1) + self.penalty * theta)
            )
            move = np.abs(A @ step).max()
            while np.abs(A @ step).max() > 0.1 and not objective(theta + step) < objective(theta):
                step /= 2
            theta = theta + step
            if move < 1e-9 * (1 + np.abs(A @ theta).max()):
                return theta
        raise AssertionError("the oracle did not converge")

    def exact(self, rows=None):
        rows = np.arange(len(self.y)) if rows is None else rows
        others = (np.where(np.arange(len(self.y)) == n, 0, self.w) for n in rows)
        fits = [self.solve(w, self.theta) for w in others]
        return np.einsum("ij,ij->i", self.design[rows], fits) + self.o[rows]

    def approximate(self, approx="ns"):
        """The estimates and the leverages."""
        _, d1, d2 = terms(self.family, self.eta, self.y)
        d1, d2, A = self.w * d1, self.w * d2, self.design
        H = A.T @ (A * d2[:, None]) + np.diag(self.penalty)
        s = np.diag(H) ** -0.5
        q = np.einsum("ij,ji->i", A * s, np.linalg.solve(H * s * s[:, None], (A * s).T))
        return self.eta + d1 * (q / (1 - d2 * q) if approx == "ns" else q), d2 * q

    def without(self, groups):
        """Each row's predictor from a fit without its whole group."""
        eta = np.empty(len(self.y))
        for held in groups == np.unique(groups)[:, None]:
            eta[held] = self.design[held] @ self.solve(self.w * ~held, self.theta) + self.o[held]
        return eta

    def block_steps(self, groups):
        """The same after one Newton step."""
        _, d1, d2 = terms(self.family, self.eta, self.y)
        d1, d2, A, eta = self.w * d1, self.w * d2, self.design, self.eta.copy()
        H = A.T @ (A * d2[:, None]) + np.diag(self.penalty)
        for held in groups == np.unique(groups)[:, None]:
            own = A[held]
            eta[held] += own @ np.linalg.solve(H - own.T * d2[held] @ own, d1[held] @ own)
        return eta

    def error_by(self, groups, eta):
        """The risk's standard error if each group is a draw. Rows without an eta do not count."""
        counts = (self.w > 0) & ~np.isnan(eta)
        w, losses = self.w[counts], loss(self.family, eta[counts], self.y[counts])
        codes = np.unique(groups[counts], return_inverse=True)[1]
        gaps = np.bincount(codes, w * (losses - np.average(losses, weights=w)))
        return np.sqrt(gaps @ gaps * len(gaps) / (len(gaps) - 1)) / w.sum()

    def risk(self, eta):
        return np.average(loss(self.family, eta, self.y), weights=self.w)


def draw_response(rng, family, z):
    if family == "gaussian":
        return z + rng.standard_normal(len(z))
    if family == "logistic":
        y = (rng.random(len(z)) < expit(z)).astype(float)
        y[:4] = 0, 1, 0, 1  # so that every fold has both classes
        return y
    if family == "gamma":
        return rng.gamma(2, np.exp(z) / 2)
    y = rng.poisson(np.exp(z)).astype(float)
    y[:2] += 1
    return y * rng.gamma(4, 1 / 4, len(z)) if family == "tweedie" else y


def make_case(
    family="logistic", n=80, d=12, *, lam=0.05, rank=None, noise=0.0, extras=False, seed=0, **kwargs
):
    """Random data. With `extras` there are weights, some of them zero, and offsets."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    if rank is not None:
        X = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, d)) / rank**0.5 + noise * X
    y = draw_response(rng, family, X @ rng.standard_normal(d) / d**0.5)
    if extras:
        weight = rng.uniform(0.2, 3, n)
        weight[5::11] = 0
        kwargs |= {"sample_weight": weight, "offset": rng.normal(0, 0.3, n)}
    return Case(X, y, family, lam, **kwargs)


class Classes:
    """A multinomial model, by Newton's method on the whole Hessian."""

    def __init__(self, X, y, lam, fit_intercept=True, sample_weight=None):
        self.X, self.y, self.count = X, y, y.max() + 1
        self.w = np.ones(len(y)) if sample_weight is None else sample_weight
        self.kwargs = {"family": "multinomial", "lam": lam, "fit_intercept": fit_intercept}
        self.kwargs["sample_weight"] = sample_weight
        self.design = np.column_stack([np.ones(len(y)), X]) if fit_intercept else X
        self.penalty = np.append([0.0] * fit_intercept, np.full(X.shape[1], lam * self.w.sum()))
        self.theta = self.solve(self.w, np.zeros((len(self.penalty), self.count)))
        self.eta = self.design @ self.theta

    def step(self, w, theta):
        A, p, eye = self.design, softmax(self.design @ theta, axis=1), np.eye(self.count)
        gradient = A.T @ (w[:, None] * (p - eye[self.y])) + self.penalty[:, None] * theta
        lifted = (A[:, :, None] * p[:, None]).reshape(len(A), -1)
        H = np.kron(np.diag(self.penalty), eye) - lifted.T * w @ lifted
        for c in range(self.count):
            H[c :: self.count, c :: self.count] += A.T * (w * p[:, c]) @ A
        H += np.kron(np.eye(len(theta)), np.ones_like(eye))  # no step goes that way
        return -np.linalg.solve(H, gradient.ravel()).reshape(theta.shape)

    def solve(self, w, theta):
        for _ in range(500):
            step = self.step(w, theta)
            move = np.abs(self.design @ step).max()
            theta = theta + step / max(move, 1)
            if move < 1e-9:
                return theta
        raise AssertionError("the oracle did not converge")

    def without(self, groups, one_step=False):
        eta = np.empty(self.eta.shape)
        for held in groups == np.unique(groups)[:, None]:
            w = self.w * ~held
            theta = self.theta + self.step(w, self.theta) if one_step else self.solve(w, self.theta)
            eta[held] = self.design[held] @ theta
        return eta

    def risk(self, eta):
        return np.average(-log_softmax(eta, axis=1)[np.arange(len(eta)), self.y], weights=self.w)


def make_classes(n=150, d=6, count=4, lam=0.03, *, weights=False, scale=1.0, seed=0, **kwargs):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)).astype(np.float32).astype(float)
    y = (X @ rng.standard_normal((d, count)) * 2 / d**0.5 + rng.gumbel(size=(n, count))).argmax(1)
    y[: 4 * count] = np.arange(4 * count) % count
    if weights:
        kwargs["sample_weight"] = rng.uniform(0.2, 3, n) * (np.arange(n) % 11 != 10)
    return Classes(X * scale, y, lam * scale**2, **kwargs)
