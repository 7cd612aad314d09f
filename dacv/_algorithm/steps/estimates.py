"""From brackets to each row's estimate and interval, and from those to the risk. No pass over X."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.steps.stepper import Stepper
from dacv._engine.checkpoint import Saved, no_rows, no_values
from dacv._engine.tasks import map_runs
from dacv._math import units
from dacv._math.bounds import Certificate, product
from dacv._math.families import Family
from dacv._math.metrics import LOSS
from dacv._math.outputs import over_outputs, per_row
from dacv._math.totals import Maximum
from dacv._math.types import Array, Columns, Totals
from dacv._math.units import Draws
from dacv._math.verdicts import is_within_error


@dataclass(frozen=True)
class Refits(Saved):
    """Leave-one-out predictors found by refitting, each within `radius` of the exact one."""

    rows: Array = field(default_factory=no_rows)
    eta: Array = field(default_factory=no_values)
    radius: Array = field(default_factory=no_values)

    def __add__(self, other: Self) -> Self:
        """With the findings for other rows, in row order."""
        if not len(self.rows) or not len(other.rows):
            return self if len(self.rows) else other
        order = np.argsort(np.append(self.rows, other.rows))
        joined = (
            np.concatenate([getattr(each, f.name) for each in (self, other)]) for f in fields(self)
        )
        return type(self)(*(values[order] for values in joined))


@dataclass(frozen=True)
class Estimator(ABC):
    """Turns one part's brackets and responses into the columns of a result."""

    family: Family
    stepper: Stepper
    certificate: Certificate
    calibration: Calibration
    refits: Refits = field(default_factory=Refits)

    def __call__(self, brackets: Columns, responses: Columns) -> Columns:
        columns = {"eta": brackets["z"], "y": responses["y"], "sample_weight": responses["weight"]}
        return columns | map_runs(self._estimate, brackets, responses)

    def totals(self, columns: Columns) -> Totals:
        return risk_totals(self.family, self.stepper.draws, columns)

    @abstractmethod
    def greatest_k(self, members: Columns) -> Array:
        """For each draw, at least the factor by which the Hessian exceeds the one without it."""

    @abstractmethod
    def _estimate(self, rows: Columns) -> Columns:
        """For a run of whole draws."""

    def _with_refits(self, rows: Columns, eta: Array, lower: Array, upper: Array) -> Columns:
        here, at = units.match(self.refits.rows, rows["row"])
        if len(at):
            refitted, radius = self.refits.eta[here], per_row(self.refits.radius[here], eta)
            lower[at] = np.maximum(lower[at], refitted - radius)
            upper[at] = np.minimum(upper[at], refitted + radius)
            eta[at] = np.clip(refitted, lower[at], upper[at])
        return {
            "eta_loo": eta,
            "eta_lower": lower,
            "eta_upper": upper,
            "loss": self.family.loss(eta, rows["y"]),
        }


@dataclass(frozen=True)
class Risk:
    """The scalars of a result."""

    value: float
    standard_error: float
    bounds: tuple[float, float]
    training: float
    uncertified: int
    #: The sum of the leverages.
    degrees_of_freedom: float
    #: The greatest share of the risk that one row holds, or one group that is stepped.
    greatest_share: float
    #: The risk of each of several responses.
    targets: Array | None = None

    @classmethod
    def of(cls, family: Family, totals: Totals) -> Self:
        """From the sum of `risk_totals`, with that of the leverages."""
        loss = totals["loss"]
        return cls(
            loss.mean,
            loss.standard_error,
            (totals["least"] / loss.weight, totals["greatest"] / loss.weight),
            totals["training"] / loss.weight,
            totals["uncertified"],
            totals["leverage"],
            float(totals["largest"].value / loss.total) if 0 < loss.total < np.inf else 0.0,
            totals["targets"] / loss.weight if family.outputs and not family.has_classes else None,
        )

    @property
    def is_certified(self) -> bool:
        return is_within_error(self.value, self.standard_error, self.bounds)


def leverage_totals(columns: Columns) -> Totals:
    return {"leverage": float(columns["leverage"].sum())}


def risk_totals(family: Family, draws: Draws, columns: Columns) -> Totals:
    y, weight = columns["y"], columns["sample_weight"]
    least, greatest = LOSS.over_interval(family, columns)
    by_target = {}
    if y.ndim > 1:
        by_target["targets"] = weight[weight > 0] @ np.square(columns["eta_loo"] - y)[weight > 0]
    return by_target | {
        "loss": draws.average(columns, columns["loss"], weight),
        "least": float(product(weight, least).sum()),
        "greatest": float(product(weight, greatest).sum()),
        "training": float(product(weight, family.loss(columns["eta"], y)).sum()),
        "uncertified": int(
            np.count_nonzero(over_outputs(np.isinf(columns["eta_upper"] - columns["eta_lower"])))
        ),
        "largest": Maximum(draws.sums(columns, product(weight, columns["loss"])).max(initial=0)),
    }
