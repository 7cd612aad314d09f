"""Formulas and blocks beside mgcv, lme4 and himalaya: from the table to the tuned model.

The R peers need `Rscript` with mgcv and lme4. Without them, their rows are left out.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import dacv
from benchmarks.harness import parser, print_table, within


@dataclass(frozen=True)
class Task:
    """A public table, its model, and the same model for each peer."""

    file: str
    formula: str
    family: str
    peers: dict[str, str]
    #: R code that prepares the columns of the table `t`.
    preparation: str


_BIKES = (
    "bikers ~ s(hr, k=20, bs='cr') + s(temp, bs='cr') + s(hum, bs='cr') + s(windspeed, bs='cr')"
    " + s(day, k=20, bs='cr') + ti(temp, hum, k=6) + s(weathersit, bs='re') + s(weekday, bs='re')"
    " + s(cell, bs='re'), family=poisson, data=train"
)
_CLAIMS = (
    "nclaims ~ s(ageph, bs='cr') + s(bm, bs='cr') + s(power, bs='cr') + s(agec, bs='cr') + coverage"
    " + fuel + sex + use + fleet + s(postcode, bs='re') + offset(log(expo)), family=poisson,"
    " data=train"
)
_RATINGS = "y ~ (1|s) + (1|d) + (1|studage) + (1|lectage) + (1|service) + (1|dept)"
TASKS = {
    "bikeshare": Task(
        "bikeshare.csv",
        "bikers ~ s(hr, k=20) + s(temp) + s(hum) + s(windspeed) + s(day, k=20) + ti(temp, hum, k=6)"
        " + (1|weathersit) + (1|weekday) + (1|hr:workingday)",
        "poisson",
        {"gam": f"gam({_BIKES}, method='REML')", "bam": f"bam({_BIKES}, discrete=TRUE)"},
        "t$cell <- factor(paste(t$hr, t$workingday)); t$weekday <- factor(t$weekday)",
    ),
    "bemtpl97": Task(
        "bemtpl97.csv.gz",
        "nclaims ~ s(ageph) + s(bm) + s(power) + s(agec) + coverage + fuel + sex + use + fleet"
        " + (1|postcode) + offset(log(expo))",
        "poisson",
        {"bam": f"bam({_CLAIMS}, discrete=TRUE)"},
        "t$postcode <- factor(t$postcode)",
    ),
    "insteval": Task(
        "insteval.csv.gz", _RATINGS, "gaussian", {"lmer": f"lmer({_RATINGS}, train)"}, ""
    ),
}
_SCRIPT = """
suppressMessages({{library(mgcv); library(lme4)}})
t <- read.csv("table.csv", stringsAsFactors=TRUE); {preparation}
train <- t[t$is_fitted == 1, ]
seconds <- c()
while (length(seconds) < {runs} && sum(seconds) < {patience})
    seconds <- c(seconds, system.time(model <- {call})[["elapsed"]])
test <- t[t$is_fitted == 0, ]
predicted <- predict(model, test, type="response", allow.new.levels=TRUE)
writeLines(format(predicted, digits=12), "test.txt")
cat(median(seconds))
"""
#: Each side runs this many times, or until it has taken this many seconds.
_RUNS, _PATIENCE = 3, 12
_NOISE = 0.8


def timed(job: Callable[[], object]) -> tuple[float, object]:
    seconds = []
    while len(seconds) < _RUNS and sum(seconds) < _PATIENCE:
        started = time.perf_counter()
        found = job()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds)), found


def losses(family: str, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    if family == "gaussian":
        return (y - mean) ** 2
    return 2 * (y * np.log(np.maximum(y, 1e-300) / mean) - y + mean)


def compared(name: str, peer: str, ours: tuple, theirs: tuple) -> dict[str, object]:
    """Each side is its seconds and its loss on every test row."""
    error = ours[1].std() / np.sqrt(len(ours[1]))
    return {
        "data": name,
        "peer": peer,
        "dacv, s": f"{ours[0]:.3g}",
        "peer, s": f"{theirs[0]:.3g}",
        "ratio": f"{theirs[0] / ours[0]:.3g}×",
        "dacv's test loss": f"{ours[1].mean():.6g}",
        "peer's": f"{theirs[1].mean():.6g}",
        "loss difference, s.e.": f"{(ours[1].mean() - theirs[1].mean()) / error:+.3f}",
    }


def _in_r(task: Task, call: str, table: pd.DataFrame) -> tuple[float, np.ndarray]:
    script = _SCRIPT.format(preparation=task.preparation, call=call, runs=_RUNS, patience=_PATIENCE)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "table.csv", index=False)
        done = subprocess.run(
            ["Rscript", "-"],
            input=script,
            cwd=folder,
            text=True,
            check=True,
            stdout=subprocess.PIPE,
        )
        return float(done.stdout), np.loadtxt(Path(folder) / "test.txt")


def against_r(name: str, data: Path) -> list[dict[str, object]]:
    task = TASKS[name]
    table = pd.read_csv(data / task.file)
    is_fitted = np.random.default_rng(0).random(len(table)) < 0.8
    train, test = table[is_fitted], table[~is_fitted]
    y = test[task.formula.split()[0]].to_numpy(float)
    seconds, path = timed(lambda: dacv.tune(train, formula=task.formula, family=task.family))
    ours, rows = (seconds, losses(task.family, y, path.predict(test).compute())), []
    for peer, call in task.peers.items():
        seconds, mean = _in_r(task, call, table.assign(is_fitted=is_fitted.astype(int)))
        rows.append(compared(name, peer, ours, (seconds, losses(task.family, y, mean))))
    return rows


def _five_blocks() -> tuple[np.ndarray, ...]:
    """Of 1,000 columns each, which explain from half of the variance to none of it."""
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(5), 1000)
    X = rng.standard_normal((15_000, 5000), np.float32)
    factors = rng.standard_normal((15_000, 50), np.float32)
    X += factors @ rng.normal(0, 0.07, (50, 5000)).astype(np.float32)
    variances = np.array([1, 0.3, 0.05, 0.01, 0])[labels] / 1000
    coef = rng.standard_normal(5000) * np.sqrt(variances)
    y = (X @ coef + rng.normal(0, _NOISE, len(X))).astype(np.float32)
    return *np.split(X, [10_000]), *np.split(y, [10_000]), labels, variances


def _by_himalaya(draws: int) -> tuple[float, np.ndarray]:
    from himalaya.ridge import GroupRidgeCV

    train, test, known, new, labels, _ = _five_blocks()
    search = {"n_iter": draws, "alphas": np.logspace(0, 6, 13), "progress_bar": False}
    model = GroupRidgeCV(labels, solver_params=search, fit_intercept=True, cv=5, random_state=0)
    return timed(lambda: model.fit(train, known))[0], (model.predict(test) - new) ** 2


def against_himalaya(draws: int, patience: float) -> list[dict[str, object]]:
    """And against the penalties that made the data, which no search can expect to beat."""
    train, test, known, new, labels, variances = _five_blocks()
    seconds, path = timed(lambda: dacv.tune(train, known, family="gaussian", blocks=labels))
    ours = seconds, (path.predict(test).compute() - new) ** 2
    used = train[:, variances > 0].astype(np.float64)
    gram = used.T @ used + np.diag(_NOISE**2 / variances[variances > 0])
    best = test[:, variances > 0] @ np.linalg.solve(gram, used.T @ known)
    rows = [compared("five blocks", "the true penalties", ours, (np.nan, (best - new) ** 2))]
    theirs = within(patience * seconds, _by_himalaya, draws)
    peer = f"himalaya, {draws} draws" + ", stopped unfinished" * (theirs is None)
    return [
        *rows,
        compared("five blocks", peer, ours, theirs or (patience * seconds, new * np.nan)),
    ]


if __name__ == "__main__":
    arguments, names = parser(__doc__), [*TASKS, "blocks"]
    arguments.add_argument("--only", nargs="+", choices=names, default=names)
    arguments.add_argument("--draws", type=int, default=5, help="of himalaya's random search")
    arguments.add_argument("--patience", type=float, default=10, help="for it, in dacv's times")
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    if not (has_r := shutil.which("Rscript")):
        print("Rscript was not found, so mgcv and lme4 are left out.", file=sys.stderr)
    rows = [
        row for name in TASKS if name in given.only and has_r for row in against_r(name, given.data)
    ]
    print_table(
        rows + (against_himalaya(given.draws, given.patience) if "blocks" in given.only else [])
    )
