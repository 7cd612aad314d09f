"""An independent dense implementation: plain Newton, explicit inverses and brute-force refits."""

import hashlib
import pickle
from dataclasses import dataclass, field
from typing import ClassVar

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


def solve_each(matrices, vectors):
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


class Model:
    """Newton's method for many fits at once. Each has its own whole Hessian at every step."""

    #: Refits by their problem and weights, since many tests ask for the same ones.
    KNOWN: ClassVar[dict] = {}
    #: The entries of weighted copies of X in one stack, which should stay in the cache.
    STACK = 200_000

    def solve(self, w, theta):
        return self.solve_all(w[None], theta)[0]

    def solve_all(self, w, start):
        theta, going = np.repeat(start[None], len(w), axis=0), np.arange(len(w))
        for _ in range(500):
            step, is_last = self.steps(w[going], theta[going])
            theta[going] += step
            if not len(going := going[~is_last]):
                return theta
        raise AssertionError("the oracle did not converge")

    def refits(self, weights):
        """A model for each row of weights, from the fit to all the data."""
        key = hashlib.sha256(pickle.dumps((vars(self), weights))).digest()
        if key not in self.KNOWN:
            count = max(1, self.STACK // (len(self.y) * self.theta.size))
            stacks = (weights[first : first + count] for first in range(0, len(weights), count))
            self.KNOWN[key] = np.concatenate([self.solve_all(w, self.theta) for w in stacks])
        return self.KNOWN[key]


@dataclass
class Case(Model):
    X: np.ndarray
    y: np.ndarray
    family: str
    lam: float
    fit_intercept: bool = True
    standardize: bool = False
    sample_weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    penalty_factor: np.ndarray | None = None
    design: np.ndarray = field(init=False, repr=False)

    def __post_init__(self):
        n, d = self.X.shape
        self.w = np.ones(n) if self.sample_weight is None else self.sample_weight
        self.o = np.zeros(n) if self.offset is None else self.offset
        X = self.X.astype(np.float64)
        mean = np.average(X, axis=0, weights=self.w)
        spread = np.sqrt(np.average((X - mean) ** 2, axis=0, weights=self.w))
        is_scaled = bool(self.standardize) & (spread > 1e-14 * abs(mean))
        if self.standardize == "numeric":
            is_scaled &= ~np.isin(X[self.w > 0], (0, 1)).all(axis=0)
        self.scale = np.where(is_scaled, spread, 1.0)
        self.centre = mean * self.fit_intercept
        self.design = (X - self.centre) / self.scale
        factors = np.ones(d) if self.penalty_factor is None else self.penalty_factor
        self.penalty = self.lam * self.w.sum() * factors
        if self.fit_intercept:
            self.design = np.column_stack([np.ones(n), self.design])
            self.penalty = np.append(0.0, self.penalty)
        self.theta = self.solve(self.w, np.zeros(len(self.penalty)))
        self.eta = self.design @ self.theta + self.o

    @property
    def kwargs(self):
        names = ("family", "lam", "fit_intercept", "standardize", "sample_weight", "offset")
        names += ("penalty_factor",) * (self.penalty_factor is not None)
        return {name: getattr(self, name) for name in names} | SHAPES.get(self.family, {})

    @property
    def coef(self):
        return self.theta[self.fit_intercept :] / self.scale

    @property
    def intercept(self):
        return self.theta[0] - self.centre @ self.coef if self.fit_intercept else 0.0

    def steps(self, w, theta):
        """Newton's steps for a stack of weights and models, and which are too small to matter."""
        A, used = self.design, w > 0

        def linear(t):
            return np.where(used, t @ A.T, 0)  # a row of no weight may hold anything

        def objective(t):
            with np.errstate(all="ignore"):
                f = terms(self.family, linear(t) + self.o, self.y)[0]
                return (w * f).sum(axis=1) + t**2 @ self.penalty / 2

        _, d1, d2 = terms(self.family, linear(theta) + self.o, self.y)
        H = (A.T * (w * d2)[:, None]) @ A + np.diag(self.penalty)
        s = np.einsum("kii->ki", H) ** -0.5
        gradient = (w * d1) @ A + self.penalty * theta
        step = -s * solve_each(H * s[:, None] * s[..., None], s * gradient)
        move = np.abs(linear(step)).max(axis=1)
        is_last = move < 1e-9 * (1 + np.abs(linear(theta)).max(axis=1))
        while (halve := move > 0.1).any():
            halve &= ~(objective(theta + step) < objective(theta))
            step[halve] /= 2
            move = halve * move / 2
        return step, is_last

    def exact(self, rows=None):
        rows = np.arange(len(self.y)) if rows is None else np.asarray(rows)
        fits = self.refits(self.w * (rows[:, None] != np.arange(len(self.y))))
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
        labels, codes = np.unique(groups, return_inverse=True)
        fits = self.refits(self.w * (groups != labels[:, None]))
        return np.einsum("ij,ij->i", self.design, fits[codes]) + self.o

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


class Classes(Model):
    """A multinomial model, by Newton's method on the whole Hessian."""

    def __init__(self, X, y, lam, fit_intercept=True, sample_weight=None, penalty_factor=None):
        self.X, self.y, self.count = X, y, y.max() + 1
        self.w = np.ones(len(y)) if sample_weight is None else sample_weight
        self.kwargs = {"family": "multinomial", "lam": lam, "fit_intercept": fit_intercept}
        self.kwargs["sample_weight"] = sample_weight
        self.design = np.column_stack([np.ones(len(y)), X]) if fit_intercept else X
        factors = np.ones(X.shape[1])
        if penalty_factor is not None:
            self.kwargs["penalty_factor"] = factors = penalty_factor
        self.penalty = np.append([0.0] * fit_intercept, lam * self.w.sum() * factors)
        self.theta = self.solve(self.w, np.zeros((len(self.penalty), self.count)))
        self.eta = self.design @ self.theta

    def derivatives(self, w, theta, rows=slice(None)):
        """The gradient and Hessian of these rows' losses, for a stack of weights and models."""
        A, w = self.design[rows], w[:, rows]
        p = softmax(A @ theta, axis=2)
        gradient = A.T @ (w[..., None] * (p - np.eye(self.count)[self.y[rows]]))
        lifted = (A[:, :, None] * p[:, :, None]).reshape(*w.shape, -1)
        H = -lifted.mT * w[:, None] @ lifted
        for c in range(self.count):
            H[:, c :: self.count, c :: self.count] += A.T * (w * p[..., c])[:, None] @ A
        return gradient.reshape(len(w), -1), H

    def penalised(self, w, theta):
        """The same of the whole objective."""
        (gradient, H), eye = self.derivatives(w, theta), np.eye(self.count)
        H += np.kron(np.diag(self.penalty), eye)
        H += np.kron(np.eye(len(self.penalty)), np.ones_like(eye))  # no step goes that way
        return gradient + (self.penalty[:, None] * theta).reshape(len(w), -1), H

    def steps(self, w, theta):
        gradient, H = self.penalised(w, theta)
        step = -solve_each(H, gradient).reshape(theta.shape)
        move = np.abs(self.design @ step).max(axis=(1, 2))
        return step / np.maximum(move, 1)[:, None, None], move < 1e-9

    def without(self, groups, one_step=False):
        labels, codes = np.unique(groups, return_inverse=True)
        held = groups == labels[:, None]
        fits = self.first_steps(held) if one_step else self.refits(self.w * ~held)
        return np.einsum("ij,ijc->ic", self.design, fits[codes])

    def first_steps(self, held):
        fit, fits = (self.w[None], self.theta[None]), []
        gradient, H = self.penalised(*fit)
        for rows in held:
            own_gradient, own_H = self.derivatives(*fit, rows)
            step = -solve_each(H - own_H, gradient - own_gradient)
            fits.append(self.theta + step.reshape(self.theta.shape))
        return np.array(fits)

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
