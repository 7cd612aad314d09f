"""How well `tune` chooses on real data, and in how many passes."""

import warnings
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression

import dacv
from benchmarks import datasets, reference
from benchmarks.harness import parser, print_table


def tune_cut(data: datasets.Data) -> dict[str, object]:
    """Twelve penalties over four decades, with the sketch forced."""
    lams = data.lam * np.logspace(-1.5, 2.5, 12)
    model = {"family": data.family, "fit_intercept": False}
    path = dacv.tune(data.X, data.y, lams=lams, hessian="sketch", **model)
    exact, passes = [], []
    for lam in lams:
        alone = dacv.loo(data.X, data.y, lam=lam, hessian="sketch", rank=128, **model)
        eta = reference.exact_estimates(data.X, data.y, data.family, lam, alone.coef)["ns"]
        exact.append(reference.risk(data.family, eta, data.y))
        passes.append(alone.passes)
    return {
        "lam chosen": f"{path.lam:.2g}",
        "best lam by exact NS": f"{lams[np.argmin(exact)]:.2g}",
        "excess exact-NS risk": f"{exact[list(lams).index(path.lam)] / min(exact) - 1:.2%}",
        "passes": path.passes,
        "hardest alone": max(passes),
        "ratio": f"{path.passes / max(passes):.2f}",
    }


def arcene_against_brute_force(folder: Path) -> dict[str, object]:
    X, y = datasets.read_npz(folder / "arcene.npz")
    X, y = X.astype(float), (y > 0) * 1.0
    best = dacv.tune(X, y, family="logistic").best
    # A rotation leaves every fold's problem as it was, and makes 200 refits quick.
    left, singular, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    rotated, eta = left * singular, np.empty(len(y))
    model = LogisticRegression(C=1 / (best.lam * len(y)), solver="newton-cholesky", tol=1e-10)
    for row in range(len(y)):
        model.fit(np.delete(rotated, row, axis=0), np.delete(y, row))
        eta[row] = model.decision_function(rotated[[row]])[0]
    brute = reference.risk("logistic", eta, y)
    return {"route": best.hessian, "lam": best.lam, "risk": best.risk, "brute force": brute}


def wrong_labels(folder: Path, seed: int) -> dict[str, object]:
    """Twenty random intents of banking77 with 2% of the labels changed, against 20 exact folds."""
    (X, y), rng = datasets.banking77(folder), np.random.default_rng(seed)
    classes = np.sort(rng.choice(77, 20, replace=False))
    X, y = X[np.isin(y, classes)], classes.searchsorted(y[np.isin(y, classes)])
    wrong = rng.choice(len(y), len(y) // 50, replace=False)
    y[wrong] = (y[wrong] + rng.integers(1, 20, len(wrong))) % 20
    path = dacv.tune(X, y, family="multinomial")
    uncorrected = path.lams[path.risks.argmin()]
    near = path.lams[(path.lams >= min(path.lam, uncorrected)) & (path.lams < 6 * path.lam)]
    folds = dacv.tune(X, y, family="multinomial", folds=20, lams=near)
    costs = dict(zip(near, (folds.risks - folds.best.risk) / folds.best.risk_se, strict=True))
    return {
        "seed": seed,
        "lam chosen": path.lam,
        "best by folds": folds.lam,
        "cost in standard errors": f"{costs[path.lam]:.2f}",
        "cost without correction": f"{costs[uncorrected]:.2f}",
        "passes": path.passes,
    }


if __name__ == "__main__":
    folder = parser(__doc__).parse_args().data
    warnings.simplefilter("ignore", dacv.DacvWarning)  # the grids reach far past sensible values
    print_table([{"cut": name} | tune_cut(make(folder)) for name, make in datasets.CUTS.items()])
    print_table([arcene_against_brute_force(folder)])
    print_table([wrong_labels(folder, seed) for seed in range(3)])
