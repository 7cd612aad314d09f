"""The difference between two results on the same rows, and its whole error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Self

import numpy as np

from dacv._math.bounds import product
from dacv._math.metrics import RowMetric
from dacv._math.totals import Average, add_up
from dacv._math.types import Array, Columns, Totals
from dacv._results.scoring.draws import average_over_draws
from dacv._results.scoring.metrics import MetricName, as_bounds, known_mean
from dacv._results.scoring.pairing import Pairs
from dacv._results.values.known import KnownRisk, unchecked_bias
from dacv._results.values.left_out import LeftOut
from dacv._results.values.result import ResultValues

#: Of a risk. Two runs of one model may differ by this much, and alike in every row.
ROUNDING = 1e-6


def scores(metric: RowMetric, result: ResultValues, part: Columns) -> Columns:
    """What a difference needs of some rows."""
    kept: Columns = {name: part[name] for name in ("sample_weight", "unit") if name in part}
    kept["value"] = metric.of(result._family, part["eta_loo"], part["y"])
    if metric.is_unimodal:
        kept["least"], kept["greatest"] = metric.over_interval(result._family, part)
    if result._left_out.kind == "folds":
        in_sample = metric.of(result._family, part["eta"], part["y"])
        # What leaving out adds to a row's value is all that the dealing can change.
        kept |= {"fold": part["fold"], "rise": kept["value"] - in_sample}
    return kept


def paired_by_position(a: ResultValues, b: ResultValues, metric: RowMetric) -> Pairs:
    def pairs() -> Iterator[tuple[Columns, Columns]]:
        for ours, theirs in zip(a._rows.estimated_parts(), b._rows.estimated_parts(), strict=True):
            yield scores(metric, a, ours), scores(metric, b, theirs)

    return pairs


@dataclass(frozen=True)
class Difference:
    """Of a from b, on the rows that were paired."""

    a: KnownRisk
    b: KnownRisk
    value: float
    #: The standard errors from the rows and their folds, and from the approximations.
    sampling: float
    approximation: float
    bounds: tuple[float, float] | None
    n_rows: int
    #: With the draws that these rows lie in.
    left_out: LeftOut
    is_dealt_anew: bool

    @classmethod
    def of(cls, a: ResultValues, b: ResultValues, pairs: Pairs, metric: MetricName) -> Self | None:
        """None if no pair has weight."""
        totals, left_out = add_up(starmap(_totals, pairs())), a._left_out
        if not (totals and totals["value"].count):
            return None
        gap = totals["value"]

        def over_draws(name: str) -> Average:
            if not a._left_out.n_draws:
                return totals[name]  # type: ignore[no-any-return]
            return average_over_draws(partial(_gaps, pairs, name), a._left_out.n_draws)

        draws = over_draws("value")
        sampling = draws.standard_error
        if left_out.n_draws:
            left_out = left_out.with_draws(draws.count)
        if is_dealt_anew := bool(totals.get("moved")):
            hidden = math.sqrt(_dealing_variance(left_out.n_folds or 2) - 1)
            sampling = math.hypot(sampling, hidden * over_draws("rise").standard_error)

        ours, theirs = (
            known_mean(result, metric, side.mean, side.standard_error)
            for result, side in ((a, totals["a"]), (b, totals["b"]))
        )
        bounds = None
        if "ends" in totals and not (a.l1_ratio or b.l1_ratio):  # an L1 part proves nothing
            first, second = (as_bounds(ends / gap.weight) for ends in totals["ends"])
            bounds = first[0] - second[1], first[1] - second[0]
        # One result on both sides has one error of approximation, which cancels.
        is_same = not sampling and ours.value == theirs.value
        approximation = 0.0 if is_same else math.hypot(ours.approximation, theirs.approximation)
        value, count = gap.mean + (ours.bias - theirs.bias), totals["rows"]
        return cls(
            ours, theirs, value, sampling, approximation, bounds, count, left_out, is_dealt_anew
        )

    @property
    def noise(self) -> float:
        return math.hypot(self.sampling, self.approximation)

    @property
    def unchecked_bias(self) -> float:
        return unchecked_bias(self.a, self.b)

    @property
    def error(self) -> float:
        """A bias is no noise, so the margin must cover the whole of it besides."""
        return self.noise + self.unchecked_bias / self.left_out.margin


def _dealing_variance(n_folds: int) -> float:
    """How many times more the dealing varies the risk than the scatter of the rows' `rise` shows.

    Two rows that share a fold each raise the other's loss alike, which doubles the variance. The
    square of the fold's shift adds to all its rows together, and so is in no scatter at all.
    """
    return 2 * (1 + 0.5 / (n_folds - 1)) ** 2


def _gaps(pairs: Pairs, name: str) -> Iterator[tuple[Columns, Array]]:
    return ((ours, ours[name] - theirs[name]) for ours, theirs in pairs())


def _totals(ours: Columns, theirs: Columns) -> Totals:
    weight = ours["sample_weight"]
    totals: Totals = {
        "rows": len(weight),
        "a": Average.of(ours["value"], weight),
        "b": Average.of(theirs["value"], weight),
        "value": Average.of(ours["value"] - theirs["value"], weight),
    }
    if "rise" in ours:
        totals["rise"] = Average.of(ours["rise"] - theirs["rise"], weight)
        totals["moved"] = int(np.count_nonzero(ours["fold"] != theirs["fold"]))
    if "least" in ours:
        ends = [[side["least"], side["greatest"]] for side in (ours, theirs)]
        totals["ends"] = product(weight, np.array(ends)).sum(axis=-1)
    return totals
