"""The workloads, written once to a scratch folder from which every contender loads them."""

import json
import math
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import zarr

import dacv
from benchmarks import datasets, reference

#: At one `lam`: the `train` risk, and the `exact` Newton-step risk; on A also `exact by group`.
Known = dict[str, float]

MODELS = {
    "A": {"family": "logistic", "lam": 0.1},
    "B": {"family": "logistic", "lam": 1e-5, "fit_intercept": False},
    "C": {"family": "poisson", "lam": 50.0, "fit_intercept": False},
    # Cut down to what bbai, which is dense and fits for itself, can run in seconds.
    "B-small": {"family": "logistic", "lam": 1e-5, "fit_intercept": False},
    "D": {"family": "logistic"},
    "mice": {"family": "gaussian"},
    "fashion-10k": {"family": "gaussian"},
    "banking77": {"family": "multinomial", "lam": 3e-6},
    "D-classes": {"family": "multinomial", "lam": 3e-4},
    "responses": {"family": "gaussian"},
}
#: The penalties of the workloads that are tuned.
GRIDS = {
    "B": np.logspace(-7, -3, 10),
    "D": np.logspace(-6, -1, 10),
    "mice": np.logspace(-2, 3, 20),
    "fashion-10k": np.logspace(-6, 1, 20),
    "banking77": np.logspace(-7, -3, 10),
    "D-classes": np.logspace(-6, -1, 10),
    "responses": np.logspace(-3, 3, 20),
}


def groups(name: str, scratch: Path) -> np.ndarray:
    """Of ten scattered rows each, which makes 2,000 on A."""
    return datasets.scattered_groups(len(np.load(scratch / f"{name}-y.npy")), 10)


def _make(name: str, data: Path) -> tuple[np.ndarray | sp.csr_array, np.ndarray]:
    if name == "A":
        pieces = [
            datasets.low_rank_rows(start, start + 1000, 8000) for start in range(0, 20_000, 1000)
        ]
        return np.concatenate([X for X, _ in pieces]), np.concatenate([y for _, y in pieces])
    if name == "B":
        X, y = datasets.read_npz(data / "rcv1_binary.npz")
        return X.astype(np.float64), (y > 0) * 1.0
    if name == "mice":
        X, y = datasets.read_npz(data / "mice.npz")
        return X.astype(np.float64), y
    if name == "fashion-10k":
        X, y = datasets.read_npz(data / "fashion_mnist_10k.npz")
        return X / 255.0, (y == 6) * 1.0
    if name == "banking77":
        return datasets.banking77(data)
    if name == "D-classes":
        return datasets.fashion_images()
    if name == "responses":
        return datasets.many_responses(10_000, 2000, 1000)
    if name == "D":
        made = datasets.fashion_pixels()
        return made.X, made.y
    made = (
        datasets.blog(data, 20_000, 20_000, np.float32)
        if name == "C"
        else datasets.rcv1(data, 4000, 2000)
    )
    return made.X, made.y


def prepare(name: str, data: Path, scratch: Path) -> None:
    if name not in MODELS or (scratch / f"{name}-known.json").exists():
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
    _record(name, scratch, _solve(name, X, y, scratch))


def _solve(name: str, X: np.ndarray | sp.csr_array, y: np.ndarray, scratch: Path) -> list[Known]:
    """Keep the fit, and find the exact answers that errors are measured from."""
    model = MODELS[name]
    if model["family"] == "multinomial" or y.ndim > 1:  # the table sets their risks side by side
        return []
    if model["family"] == "gaussian":
        path = zip(GRIDS[name], reference.ridge_path(X, y, GRIDS[name]), strict=True)
        return [{"lam": lam, "exact": exact, "train": train} for lam, (exact, train) in path]
    if "lam" not in model:
        return []
    fit = dacv.loo(X, y, hessian="sketch", rank=128, **model)
    np.save(scratch / f"{name}-coef.npy", fit.coef)
    known = {"lam": model["lam"], "train": fit.train_risk}
    if name == "A":
        exactly = model | {"coef": fit.coef, "intercept": fit.intercept, "hessian": "full"}
        known["exact"] = dacv.loo(X, y, **exactly).risk
        known["exact by group"] = dacv.loo(X, y, groups=groups(name, scratch), **exactly).risk
    elif name != "C":  # there, exact NS is a contender
        exact = reference.exact_estimates(X, y, model["family"], model["lam"], fit.coef)
        known["exact"] = reference.risk(model["family"], exact["ns"], y)
    return [known]


def _record(name: str, scratch: Path, answers: list[Known]) -> None:
    (scratch / f"{name}-known.json").write_text(json.dumps(answers))


def _answers(name: str, scratch: Path) -> list[Known]:
    return json.loads((scratch / f"{name}-known.json").read_text()) if name in MODELS else []


def record_exact(name: str, scratch: Path, risk: float) -> None:
    """Keep what an exact contender found, for the runs that skip it."""
    _record(name, scratch, [known | {"exact": risk} for known in _answers(name, scratch)])


def error(name: str, scratch: Path, found: dict[str, float]) -> float | None:
    """One run's distance from exact NS as a share of the optimism, if that is known."""
    exact = "exact by group" if "groups" in found else "exact"
    for known in _answers(name, scratch) if "risk" in found else []:
        if exact in known and math.isclose(known["lam"], found.get("lam", known["lam"])):
            return abs(found["risk"] - known[exact]) / (known[exact] - known["train"])
    return None


def load(name: str, scratch: Path) -> tuple[np.ndarray | sp.csr_array, np.ndarray]:
    sparse = scratch / f"{name}.npz"
    X = sp.load_npz(sparse) if sparse.exists() else np.load(scratch / f"{name}.npy")
    return X, np.load(scratch / f"{name}-y.npy")


def load_coef(name: str, scratch: Path) -> np.ndarray:
    return np.load(scratch / f"{name}-coef.npy")
