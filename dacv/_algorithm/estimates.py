"""From brackets to each row's estimate and interval, and from those to the risk. No pass over X."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dacv._algorithm.probes import Calibration
from dacv._algorithm.problem import weighted_derivatives
from dacv._engine.tables import Table
from dacv._math.bounds import Certificate, loo_interval, product, put_back
from dacv._math.families import Family
from dacv._math.metrics import LOSS
from dacv._math.totals import Average, Maximum, add_up
from dacv._math.types import Array, Columns, Totals


@dataclass(frozen=True)
class Refits:
    """Leave-one-out predictors found by refitting, each within `radius` of the exact one."""

    rows: Array = field(default_factory=lambda: np.zeros(0, int))
    eta: Array = field(default_factory=lambda: np.zeros(0))
    radius: Array = field(default_factory=lambda: np.zeros(0))


def locate(wanted: Array, rows: Array) -> tuple[Array, Array]:
    """Which of `wanted` lie among the consecutive `rows`, and where."""
    here = (wanted >= rows[0]) & (wanted <= rows[-1])
    return here, wanted[here] - rows[0]


def _runs(length: int) -> list[slice]:
    """The bounds take dozens of temporaries, which over a whole part would outweigh its values."""
    return [slice(start, start + 2**14) for start in range(0, length, 2**14)]


def _cut(columns: Columns, rows: slice) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


@dataclass(frozen=True)
class Estimator:
    """Turns one part's brackets and responses into the columns of a result."""

    family: Family
    approx: str
    certificate: Certificate
    calibration: Calibration
    refits: Refits = field(default_factory=Refits)

    def p(self, brackets: Columns, rows: Array) -> Array:
        calibration = self.calibration
        if np.isnan(calibration.kappa):
            return np.asarray(np.minimum(brackets["p"], brackets["p_hi"]))
        p = brackets["head"] + calibration.kappa * brackets["tail"]
        here, positions = locate(calibration.rows, rows)
        p[positions] = calibration.p[here]
        return np.asarray(np.minimum(p, brackets["p_hi"]))

    def __call__(self, brackets: Columns, responses: Columns) -> Columns:
        columns = {"eta": brackets["z"], "y": responses["y"], "sample_weight": responses["weight"]}
        length = len(responses["y"])
        for rows in _runs(length):
            for name, values in self._estimate(_cut(brackets, rows), _cut(responses, rows)).items():
                if name not in columns:
                    columns[name] = np.empty(length)
                columns[name][rows] = values
        return columns

    def _estimate(self, brackets: Columns, responses: Columns) -> Columns:
        z, y, weight = brackets["z"], responses["y"], responses["weight"]
        d1, d2 = weighted_derivatives(self.family, z, y, weight)
        p = self.p(brackets, responses["row"])
        q = put_back(p, d2)
        eta = z + product(d1, p if self.approx == "ns" else q)
        lower, upper = loo_interval(
            self.family,
            self.certificate,
            z=z,
            y=y,
            d1=d1,
            d2=d2,
            p_lo=brackets["p_lo"],
            p_hi=brackets["p_hi"],
            p_ridge=brackets.get("p_ridge", np.full(len(z), np.inf)),
        )

        here, at = locate(self.refits.rows, responses["row"])
        refitted, radius = self.refits.eta[here], self.refits.radius[here]
        lower[at] = np.maximum(lower[at], refitted - radius)
        upper[at] = np.minimum(upper[at], refitted + radius)
        eta[at] = np.clip(refitted, lower[at], upper[at])
        return {
            "eta_loo": eta,
            "eta_lower": lower,
            "eta_upper": upper,
            "leverage": product(d2, q),
            "loss": self.family.loss(eta, y),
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
    #: The greatest share of the risk that one row holds.
    greatest_share: float


def _add_up(family: Family, columns: Columns) -> Totals:
    return add_up(_totals(family, _cut(columns, rows)) for rows in _runs(len(columns["y"])))


def _totals(family: Family, columns: Columns) -> Totals:
    y, weight = columns["y"], columns["sample_weight"]
    least, greatest = LOSS.over_interval(family, columns)
    return {
        "loss": Average.of(columns["loss"], weight),
        "least": float(product(weight, least).sum()),
        "greatest": float(product(weight, greatest).sum()),
        "training": float(product(weight, family.loss(columns["eta"], y)).sum()),
        "uncertified": int(np.count_nonzero(np.isinf(columns["eta_upper"] - columns["eta_lower"]))),
        "leverage": float(columns["leverage"].sum()),
        "largest": Maximum(product(weight, columns["loss"]).max()),
    }


def summarize_risk(family: Family, columns: Table) -> Risk:
    totals = columns.reduce("bounds", partial(_add_up, family))
    loss = totals["loss"]
    return Risk(
        loss.mean,
        loss.standard_error,
        (totals["least"] / loss.weight, totals["greatest"] / loss.weight),
        totals["training"] / loss.weight,
        totals["uncertified"],
        totals["leverage"],
        float(totals["largest"].value / loss.total) if 0 < loss.total < np.inf else 0.0,
    )
