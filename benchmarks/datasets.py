"""The data sets of the benchmarks. docs/performance.md says where the originals are published."""

import gzip
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.special import expit

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist


@dataclass
class Data:
    """A data set, with the family and the penalty that suit it."""

    name: str
    X: np.ndarray | sp.csr_array
    y: np.ndarray
    family: str
    lam: float


def read_npz(path: Path) -> tuple[np.ndarray | sp.csr_array, np.ndarray]:
    with np.load(path) as file:
        if "X" in file:
            return file["X"], file["y"]
        arrays = file["data"], file["indices"], file["indptr"]
        return sp.csr_array(arrays, shape=tuple(file["shape"])), file["y"]


def standardize(X: np.ndarray) -> np.ndarray:
    """Without its constant columns, and with the rest at zero mean and unit variance."""
    X = np.ascontiguousarray(X[:, np.ptp(X, axis=0) > 0])
    X -= X.mean(axis=0, dtype=np.float64).astype(X.dtype)
    X /= np.sqrt(np.einsum("ij,ij->j", X, X, dtype=np.float64) / len(X)).astype(X.dtype)
    return X


def rcv1(folder: Path, rows: int = 4000, columns: int = 8000) -> Data:
    """Random rows, and their most frequent columns."""
    X, y = read_npz(folder / "rcv1_binary.npz")
    chosen = np.sort(np.random.default_rng(0).choice(X.shape[0], rows, replace=False))
    X = X[chosen].astype(np.float64)
    frequent = np.argsort(-np.bincount(X.indices, minlength=X.shape[1]), kind="stable")[:columns]
    return Data("rcv1", X[:, np.sort(frequent)], (y[chosen] > 0).astype(float), "logistic", 1e-5)


def blog(folder: Path, rows: int = 4000, pairs: int = 5000, dtype: DTypeLike = np.float64) -> Data:
    """Random rows on a signed log scale, with the least sparse products of pairs of columns."""
    X, y = read_npz(folder / "blogfeedback.npz")
    chosen = np.sort(np.random.default_rng(0).choice(len(X), rows, replace=False))
    X = (np.sign(X[chosen]) * np.log1p(np.abs(X[chosen].astype(np.float64)))).astype(dtype)
    present = (X != 0).astype(np.float32)
    left, right = np.triu_indices(X.shape[1])
    densest = np.argsort(-(present.T @ present)[left, right], kind="stable")[:pairs]
    X = np.hstack([X, X[:, left[densest]] * X[:, right[densest]]])
    return Data("blog", standardize(X), y[chosen].astype(float), "poisson", 50.0)


def fashion(
    folder: Path, rows: int = 4000, columns: int = 5000, dtype: DTypeLike = np.float64
) -> Data:
    """Random rectified features of the first images; tops and shirts against the rest."""
    X, y = read_npz(folder / "fashion_mnist_10k.npz")
    X = X[:rows] / 255.0
    X -= X.mean(axis=0)
    X = np.maximum(X @ np.random.default_rng(0).standard_normal((784, columns)), 0).astype(dtype)
    return Data("fashion", standardize(X), np.isin(y[:rows], (0, 2, 6)) * 1.0, "logistic", 0.05)


CUTS = {"rcv1-4k": rcv1, "blog-4k": blog, "fashion-4k": fashion}


def fashion_images() -> tuple[np.ndarray, np.ndarray]:
    """All 60,000 training images, and their ten classes."""
    with gzip.open(FASHION_MNIST / "train-images-idx3-ubyte.gz") as file:
        X = np.frombuffer(file.read(), np.uint8, offset=16).reshape(-1, 784)
    with gzip.open(FASHION_MNIST / "train-labels-idx1-ubyte.gz") as file:
        y = np.frombuffer(file.read(), np.uint8, offset=8)
    return X / np.float32(255), y


def fashion_pixels() -> Data:
    """All 60,000 training images; shirts against the rest."""
    X, y = fashion_images()
    return Data("fashion", X, (y == 6) * 1.0, "logistic", 1e-3)


def banking77(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Sentence embeddings, and their 77 intents as integers."""
    X, y = read_npz(folder / "banking77.npz")
    return X.astype(np.float32), np.unique(y, return_inverse=True)[1]


def many_responses(rows: int, columns: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns, and responses whose signal is from a tenth to three times their noise."""
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((columns, columns)) / np.sqrt(np.arange(1, columns + 1))[:, None]
    X = standardize(rng.standard_normal((rows, columns)) @ mixing)
    signal = standardize(X @ rng.standard_normal((columns, count)))
    return X, signal * np.geomspace(0.1, 3, count) + rng.standard_normal((rows, count))


def sparse_topics(rows: int, columns: int, classes: int) -> tuple[sp.csr_array, np.ndarray]:
    """Unit rows of TF-IDF from 90 words each, a tenth of which follow their class's frequencies."""
    rng = np.random.default_rng(0)
    y, frequency = rng.integers(classes, size=rows), 1 / np.arange(10, columns + 10)
    words = rng.choice(columns, (rows, 90), p=frequency / frequency.sum())
    own_words = np.array([rng.permutation(columns) for _ in range(classes)])
    words[:, :9] = own_words[y[:, None], words[:, :9]]
    at = np.repeat(np.arange(rows), 90), words.ravel()
    X = sp.csr_array((np.ones(words.size), at), shape=(rows, columns))
    X.data *= np.log(rows / np.bincount(X.indices)[X.indices])
    X.data /= np.repeat(np.sqrt((X * X).sum(axis=1)), np.diff(X.indptr))
    return X, y


def scattered_groups(rows: int, size: int) -> np.ndarray:
    """Labels for groups of `size` rows, which lie anywhere."""
    return np.random.default_rng(0).permutation(rows) // size


def low_rank_rows(
    start: int, stop: int, columns: int, classes: int = 2
) -> tuple[np.ndarray, np.ndarray]:
    """Float32 rows of rank 100 with entries of variance 1, plus noise of 0.1, and their classes."""
    shared = np.random.default_rng(0)
    loadings = shared.standard_normal((100, columns), np.float32) / np.float32(10)
    truth = shared.standard_normal(100) / 5
    rng = np.random.default_rng([1, start])
    factors = rng.standard_normal((stop - start, 100), np.float32)
    X = rng.standard_normal((stop - start, columns), np.float32)
    X *= np.float32(0.1)
    X += factors @ loadings
    if classes > 2:
        scores = factors @ shared.standard_normal((100, classes)) / 5
        return X, np.argmax(scores + rng.gumbel(size=scores.shape), axis=1) * 1.0
    return X, (rng.random(stop - start) < expit(factors @ truth)) * 1.0
