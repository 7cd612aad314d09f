"""The peak memory of the driver and of the workers, against the plan.

    python -m benchmarks.memory [JOB ...]

Each job has a fresh driver and two fresh workers. A peak is the most resident memory of a process,
less what it held when idle. It needs Linux.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.sparse as sp
from distributed import Client
from scipy.special import expit

import dacv
from benchmarks.datasets import low_rank_rows
from benchmarks.harness import print_table, run_measured
from benchmarks.scale import import_on_workers, peak_memory
from dacv._cli.cluster import ClusterOptions
from dacv._session.preparation import Outline

#: A peak may be this many times the plan, plus the constant; and the plan this many times the peak.
MOST_OVER, CONSTANT, MOST_UNDER = 1.25, 100e6, 3.0
WORKER_LIMIT = "4GB"


@dataclass(frozen=True)
class Case:
    """`kind` is dense, sparse or table. A table's columns are the levels of its factor."""

    kind: str
    rows: int
    columns: int
    options: dict = field(default_factory=dict)
    classes: int = 2
    responses: int = 0
    group_size: int = 0
    streams: bool = False


LOGISTIC = {"family": "logistic", "lam": 1e-2}
TEXT = {"family": "logistic", "lam": 1e-4}
CASES = {
    "tall": Case("dense", 1_000_000, 50, LOGISTIC),
    "errors": Case(
        "dense",
        10_000,
        2000,
        {"family": "gaussian", "lam": 0.1, "hessian": "full", "standard_errors": True},
    ),
    "wide": Case("dense", 1500, 40_000, LOGISTIC),
    "streamed": Case("dense", 8000, 10_000, LOGISTIC | {"hessian": "sketch"}, streams=True),
    "sparse": Case("sparse", 24_000, 47_000, TEXT),
    "audit": Case("sparse", 24_000, 47_000, TEXT | {"audit": 32}),
    "classes": Case("sparse", 24_000, 47_000, TEXT | {"family": "multinomial"}, classes=10),
    "responses": Case("dense", 100_000, 200, {"family": "gaussian", "lam": 0.1}, responses=40),
    "groups": Case("dense", 500_000, 50, LOGISTIC, group_size=10),
    "folds": Case("dense", 10_000, 1500, LOGISTIC | {"folds": 5}),
    "formula": Case(
        "table",
        400_000,
        50_000,
        {"family": "logistic", "lam": 1e-5, "formula": "y ~ s(a) + s(b) + (1|g)"},
    ),
    "lasso": Case("dense", 5000, 12_000, {"family": "gaussian", "lam": 2e-3, "l1_ratio": 1.0}),
    "tuning": Case(
        "sparse", 24_000, 47_000, {"family": "logistic", "lams": [1e-2, 3e-3, 1e-3, 3e-4, 1e-4]}
    ),
}


def _text_like(case: Case, rng: np.random.Generator) -> tuple[sp.csr_array, np.ndarray]:
    """Rows of 75 words, of which a few are common and most are rare."""
    count = 75 * case.rows
    words = (case.columns * rng.random(count) ** 3).astype(np.int32)
    X = sp.csr_array((np.full(count, 75**-0.5), (np.arange(count) // 75, words)))
    scores = X @ (2 * rng.standard_normal((X.shape[1], case.classes)))
    return X, np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)


def write(case: Case, path: Path) -> None:
    rng, rows = np.random.default_rng(0), case.rows
    if case.kind == "table":
        (a, b), level = rng.random((2, rows)), rng.integers(case.columns, size=rows)
        z = np.sin(6 * a) + b**2 + rng.normal(0, 0.5, case.columns)[level]
        table = pd.DataFrame({"a": a, "b": b, "g": level, "y": rng.random(rows) < expit(z)})
        dacv.convert(table, path, formula=case.options["formula"])
        return
    X, y = _text_like(case, rng) if case.kind == "sparse" else low_rank_rows(0, rows, case.columns)
    if case.responses:
        y = X[:, : case.responses] + rng.standard_normal((rows, case.responses))
    groups = rng.permutation(rows) // case.group_size if case.group_size else None
    dacv.convert(X, path, y=y, groups=groups)


def _idle() -> int:
    """What this process holds now, from which its peak is then counted."""
    Path("/proc/self/clear_refs").write_text("5")
    return psutil.Process().memory_info().rss


def measure(case: Case, path: Path) -> dict:
    """On the cluster that the command would start."""
    plans, planned = [], Outline.planned

    def recording(*arguments: object, **options: object) -> object:
        plans.append(planned(*arguments, **options))
        return plans[-1]

    Outline.planned = recording
    cluster = ClusterOptions(None, 2, 1, WORKER_LIMIT, 0, None, stream=case.streams, quiet=True)
    with cluster.on_demand(), cluster.connected(), warnings.catch_warnings(action="ignore"):
        client = Client.current()
        import_on_workers()
        workers, driver, began = client.run(_idle), _idle(), time.perf_counter()
        outcome = (dacv.loo if "lam" in case.options else dacv.tune)(path, **case.options)
        seconds, driver = time.perf_counter() - began, peak_memory() - driver
        worker = max(peak - workers[name] for name, peak in client.run(peak_memory).items())
    result, (budget, work) = getattr(outcome, "best", outcome), plans[-1]
    route = budget.route
    # No plan can know the rank that the data will call for, so it is taken at the one reached.
    rank = max(route.rank, result.rank) if route.is_sketched else route.rank
    rank = result.rank if route.size.selects else rank
    name = "levels" if type(route).__name__ == "Levels" else route.name
    return {
        "route": f"{name} {rank}" if route.is_sketched or route.size.selects else name,
        "passes": result.passes,
        "seconds": seconds,
        "peaks": [driver, worker],
        "plans": list(budget.at_rank(rank).peak(work)),
    }


def _verdict(peak: float, plan: float) -> str:
    return (
        " (over)" if peak > MOST_OVER * plan + CONSTANT else " (under)" * (plan > MOST_UNDER * peak)
    )


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(CASES))
    arguments.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    asked, table = arguments.parse_args(), []
    if unknown := set(asked.jobs) - CASES.keys():
        arguments.error(f"there is no job named {min(unknown)}")
    if asked.measure:
        print(json.dumps(measure(CASES[asked.jobs[0]], asked.measure)))
        return
    for name in asked.jobs or CASES:
        case = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            write(case, path := Path(folder) / "data.zarr")
            command = [sys.executable, "-m", "benchmarks.memory", name, "--measure", str(path)]
            found = json.loads(run_measured(command).output)
        print(name, found, file=sys.stderr, flush=True)
        row: dict[str, object] = {"Job": name, "X": f"{case.rows:,} × {case.columns:,} {case.kind}"}
        row |= {"Route": found["route"], "Passes": found["passes"]}
        for who, peak, plan in zip(
            ("Driver", "Worker"), found["peaks"], found["plans"], strict=True
        ):
            row[f"{who}'s plan"] = f"{plan / 1e6:,.0f}"
            row[f"{who}'s peak"] = f"{peak / 1e6:,.0f}{_verdict(peak, plan)}"
        table.append(row)
    print_table(table)


if __name__ == "__main__":
    main()
