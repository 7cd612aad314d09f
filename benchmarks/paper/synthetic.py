"""The paper's experiments on synthetic Poisson problems."""

import time

import numpy as np
from matplotlib.figure import Figure

import dacv
from benchmarks import reference
from benchmarks.harness import print_table
from benchmarks.paper import baselines

POISSON = {"family": "poisson", "fit_intercept": False}


def problem(
    n: int, d: int, rank: int, seed: int, noise: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """`rank` standard normal columns and the rest of size `noise`, turned by a random rotation.

    The paper's standard normal coefficients would give counts near e**20, so they are scaled to
    give predictors of variance 1.
    """
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * np.where(np.arange(d) < rank, 1, noise)
    y = rng.poisson(np.exp(X @ rng.standard_normal(d) / np.sqrt(rank))) * 1.0
    return X @ np.linalg.qr(rng.standard_normal((d, d)))[0], y


def percent_error(estimate: np.ndarray, exact: np.ndarray) -> float:
    return 100 * float(np.mean(np.abs(estimate - exact) / np.abs(exact)))


def dimension() -> Figure:
    """Figure 1."""
    shapes = {"D = 40": lambda n: (40, 40), "D = N/10": lambda n: (n // 10, n // 10)}
    shapes["D = N/10, rank 40"] = lambda n: (n // 10, 40)
    sizes, errors = (500, 1000, 2000, 4000, 8000), {name: [] for name in shapes}
    for name, shape in shapes.items():
        for n in sizes:
            gaps = []
            for seed in range(3):
                X, y = problem(n, *shape(n), seed)
                result = dacv.loo(X, y, lam=1 / n, approx="ij", hessian="full", **POISSON)
                exact = dacv.exact_loo(X, y, range(60), lam=1 / n, coef=result.coef, **POISSON)
                gaps.append(np.abs(np.asarray(result.eta_loo)[:60] - exact))
            errors[name].append(np.median(gaps))
    print_table(
        [{"N": n} | {k: f"{v[i]:.1e}" for k, v in errors.items()} for i, n in enumerate(sizes)]
    )
    figure = Figure((6, 3.6), layout="constrained")
    ax = figure.subplots()
    for name, values in errors.items():
        ax.loglog(sizes, values, "o-", label=name)
    ax.set(xlabel="N", ylabel="median error of IJ in the predictor")
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    ax.legend()
    return figure


def _squared_error_range(y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        low, high = np.exp(lower) - y, np.exp(upper) - y
        return np.array([np.clip(0, low, high) ** 2, np.maximum(low**2, high**2)])


def _rows_outside(result: dacv.Result, exact: np.ndarray) -> int:
    lower, upper = np.asarray(result.eta_lower), np.asarray(result.eta_upper)
    return int(np.sum((exact < lower) | (exact > upper)))


def _bounds_trial(seed: int) -> dict[str, object]:
    X, y = problem(800, 500, 50, seed, noise=0.01)
    options = POISSON | {"lam": 1.0, "approx": "ij", "hessian": "nystrom", "rank": 60}
    plain, refitted = (dacv.loo(X, y, refit=count, **options) for count in (0, 2))
    exact = dacv.exact_loo(
        X, y, range(800), lam=1.0, coef=plain.coef, hessian="sketch", rank=60, **POISSON
    )
    z = np.asarray(plain.eta)
    d1, d2 = reference.derivatives("poisson", z, y)
    omega = baselines.choose_omega(
        "paper", X, X.T @ (d2[:, None] * X), 800, 60, np.random.default_rng(0)
    )
    q, q_error = baselines.nystrom_forms(X, d2, 800, omega)
    ij, radius = z + d1 * q, baselines.theorem_1(X, y, z, 1.0, q_error, "ij")
    printed = _squared_error_range(y, ij - radius, ij + radius)
    mended, worst = printed.copy(), np.argsort(printed[0] - printed[1])[:2]
    mended[:, worst] = (np.exp(exact[worst]) - y[worst]) ** 2
    return {
        "exact": np.mean((np.exp(exact) - y) ** 2),
        "Theorem 1": printed.mean(axis=1),
        "Theorem 1, two refits": mended.mean(axis=1),
        "dacv": np.array(plain.metric("squared_error").bounds),
        "dacv, two refits": np.array(refitted.metric("squared_error").bounds),
        "width ratio": np.median(2 * radius / np.asarray(plain.eta_upper - plain.eta_lower)),
        "outside": _rows_outside(plain, exact),
    }


def counterexample(scale: float) -> dict[str, object]:
    """One problem in different units. A true bound cannot depend on them."""
    X, y = problem(30, 3, 3, seed=0)
    X, lam = X * scale, scale**2
    result = dacv.loo(X, y, lam=lam, **POISSON)
    exact = dacv.exact_loo(X, y, range(30), lam=lam, **POISSON)
    radius = baselines.theorem_1(X, y, np.asarray(result.eta), lam, 0.0, "ns")
    return {
        "X times": scale,
        "rows outside Theorem 1": int(np.sum(np.abs(np.asarray(result.eta_loo) - exact) > radius)),
        "rows outside dacv's interval": _rows_outside(result, exact),
    }


def bounds() -> Figure:
    """Figure 3 and the appendix's two refits, with the counterexample to Theorem 1."""
    trials = [_bounds_trial(seed) for seed in range(10)]
    figure, rows = Figure((9, 3.4), layout="constrained"), []
    axes = figure.subplots(1, 2)
    for place, name in enumerate(
        ("Theorem 1", "Theorem 1, two refits", "dacv", "dacv, two refits")
    ):
        ends = np.array([trial[name] / trial["exact"] for trial in trials])
        at = np.arange(10) + place % 2 / 4
        axes[place // 2].vlines(at, *ends.clip(max=1e9).T, f"C{place}", lw=3, label=name)
        low, high = np.median(ends, axis=0)
        rows.append(
            {
                "bound": name,
                "median, over exact risk": f"{low:.3g} to {high:.3g}",
                "worst upper end": f"{ends.max():.3g}",
            }
        )
    for ax in axes:
        ax.axhline(1, color="black", lw=0.8)
        ax.set(xlabel="trial")
    axes[0].set(yscale="log", ylim=(0.1, 1e3), ylabel="bounds on squared error / exact value")
    figure.legend(loc="outside upper center", ncols=4, fontsize=8)
    print_table(rows)
    ratio, outside = (
        np.median([t["width ratio"] for t in trials]),
        sum(t["outside"] for t in trials),
    )
    print_table(
        [
            {
                "median width, Theorem 1 / dacv": f"{ratio:.0f}",
                "rows outside dacv's interval": outside,
            }
        ]
    )
    print_table([counterexample(scale) for scale in (1, 10, 100, 1000)])
    return figure


def omega() -> Figure:
    """The appendix's three choices of basis, and the effect of the cap."""
    X, y = problem(200, 150, 50, seed=0, noise=0.1)
    alpha, z = 20.0, np.asarray(dacv.loo(X, y, lam=0.1, **POISSON).eta)
    d1, d2 = reference.derivatives("poisson", z, y)
    B, q = X.T @ (d2[:, None] * X), reference.quadratic_forms(X, d2, alpha)
    ranks, curves = (1, 5, 10, 20, 30, 40, 50, 60, 80, 100, 125), {}
    for rank in ranks:
        for choice, capped in (
            ("random", True),
            ("optimal", True),
            ("paper", True),
            ("paper", False),
        ):
            basis = baselines.choose_omega(choice, X, B, alpha, rank, np.random.default_rng(0))
            estimate, bound = baselines.nystrom_forms(X, d2, alpha, basis, capped)
            name = choice if capped else "paper, no cap"
            curves.setdefault(name, []).append(
                [np.mean(np.abs(d1 * (estimate - q))), np.mean(np.abs(d1) * bound)]
            )
    print_table(
        [
            {"K": k} | {n: f"{v[i][0]:.2g}" for n, v in curves.items()}
            for i, k in enumerate(ranks)
            if k in (10, 40, 50, 60, 100)
        ]
    )
    figure = Figure((8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for name in ("random", "optimal", "paper"):
        left.semilogy(ranks, np.array(curves[name])[:, 0], "o-", ms=3, label=f"{name} Ω")
    for name, colour in (("paper", "C2"), ("paper, no cap", "C3")):
        error, bound = np.array(curves[name]).T
        right.semilogy(ranks, error, "o-", ms=3, color=colour, label=name)
        right.semilogy(ranks, bound, "--", color=colour, label=f"{name}: bound")
    left.set(xlabel="K", ylabel="mean |sketched IJ − IJ|")
    right.set(xlabel="K")
    left.legend()
    right.legend()
    return figure


def neumann() -> Figure:
    """The appendix's comparison with the stochastic Neumann series."""
    figure, rows = Figure((9, 3.2), layout="constrained"), []
    for ax, (n, d, rank) in zip(
        figure.subplots(1, 3, sharey=True),
        ((80, 40, 20), (1000, 500, 100), (2400, 1200, 200)),
        strict=True,
    ):
        X, y = problem(n, d, rank, seed=0, noise=0.1)
        model = POISSON | {"lam": 1.0}
        model["coef"] = dacv.loo(X, y, **model).coef
        z, exact = X @ model["coef"], dacv.exact_loo(X, y, range(40), **model)
        d1, d2 = reference.derivatives("poisson", z, y)
        points = {"Neumann": [], "nystrom": []}
        for steps, repeats in ((s, m) for s in (1, 10, 50, 200) for m in (2, 5)):
            started = time.perf_counter()
            eta = z + d1 * baselines.neumann_forms(
                X, d2, 1.0, steps, repeats, np.random.default_rng(0)
            )
            points["Neumann"].append(
                (time.perf_counter() - started, percent_error(eta[:40], exact))
            )
        for k in (1, rank // 2, rank, 2 * rank):
            started = time.perf_counter()
            result = dacv.loo(X, y, approx="ij", hessian="nystrom", rank=k, **model)
            points["nystrom"].append(
                (
                    time.perf_counter() - started,
                    percent_error(np.asarray(result.eta_loo)[:40], exact),
                )
            )
        uncorrected = percent_error(z[:40], exact)
        row = {"N × D": f"{n} × {d}", "no correction": f"{uncorrected:.1f}%"}
        for name, found in points.items():
            ax.loglog(*np.array(found).T, "o", label=name)
            seconds, error = min(found, key=lambda point: point[1])
            row[f"best {name}"] = f"{error:.1f}% in {seconds:.2g} s"
        rows.append(row)
        ax.axhline(uncorrected, color="grey", ls=":", label="no correction")
        ax.set(title=row["N × D"], xlabel="seconds")
    figure.axes[0].set_ylabel("% error against exact refits")
    figure.axes[0].legend()
    print_table(rows)
    return figure
