"""A fixed set of jobs over every route, family and way of leaving out, to compare two checkouts.

Run it with `--save FILE` before a change to the method, and with `--against FILE` after it.
"""

import argparse
import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import dacv
from benchmarks.fooling import problems
from benchmarks.fooling.trials import one_thread
from benchmarks.harness import print_table

_FAMILIES = (*problems.FAMILIES, "multinomial", "responses")
_ROUTES = {"full": (2000, 60), "gram": (300, 900), "sketch": (2000, 300), "nystrom": (2000, 300)}
_HOLDOUTS = ("rows", "groups", "large groups", "folds", "time")
_EXTRAS = (
    {},
    {"refit": "auto", "audit": "auto"},
    {"fit_intercept": False, "refit": 4},
    {"audit": 8, "standardize": True},
    {"lams": [0.003, 0.03, 0.3]},
)
_RUNS = 3


def _data(rng: np.random.Generator, family: str, rows: int, columns: int) -> tuple[Any, Any]:
    X = rng.standard_normal((rows, columns)) * np.arange(1, columns + 1) ** -0.4
    z = X @ rng.standard_normal((columns, 3)) / 3
    if family == "multinomial":
        return X, np.argmax(2 * z + rng.gumbel(size=z.shape), axis=1)
    if family == "responses":
        return X, z + rng.standard_normal(z.shape)
    return X, problems.response(rng, family, z[:, 0]) * 1.0


def _holdout(rng: np.random.Generator, kind: str, rows: int) -> dict[str, Any]:
    groups = rng.permutation(rows) // 3
    return {
        "rows": {},
        "groups": {"groups": groups},
        "large groups": {"groups": np.where(np.arange(rows) < rows // 5, -1, groups)},
        "folds": {"folds": 4},
        "time": {"time": np.arange(rows), "folds": 3},
    }[kind]


def jobs() -> Iterator[tuple[str, Any, Any, dict[str, Any]]]:
    """Every family on every route with every holdout, taking the other settings in turn."""
    for f, family in enumerate(_FAMILIES):
        for r, (route, shape) in enumerate(_ROUTES.items()):
            for h, holdout in enumerate(
                _HOLDOUTS * ((family, route) != ("multinomial", "nystrom"))
            ):
                rng = np.random.default_rng([f, r, h])
                X, y = _data(rng, family, *shape)
                X = [X, X.astype(np.float32), sp.csr_array(X * (X > 0.2))][(f + 2 * r + h) % 3]
                options = {"family": family.replace("responses", "gaussian"), "hessian": route}
                options |= problems.SHAPES.get(family, {}) | _EXTRAS[(f + r + h) % len(_EXTRAS)]
                yield f"{family} {route} {holdout}", X, y, options | _holdout(rng, holdout, len(y))


def measure(X: Any, y: Any, options: dict[str, Any]) -> dict[str, float]:
    seconds = []
    for _ in range(_RUNS):
        started = time.process_time()
        is_path = "lams" in options
        result = dacv.tune(X, y, **options).best if is_path else dacv.loo(X, y, lam=0.02, **options)
        seconds.append(time.process_time() - started)
    found = {name: getattr(result, name) for name in ("risk", "sketch_error", "passes")}
    audited = result.audit.risk if result.audit else result.risk
    return found | {"audited": audited, "upper": result.risk_bounds[1], "seconds": min(seconds)}


def _compared(name: str, new: dict[str, float], old: dict[str, float]) -> dict[str, Any]:
    allowed = max(old["sketch_error"], 1e-7 * old["risk"])
    return {
        "job": name,
        "risk gap over allowed": abs(new["risk"] - old["risk"]) / allowed,
        "audit gap over allowed": abs(new["audited"] - old["audited"]) / allowed,
        "upper bound ratio": 1.0 if new["upper"] == old["upper"] else new["upper"] / old["upper"],
        "passes ratio": new["passes"] / old["passes"],
        "time ratio": new["seconds"] / old["seconds"],
    }


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--save", type=Path)
    arguments.add_argument("--against", type=Path)
    given = arguments.parse_args()
    warnings.simplefilter("ignore", dacv.DacvWarning)
    with one_thread():
        found = {name: measure(*job) for name, *job in jobs()}
    if given.save:
        given.save.write_text(json.dumps(found))
    if given.against:
        before = json.loads(given.against.read_text())
        rows = [_compared(name, found[name], before[name]) for name in found]
        worst = {key: max(rows, key=lambda row: row[key]) for key in list(rows[0])[1:]}
        print_table(
            [{"worst": k, "job": v["job"], "value": f"{v[k]:.3g}"} for k, v in worst.items()]
        )
        total = sum(job["seconds"] for job in found.values())
        print(f"{len(rows)} jobs took {total / sum(j['seconds'] for j in before.values()):.2f}×")
