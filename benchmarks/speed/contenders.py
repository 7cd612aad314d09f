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
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_predict, cross_val_score

import dacv
from benchmarks import reference
from benchmarks.harness import PassClock
from benchmarks.speed.workloads import GRIDS, MODELS, groups, load, load_coef

#: From a seed, to what was found.
Job = Callable[[int], dict[str, float]]


def _cluster(workers: int) -> Client:
    options = {"threads_per_worker": 1, "memory_limit": "8GB", "silence_logs": 50}
    client = Client(n_workers=workers, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options)
    dacv.loo(np.eye(4), np.arange(4), family="gaussian", lam=1)  # the workers' imports
    return client


def _outcome(result: dacv.Result) -> dict[str, float]:
    if result._left_out.is_exact:
        return {"folds' risk": result.risk, "passes": result.passes}
    # Refits move the risk towards exact leave-one-out, so its distance from NS is then no error.
    lam = {} if np.ndim(result.lam) else {"lam": result.lam}
    risk = {} if len(result.refit_rows) else {"risk": result.risk} | lam
    grouped = {"groups": result._left_out.n_groups} if result._left_out.n_groups else {}
    return risk | grouped | {"passes": result.passes}


def _profiled(
    call: Callable, *data: object, **options: object
) -> tuple[dict[str, float], PassClock]:
    started = time.perf_counter()
    with PassClock() as clock:
        result = call(*data, **options)
    spent = {f"in {phase}": sum(seconds) for phase, seconds in clock.seconds.items()}
    spent["in the driver"] = time.perf_counter() - started - sum(spent.values())
    fit = {"fit's passes": sum(len(clock.seconds.get(phase, [])) for phase in ("scan", "fit"))}
    return _outcome(getattr(result, "best", result)) | spent | fit, clock


def _options(name: str, scratch: Path, grouped: bool = False, **settings: object) -> dict:
    return MODELS[name] | settings | ({"groups": groups(name, scratch)} if grouped else {})


def dacv_from_zarr(
    name: str, scratch: Path, workers: int = 2, keep: str | bool = "auto", **settings: object
) -> Job:
    client, options = _cluster(workers), _options(name, scratch, **settings)

    def job(seed: int) -> dict[str, float]:
        with client.as_current(), dask.config.set({"dacv.keep": keep}):
            found, clock = _profiled(dacv.loo, scratch / "A.zarr", seed=seed, **options)
        if passes := clock.seconds.get("hessian"):
            found["sketch pass"] = passes[0]
        if passes := clock.seconds.get("fit"):  # the quickest of them have no sketch in them
            found["gradient pass"] = np.median(sorted(passes)[:3])
        return found

    return job


def _read(path: Path, starts: np.ndarray) -> None:
    X = zarr.open_array(path / "X", mode="r")
    for start in starts:
        X[start : start + 1000]


def bare_read(name: str, scratch: Path) -> Job:
    client, shares = _cluster(2), np.split(np.arange(0, 20_000, 1000), 2)

    def job(seed: int) -> dict[str, float]:
        client.gather(client.map(_read, [scratch / "A.zarr"] * 2, shares, pure=False))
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
        return {"folds' risk": np.mean(risks)}

    return job


def dacv_in_memory(name: str, scratch: Path, given: bool = False, **settings: object) -> Job:
    (X, y), options = load(name, scratch), _options(name, scratch, **settings)
    if given:
        options |= {"coef": load_coef(name, scratch), "hessian": "sketch"}
    return lambda seed, loo=dacv.loo: _profiled(loo, X, y, seed=seed, **options)[0]


def _intercept(name: str) -> dict[str, bool]:
    return {"fit_intercept": MODELS[name].get("fit_intercept", True)}


def sklearn_folds(name: str, scratch: Path, **settings: object) -> Job:
    X, y = load(name, scratch)
    C = 1 / (MODELS[name]["lam"] * 0.8 * len(y))
    model = LogisticRegression(C=C, **_intercept(name), **settings)
    return lambda seed: {
        "folds' risk": -cross_val_score(model, X, y, cv=KFold(5), scoring="neg_log_loss").mean()
    }


def _class_folds(name: str) -> StratifiedKFold:
    """The rows of banking77 are in no random order."""
    if MODELS[name]["family"] == "multinomial":
        return StratifiedKFold(5, shuffle=True, random_state=0)
    return StratifiedKFold(5)


def sklearn_probabilities(name: str, scratch: Path, **settings: object) -> Job:
    X, y = load(name, scratch)
    model = LogisticRegression(C=1 / (MODELS[name]["lam"] * 0.8 * len(y)), **settings)

    def job(seed: int) -> dict[str, float]:
        chances = cross_val_predict(model, X, y, cv=_class_folds(name), method="predict_proba")
        return {"folds' risk": log_loss(y, chances)}

    return job


def dacv_tune(name: str, scratch: Path, **settings: object) -> Job:
    X, y = load(name, scratch)
    options = {"family": MODELS[name]["family"], "lams": GRIDS[name]} | _intercept(name) | settings
    return lambda seed, tune=dacv.tune: _profiled(tune, X, y, seed=seed, **options)[0]


def sklearn_tune(name: str, scratch: Path, **settings: object) -> Job:
    X, y = load(name, scratch)
    options = {"scoring": "neg_log_loss", "l1_ratios": [0], "use_legacy_attributes": True}
    # Rising C lets each fit start from the last.
    Cs = 1 / (GRIDS[name][::-1] * 0.8 * len(y))
    model = LogisticRegressionCV(
        Cs=Cs, cv=_class_folds(name), **options, **_intercept(name), **settings
    )
    return lambda seed: {"folds' risk": -model.fit(X, y).scores_[1].mean(axis=0).max()}


def ridge_cv(name: str, scratch: Path) -> Job:
    X, y = load(name, scratch)

    def job(seed: int) -> dict[str, float]:
        model = RidgeCV(alphas=GRIDS[name] * len(y)).fit(X, y)
        return {"risk": -model.best_score_, "lam": model.alpha_ / len(y)}

    return job


def ridge_cv_per_target(name: str, scratch: Path) -> Job:
    X, y = load(name, scratch)
    model = RidgeCV(alphas=GRIDS[name] * len(y), alpha_per_target=True)
    return lambda seed: {"risk": -model.fit(X, y).best_score_.mean()}


def himalaya(name: str, scratch: Path) -> Job:
    from himalaya.ridge import RidgeCV as HimalayaRidgeCV

    X, y = load(name, scratch)
    model = HimalayaRidgeCV(alphas=GRIDS[name] * 0.8 * len(y), fit_intercept=True, cv=5)
    return lambda seed: {"folds' risk": -model.fit(X, y).cv_scores_.mean()}


def lapack(name: str, scratch: Path) -> Job:
    (X, y), coef, family = load(name, scratch), load_coef(name, scratch), MODELS[name]["family"]
    return lambda seed: {
        "risk": reference.risk(
            family, reference.exact_estimates(X, y, family, MODELS[name]["lam"], coef)["ns"], y
        )
    }


def randalo(name: str, scratch: Path) -> Job:
    from benchmarks.speed.randalo_adapter import estimate

    (X, y), coef = load(name, scratch), load_coef(name, scratch)
    return lambda seed: {
        "risk": estimate(X, y, coef, MODELS[name]["family"], MODELS[name]["lam"], seed)
    }


def bbai(name: str, scratch: Path) -> Job:
    from bbai.glm import LogisticRegression as BbaiLogisticRegression

    X, y = load(name, scratch)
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
