"""Figure 2: error and time on real data, against 20 exact refits."""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dacv
from benchmarks import datasets, reference
from benchmarks.harness import print_table
from benchmarks.paper.synthetic import percent_error

#: How each set is made, and the paper's rank for it. It gives none for blog.
SETS = {
    "rcv1": (lambda folder: datasets.rcv1(folder, 20_000, 20_000), 1000),
    "blog": (lambda folder: datasets.blog(folder, 20_000, 20_000, np.float32), 500),
    "p53 stand-in": (lambda folder: datasets.fashion(folder, 8000, 5408, np.float32), 500),
}


def _compare(
    data: datasets.Data, lam: float, rank: int
) -> tuple[dict[str, float], dict[str, float]]:
    model = {"family": data.family, "lam": lam, "fit_intercept": False}
    rows = np.random.default_rng(0).choice(len(data.y), 20, replace=False)
    model["coef"] = dacv.loo(data.X, data.y, hessian="sketch", rank=128, **model).coef

    started = time.perf_counter()
    exact = dacv.exact_loo(data.X, data.y, rows, hessian="sketch", rank=128, **model)
    seconds = {"all refits, projected": (time.perf_counter() - started) * len(data.y) / 20}
    started = time.perf_counter()
    dense = reference.exact_estimates(data.X, data.y, data.family, lam, model["coef"])
    seconds["NS or IJ"] = time.perf_counter() - started
    estimates = {"no correction": dense["fit"], "NS": dense["ns"], "IJ": dense["ij"]}
    for route in ("nystrom", "sketch"):
        started = time.perf_counter()
        result = dacv.loo(data.X, data.y, hessian=route, rank=rank, **model)
        seconds[route] = time.perf_counter() - started
        eta, ns = np.asarray(result.eta), np.asarray(result.eta_loo)
        estimates[f"{route} NS"] = ns
        estimates[f"{route} IJ"] = eta + (ns - eta) * (1 - np.asarray(result.leverage))
    errors = {name: percent_error(eta[rows], exact) for name, eta in estimates.items()}
    # The paper's mean is at the mercy of any row whose exact predictor is near zero.
    each = 100 * np.abs(estimates["sketch NS"][rows] / exact - 1)
    return errors | {"sketch NS, median row": float(np.median(each))}, seconds


def real(folder: Path) -> Figure:
    errors, seconds = {}, {}
    for name, (make, rank) in SETS.items():
        data = make(folder)
        lams = data.lam * np.logspace(-1.5, 0.5, 5)
        tuned = dacv.tune(
            data.X,
            data.y,
            family=data.family,
            lams=lams,
            fit_intercept=False,
            hessian="sketch",
            rank=128,
        )
        if not lams[0] < tuned.lam < lams[-1]:
            print(f"{name}: the best lam is at the edge of the grid")
        for lam, label in ((5.0, "λ = 5"), (tuned.lam, f"tuned λ = {tuned.lam:.2g}")):
            key = f"{name}, {label}"
            errors[key], seconds[key] = _compare(data, lam, rank)
    print_table(
        [{"data": key} | {k: f"{v:.2g}%" for k, v in row.items()} for key, row in errors.items()]
    )
    print_table(
        [{"data": key} | {k: f"{v:,.1f} s" for k, v in row.items()} for key, row in seconds.items()]
    )

    figure = Figure((10, 4.2), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, table, label in zip(
        axes, (errors, seconds), ("% error against exact refits", "seconds"), strict=True
    ):
        methods = list(next(iter(table.values())))
        for index, method in enumerate(methods):
            places = np.arange(len(table)) + (index / len(methods) - 0.5) * 0.7
            ax.semilogx(
                [max(row[method], 1e-6) for row in table.values()], places, "o", label=method
            )
        ax.set_yticks(range(len(table)), list(table))
        ax.set_yticks(np.arange(len(table)) + 0.45, minor=True)
        ax.grid(axis="y", which="minor")
        ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.6))
        ax.legend(
            fontsize=8,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=4 if table is errors else 2,
        )
    return figure
