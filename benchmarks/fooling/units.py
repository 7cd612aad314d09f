"""Random problems whose risk has plateaus and several minima. A seed decides every number."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.fooling import problems

FAMILIES = (*problems.FAMILIES, "multinomial")
FRESH_ROWS = 8000
_CLASSES = 3
#: The ranges of the rows and of the columns. A sketch cannot afford the whole Hessian of the last.
_SHAPES = {
    "tall": ((500, 3000), (5, 60)),
    "square": ((300, 500), (100, 250)),
    "wide": ((100, 250), (300, 800)),
    "very wide": ((150, 250), (2500, 3000)),
}
#: The spread of the true predictor, where the noise has a spread of about 1.
_SIGNALS = {"none": 1.0, "little": 2.0, "some": 1.0, "much": 0.3, "all": 0.0}


@dataclass(frozen=True)
class Case:
    """Rows to tune on, and fresh rows of the same kind."""

    X: np.ndarray
    y: np.ndarray
    fresh_X: np.ndarray
    fresh_y: np.ndarray
    model: dict[str, Any]
    hessian: str
    #: The shape, the units and the noise, in words.
    traits: dict[str, str]


def _spreads(rng: Generator, units: str, count: int) -> np.ndarray:
    decades = rng.uniform(2, 7)
    match units:
        case "one large":
            powers = np.arange(count) == 0
        case "one small":
            powers = np.arange(count) > 0
        case "blocks" | "rotated":
            powers = rng.choice([0, rng.uniform(0.3, 0.7), 1], count, p=rng.dirichlet([1, 1, 1]))
        case "scattered":
            powers = rng.random(count)
        case _:
            powers = np.zeros(count)
    # Differences between columns keep fewer digits than columns do.
    return 10.0 ** (powers * decades * (0.7 if units == "rotated" else 1) + rng.uniform(-4, 0))


def _coefficients(rng: Generator, spreads: np.ndarray, outputs: int) -> np.ndarray:
    """Of columns in equal units: on all of them, a few, the largest or the smallest."""
    count = len(spreads)
    used = [
        np.ones(count, bool),
        rng.permutation(count) < 3,
        spreads >= np.quantile(spreads, 0.97),
        spreads <= np.quantile(spreads, 0.03),
    ][rng.integers(4)]
    coef = rng.standard_normal((count, outputs)) * used[:, None]
    return coef / np.linalg.norm(coef, axis=0)


def _response(rng: Generator, family: str, z: np.ndarray, noise: str) -> np.ndarray:
    is_exact = noise == "none"
    if family == "multinomial":
        return np.argmax(2 * z + (not is_exact) * rng.gumbel(size=z.shape), axis=1)
    z = z[:, 0]
    if family == "gaussian":
        spread = {"none": 0, "little": 10 ** rng.uniform(-3, -1)}.get(noise, 1)
        return z + spread * rng.standard_normal(len(z))
    if family == "logistic":
        return (z > 0 if is_exact else problems.response(rng, family, 2 * z)) * 1.0
    z = 0.5 * z + 2 * (noise == "little")
    return np.exp(z) if is_exact else problems.response(rng, family, z) * 1.0


def make_case(seed: int) -> Case:
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    shape = rng.choice(list(_SHAPES), p=[0.5, 0.15, 0.25, 0.1])
    kinds = ["equal", "one large", "one small", "blocks", "scattered", "rotated"]
    units, noise = (
        rng.choice(kinds[: -1 if shape == "very wide" else None]),
        rng.choice([*_SIGNALS]),
    )
    rows, columns = (int(rng.integers(*ends)) for ends in _SHAPES[shape])
    spreads, X = _spreads(rng, units, columns), rng.standard_normal((rows + FRESH_ROWS, columns))
    # Rare values make the rows' leverages uneven.
    entries = "rare" if seed % 4 == 3 else "normal"
    if entries == "rare":
        X = (X > 1.5) * 4.0
    z = X @ _coefficients(rng, spreads, _CLASSES) * _SIGNALS[noise]
    X *= spreads
    if units == "rotated":
        X = X @ np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    y = _response(rng, family, z, noise)
    hessian = "sketch" if rng.random() < (0.7 if shape == "very wide" else 0.25) else "auto"
    traits = {"family": family, "shape": shape, "units": units, "noise": noise, "route": hessian}
    traits["entries"] = entries
    if family == "multinomial":  # without noise, a class may never win
        classes = np.unique(y[:rows])
        X, y = X[np.isin(y, classes)], classes.searchsorted(y[np.isin(y, classes)])
    model = {"family": family} | problems.SHAPES.get(family, {})
    return Case(X[:rows], y[:rows], X[rows:], y[rows:], model, hessian, traits)
