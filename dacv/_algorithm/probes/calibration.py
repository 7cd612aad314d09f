"""What probes found, and how far it leaves the risk from the exact Newton step's."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from dacv._algorithm.probes.regression import Regression
from dacv._algorithm.steps.stepper import Stepper
from dacv._engine.checkpoint import Saved, as_section, no_rows, no_values, section
from dacv._math.types import Array, Columns
from dacv._math.units import match

_MOST_CORRELATION = 0.97


@dataclass(frozen=True)
class Calibration(Saved):
    """The default is that of an exact route."""

    regression: Regression | None = None
    #: How many samples have been drawn, the size of the last, and the passes that it took.
    rounds: int = 0
    count: int = 0
    steps: int = 0
    #: Sorted rows whose p was measured, those values, and how far the solver may have left each.
    rows: Array = field(default_factory=no_rows)
    p: Array = field(default_factory=no_values)
    unfinished: Array = field(default_factory=no_values)
    #: For each of those rows: how many it speaks for, and the regression's error in its term of
    #: the risk. Both are zero for a row that only an earlier sample had.
    stands_for: Array = field(default_factory=no_values)
    miss: Array = field(default_factory=no_values)
    #: The typical error in the logarithm of a predicted gain.
    scatter: float = 0.0
    #: Parts of the error in the risk: the known part, and the solver's. Then the standard errors
    #: from sampling, and from single rows that were not probed.
    bias: float = 0.0
    truncation: float = 0.0
    sampling: float = 0.0
    single_rows: float = 0.0
    #: Where `rows` are the first of their groups: all their rows, and the ends of their steps.
    members: Array = field(default_factory=no_rows)
    eta: Array = field(default_factory=no_values)

    @property
    def noise(self) -> float:
        # The sample speaks for the rows that it left out, unless a few of them dwarf it.
        return float(np.hypot(max(self.sampling, self.single_rows), self.truncation))

    @property
    def risk_error(self) -> float:
        """The root mean square error in the risk that sketching leaves."""
        error = np.hypot(self.noise, self.bias)
        return float(error) if np.isfinite(error) else np.inf

    def error_of_difference(self, other: Self) -> float:
        """Of two risks. Where the samples have rows in common, their errors cancel in part."""
        _, own, theirs = np.intersect1d(self.rows, other.rows, True, return_indices=True)
        fewer, more = np.sort([self.stands_for[own], other.stands_for[theirs]], axis=0)
        covariance = (np.maximum(fewer - 1, 0) * more) @ (self.miss[own] * other.miss[theirs])
        # A few dozen probes cannot show that two errors are the same to the last digit.
        covariance = min(covariance, _MOST_CORRELATION * self.sampling * other.sampling)
        variance = np.square([self.risk_error, other.risk_error]).sum() - 2 * covariance
        return float(np.sqrt(variance)) if variance >= 0 else np.inf

    def estimate(self, stepper: Stepper, rows: Columns) -> Array:
        """p for consecutive rows: the route's if it has one, else measured or predicted."""
        if stepper.knows_p:
            return np.asarray(np.minimum(rows["p"], rows["p_hi"]))
        assert self.regression is not None
        gain = self.regression.gain(stepper.traits, rows)
        here, at = match(self.rows, rows["row"])
        gain[at] = np.maximum(self.p[here] - rows["head"][at], 0)
        return stepper.p_at(rows, gain)

    def for_another_sketch(self) -> Self:
        """Only the measurements, which do not depend on the basis."""
        return replace(self, regression=None)

    def to_arrays(self) -> dict[str, Any]:
        arrays = super().to_arrays()
        return as_section(arrays.pop("regression").to_arrays(), "regression") | arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        # Earlier releases saved a field that is now the stepper's.
        own = {f.name: arrays[f.name] for f in fields(cls) if f.name in arrays}
        return cls(Regression.from_arrays(section(arrays, "regression")), **own)
