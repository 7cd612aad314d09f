"""Many classes: the error against the exact Newton step, and how well wrong labels are found."""

import time
from pathlib import Path

import anndata
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict

import dacv
from benchmarks import datasets, reference
from benchmarks.harness import parser, print_table

SWAPPED_SHARE = 0.03
#: The order of Hessian above which the reference is float32. That of banking77 then takes 3.5 GB.
_MOST_IN_FLOAT64 = 15_000


def _pbmc(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    cells = anndata.read_h5ad(folder / "pbmc68k_reduced.h5ad")
    return cells.X, cells.obs["bulk_labels"].cat.codes.to_numpy()


def _fashion(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    X, y = datasets.read_npz(folder / "fashion_mnist_10k.npz")
    return X / np.float32(255), y.astype(int)


DATA = {"pbmc68k": _pbmc, "fashion_mnist_10k": _fashion, "banking77": datasets.banking77}


def accuracy(X: np.ndarray, y: np.ndarray, seed: int) -> dict[str, object]:
    """The labels are integers from 0. Errors are shares of the exact Newton step's optimism."""
    started = time.perf_counter()
    best = dacv.tune(X, y, family="multinomial", audit="auto", seed=seed).best
    seconds = time.perf_counter() - started
    z = X.astype(np.float64) @ best.coef.T + best.intercept
    dtype = np.float64 if best.coef.size <= _MOST_IN_FLOAT64 else np.float32
    exact = reference.class_risk(reference.class_newton_step(X, y, best.lam, z, dtype), y)
    optimism = exact - reference.class_risk(z, y)
    return {
        "classes": len(best.classes),
        "lam": f"{best.lam:.3g}",
        "route": best.hessian,
        "passes": best.passes,
        "seconds": f"{seconds:.1f}",
        "risk": f"{best.risk:.5f}",
        "exact NS": f"{exact:.5f}",
        "error": f"{(best.risk - exact) / optimism:+.2%}",
        "sketch_error": f"{best.sketch_error / optimism:.2%}",
        "audit": "{:.5f} to {:.5f}".format(*best.audit.interval) if best.audit else "none",
        "audited rows": len(best.audit.rows) if best.audit else 0,
        "refitted rows": len(best.refit_rows),
    }


def wrong_labels(X: np.ndarray, y: np.ndarray, seed: int) -> list[dict[str, object]]:
    """All use the penalty that dacv tunes. scikit-learn ranks by the label's probability."""
    rng, classes, y = np.random.default_rng(seed), y.max() + 1, y.copy()
    swapped = rng.choice(len(y), round(SWAPPED_SHARE * len(y)), replace=False)
    y[swapped] = (y[swapped] + rng.integers(1, classes, len(swapped))) % classes

    best = dacv.tune(X, y, family="multinomial", seed=seed).best
    model = LogisticRegression(C=1 / (best.lam * 0.8 * len(y)), tol=1e-6, max_iter=10_000)
    folds = StratifiedKFold(5, shuffle=True, random_state=seed)
    chances = cross_val_predict(model, X, y, cv=folds, method="predict_proba")
    by_folds = dacv.loo(X, y, family="multinomial", lam=best.lam, folds=5, seed=seed)
    rankings = {
        "label_issues": best.label_issues(len(y)),
        "label_issues, with folds=5": by_folds.label_issues(len(y)),
        "scikit-learn, 5 folds": np.argsort(chances[np.arange(len(y)), y]),
    }
    hits = {name: np.isin(ranking, swapped) for name, ranking in rankings.items()}
    return [
        {
            "ranked by": name,
            "lam": f"{best.lam:.3g}",
            f"precision at {len(swapped)}": f"{hit[: len(swapped)].mean():.4f}",
            "average precision": f"{average_precision_score(hit, -np.arange(len(y))):.4f}",
        }
        for name, hit in hits.items()
    ]


if __name__ == "__main__":
    arguments, parts = parser(__doc__), [*DATA, "labels"]
    arguments.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments.add_argument("--seed", type=int, default=0)
    options = arguments.parse_args()
    if names := [name for name in DATA if name in options.only]:
        print_table(
            [{"data": name} | accuracy(*DATA[name](options.data), options.seed) for name in names]
        )
    if "labels" in options.only:
        print_table(wrong_labels(*datasets.banking77(options.data), options.seed))
