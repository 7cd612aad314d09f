"""The workloads, written once to a scratch folder from which every contender loads them."""

import json
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import zarr

import dacv
from benchmarks import datasets, reference

MODELS = {
    "A": {"family": "logistic", "lam": 0.1},
    "B": {"family": "logistic", "lam": 1e-5, "fit_intercept": False},
    "C": {"family": "poisson", "lam": 50.0, "fit_intercept": False},
    # Cut down to what bbai, which is dense and fits for itself, can run in seconds.
    "B-small": {"family": "logistic", "lam": 1e-5, "fit_intercept": False},
}
GRID = np.logspace(-6, -1, 10)


def _make(name: str, data: Path) -> tuple[np.ndarray | sp.csr_array, np.ndarray]:
    if name == "A":
        pieces = [
            datasets.low_rank_rows(start, start + 1000, 8000) for start in range(0, 20_000, 1000)
        ]
        return np.concatenate([X for X, _ in pieces]), np.concatenate([y for _, y in pieces])
    if name == "B":
        X, y = datasets.read_npz(data / "rcv1_binary.npz")
        return X.astype(np.float64), (y > 0) * 1.0
    made = (
        datasets.blog(data, 20_000, 20_000, np.float32)
        if name == "C"
        else datasets.rcv1(data, 4000, 2000)
    )
    return made.X, made.y


def prepare(name: str, data: Path, scratch: Path) -> None:
    if name not in MODELS or (scratch / f"{name}.json").exists():
        return
    X, y = _make(name, data)
    if sp.issparse(X):
        sp.save_npz(scratch / f"{name}.npz", X)
    else:
        np.save(scratch / f"{name}.npy", X)
    np.save(scratch / f"{name}-y.npy", y)
    if name == "A":
        group = zarr.create_group(scratch / "A.zarr", overwrite=True)
        group.create_array("X", data=X, chunks=(1000, 8000))
        group.create_array("y", data=y, chunks=(1000,))
    fit = dacv.loo(X, y, hessian="sketch", rank=128, **MODELS[name])
    np.save(scratch / f"{name}-coef.npy", fit.coef)
    known = {"train": fit.train_risk}
    if name == "A":
        known["exact"] = dacv.loo(
            X, y, hessian="full", coef=fit.coef, intercept=fit.intercept, **MODELS[name]
        ).risk
    elif name != "C":  # there, exact NS is a contender
        family = MODELS[name]["family"]
        exact = reference.exact_estimates(X, y, family, MODELS[name]["lam"], fit.coef)
        known["exact"] = reference.risk(family, exact["ns"], y)
    (scratch / f"{name}.json").write_text(json.dumps(known))


def load(name: str, scratch: Path) -> tuple[np.ndarray | sp.csr_array, np.ndarray, np.ndarray]:
    """X, y, and the fitted coefficients."""
    sparse = scratch / f"{name}.npz"
    X = sp.load_npz(sparse) if sparse.exists() else np.load(scratch / f"{name}.npy")
    return X, np.load(scratch / f"{name}-y.npy"), np.load(scratch / f"{name}-coef.npy")
