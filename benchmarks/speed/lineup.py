"""Who is timed on each workload, and who is compared with whom."""

from dataclasses import dataclass
from functools import partial

from benchmarks.speed import contenders as c

LAPACK = "exact NS by LAPACK"
_ZARR, _STREAM, _ALONE = "loo from Zarr", "loo, streaming", "loo, streaming, one worker"
_GIVEN, _CHECKED = "loo, coef given", "loo, refit and audit auto"
_FOLDS, _DASK_ML = "scikit-learn, 5 folds", "dask-ml, 5 folds"
_PREDICT, _PER_TARGET = "cross_val_predict", "tune per target"
_TIGHT = {"tol": 1e-6, "max_iter": 10_000}

#: By label. Each takes a workload's name and the scratch folder.
CONTENDERS = {
    "loo": c.dacv_in_memory,
    _GIVEN: partial(c.dacv_in_memory, given=True),
    _CHECKED: partial(c.dacv_in_memory, refit="auto", audit="auto"),
    _ZARR: c.dacv_from_zarr,
    _STREAM: partial(c.dacv_from_zarr, keep=False),
    _ALONE: partial(c.dacv_from_zarr, keep=False, workers=1),
    "groups": partial(c.dacv_in_memory, grouped=True),
    "groups from Zarr": partial(c.dacv_from_zarr, grouped=True),
    "groups, streaming": partial(c.dacv_from_zarr, keep=False, grouped=True),
    "5 folds": partial(c.dacv_in_memory, folds=5),
    "5 folds from Zarr": partial(c.dacv_from_zarr, folds=5),
    "one loo": partial(c.small, peer=False),
    "tune": c.dacv_tune,
    _PER_TARGET: partial(c.dacv_tune, per_target=True),
    _FOLDS: c.sklearn_folds,
    f"{_FOLDS}, tol 1e-6": partial(c.sklearn_folds, **_TIGHT),
    _PREDICT: c.sklearn_probabilities,
    f"{_PREDICT}, tol 1e-6": partial(c.sklearn_probabilities, **_TIGHT),
    "one scikit-learn fit": partial(c.small, peer=True),
    "LogisticRegressionCV": c.sklearn_tune,
    "LogisticRegressionCV, tol 1e-6": partial(c.sklearn_tune, **_TIGHT),
    "RidgeCV": c.ridge_cv,
    "RidgeCV per target": c.ridge_cv_per_target,
    "himalaya": c.himalaya,
    _DASK_ML: c.dask_ml_folds,
    "randalo": c.randalo,
    "bbai": c.bbai,
    LAPACK: c.lapack,
    "bare read": c.bare_read,
    "bare product": c.bare_product,
}


@dataclass(frozen=True)
class Comparison:
    """One row of the table."""

    workload: str
    ours: str
    peer: str
    #: The kind of pass that is compared, if it is not the whole call.
    part: str | None = None


COMPARISONS = [
    Comparison("A", "loo", _FOLDS),
    Comparison("A", _CHECKED, "loo"),
    Comparison("A", _ZARR, _DASK_ML),
    Comparison("A", _STREAM, _DASK_ML),
    Comparison("A", _STREAM, _ALONE),
    Comparison("A", _STREAM, "bare read", "gradient pass"),
    Comparison("A", _STREAM, "bare read", "sketch pass"),
    Comparison("A", _STREAM, "bare product", "sketch pass"),
    Comparison("A", "groups", "loo"),
    Comparison("A", "groups from Zarr", _ZARR),
    Comparison("A", "groups, streaming", _STREAM),
    Comparison("A", "5 folds", _FOLDS),
    Comparison("A", "5 folds from Zarr", _DASK_ML),
    Comparison("B", "tune", "LogisticRegressionCV, tol 1e-6"),
    Comparison("B", "loo", _FOLDS),
    Comparison("B", "loo", f"{_FOLDS}, tol 1e-6"),
    Comparison("B", _GIVEN, "randalo"),
    Comparison("B", _CHECKED, "loo"),
    Comparison("B-small", "loo", "bbai"),
    Comparison("C", _GIVEN, LAPACK),
    Comparison("C", _GIVEN, "randalo"),
    Comparison("C", _CHECKED, "loo"),
    Comparison("D", "tune", "LogisticRegressionCV"),
    Comparison("mice", "tune", "RidgeCV"),
    Comparison("fashion-10k", "tune", "RidgeCV"),
    Comparison("banking77", "tune", "LogisticRegressionCV"),
    Comparison("banking77", "loo", _PREDICT),
    Comparison("banking77", "loo", f"{_PREDICT}, tol 1e-6"),
    Comparison("D-classes", "tune", "LogisticRegressionCV"),
    Comparison("D-classes", "loo", _PREDICT),
    Comparison("D-classes", "loo", f"{_PREDICT}, tol 1e-6"),
    Comparison("responses", _PER_TARGET, "RidgeCV per target"),
    Comparison("responses", _PER_TARGET, "himalaya"),
    Comparison("small", "one loo", "one scikit-learn fit"),
]
CALLS = list(dict.fromkeys(row.ours for row in COMPARISONS))
WORKLOADS = list(dict.fromkeys(row.workload for row in COMPARISONS))
