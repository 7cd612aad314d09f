"""The likelihoods: derivatives for the fit, and the loss that the risk averages."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import entr, expit, logit

from dacv._math.types import Array


@dataclass(frozen=True)
class Family(ABC):
    """A convex term f(z, y) in the linear predictor z, with |f'''| <= nu f''.

    The defaults are those of a log link with a deviance for its loss.
    """

    name: ClassVar[str]
    loss_name: ClassVar[str] = "deviance"
    _loss_to_objective: ClassVar[float] = 0.5
    support: ClassVar[str] = "zero or positive"
    #: Whether a row's predictors act on each other, as those of classes do.
    has_classes: ClassVar[bool] = False
    #: Whether `pulls` are exponentials of z, so that the null model has a closed form.
    pulls_are_exponential: ClassVar[bool] = False
    #: The least and the greatest that y can be.
    limits: ClassVar[tuple[float, float]] = (0.0, np.inf)

    @property
    def nu(self) -> float:
        return 1.0

    @property
    def has_log_link(self) -> bool:
        return self.limits == (0.0, np.inf) and not self.has_classes

    @property
    def loss_to_objective(self) -> float:
        """f equals this times the loss, up to a term free of z."""
        return self._loss_to_objective

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of one row's predictor. Where it has an axis, that is axis 1 of z."""
        return ()

    def with_outputs(self, count: int | None) -> "Family":
        """For this many responses or classes, which only the data can tell."""
        return self

    @abstractmethod
    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        """f' and the observed f''."""

    def third(self, z: Array, y: Array) -> Array:
        """f''', for a family with one predictor."""
        raise NotImplementedError

    def pulls(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Up and down: f' is the second less the first, and their ratio falls as exp(-z)."""
        down = self.derivatives(z, np.zeros(1))[0]
        return down - self.derivatives(z, y)[0], down

    def expand(self, z: Array, y: Array, dz: Array) -> tuple[Array, Array, Array]:
        """f', f'' and its product with dz."""
        first, second = self.derivatives(z, y)
        return first, second, second * dz

    def move(self, dz: Array) -> Array:
        """The size of a change in each row's predictor, as nu measures it."""
        return np.abs(dz)

    def nearest(self, y: Array, lower: Array, upper: Array) -> Array:
        """The predictor between the ends that predicts y best."""
        return np.clip(self.link(y), lower, upper)

    def farthest(self, y: Array, lower: Array, upper: Array) -> list[Array]:
        """Predictors between the ends, of which one predicts y worst."""
        return [lower, upper]

    @abstractmethod
    def loss(self, z: Array, y: Array) -> Array:
        """The loss of predicting z, which may be infinite, for y."""

    def least_loss(self, y: Array) -> Array:
        """The loss of predicting y itself."""
        return np.zeros_like(y)

    def mean(self, z: Array) -> Array:
        return np.asarray(np.exp(z))

    def variance(self, z: Array) -> Array:
        """Of y in a row of unit weight, before any dispersion."""
        raise NotImplementedError

    def link(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(mean))

    def supports(self, y: Array) -> Array:
        return y >= 0


def _exp_excess(u: Array) -> Array:
    """e^u - 1 - u, exact near zero and infinite at both ends."""
    return np.asarray(np.expm1(u) - np.minimum(u, 1e300))


def _softplus(u: Array) -> Array:
    return np.asarray(np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u))))


def _log_or_zero(y: Array) -> Array:
    return np.asarray(np.log(np.where(y > 0, y, 1.0)))


@dataclass(frozen=True)
class Gaussian(Family):
    """Least squares."""

    name = "gaussian"
    loss_name = "squared error"
    support = "finite"
    limits = (-np.inf, np.inf)

    @property
    def nu(self) -> float:
        return 0.0

    def with_outputs(self, count: int | None) -> Family:
        return Gaussians(count) if count else self

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        return z - y, np.ones_like(z)

    def third(self, z: Array, y: Array) -> Array:
        return np.zeros_like(z)

    def loss(self, z: Array, y: Array) -> Array:
        return np.asarray((z - y) ** 2)

    def mean(self, z: Array) -> Array:
        return z

    def variance(self, z: Array) -> Array:
        return np.ones_like(z)

    def link(self, mean: Array) -> Array:
        return mean

    def supports(self, y: Array) -> Array:
        return np.asarray(np.isfinite(y))


@dataclass(frozen=True)
class Logistic(Family):
    """Two classes, coded 0 and 1, or the proportion of a row's trials that are successes."""

    name = "logistic"
    loss_name = "log loss"
    _loss_to_objective = 1.0
    limits = (0.0, 1.0)

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        # Through the lesser probability, so that a confident row keeps its relative precision.
        odds = np.exp(-np.abs(z))
        greater = 1 / (1 + odds)
        lesser = odds * greater
        return np.where(z > 0, (1 - y) - lesser, lesser - y), greater * lesser

    def third(self, z: Array, y: Array) -> Array:
        return np.asarray(-np.tanh(z / 2) * self.derivatives(z, y)[1])

    def pulls(self, z: Array, y: Array) -> tuple[Array, Array]:
        return y * expit(-z), (1 - y) * expit(z)

    def loss(self, z: Array, y: Array) -> Array:
        # Neither term is negative, so nothing cancels. fmax takes zero times infinity for zero.
        with np.errstate(invalid="ignore"):
            return np.asarray(np.fmax(((z > 0) - y) * z, 0) + np.log1p(np.exp(-np.abs(z))))

    def least_loss(self, y: Array) -> Array:
        return np.asarray(entr(y) + entr(1 - y))

    def mean(self, z: Array) -> Array:
        return np.asarray(expit(z))

    def variance(self, z: Array) -> Array:
        return np.asarray(expit(z) * expit(-z))

    def link(self, mean: Array) -> Array:
        return np.asarray(logit(mean))


@dataclass(frozen=True)
class Poisson(Family):
    """Counts, or rates that are not whole numbers."""

    name = "poisson"
    pulls_are_exponential = True

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        mean = np.exp(z)
        return mean - y, mean

    def third(self, z: Array, y: Array) -> Array:
        return np.asarray(np.exp(z))

    def variance(self, z: Array) -> Array:
        return np.asarray(np.exp(z))

    def loss(self, z: Array, y: Array) -> Array:
        z, y = np.broadcast_arrays(z, y)
        # Counts are often mostly zeros, whose loss needs no logarithm.
        losses, at = np.asarray(np.exp(z)), y > 0
        counts = y[at]
        losses[at] = counts * _exp_excess(z[at] - np.log(counts))
        return np.asarray(2 * losses)


@dataclass(frozen=True)
class Gamma(Family):
    """Positive amounts."""

    name = "gamma"
    pulls_are_exponential = True
    support = "strictly positive"

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        ratio = y * np.exp(-z)
        return 1 - ratio, ratio

    def third(self, z: Array, y: Array) -> Array:
        return np.asarray(-y * np.exp(-z))

    def variance(self, z: Array) -> Array:
        return np.asarray(np.exp(2 * z))

    def loss(self, z: Array, y: Array) -> Array:
        return 2 * _exp_excess(np.log(y) - z)

    def supports(self, y: Array) -> Array:
        return y > 0


@dataclass(frozen=True)
class Tweedie(Family):
    """Compound Poisson-gamma amounts, with variance mean**power and 1 < power < 2."""

    name = "tweedie"
    pulls_are_exponential = True
    power: float

    @property
    def nu(self) -> float:
        return max(self.power - 1, 2 - self.power)

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        fall, rise = self.power - 1, 2 - self.power
        falling, rising = y * np.exp(-fall * z), np.exp(rise * z)
        return rising - falling, fall * falling + rise * rising

    def third(self, z: Array, y: Array) -> Array:
        fall, rise = self.power - 1, 2 - self.power
        return np.asarray(rise**2 * np.exp(rise * z) - fall**2 * y * np.exp(-fall * z))

    def variance(self, z: Array) -> Array:
        return np.asarray(np.exp(self.power * z))

    def loss(self, z: Array, y: Array) -> Array:
        fall, rise = self.power - 1, 2 - self.power
        gap = z - _log_or_zero(y)
        positive = y**rise * (np.expm1(-fall * gap) / fall + np.expm1(rise * gap) / rise)
        return 2 * np.where(y > 0, np.maximum(positive, 0), np.exp(rise * z) / rise)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Overdispersed counts, with variance mean + mean**2 / size."""

    name = "negative_binomial"
    size: float

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        odds = z - np.log(self.size)
        share, rest = expit(odds), expit(-odds)
        return self.size * share - y * rest, (y + self.size) * share * rest

    def third(self, z: Array, y: Array) -> Array:
        return np.asarray(-np.tanh((z - np.log(self.size)) / 2) * self.derivatives(z, y)[1])

    def variance(self, z: Array) -> Array:
        mean = np.exp(z)
        return np.asarray(mean + mean**2 / self.size)

    def loss(self, z: Array, y: Array) -> Array:
        odds, best = z - np.log(self.size), _log_or_zero(y) - np.log(self.size)
        positive = self.size * (_softplus(odds) - _softplus(best))
        positive = positive + y * (_softplus(-odds) - _softplus(-best))
        ends = np.where(np.isinf(z), np.inf, np.maximum(positive, 0))
        return 2 * np.where(y > 0, ends, self.size * _softplus(odds))


@dataclass(frozen=True)
class Gaussians(Gaussian):
    """Least squares for several responses, which share one f''. The loss is their mean."""

    count: int

    @property
    def outputs(self) -> tuple[int, ...]:
        return (self.count,)

    @property
    def loss_to_objective(self) -> float:
        return self.count / 2

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        return z - y, np.ones_like(z[:, 0])

    def expand(self, z: Array, y: Array, dz: Array) -> tuple[Array, Array, Array]:
        return (*self.derivatives(z, y), dz)

    def move(self, dz: Array) -> Array:
        return np.asarray(np.abs(dz).max(axis=1))

    def loss(self, z: Array, y: Array) -> Array:
        return np.asarray(super().loss(z, y).mean(axis=1))

    def least_loss(self, y: Array) -> Array:
        return np.zeros(len(y))

    def farthest(self, y: Array, lower: Array, upper: Array) -> list[Array]:
        return [np.where(y - lower > upper - y, lower, upper)]


@dataclass(frozen=True)
class Multinomial(Family):
    """Classes coded 0, 1, 2 and so on, each with a predictor. A row's predictors add up to zero.

    f'' is the matrix diag(p) - outer(p, p), of which `derivatives` gives the diagonal.
    """

    name = "multinomial"
    loss_name = "log loss"
    _loss_to_objective = 1.0
    has_classes = True
    count: int = 0

    @property
    def outputs(self) -> tuple[int, ...]:
        return (self.count,)

    def with_outputs(self, count: int | None) -> Family:
        return Multinomial(count or 0)

    def is_label(self, y: Array) -> Array:
        """One for each class, along axis 1."""
        return np.asarray(y[:, None] == np.arange(self.count).reshape(-1, *[1] * (y.ndim - 1)))

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        chances = self.mean(z)
        return chances - self.is_label(y), chances * (1 - chances)

    def expand(self, z: Array, y: Array, dz: Array) -> tuple[Array, Array, Array]:
        chances = self.mean(z)
        bent = chances * (dz - np.einsum("nc...,nc...->n...", chances, dz)[:, None])
        return chances - self.is_label(y), chances * (1 - chances), bent

    def move(self, dz: Array) -> Array:
        return np.asarray(np.ptp(dz, axis=1))

    def loss(self, z: Array, y: Array) -> Array:
        # Through the other classes' odds, so that a confident row keeps its relative precision.
        at = np.broadcast_to(np.nan_to_num(y).astype(np.intp)[:, None], z[:, :1].shape)
        others = z.copy()
        np.put_along_axis(others, at, -np.inf, axis=1)
        top = others.max(axis=1).clip(-1e300, 1e300)
        others -= top[:, None]
        with np.errstate(divide="ignore", over="ignore"):
            odds = np.log(np.exp(others, out=others).sum(axis=1)) + top
        return _softplus(odds - np.take_along_axis(z, at, axis=1)[:, 0])

    def nearest(self, y: Array, lower: Array, upper: Array) -> Array:
        return np.where(self.is_label(y), upper, lower)

    def farthest(self, y: Array, lower: Array, upper: Array) -> list[Array]:
        return [np.where(self.is_label(y), lower, upper)]

    def mean(self, z: Array) -> Array:
        odds = np.exp(z - z.max(axis=1, keepdims=True))
        odds /= odds.sum(axis=1, keepdims=True)
        return np.asarray(odds)

    def link(self, mean: Array) -> Array:
        logs = super().link(mean)
        return np.asarray(logs - logs.mean(axis=-1, keepdims=True))


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Logistic, Multinomial, Poisson, Gamma, Tweedie, NegativeBinomial)
}
