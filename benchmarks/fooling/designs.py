"""Kinds of X that are hard for a sketch. Each is made with a true predictor of unit spread."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

Matrix = np.ndarray | sp.csr_array


@dataclass
class Design:
    """X, the predictor that the response is drawn from, and keywords for dacv."""

    X: Matrix
    signal: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)
    #: The share of rows that are of class 1 or have a count, if that is to be small.
    rarity: float | None = None


def _signal(rng: Generator, X: Matrix) -> np.ndarray:
    z = X @ rng.standard_normal(X.shape[1])
    return (z - z.mean()) / z.std()


def _one_hot(levels: np.ndarray, count: int) -> sp.csr_array:
    rows = np.arange(len(levels))
    return sp.csr_array((np.ones(len(rows)), (rows, levels)), shape=(len(rows), count))


def _zipf(rng: Generator, count: int, size: int, power: float = 1.0) -> np.ndarray:
    share = np.arange(1.0, count + 1) ** -power
    return rng.choice(count, size, p=share / share.sum())


def _decaying(rng: Generator, rows: int = 1500, columns: int = 600) -> np.ndarray:
    """Dense, with a spectrum that falls too slowly for any small rank to hold it."""
    return _with_spectrum(rng, rows, np.arange(1.0, columns + 1) ** -0.5)


def _with_spectrum(rng: Generator, rows: int, spreads: np.ndarray) -> np.ndarray:
    # Rotated, so that the diagonal of the Hessian gives nothing away.
    rotation = np.linalg.qr(rng.standard_normal((len(spreads), len(spreads))))[0]
    return rng.standard_normal((rows, len(spreads))) * spreads @ rotation


def identifiers(rng: Generator) -> Design:
    """Five real columns and a level for every row, which any small penalty memorises."""
    real = rng.standard_normal((1500, 5))
    X = sp.hstack([sp.csr_array(real), sp.eye_array(1500)], format="csr")
    options = {"standardize": True, "offset": np.log(rng.uniform(0.1, 1, 1500))}
    return Design(X, 0.4 * _signal(rng, real), options, rarity=0.25)


def rare_levels(rng: Generator) -> Design:
    """Three factors, most of whose levels have a row or two."""
    factors = [_one_hot(_zipf(rng, count, 2500, 1.1), count) for count in (20, 300, 1200)]
    X = sp.hstack([sp.csr_array(rng.standard_normal((2500, 3))), *factors], format="csr")
    return Design(X, _signal(rng, X), {"standardize": True})


def heavy_rows(rng: Generator) -> Design:
    """Rows of Student's t with 3 degrees of freedom: a few hold most of the leverage."""
    X = _decaying(rng) / np.sqrt(rng.chisquare(3, (1500, 1)) / 3)
    return Design(X, _signal(rng, X))


def heavy_columns(rng: Generator) -> Design:
    """Columns in units that span orders of magnitude, left as they are."""
    X = _decaying(rng)
    return Design(X * rng.lognormal(0, 2, X.shape[1]), _signal(rng, X))


def duplicates(rng: Generator) -> Design:
    """Rows that recur from once to a hundred times, and columns that recur too."""
    X = _decaying(rng, 3000, 500)[_zipf(rng, 3000, 1500, 0.8)]
    X = np.hstack([X, X[:, rng.integers(50, size=200)]])
    return Design(X, _signal(rng, X))


def rare_classes(rng: Generator) -> Design:
    """A few dozen rows hold nearly all of the loss."""
    X = _decaying(rng, 2000, 500)
    return Design(X, 1.5 * _signal(rng, X), rarity=0.015)


def text(rng: Generator) -> Design:
    """Tf-idf of Zipf words from two topics, in documents of very different lengths."""
    rows, words = 1500, 3000
    topic = rng.integers(2, size=rows)
    document = np.repeat(np.arange(rows), 2 + rng.lognormal(3.3, 0.9, rows).astype(int))
    word = _zipf(rng, words, len(document), 1.15)
    reworded = (topic[document] == 1) & (rng.random(len(word)) < 0.3)
    word = np.where(reworded, rng.permutation(words)[word], word)
    X = sp.csr_array((np.ones(len(word)), (document, word)), shape=(rows, words))
    X.data = (1 + np.log(X.data)) * np.log(rows / np.bincount(X.indices)[X.indices])
    X = sp.csr_array(X.multiply(1 / np.sqrt(X.power(2).sum(axis=1))[:, None]))
    return Design(X, 3 * (topic - 0.5) + 0.5 * _signal(rng, X), {"fit_intercept": False})


def spectral_gaps(rng: Generator) -> Design:
    """Plateaus that end just past the usual ranks, with the signal spread over all of them."""
    X = _with_spectrum(rng, 1500, np.repeat([30, 1, 0.03], [40, 120, 440]))
    whitened = np.linalg.qr(X)[0]
    return Design(X, _signal(rng, X) / 2 + _signal(rng, whitened))


def uneven_weights(rng: Generator) -> Design:
    """Weights that span orders of magnitude, a tenth of them zero."""
    X = _decaying(rng)
    weight = rng.lognormal(0, 1.5, len(X)) * (rng.random(len(X)) > 0.1)
    return Design(X, _signal(rng, X), {"sample_weight": weight})


def float32(rng: Generator) -> Design:
    """Rectified features of a few inputs, far from centred, in single precision."""
    inputs = rng.standard_normal((1500, 30))
    X = np.maximum(inputs @ rng.standard_normal((30, 800)), 0) + rng.uniform(0, 100, 800)
    return Design(X.astype(np.float32), _signal(rng, np.abs(inputs)), {"standardize": True})


def hidden_group(rng: Generator) -> Design:
    """A fiftieth of the rows have columns of their own, and look like the rest by their norms."""
    X = np.hstack([_decaying(rng, 1500, 400), np.zeros((1500, 200))])
    hidden = rng.choice(1500, 30, replace=False)
    X[hidden, 400:] = rng.standard_normal((30, 200)) * np.sqrt(np.square(X).sum(1).mean() / 400)
    X[hidden, :400] *= 0.5**0.5
    signal = _signal(rng, X)
    signal[hidden] *= 2
    return Design(X @ np.linalg.qr(rng.standard_normal((600, 600)))[0], signal)


def near_square(rng: Generator) -> Design:
    """Sparse, with a flat spectrum and nearly as many columns as rows: leverages near 1."""
    X = sp.csr_array(rng.standard_normal((1500, 1200)) * (rng.random((1500, 1200)) < 0.01))
    return Design(X, 1.5 * _signal(rng, X))


DESIGNS: dict[str, Callable[[Generator], Design]] = {
    make.__name__: make
    for make in (
        identifiers,
        rare_levels,
        heavy_rows,
        heavy_columns,
        duplicates,
        rare_classes,
        text,
        spectral_gaps,
        uneven_weights,
        float32,
        hidden_group,
        near_square,
    )
}
