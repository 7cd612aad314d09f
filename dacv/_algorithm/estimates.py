"""From brackets to each row's estimate and interval, and from those to the risk. No pass over X."""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from dacv._algorithm.checkpoint import Saved, no_rows, no_values
from dacv._algorithm.probes import Calibration
from dacv._algorithm.probes.rows import Stepper
from dacv._engine.tasks import map_runs
from dacv._math import units
from dacv._math.bounds import Certificate, loo_interval, product, put_back
from dacv._math.families import Family
from dacv._math.metrics import LOSS
from dacv._math.totals import Maximum
from dacv._math.types import Array, Columns, Totals
from dacv._math.verdicts import is_within_error


@dataclass(frozen=True)
class Refits(Saved):
    """Leave-one-out predictors found by refitting, each within `radius` of the exact one."""

    rows: Array = field(default_factory=no_rows)
    eta: Array = field(default_factory=no_values)
    radius: Array = field(default_factory=no_values)

    def __add__(self, other: Self) -> Self:
        """With the findings for other rows, in row order."""
        order = np.argsort(np.append(self.rows, other.rows))
        joined = (np.append(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return type(self)(*(values[order] for values in joined))


@dataclass(frozen=True)
class Estimator:
    """Turns one part's brackets and responses into the columns of a result."""

    stepper: Stepper
    certificate: Certificate
    calibration: Calibration
    refits: Refits = field(default_factory=Refits)

    @property
    def family(self) -> Family:
        return self.stepper.family

    def with_p(self, rows: Columns) -> Columns:
        """Consecutive rows' brackets and responses, with their slopes and the estimate `p`."""
        rows = self.stepper.with_slopes(rows)
        return rows | {"p": self.calibration.estimate(self.stepper, rows)}

    def __call__(self, brackets: Columns, responses: Columns) -> Columns:
        columns = {"eta": brackets["z"], "y": responses["y"], "sample_weight": responses["weight"]}
        return columns | map_runs(self._estimate, brackets, responses)

    def _estimate(self, rows: Columns) -> Columns:
        rows = self.with_p(rows)
        z, y, d1, d2 = (rows[name] for name in ("z", "y", "d1", "d2"))
        eta = self.stepper.predictor(rows, rows["p"])
        lower, upper = loo_interval(
            self.family,
            self.certificate,
            z=z,
            y=y,
            d1=d1,
            d2=d2,
            p_lo=rows["p_lo"],
            p_hi=rows["p_hi"],
            p_ridge=rows.get("p_ridge", np.full(len(z), np.inf)),
        )

        leverage = product(d2, put_back(rows["p"], d2))
        return self._with_refits(rows, eta, lower, upper) | {"leverage": leverage}

    def _with_refits(self, rows: Columns, eta: Array, lower: Array, upper: Array) -> Columns:
        here, at = units.match(self.refits.rows, rows["row"])
        refitted, radius = self.refits.eta[here], self.refits.radius[here]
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

    @classmethod
    def of(cls, totals: Totals) -> Self:
        """From the sum of `risk_totals`."""
        loss = totals["loss"]
        return cls(
            loss.mean,
            loss.standard_error,
            (totals["least"] / loss.weight, totals["greatest"] / loss.weight),
            totals["training"] / loss.weight,
            totals["uncertified"],
            totals["leverage"],
            float(totals["largest"].value / loss.total) if 0 < loss.total < np.inf else 0.0,
        )

    @property
    def is_certified(self) -> bool:
        return is_within_error(self.value, self.standard_error, self.bounds)


def risk_totals(family: Family, columns: Columns) -> Totals:
    y, weight = columns["y"], columns["sample_weight"]
    least, greatest = LOSS.over_interval(family, columns)
    return {
        "loss": units.average(columns, columns["loss"], weight),
        "least": float(product(weight, least).sum()),
        "greatest": float(product(weight, greatest).sum()),
        "training": float(product(weight, family.loss(columns["eta"], y)).sum()),
        "uncertified": int(np.count_nonzero(np.isinf(columns["eta_upper"] - columns["eta_lower"]))),
        "leverage": float(np.sum(columns.get("leverage", 0.0))),
        "largest": Maximum(units.sums(columns, product(weight, columns["loss"])).max(initial=0)),
    }
