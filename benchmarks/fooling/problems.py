"""A kind of data with a family's response. The two names decide every number in it."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.fooling.designs import DESIGNS, Matrix

FAMILIES = ("poisson", "logistic", "gaussian", "tweedie", "gamma", "negative_binomial")
SHAPES = {"tweedie": {"power": 1.5}, "negative_binomial": {"size": 2.0}}
#: Where a kind does most harm, or alone makes sense.
_USUAL = {
    "identifiers": ("poisson", "logistic", "gaussian"),
    "rare_classes": ("logistic", "poisson", "tweedie"),
    "text": ("logistic", "gamma", "negative_binomial"),
}


@dataclass(frozen=True)
class Problem:
    """The arguments of `dacv.loo`, but for the penalty."""

    X: Matrix
    y: np.ndarray
    options: dict[str, Any]


def usual_families(kind: str) -> tuple[str, ...]:
    """Half of the families, in rotation, so that a default run takes minutes."""
    first = list(DESIGNS).index(kind) % 2
    return _USUAL.get(kind, FAMILIES[first::2])


def make_problem(kind: str, family: str) -> Problem:
    rng = np.random.default_rng(zlib.crc32(f"{kind} {family}".encode()))
    design = DESIGNS[kind](rng)
    z = np.clip(design.signal, -5, 5) * (1.5 if family in ("gaussian", "logistic") else 0.7)
    z = z + design.options.get("offset", 0)
    if design.rarity:
        z += np.log(design.rarity / np.exp(z).mean())
    options = {"family": family} | SHAPES.get(family, {}) | design.options
    return Problem(design.X, response(rng, family, z).astype(float), options)


def response(rng: np.random.Generator, family: str, z: np.ndarray) -> np.ndarray:
    match family:
        case "gaussian":
            return z + rng.standard_t(5, len(z))
        case "logistic":
            return rng.random(len(z)) < expit(z)
        case "gamma":
            return rng.gamma(2, np.exp(z) / 2)
        case "tweedie":
            return rng.gamma(2 * rng.poisson(np.exp(z)), 0.5)
        case "negative_binomial":
            return rng.poisson(rng.gamma(2, np.exp(z) / 2))
    return rng.poisson(np.exp(z))
