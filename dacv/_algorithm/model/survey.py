"""The first pass: check X, and measure what the working coordinates need."""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.model.coordinates import Coordinates, Precision
from dacv._algorithm.model.penalty import Penalty
from dacv._algorithm.model.repeats import Repeats, chance_repeats
from dacv._data.missing import check_finite
from dacv._data.used_columns import UsedColumns
from dacv._engine.program import Band, Program, scan
from dacv._errors import InputError
from dacv._math import blocks
from dacv._math.hashing import checksum
from dacv._math.totals import Maximum, Moments
from dacv._math.types import Array, Block, Totals

#: The sizes, and their inverses, between which each precision can multiply values.
_FLOAT32_RANGE, _FLOAT64_RANGE = 1e10, 1e100
#: A column whose mean is this many times its spread is shifted before any product.
_FAR_FROM_ZERO = 30
#: The shares of empty columns that are worth dropping. Dense rows must be copied to drop them.
_EMPTY_IN_DENSE, EMPTY_IN_SPARSE = 0.25, 0.01


@dataclass(frozen=True)
class Survey:
    """What one pass learns about X."""

    coordinates: Coordinates
    #: The weighted root mean square of each working column before it is centred.
    magnitude: Array
    #: The weighted mean square of each working column, or 0 for one that is free.
    energies: Array
    #: None when dense.
    nonzeros: int | None
    checksum: int
    repeats: Repeats
    #: How many others a row would equal by chance, where X is all indicators.
    chance_repeats: float
    #: The weighted standard deviation of each of the user's columns.
    spread: Array
    #: Whether the empty columns were left out beforehand.
    is_narrowed: bool = False

    @property
    def variances(self) -> Array:
        """Of the penalised working columns that vary, in falling order."""
        variances = np.square(self.spread * self.coordinates.factor) * (self.energies > 0)
        return np.sort(variances[variances > 0])[::-1]

    def columns_to_keep(self) -> Array | None:
        """A mask of the columns that carry something, if dropping the others is worth its cost."""
        carries = self.coordinates.factor > 0
        least = _EMPTY_IN_DENSE if self.nonzeros is None else EMPTY_IN_SPARSE
        # The order of a checkpoint's parameters must not depend on when columns were dropped.
        worth = (~carries).mean() > (0 if self.is_narrowed else least)
        return carries if worth and carries.any() else None


@dataclass(frozen=True)
class _Measure:
    n_rows: int
    standardize: bool | str
    wants_checksum: bool
    feature_names: list[str] | None
    used: UsedColumns | None

    def _as_given(self, X: Block) -> Block:
        return self.used.widened(X) if self.used else X

    def __call__(self, band: Band) -> Totals:
        X, sparse = band.X, blocks.is_sparse(band.X)
        moments = Moments.of_columns(X, band.weight, np.float64 if self.standardize else X.dtype)
        failed = not np.isfinite(moments.scatter).all()
        if failed or not moments.weight:
            check_finite(self._as_given(X), int(band.row[0]), self.feature_names)
            moments = Moments.of_columns(X, band.weight, np.float64)
        return {
            "moments": moments,
            "nonzeros": X.nnz if sparse else X.size,
            "sparse": Maximum(sparse),
            "is_float64": Maximum(X.dtype != np.float32),
            "out_of_range": Maximum(failed or _has_huge_spare_rows(band)),
            "checksum": checksum(self._as_given(X), int(band.row[0])) if self.wants_checksum else 0,
            "repeats": Repeats.of_band(band, self.n_rows),
            "other values": _other_values(band) if self.standardize == "numeric" else 0,
        }


def _other_values(band: Band) -> Array:
    """For each column, how many of the rows that have weight hold neither 0 nor 1."""
    X = band.X if band.weight.all() else band.X[np.flatnonzero(band.weight)]
    if blocks.is_sparse(X):
        return np.bincount(X.indices[(X.data != 0) & (X.data != 1)], minlength=X.shape[1])
    return np.asarray(np.count_nonzero((X != 0) & (X != 1), axis=0))


def _has_huge_spare_rows(band: Band) -> bool:
    """Rows of zero weight are in no moment, and may hold a marker for missing data."""
    spare = band.X[np.flatnonzero(band.weight == 0)]
    return bool(
        np.abs(spare.data if blocks.is_sparse(spare) else spare).max(initial=0) > _FLOAT32_RANGE
    )


def survey(
    penalty: Penalty,
    *,
    n_rows: int,
    wants_checksum: bool = False,
    feature_names: list[str] | None = None,
    used: UsedColumns | None = None,
) -> Program[Survey]:
    """If X has only the `used` columns, the names, the messages and the checksum are of all."""
    # Scales define the model, so they need float64. Centres are only a change of coordinates.
    totals = yield from scan(
        "scan", _Measure(n_rows, penalty.standardize, wants_checksum, feature_names, used)
    )
    moments, sparse = totals["moments"], bool(totals["sparse"].value)
    mean, spread = moments.mean, np.sqrt(moments.scatter / moments.weight)
    size = np.hypot(mean, spread)
    usable = (size < _FLOAT64_RANGE) & ((size > 1 / _FLOAT64_RANGE) | (size == 0))
    if not usable.all():
        column = np.argmin(usable)
        raise InputError(
            f"Column {used.places[column] if used else column} of X holds values too large or too "
            "small to square. Rescale it."
        )

    factor, free = penalty.whitening(mean, spread, np.equal(totals["other values"], 0))
    fit_intercept = penalty.has_intercept
    centre = mean if fit_intercept else np.zeros(len(mean))

    far = fit_intercept & (spread > 0) & (np.abs(mean) > _FAR_FROM_ZERO * spread)
    origin = np.where(far, mean, 0.0)
    extreme = ((size > _FLOAT32_RANGE) | ((size > 0) & (size < 1 / _FLOAT32_RANGE))).any()
    # Eliminating free columns subtracts large sums, which only float64 can bear.
    suits_float32 = not (totals["out_of_range"].value or far.any() or extreme or len(free))
    dtype = np.float32 if suits_float32 and not totals["is_float64"].value else np.float64
    precision = Precision(np.dtype(dtype), origin if far.any() else None, suits_float32)
    centre, size = centre - origin, np.where(far, spread, size)
    energies = ((spread if fit_intercept else size) * factor) ** 2
    energies[free] = 0.0
    return Survey(
        Coordinates(centre, factor, fit_intercept, precision, free=free),
        magnitude=size * factor,
        energies=energies,
        nonzeros=totals["nonzeros"] if sparse else None,
        checksum=totals["checksum"] % 2**64,
        repeats=totals["repeats"],
        chance_repeats=chance_repeats(mean, spread, n_rows),
        spread=spread,
        is_narrowed=used is not None,
    )
