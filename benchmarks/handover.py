"""Prediction intervals beside MAPIE's CV+, and a handed-over model beside scikit-learn's predict.

Each ratio is the peer's time divided by dacv's, so that above 1 dacv is the faster.
"""

import time
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import dacv
from benchmarks.datasets import read_npz, standardize
from benchmarks.harness import parser, print_table

_LEVEL, _FOLDS, _FITTED_SHARE = 0.9, 5, 0.7
_FILES = {"mice": "mice.npz", "blog": "blogfeedback.npz"}
#: For each table: its file, its response, its numbers and its factors.
_TABLES = {
    "bikeshare": (
        "bikeshare.csv",
        "bikers",
        ["temp", "hum", "windspeed"],
        ["hr", "mnth", "weekday", "weathersit"],
    ),
    "bemtpl97": (
        "bemtpl97.csv.gz",
        "nclaims",
        ["ageph", "bm", "power", "agec"],
        ["coverage", "fuel", "sex", "use", "postcode"],
    ),
}


def _regression(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    if name == "bikeshare":
        file, response, numbers, factors = _TABLES[name]
        table = pd.read_csv(folder / file)
        X, y = pd.get_dummies(table[numbers + factors], columns=factors), table[response]
    else:
        X, y = read_npz(folder / _FILES[name])
    X, y = np.asarray(X, np.float64), np.asarray(y, np.float64)
    if name == "blog":  # counts with very long tails, which nobody would give to least squares
        X, y = np.sign(X) * np.log1p(np.abs(X)), np.log1p(y)
    return standardize(X), y


def _timed(work: Callable[[], object], runs: int) -> tuple[float, object]:
    seconds = []
    for _ in range(runs):
        started, found = time.perf_counter(), work()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds)), found


def intervals(name: str, folder: Path, runs: int, most_new: int) -> dict[str, object]:
    """Both sides fit the same ridge, whose penalty is chosen first and is not timed."""
    from mapie.regression import CrossConformalRegressor

    X, y = _regression(name, folder)
    order, count = np.random.default_rng(0).permutation(len(X)), int(_FITTED_SHARE * len(X))
    new, truth = X[order[count:][:most_new]], y[order[count:][:most_new]]
    X, y = X[order[:count]], y[order[:count]]
    lam = dacv.tune(X, y, family="gaussian").lam

    def by_mapie() -> CrossConformalRegressor:
        folds = KFold(_FOLDS, shuffle=True, random_state=0)
        peer = CrossConformalRegressor(Ridge(lam * len(X)), _LEVEL, method="plus", cv=folds)
        return peer.fit_conformalize(X, y)

    our_fit, model = _timed(lambda: dacv.loo(X, y, family="gaussian", lam=lam).model, runs)
    their_fit, peer = _timed(by_mapie, runs)
    our_answer, ours = _timed(lambda: model.predict_interval(new, _LEVEL), runs)
    their_answer, theirs = _timed(lambda: peer.predict_interval(new)[1][:, :, 0], runs)
    widths = [np.diff(ends).mean() for ends in (ours, theirs)]
    covered = [np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1])) for ends in (ours, theirs)]
    return {
        "data": f"{name}, {len(X):,} × {X.shape[1]:,}",
        "new rows": f"{len(new):,}",
        "dacv fit, s": f"{our_fit:.3g}",
        "CV+ fit, s": f"{their_fit:.3g}",
        "ratio, fit": f"{their_fit / our_fit:.1f}",
        "ratio, fit and new rows": f"{(their_fit + their_answer) / (our_fit + our_answer):.1f}",
        "dacv width": f"{widths[0]:.4g}",
        "CV+ width": f"{widths[1]:.4g}",
        "wider by": f"{widths[0] / widths[1] - 1:+.1%}",
        "dacv covers": f"{covered[0]:.1%}",
        "CV+ covers": f"{covered[1]:.1%}",
    }


def _side_by_side(case: str, ours: Callable, theirs: Callable, runs: int) -> dict[str, object]:
    """The two take turns, so that a busy moment slows both."""
    np.testing.assert_allclose(np.ravel(ours()), np.ravel(theirs()), rtol=0.02, atol=1e-3)
    number = max(1, int(0.02 / timeit.timeit(theirs, number=1)))
    turns = [[timeit.timeit(f, number=number) for f in (ours, theirs)] for _ in range(5 * runs)]
    own, other = np.median(turns, axis=0) / number
    return {
        "case": case,
        "dacv, µs": f"{1e6 * own:,.0f}",
        "scikit-learn, µs": f"{1e6 * other:,.0f}",
        "ratio": f"{other / own:.2f}",
    }


def one_row(folder: Path, runs: int) -> list[dict[str, object]]:
    X, y = _regression("blog", folder)
    X, y, lam, rows = X[:5000], y[:5000], 0.1, []
    for family, response, peer in [
        ("gaussian", y, Ridge(lam * len(X))),
        ("logistic", y > 0, LogisticRegression(C=1 / (lam * len(X)), tol=1e-8, max_iter=1000)),
    ]:
        model = dacv.loo(X, response, family=family, lam=lam).model
        ours = model.predict if family == "gaussian" else model.predict_label
        calls = partial(ours, X[:1]), partial(peer.fit(X, response).predict, X[:1])
        rows.append(_side_by_side(f"blog, {family}: one row of an array", *calls, runs))
    return rows


def frames(name: str, folder: Path, runs: int) -> list[dict[str, object]]:
    file, response, numbers, factors = _TABLES[name]
    table = pd.read_csv(folder / file)
    table, lam = table.sample(min(len(table), 20_000), random_state=0), 0.01
    X, y = table[numbers + factors], table[response]
    model = dacv.loo(X, y, family="poisson", lam=lam, one_hot=factors).model
    encoder = OneHotEncoder(handle_unknown="ignore")
    peer = make_pipeline(
        make_column_transformer((encoder, factors), remainder="passthrough"),
        PoissonRegressor(alpha=lam, solver="newton-cholesky", tol=1e-8),
    ).fit(X, y)
    many, one = X.head(1000), X.head(1)
    cases = {
        "a frame of 1,000 rows": (many, many),
        "a frame of one row": (one, one),
        "a dict of one row, against that frame": (one.to_dict("records")[0], one),
    }
    return [
        _side_by_side(
            f"{name}: {case}", partial(model.predict, ours), partial(peer.predict, theirs), runs
        )
        for case, (ours, theirs) in cases.items()
    ]


if __name__ == "__main__":
    arguments, names = parser(__doc__), [*_FILES, "bikeshare", "predict"]
    arguments.add_argument("--only", nargs="+", choices=names, default=names)
    arguments.add_argument("--runs", type=int, default=3, help="of which the median counts")
    arguments.add_argument(
        "--new-rows", type=int, default=2000, help="CV+ holds a value for each with each fitted row"
    )
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    if chosen := [name for name in given.only if name != "predict"]:
        print_table([intervals(name, given.data, given.runs, given.new_rows) for name in chosen])
    if "predict" in given.only:
        tables = [row for name in _TABLES for row in frames(name, given.data, given.runs)]
        print_table(one_row(given.data, given.runs) + tables)
