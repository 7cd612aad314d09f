"""The first pass: check X, and measure what the working coordinates need."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dacv._algorithm.coordinates import Coordinates, Precision
from dacv._engine.program import Band, Program, scan
from dacv._errors import InputError
from dacv._math import blocks
from dacv._math.hashing import checksum
from dacv._math.totals import Maximum, Moments
from dacv._math.types import Array, Block, Totals


@dataclass(frozen=True)
class Survey:
    """What one pass learns about X."""

    coordinates: Coordinates
    #: The weighted root mean square of each working column before it is centred.
    magnitude: Array
    #: The weighted mean of the squared norm of a working row, without the intercept.
    row_energy: float
    #: None when dense.
    nonzeros: int | None
    checksum: int


def check_finite(X: Block, first_row: int, feature_names: list[str] | None) -> None:
    bad = ~np.isfinite(X.data if blocks.is_sparse(X) else X.ravel())
    if not bad.any():
        return
    first = int(np.argmax(bad))
    if blocks.is_sparse(X):
        row, column = int(np.searchsorted(X.indptr, first, "right")) - 1, X.indices[first]
    else:
        row, column = divmod(first, X.shape[1])
    raise InputError(
        f"X is {'NaN or missing' if np.isnan(X[row, column]) else 'infinite'} at row "
        f"{first_row + row} (counting from 0), column "
        f"{repr(feature_names[column]) if feature_names else column}. "
        "Impute the value, or remove the row or the column."
    )


@dataclass(frozen=True)
class _Measure:
    exact: bool
    wants_checksum: bool
    feature_names: list[str] | None

    def __call__(self, band: Band) -> Totals:
        X, sparse = band.X, blocks.is_sparse(band.X)
        moments = Moments.of_columns(X, band.weight, np.float64 if self.exact else X.dtype)
        if not (moments.weight and np.isfinite(moments.scatter).all()):
            check_finite(X, int(band.row[0]), self.feature_names)
            moments = Moments.of_columns(X, band.weight, np.float64)
        return {
            "moments": moments,
            "nonzeros": X.nnz if sparse else X.size,
            "sparse": Maximum(sparse),
            "itemsize": Maximum(X.dtype.itemsize),
            "checksum": checksum(X, int(band.row[0])) if self.wants_checksum else 0,
        }


def survey(
    *,
    fit_intercept: bool,
    standardize: bool,
    wants_checksum: bool = False,
    feature_names: list[str] | None = None,
) -> Program[Survey]:
    # Scales define the model, so they need float64. Centres are only a change of coordinates.
    totals = yield from scan("scan", _Measure(standardize, wants_checksum, feature_names))
    moments, sparse = totals["moments"], bool(totals["sparse"].value)
    mean, spread = moments.mean, np.sqrt(moments.scatter / moments.weight)
    size = np.hypot(mean, spread)
    if not (size < 1e100).all():
        raise InputError(
            f"Column {np.argmin(size < 1e100)} of X holds values too large to square. Rescale it."
        )

    constant = spread <= 1e-14 * np.abs(mean)
    factor = 1 / np.where(constant, 1.0, spread) if standardize else np.ones(len(mean))
    factor[constant & (fit_intercept | (mean == 0))] = 0.0
    centre = mean if fit_intercept else np.zeros(len(mean))

    far = fit_intercept and not sparse and (np.abs(mean) > 30 * spread)[~constant].any()
    extreme = ((size > 1e10) | ((size > 0) & (size < 1e-10))).any()
    single = totals["itemsize"].value == 4 and not (far or extreme)
    dtype: np.dtype[Any] = np.dtype(np.float32 if single else np.float64)
    if far:
        precision, centre, size = Precision(dtype, centre), np.zeros(len(mean)), spread
    else:
        precision = Precision(dtype)
    return Survey(
        Coordinates(centre, factor, fit_intercept, precision),
        magnitude=size * factor,
        row_energy=float((((spread if fit_intercept else size) * factor) ** 2).sum()),
        nonzeros=totals["nonzeros"] if sparse else None,
        checksum=totals["checksum"] % 2**64,
    )
