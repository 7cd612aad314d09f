"""The lasso's risk against refits of every row, at the tuned penalty and a decade on each side."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dacv
from benchmarks import datasets
from benchmarks.fooling.trials import one_thread
from benchmarks.harness import parser, print_table
from dacv._results.display.trust import standing

Job = tuple[str, Any, np.ndarray, dict[str, Any]]


def real_jobs(folder: Path) -> Iterator[Job]:
    logistic, colon = {"family": "logistic", "standardize": True}, pd.read_csv(folder / "colon.csv")
    yield "colon", colon.drop(columns="y").to_numpy(), colon["y"].to_numpy(), logistic
    yield "arcene", *datasets.read_npz(folder / "arcene.npz"), logistic
    X, y = datasets.read_npz(folder / "mice.npz")
    yield "mice", X[:300, ::3], y[:300], {"family": "gaussian", "standardize": True}
    for data in (datasets.rcv1(folder, 300, 3000), datasets.blog(folder, 300, 500)):
        yield data.name, data.X, data.y, {"family": data.family}


def judged(name: str, X: Any, y: np.ndarray, options: dict[str, Any]) -> list[dict[str, Any]]:
    """The gaps are in standard errors."""
    options, rows = options | {"l1_ratio": 1}, []
    best = dacv.tune(X, y, **options).best
    for multiple in (0.1, 1, 10):
        model = options | {"lam": multiple * best.lam}
        result = best if multiple == 1 else dacv.loo(X, y, **model)
        eta = dacv.exact_loo(X, y, np.arange(len(y)), **model)
        losses = result._family.loss(eta, result.y.compute())
        exact = np.average(losses, weights=result.sample_weight.compute())
        unit = max(result.risk_se, 1e-9 * exact)  # if all rows lose alike, it is only rounding
        rows.append(
            {
                "data": f"{name}, {X.shape[0]} × {X.shape[1]}",
                "multiple": multiple,
                "columns": result.n_nonzero,
                "exact": float(f"{exact:.4g}"),
                "risk's gap": round((result.risk - exact) / unit, 3),
                "known risk's gap": round((result.known_risk - exact) / unit, 3),
                "says": standing(result),
            }
        )
    return rows


def is_fooled(row: dict[str, Any]) -> bool:
    return not abs(row["risk's gap"]) <= 0.25 and row["says"] != "biased"


def report(jobs: Iterator[Job]) -> None:
    warnings.simplefilter("ignore", dacv.DacvWarning)
    with one_thread():
        rows = [row for job in jobs for row in judged(*job)]
    print_table(rows)
    count = sum(map(is_fooled, rows))
    print(f"{count} of {len(rows)} are over a quarter of a standard error off, and do not say so.")


if __name__ == "__main__":
    report(real_jobs(parser(__doc__).parse_args().data))
