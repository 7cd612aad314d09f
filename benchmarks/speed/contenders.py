"""Each contender sets itself up, and returns the function to be timed.

Loading arrays, importing and starting a cluster are set-up, for dacv and for its peers alike.
"""

import time
from collections.abc import Callable
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr
from distributed import Client
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import KFold, cross_val_score

import dacv
from benchmarks import datasets, reference
from benchmarks.harness import PassClock
from benchmarks.speed.workloads import GRID, MODELS, load

#: From a seed, to what was found.
Job = Callable[[int], dict[str, float]]


def _cluster(workers: int) -> Client:
    options = {"threads_per_worker": 1, "memory_limit": "8GB", "silence_logs": 50}
    client = Client(n_workers=workers, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options)
    dacv.loo(np.eye(4), np.arange(4), family="gaussian", lam=1)  # the workers' imports
    return client


def _outcome(result: dacv.Result) -> dict[str, float]:
    return {"risk": result.risk, "passes": result.passes}


def _profiled(*data: object, **options: object) -> tuple[dict[str, float], PassClock]:
    started = time.perf_counter()
    with PassClock() as clock:
        result = dacv.loo(*data, **options)
    spent = {f"in {phase}": sum(seconds) for phase, seconds in clock.seconds.items()}
    spent["in the driver"] = time.perf_counter() - started - sum(spent.values())
    return _outcome(result) | spent, clock


def dacv_from_zarr(name: str, scratch: Path, workers: int = 2, keep: str | bool = "auto") -> Job:
    client = _cluster(workers)

    def job(seed: int) -> dict[str, float]:
        with client.as_current(), dask.config.set({"dacv.keep": keep}):
            found, clock = _profiled(scratch / "A.zarr", seed=seed, **MODELS[name])
        # The quickest pass of the fit has no sketch in it.
        return found | {
            "sketch pass": clock.seconds["hessian"][0],
            "gradient pass": np.median(sorted(clock.seconds["fit"])[:3]),
        }

    return job


def _read(path: Path, starts: np.ndarray) -> None:
    X = zarr.open_array(path / "X", mode="r")
    for start in starts:
        X[start : start + 1000]


def bare_read(name: str, scratch: Path, workers: int = 2) -> Job:
    client, shares = _cluster(workers), np.split(np.arange(0, 20_000, 1000), workers)

    def job(seed: int) -> dict[str, float]:
        client.gather(client.map(_read, [scratch / "A.zarr"] * workers, shares, pure=False))
        return {}

    return job


def bare_product(name: str, scratch: Path) -> Job:
    X, basis = (
        load(name, scratch)[0],
        np.random.default_rng(0).standard_normal((8000, 128), np.float32),
    )
    return lambda seed: {"rank": len((X @ basis).T @ X)}


def dask_ml_folds(name: str, scratch: Path) -> Job:
    from dask_ml.linear_model import LogisticRegression as DaskLogisticRegression

    client = _cluster(2)

    def job(seed: int) -> dict[str, float]:
        # It is given the best of it: X is read once, and folds are whole chunks, with no copying.
        X, y = client.persist([da.from_zarr(scratch / "A.zarr" / part) for part in "Xy"])
        risks = []
        for held in np.split(np.arange(20), 5):
            rest = np.setdiff1d(np.arange(20), held).tolist()
            model = DaskLogisticRegression(solver="lbfgs", C=1 / (MODELS[name]["lam"] * 16_000))
            model.fit(X.blocks[rest], y.blocks[rest])
            z, truth = dask.compute(X.blocks[held] @ model.coef_ + model.intercept_, y.blocks[held])
            risks.append(reference.risk("logistic", z, truth))
        return {"risk": np.mean(risks)}

    return job


def dacv_in_memory(name: str, scratch: Path, given: bool = False, **settings: object) -> Job:
    X, y, coef = load(name, scratch)
    options = MODELS[name] | settings | ({"coef": coef, "hessian": "sketch"} if given else {})
    return lambda seed, _imported=dacv.loo: _profiled(X, y, seed=seed, **options)[0]


def sklearn_folds(name: str, scratch: Path) -> Job:
    X, y, _ = load(name, scratch)
    model = LogisticRegression(C=1 / (MODELS[name]["lam"] * 0.8 * len(y)))
    return lambda seed: {
        "risk": -cross_val_score(model, X, y, cv=KFold(5), scoring="neg_log_loss").mean()
    }


def dacv_tune(name: str, scratch: Path) -> Job:
    data = datasets.fashion_pixels()
    return lambda seed, tune=dacv.tune: _outcome(
        tune(data.X, data.y, family="logistic", lams=GRID).best
    )


def sklearn_tune(name: str, scratch: Path, solver: str) -> Job:
    data = datasets.fashion_pixels()
    # Rising C lets each fit start from the last.
    options = {
        "scoring": "neg_log_loss",
        "l1_ratios": [0],
        "use_legacy_attributes": True,
    }
    model = LogisticRegressionCV(
        Cs=1 / (GRID[::-1] * 0.8 * len(data.y)), cv=5, solver=solver, **options
    )
    return lambda seed: {"risk": -model.fit(data.X, data.y).scores_[1].mean(axis=0).max()}


def lapack(name: str, scratch: Path) -> Job:
    (X, y, coef), family = load(name, scratch), MODELS[name]["family"]
    return lambda seed: {
        "risk": reference.risk(
            family, reference.exact_estimates(X, y, family, MODELS[name]["lam"], coef)["ns"], y
        )
    }


def randalo(name: str, scratch: Path) -> Job:
    from benchmarks.speed.randalo_adapter import estimate

    X, y, coef = load(name, scratch)
    return lambda seed: {
        "risk": estimate(X, y, coef, MODELS[name]["family"], MODELS[name]["lam"], seed)
    }


def bbai(name: str, scratch: Path) -> Job:
    from bbai.glm import LogisticRegression as BbaiLogisticRegression

    X, y, _ = load(name, scratch)
    X, model = (
        X.toarray(),
        BbaiLogisticRegression(fit_intercept=False, C=1 / (MODELS[name]["lam"] * len(y))),
    )
    BbaiLogisticRegression(C=1).fit(X[:50, :5], y[:50])  # starts its server
    return lambda seed: {"risk": abs(model.fit(X, y).aloocv_)}


def small(name: str, scratch: Path, peer: bool) -> Job:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 50))
    y = X @ rng.standard_normal(50) / 5 + rng.logistic(size=1000) > 0

    def job(seed: int) -> dict[str, float]:
        seconds = []
        for _ in range(200):
            started = time.perf_counter()
            found = (
                LogisticRegression().fit(X, y)
                if peer
                else dacv.loo(X, y, family="logistic", lam=1e-3)
            )
            seconds.append(time.perf_counter() - started)
        return {"seconds": np.median(seconds)} | ({} if peer else _outcome(found))

    return job


#: By workload and label: the contender, and its arguments.
CONTENDERS = {
    ("A", "dacv from Zarr"): (dacv_from_zarr, {}),
    ("A", "dacv, streaming"): (dacv_from_zarr, {"keep": False}),
    ("A", "dacv, streaming, one worker"): (dacv_from_zarr, {"keep": False, "workers": 1}),
    ("A", "dask-ml, 5 folds"): (dask_ml_folds, {}),
    ("A", "bare read"): (bare_read, {}),
    ("A", "bare read, one worker"): (bare_read, {"workers": 1}),
    ("A", "bare product"): (bare_product, {}),
    ("A", "dacv in memory"): (dacv_in_memory, {}),
    ("A", "scikit-learn, 5 folds"): (sklearn_folds, {}),
    ("B", "dacv, coef given"): (dacv_in_memory, {"given": True}),
    ("B", "randalo"): (randalo, {}),
    ("B-small", "dacv with its fit"): (dacv_in_memory, {}),
    ("B-small", "dacv with its fit, full"): (dacv_in_memory, {"hessian": "full"}),
    ("B-small", "bbai"): (bbai, {}),
    ("C", "dacv, coef given"): (dacv_in_memory, {"given": True}),
    ("C", "dacv, coef given, rank 512"): (dacv_in_memory, {"given": True, "rank": 512}),
    ("C", "exact NS by LAPACK"): (lapack, {}),
    ("C", "randalo"): (randalo, {}),
    ("D", "dacv.tune"): (dacv_tune, {}),
    ("D", "LogisticRegressionCV, newton-cholesky"): (sklearn_tune, {"solver": "newton-cholesky"}),
    ("D", "LogisticRegressionCV, lbfgs"): (sklearn_tune, {"solver": "lbfgs"}),
    ("small", "dacv"): (small, {"peer": False}),
    ("small", "one scikit-learn fit"): (small, {"peer": True}),
}
