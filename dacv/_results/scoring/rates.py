"""Rows in the order of their predicted rates: bands of equal exposure, Gini and calibration error.

A row's rate is its prediction for one unit of exposure, or simply its prediction if it has none.
Its weight multiplies both its outcome and its exposure.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dacv._engine.tasks import concatenate, cut
from dacv._errors import InputError
from dacv._math.hashing import row_uniforms
from dacv._math.ordering import Order, middle_shares
from dacv._math.totals import Moments, add_up
from dacv._math.types import Array, Columns, Totals
from dacv._results.scoring.draws import error_over_draws, error_over_rows, means_by_kind
from dacv._results.values.columns import RowValues
from dacv._results.values.predicted import Predicted
from dacv._results.values.result import ResultValues

BANDS = 10
#: Up to this many rows are ordered exactly. More are placed among a sample of this size.
MOST_ORDERED = 2**18
#: A model is weak if a row moves its intercept by over this share of the spread of its predictors.
_WEAK = 0.05


def lacks_rates(result: ResultValues) -> bool:
    """Whether its predictions include an exposure that was not stored with them."""
    has_offset = result._family.has_log_link and bool(result.settings.get("has_offset"))
    return has_offset and "exposure" not in result._rows.extras


@dataclass(frozen=True)
class Bands:
    """Those that have rows, from the lowest predicted rate to the highest."""

    #: Each band's share of all the exposure.
    share: Array
    predicted: Array
    observed: Array
    #: The standard error of `observed`.
    error: Array


@dataclass(frozen=True)
class Rates:
    """Each method streams the rows a few times, and holds no more than `MOST_ORDERED` of them."""

    rows: RowValues
    predicted: Predicted
    n_draws: int | None
    #: The predictor that is judged.
    column: str = "eta_loo"
    #: Whether the judged predictor was moved by leaving out the row's own outcome: see `Order`.
    restores_ties: bool = False
    #: Whether it was moved by single rows, whose pull on the intercept their leverage gives.
    knows_pulls: bool = False

    @classmethod
    def of(cls, result: ResultValues, column: str = "eta_loo") -> Self:
        left_out = result._left_out
        restores_ties = column == "eta_loo" and left_out.kind != "future"
        knows_pulls = restores_ties and left_out.kind == "rows" and not result._family.outputs
        knows_pulls &= result.settings.get("fit_intercept", True)
        rows, predicted = result._rows, result._predicted
        return cls(rows, predicted, left_out.n_draws, column, restores_ties, knows_pulls)

    @classmethod
    def checked(cls, result: ResultValues, purpose: str) -> Self:
        """For a purpose that predictions with the exposure in them would mislead."""
        if lacks_rates(result):
            raise InputError(
                f"{purpose} needs each row's rate, and rates are not available: the model has an "
                "exposure or an offset, which the release that made this result did not store. "
                "Fit it again."
            )
        return cls.of(result)

    @property
    def has_exposure(self) -> bool:
        return self.predicted.family.has_log_link and "exposure" in self.rows.extras

    def _pulls(self, part: Columns) -> tuple[Array, Array]:
        """Each row's curvature; and its move of the intercept, times the sum of the curvatures."""
        d2 = part["sample_weight"] * self.predicted.family.derivatives(part["eta"], part["y"])[1]
        with np.errstate(all="ignore"):
            pulls = (part["eta_loo"] - part["eta"]) * d2 / part["leverage"]
        return d2, np.where(np.isfinite(pulls), pulls, 0.0)

    @cached_property
    def _intercept_mass(self) -> float | None:
        """The sum of the curvatures, if the model is so weak that its intercept sorts the rows.

        A move of the intercept is shared by all the rows, so it says nothing of their order.
        """
        if not self.knows_pulls:
            return None

        def totals(part: Columns) -> Totals:
            part = cut(part, part["sample_weight"] > 0)
            (d2, pulls), ones = self._pulls(part), np.ones(len(part["row"]))
            keys = Moments.of_values(part["eta"] - np.log(part.get("exposure", ones)), ones)
            return {"mass": d2.sum(), "pulls": pulls @ pulls, "keys": keys}

        names = (
            "y",
            "sample_weight",
            "eta",
            "eta_loo",
            "leverage",
            *["exposure"] * self.has_exposure,
        )
        found = add_up(map(totals, self.rows.estimated_parts(*names)))
        is_weak = found["pulls"] > (_WEAK * found["mass"]) ** 2 * found["keys"].scatter
        return float(found["mass"]) if is_weak else None

    def _parts(self) -> Iterator[Columns]:
        """The rows that have weight. `key` rises with the rate, and `fitted` is it in-sample."""
        keys = {"key": self.column} | ({"fitted": "eta"} if self.restores_ties else {})
        names = ["y", "sample_weight", *keys.values(), *["exposure"] * self.has_exposure]
        for whole in self.rows.estimated_parts(*names, *["leverage"] * self.knows_pulls):
            part = cut(whole, whole["sample_weight"] > 0)
            if not len(part["row"]):
                continue
            exposure = part.get("exposure", np.ones(len(part["row"])))
            found = {name: part[name] for name in part.keys() & {"row", "unit", "sample_weight"}}
            found["mean"], found["y"] = self.predicted.forecasts(part[self.column], part)
            for key, name in keys.items():
                found[key] = self.predicted.ranked(part[name], part) - np.log(exposure)
            if self._intercept_mass:
                found["key"] -= self._pulls(part)[1] / self._intercept_mass
            yield found | {"exposure": exposure}

    @cached_property
    def _order(self) -> Order:
        share = 1.0
        if self.rows.shape("y")[0] > MOST_ORDERED:
            parts = self.rows.estimated_parts("y", "sample_weight")
            share = MOST_ORDERED / sum(int(np.count_nonzero(p["sample_weight"])) for p in parts)
        sample = concatenate([cut(p, row_uniforms(p["row"], 0) <= share) for p in self._parts()])
        return Order(sample["key"], sample.get("fitted"))

    def _placed(self) -> Iterator[Columns]:
        for part in self._parts():
            yield part | {"place": self._order.places(part["key"], part.get("fitted"))}

    @cached_property
    def _sums(self) -> Columns:
        """For each place in the order."""

        def sums(part: Columns) -> Columns:
            place, weight = part["place"], part["sample_weight"]
            values = {name: part[name] for name in ("exposure", "y", "mean")}
            values |= {"weight": np.ones(len(place)), "negative": part["y"] < 0}
            return {k: np.bincount(place, weight * v, self._order.size) for k, v in values.items()}

        return add_up(map(sums, self._placed()))

    def _band_of_places(self, count: int) -> Array:
        """Tied rows stay together, in the band where the middle of their exposure lies."""
        below = middle_shares(self._sums["exposure"])
        return np.asarray(np.minimum(below * count, count - 1), np.intp)

    def _error(self, influence: Callable[[Columns], Array]) -> float:
        """From how a figure changes with each row's weight, to first order."""
        total = self._sums["weight"].sum()

        def scored() -> Iterator[tuple[Columns, Array]]:
            return ((part, total * influence(part)) for part in self._placed())

        return error_over_draws(scored, self.n_draws) if self.n_draws else error_over_rows(scored)

    def bands(self, count: int = BANDS) -> Bands:
        band = self._band_of_places(count)

        def terms() -> Iterator[Columns]:
            for part in self._placed():
                weight = part["sample_weight"]
                yield {
                    "unit": part["unit" if self.n_draws else "row"] * count + band[part["place"]],
                    "weight": weight * part["exposure"],
                    "value": weight * (part["y"] - centres[band[part["place"]]] * part["exposure"]),
                }

        exposure, outcome, expected = (
            np.bincount(band, self._sums[name], count) for name in ("exposure", "y", "mean")
        )
        centres = outcome / exposure  # measured from these, squares do not cancel
        error = means_by_kind(terms, count, self.n_draws, self.rows.shape("y")[0])["error"]
        columns = exposure / exposure.sum(), expected / exposure, centres, error
        return Bands(*(values[exposure > 0] for values in columns))

    def gini(self) -> tuple[float, float]:
        """Twice the area between the Lorenz curve and the diagonal, and its standard error."""
        self.predicted.require_one_number("gini")
        exposure, outcome = self._sums["exposure"], self._sums["y"]
        if self._sums["negative"].any() or not outcome.any():
            raise InputError(
                "gini compares shares of the total of y, so y must never be negative, and must "
                "not be zero in every row. Try squared_error or deviance."
            )
        # The share of the exposure below each place less that above it; and the reverse for y.
        lead, lag = 2 * middle_shares(exposure) - 1, 1 - 2 * middle_shares(outcome)
        value = float(outcome @ lead / outcome.sum())

        def influence(part: Columns) -> Array:
            as_outcome = part["y"] / outcome.sum() * (lead[part["place"]] - value)
            as_exposure = part["exposure"] / exposure.sum() * (lag[part["place"]] - value)
            return np.asarray(as_outcome + as_exposure)

        return value, self._error(influence)

    def auc(self) -> tuple[float, float]:
        """Of two classes, from their Gini. The error takes the classes' shares as fixed."""
        value, error = self.gini()
        negative = 1 - self._sums["y"].sum() / self._sums["weight"].sum()
        return float(1 + value / negative) / 2, float(error / negative) / 2

    def calibration_error(self) -> tuple[float, float]:
        """The mean distance of the bands' observed rates from their predicted, and its error."""
        if self.predicted.across == ("target",):
            self.predicted.require_one_number("calibration_error")
        band, exposure = self._band_of_places(BANDS), self._sums["exposure"].sum()
        excess = np.bincount(band, self._sums["y"] - self._sums["mean"], BANDS)
        value, sign = float(np.abs(excess).sum() / exposure), np.where(excess < 0, -1, 1)

        def influence(part: Columns) -> Array:
            own = sign[band[part["place"]]] * (part["y"] - part["mean"])
            return np.asarray((own - value * part["exposure"]) / exposure)

        return value, self._error(influence)
