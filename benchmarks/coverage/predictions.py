"""Prediction intervals and sets of tuned models, on held-out rows of public data."""

from pathlib import Path

import numpy as np
import pandas as pd

import dacv
from benchmarks import datasets
from benchmarks.terms import TASKS

_HELD_OUT = 0.3


def _split(count: int) -> np.ndarray:
    return np.random.default_rng(0).random(count) < _HELD_OUT


def _row(name: str, level: float, is_held: np.ndarray, order: np.ndarray, size: float) -> dict:
    fifths = np.array_split(is_held[np.argsort(order, kind="stable")], 5)
    return {
        "data": name,
        "test rows": f"{len(is_held):,}",
        "level": f"{level:.0%}",
        "covered": f"{is_held.mean():.1%}",
        "worst fifth": f"{min(fifth.mean() for fifth in fifths):.1%}",
        "mean width or size": f"{size:.3g}",
    }


def _of_intervals(name: str, result: dacv.Result, X: object, y: np.ndarray) -> dict:
    lower, upper = result.predict_interval(X, confidence_level=0.9).compute().T
    is_held = (lower <= y) & (y <= upper)
    return _row(name, 0.9, is_held, result.predict(X).compute(), (upper - lower).mean())


def _of_table(name: str, table: pd.DataFrame, is_test: np.ndarray, formula: str, **more) -> dict:
    best = dacv.tune(table[~is_test], formula=formula, **{"family": "poisson"} | more).best
    return _of_intervals(name, best, table[is_test], table[formula.split()[0]][is_test].to_numpy())


def rows(folder: Path) -> list[dict]:
    found = []
    for name in ("bikeshare", "bemtpl97"):
        table = pd.read_csv(folder / TASKS[name].file)
        found.append(_of_table(name, table, _split(len(table)), TASKS[name].formula))

    with np.load(folder / "blogfeedback.npz") as blog:
        X, X_test = np.log1p(np.abs(blog["X"])), np.log1p(np.abs(blog["X_test"]))
        best = dacv.tune(X, blog["y"], family="poisson", standardize=True).best
        found.append(_of_intervals("blog", best, X_test, blog["y_test"]))

    X, y = datasets.read_npz(folder / "mice.npz")
    is_test = _split(len(y))
    best = dacv.tune(X[~is_test], y[~is_test], family="gaussian").best
    found.append(_of_intervals("mice", best, X[is_test], y[is_test]))

    bikes = pd.read_csv(folder / "bikeshare.csv")
    # A smooth of the day cannot see into the future, so a forecast goes without it.
    forecast = TASKS["bikeshare"].formula.replace(" + s(day, k=20)", "")
    is_late = bikes["day"].to_numpy() > 292
    for name, options in (("single rows", {}), ("forwards", {"time": "day", "folds": 5})):
        title = f"bikeshare's last 73 days, validated {'by ' * (not options)}{name}"
        found.append(_of_table(title, bikes, is_late, forecast, **options))
    return [*found, _of_intents(folder)]


def _of_intents(folder: Path) -> dict:
    X, y = datasets.read_npz(folder / "banking77.npz")
    X, fitted = X.astype(np.float32), 10_003
    best = dacv.tune(X[:fitted], y[:fitted], family="multinomial", lams=[1e-6, 3e-6, 1e-5]).best
    sets = best.predict_set(X[fitted:], confidence_level=0.95).compute()
    is_held = sets[np.arange(len(sets)), best.classes.searchsorted(y[fitted:])]
    confidence = best.predict(X[fitted:]).max(axis=1).compute()
    return _row("banking77", 0.95, is_held, confidence, sets.sum(axis=1).mean())
