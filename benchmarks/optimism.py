"""How much too low the risk is when many penalties are tuned on pure noise.

The risk at the tuned penalties is set against the loss of that model on fresh rows. Both are taken
less those of the null model on the same rows, which cancels most of the luck of the draw.
"""

import argparse
import warnings

import numpy as np

import dacv
from benchmarks.fooling import problems
from benchmarks.fooling.trials import one_thread
from benchmarks.harness import print_table

_FRESH = 20_000
#: The family, the rows, and the columns under each penalty.
_SHAPES = (
    ("gaussian", 3000, 3),
    ("gaussian", 300, 3),
    ("gaussian", 300, 20),
    ("logistic", 1000, 3),
)


def trial(family: str, rows: int, penalties: int, width: int, seed: int) -> tuple[float, bool]:
    """The optimism in standard errors, and whether dacv warned of it."""
    rng = np.random.default_rng([seed, rows, penalties, width])
    X = rng.standard_normal((rows + _FRESH, penalties * width))
    y = problems.response(rng, family, np.zeros(len(X))) * 1.0
    labels = np.arange(X.shape[1]) // width
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dacv.DacvWarning)
        best = dacv.tune(X[:rows], y[:rows], family=family, blocks=labels).best
        null = dacv.loo(X[:rows, :1], y[:rows], family=family, lam=1e12)
    fresh = best.score(X[rows:], y[rows:]).value - null.score(X[rows:, :1], y[rows:]).value
    has_warned = any("penalties were tuned" in text for text in best.warnings)
    return (fresh - (best.risk - null.risk)) / best.risk_se, has_warned


def cell(family: str, rows: int, penalties: int, width: int, seeds: int) -> dict[str, object]:
    found, warned = np.array([trial(family, rows, penalties, width, s) for s in range(seeds)]).T
    return {
        "family": family,
        "rows": rows,
        "penalties": penalties,
        "columns each": width,
        "mean optimism, s.e.": f"{found.mean():.2f}",
        "greatest": f"{found.max():.2f}",
        "warned": f"{warned.mean():.0%}",
        "over 0.5 with no warning": int(((found > 0.5) & (warned == 0)).sum()),
    }


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, default=20)
    seeds = arguments.parse_args().seeds
    with one_thread():
        print_table(
            [
                cell(family, rows, penalties, width, seeds)
                for family, rows, width in _SHAPES
                for penalties in (2, 10, 50)
            ]
        )
