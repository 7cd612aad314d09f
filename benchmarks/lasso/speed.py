"""The default lasso tuning beside glmnet, adelie and dask-ml, on 80% of the rows.

glmnet needs `Rscript`. adelie needs an environment of its own, whose Python `--adelie` names.
"""

import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import zarr

import dacv
from benchmarks import datasets
from benchmarks.harness import parser, print_table, within
from benchmarks.terms import compared, timed

_READ = """
suppressMessages(library(glmnet))
numbers <- function(name) readBin(name, "double", file.size(name) / 8)
read <- function(n) sparseMatrix(numbers(paste0(n, ".i")) + 1, numbers(paste0(n, ".j")) + 1,
    x=numbers(paste0(n, ".x")), dims=numbers(paste0(n, ".shape")))
X <- read("train"); test <- read("test"); y <- numbers("y"); set.seed(0)
"""
_WRITE = 'writeBin(c(seconds, as.numeric(eta)), "found")\n'
_CV_GLMNET = """X <- as.matrix(X)
seconds <- system.time(model <- cv.glmnet(X, y))[["elapsed"]]
eta <- predict(model, as.matrix(test), s="lambda.min")
"""
# A path chooses nothing, so it is given its best penalty on the test rows.
_ONE_PATH = """
seconds <- system.time(model <- glmnet(X, y, "binomial", standardize=FALSE))[["elapsed"]]
eta <- predict(model, test); new <- numbers("new")
eta <- eta[, which.min(colMeans(log1p(exp(eta)) - new * eta))]
"""
_ADELIE = """
import time, adelie, numpy as np
X, test, y = np.load("train.npy"), np.load("test.npy"), np.fromfile("y")
mean, spread = X.mean(axis=0), X.std(axis=0)
X, test = np.asfortranarray((X - mean) / spread), (test - mean) / spread
started, glm = time.perf_counter(), adelie.glm.gaussian(y)
state = adelie.cv_grpnet(X, glm, seed=0, progress_bar=False).fit(X, glm, progress_bar=False)
seconds = time.perf_counter() - started
np.append(seconds, test @ state.betas[-1].toarray()[0] + state.intercepts[-1]).tofile("found")
"""
#: dask-ml is stopped when it has taken this many times as long as dacv.
_PATIENCE = 20


def _losses(family: str, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
    return (y - eta) ** 2 if family == "gaussian" else np.logaddexp(0, eta) - y * eta


def _in_another_process(command: list[str], script: str, parts: list[Any]) -> tuple[float, Any]:
    train, test, known, new = parts
    with tempfile.TemporaryDirectory() as name:
        files = {"y": known, "new": new}
        for role, X in (("train", train), ("test", test)):
            if command[0] != "Rscript":
                np.save(Path(name) / role, X.astype(np.float64))
                continue
            entries = sp.coo_array(X)
            each = {"i": entries.row, "j": entries.col, "x": entries.data, "shape": X.shape}
            files |= {f"{role}.{ending}": values for ending, values in each.items()}
        for file, values in files.items():
            np.asarray(values, np.float64).tofile(Path(name) / file)
        subprocess.run([*command, "-"], input=script, cwd=name, text=True, check=True)
        found = np.fromfile(Path(name) / "found")
    return found[0], found[1:]


def _split(X: Any, y: np.ndarray) -> list[Any]:
    is_fitted = np.random.default_rng(0).random(len(y)) < 0.8
    return [X[is_fitted], X[~is_fitted], y[is_fitted], y[~is_fitted]]


def _ours(source: Any, parts: list[Any], **model: Any) -> tuple[float, np.ndarray, float]:
    seconds, path = timed(lambda: dacv.tune(source, parts[2], l1_ratio=1, **model))
    eta = path.predict(parts[1], linear=True).compute()
    return seconds, _losses(model["family"], parts[3], eta), path.lam


def in_memory(name: str, folder: Path, adelie: str | None) -> list[dict[str, object]]:
    is_mice = name == "mice"
    X, y = datasets.read_npz(folder / ("mice.npz" if is_mice else "rcv1_binary.npz"))
    parts, family = (
        _split(X, y if is_mice else (y > 0) * 1.0),
        "gaussian" if is_mice else "logistic",
    )
    peers = {"cv.glmnet": _CV_GLMNET} if is_mice else {"one glmnet path": _ONE_PATH}
    jobs = {
        k: (["Rscript"], _READ + v + _WRITE) for k, v in peers.items() if shutil.which("Rscript")
    }
    jobs |= {"adelie's cv_grpnet": ([adelie], _ADELIE)} if is_mice and adelie else {}
    ours, rows = _ours(parts[0], parts, family=family, standardize=is_mice), []
    for peer, job in jobs.items():
        seconds, eta = _in_another_process(*job, parts)
        rows.append(compared(name, peer, ours, (seconds, _losses(family, parts[3], eta))))
    return rows


def _dask_ml_folds(store: Path, y: np.ndarray, lam: float) -> tuple[float, np.ndarray]:
    """Five folds at one penalty, with X kept in memory. Gives the last fold's model."""
    import dask.array as da
    from dask_ml.linear_model import LogisticRegression
    from dask_ml.model_selection import KFold

    started, X = time.perf_counter(), da.from_zarr(store).persist()
    labels = da.from_array(y, X.chunks[:1])
    for train, _ in KFold(5).split(X):
        model = LogisticRegression(penalty="l1", C=1 / (lam * len(y))).fit(X[train], labels[train])
    return time.perf_counter() - started, np.append(model.intercept_, model.coef_)


def from_zarr() -> list[dict[str, object]]:
    """25,000 × 4,000, of which 40 columns matter. dask-ml is given the penalty that dacv found."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((25_000, 4000), np.float32)
    parts = _split(X, (rng.logistic(size=len(X)) < X[:, :40] @ rng.normal(0, 0.3, 40)) * 1.0)
    with tempfile.TemporaryDirectory() as name:
        zarr.create_array(store := Path(name) / "X.zarr", data=parts[0], chunks=(1000, 4000))
        ours = _ours(store, parts, family="logistic")
        found = within(_PATIENCE * ours[0], _dask_ml_folds, store, parts[2], ours[2])
    seconds, theta = found or (_PATIENCE * ours[0], np.full(4001, np.nan))
    theirs = seconds, _losses("logistic", parts[3], parts[1] @ theta[1:] + theta[0])
    peer = "dask-ml, 5 folds" + ", stopped unfinished" * (found is None)
    return [compared("from Zarr", peer, ours, theirs)]


if __name__ == "__main__":
    arguments, names = parser(__doc__), ["mice", "rcv1", "zarr"]
    arguments.add_argument("--only", nargs="+", choices=names, default=names)
    arguments.add_argument("--adelie", help="a Python that has it")
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    for each in given.only:
        print_table(from_zarr() if each == "zarr" else in_memory(each, given.data, given.adelie))
