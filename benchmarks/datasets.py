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


def fashion_pixels() -> Data:
    """All 60,000 training images; shirts against the rest."""
    with gzip.open(FASHION_MNIST / "train-images-idx3-ubyte.gz") as file:
        X = np.frombuffer(file.read(), np.uint8, offset=16).reshape(-1, 784)
    with gzip.open(FASHION_MNIST / "train-labels-idx1-ubyte.gz") as file:
        y = np.frombuffer(file.read(), np.uint8, offset=8)
    return Data("fashion", X / np.float32(255), (y == 6) * 1.0, "logistic", 1e-3)


def scattered_groups(rows: int, size: int) -> np.ndarray:
    """Labels for groups of `size` rows, which lie anywhere."""
    return np.random.default_rng(0).permutation(rows) // size


def low_rank_rows(start: int, stop: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Float32 rows of rank 100 with entries of variance 1, plus noise of 0.1, and their classes."""
    shared = np.random.default_rng(0)
    loadings = shared.standard_normal((100, columns), np.float32) / np.float32(10)
    truth = shared.standard_normal(100) / 5
    rng = np.random.default_rng([1, start])
    factors = rng.standard_normal((stop - start, 100), np.float32)
    X = rng.standard_normal((stop - start, columns), np.float32)
    X *= np.float32(0.1)
    X += factors @ loadings
    return X, (rng.random(stop - start) < expit(factors @ truth)) * 1.0
