"""The measurements, the targets and the profiles, as Markdown."""

import json
from pathlib import Path

import numpy as np

from benchmarks.harness import print_table
from benchmarks.speed.workloads import MODELS

#: By workload and contender.
Results = dict[tuple[str, str], dict]

_GIVEN, _STREAM = "dacv, coef given", "dacv, streaming"
_TUNERS = ["LogisticRegressionCV, newton-cholesky", "LogisticRegressionCV, lbfgs"]
#: The workload, dacv's contender, peers of which the quickest counts, and the factor.
FASTER = [
    ("A", "dacv from Zarr", ["dask-ml, 5 folds"], 20),
    ("A", _STREAM, ["dask-ml, 5 folds"], 10),
    ("A", "dacv in memory", ["scikit-learn, 5 folds"], 2),
    ("A", _STREAM, [f"{_STREAM}, one worker"], 1.7),
    ("D", "dacv.tune", _TUNERS, 2),
]
#: Likewise, with the error allowed in the optimism. None stands for the peer's own.
FASTER_AND_ACCURATE = [
    ("C", _GIVEN, "exact NS by LAPACK", 10, 0.03),
    ("B", _GIVEN, "randalo", 1, None),
    ("C", _GIVEN, "randalo", 1, None),
    ("B-small", "dacv with its fit", "bbai", 1, None),
]
#: The workload, dacv's contender, what of it, peers of which the slowest counts, and the factor.
WITHIN = [
    ("A", _STREAM, "sketch pass", ["bare read", "bare product"], 1.5),
    ("A", _STREAM, "gradient pass", ["bare read"], 1.3),
    ("small", "dacv", "seconds", ["one scikit-learn fit"], 5),
]


def add_errors(results: Results, scratch: Path) -> None:
    """The median error against exact NS, as a share of the optimism."""
    for (name, label), found in results.items():
        if name in MODELS and "risk" in found and "folds" not in label:
            known = json.loads((scratch / f"{name}.json").read_text())
            exact = known.get("exact") or results[name, "exact NS by LAPACK"]["risk"]
            error = np.median(np.abs(np.array(found["risks"]) - exact))
            found["error"] = error / (exact - known["train"])


def print_results(results: Results) -> None:
    formats = {"seconds": ".3g", "passes": ".0f", "risk": ".5g", "error": ".2%"}
    print_table(
        [
            {"workload": name, "contender": label}
            | {key: format(found[key], how) if key in found else "" for key, how in formats.items()}
            | {"peak GB": f"{found['peak'] / 1e9:.1f}"}
            for (name, label), found in results.items()
        ]
    )


def print_targets(results: Results) -> None:
    rows, workloads = [], {name for name, _ in results}

    def add(name: str, ours: str, peer: str, target: str, measured: str, met: bool) -> None:
        comparison = {"workload": name, "dacv": ours, "against": peer, "target": target}
        rows.append(comparison | {"measured": measured, "met": "yes" if met else "no"})

    def timed(name: str, peers: list[str]) -> list[tuple[float, str]]:
        return [(results[name, peer]["seconds"], peer) for peer in peers]

    for name, ours, peers, factor in (row for row in FASTER if row[0] in workloads):
        seconds, peer = min(timed(name, peers))
        ratio = seconds / results[name, ours]["seconds"]
        add(name, ours, peer, f"{factor}× faster", f"{ratio:.3g}×", ratio >= factor)
    for name, ours, peer, factor, error in (r for r in FASTER_AND_ACCURATE if r[0] in workloads):
        found, theirs = results[name, ours], results[name, peer]
        ratio, error = theirs["seconds"] / found["seconds"], error or theirs["error"]
        target, measured = f"{factor}× faster, {error:.2%}", f"{ratio:.3g}×, {found['error']:.2%}"
        add(name, ours, peer, target, measured, ratio >= factor and found["error"] <= error)
    for name, ours, what, peers, factor in (row for row in WITHIN if row[0] in workloads):
        seconds, peer = max(timed(name, peers))
        ratio, label = results[name, ours][what] / seconds, ours if what == "seconds" else what
        add(name, label, peer, f"within {factor}×", f"{ratio:.3g}×", ratio <= factor)
    print_table(rows)


def print_profiles(results: Results) -> None:
    """Seconds in the passes of each phase, and on the driver between them."""
    phases = ["scan", "fit", "sketch", "hessian", "estimates", "probes", "the driver"]
    print_table(
        [
            {"workload": name, "contender": label}
            | {p: f"{found[f'in {p}']:.2f}" if f"in {p}" in found else "" for p in phases}
            for (name, label), found in results.items()
            if "in the driver" in found
        ]
    )
