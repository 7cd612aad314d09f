"""Choose the rows to probe."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dacv._algorithm.probes.regression import Regression
from dacv._algorithm.steps.stepper import Stepper
from dacv._engine.sampling import Sample, draw_rows
from dacv._engine.tables import Table
from dacv._math.bounds import product
from dacv._math.linalg import HUGE, TINY
from dacv._math.totals import Average
from dacv._math.types import Array, Columns, Totals

#: By what the tail is guessed to do to the loss; by |d1| and by d1², which no basis can hide a row
#: from; and in two ways that find the rows that have a direction to themselves. Those are fitted so
#: closely that their d1 is tiny, and yet they gain the whole of their brackets. Classes are
#: also drawn by the length of the step, since a long one can bring a far class into play.
_MIXTURE = np.array([0.4, 0.1, 0.1, 0.2, 0.2, 0.3])
#: How much steeper than at the fit a guess may make a row's loss.
_STEEPNESS = 30.0
#: Keeps the features' covariance invertible; and the greatest squared distance that counts.
_JITTER, _FARTHEST = 1e-4, 100


@dataclass(frozen=True)
class Stakes:
    """What the brackets and a guess say of the risk."""

    #: From below.
    standard_error: float
    #: The optimism if every p were its head, and how much greater the risk would be with every p at
    #: the top of its bracket.
    optimism: float
    width: float
    #: The mean and the inverse covariance of the features, among the rows that could matter.
    centre: Array
    metric: Array


@dataclass(frozen=True)
class Lottery:
    """Each row's chance of being probed, given a guess at its gain."""

    stepper: Stepper
    guess: Regression
    #: Whether probes made the guess. A row that it makes steep is then all but certain.
    is_measured: bool
    training_risk: float

    def stakes(self, brackets: Table, responses: Table) -> Stakes:
        totals = brackets.reduce_rows("probes", self._tally, responses)
        moments = totals["moments"] / max(totals["moments"][0, 0], TINY)
        centre = moments[0, 1:]
        covariance = moments[1:, 1:] - np.outer(centre, centre)
        metric = np.linalg.inv(covariance + _JITTER * np.eye(len(centre)))
        least, most = totals["optimism"]
        return Stakes(totals["loss"].standard_error, least, most - least, centre, metric)

    def draw(
        self, brackets: Table, responses: Table, stakes: Stakes, count: int, seed: int
    ) -> Sample:
        sums = brackets.reduce_rows("probes", partial(self._sums, stakes), responses)["sums"]
        rates = np.where((sums > 0) & (sums < np.inf), _MIXTURE / sums, 0.0)
        return draw_rows(
            "probes", [brackets, responses], partial(self._chance, stakes, rates), count, seed
        )

    def _parts(self, stakes: Stakes, rows: Columns, steepness: float) -> Array:
        rows = self.stepper.with_slopes(rows)
        stepper, pull = self.stepper, np.abs(rows["d1"]) / self.stepper.total_weight
        p = stepper.p_at(rows, self.guess.gain(stepper.traits, rows))
        # A unit of p is worth d1² while the step is short, but the rows that can ruin an estimate
        # are those whose long step makes the loss steeper.
        slope = stepper.pull_at(rows, stepper.predictor(rows, p))
        stake = pull * np.fmin(slope / stepper.total_weight, steepness * pull)
        gaps = stepper.traits.features(rows, self.guess.kappa, self.guess.reach) - stakes.centre
        # The fourth power of Mahalanobis's distance, up to ten, so that a kind outweighs a fringe.
        novelty = (
            self._optimism(rows)[2]
            * np.minimum(np.vecdot(gaps @ stakes.metric, gaps), _FARTHEST) ** 2
        )
        # The top of the bracket, as far as it is plausible.
        excess = np.maximum(np.abs(rows["d1"]) * rows["tail"] / self.guess.reach, 1)
        move = np.abs(rows["d1"]) * rows["tail"] / stepper.alpha / excess
        isolation = rows["weight"] / stepper.total_weight * (move / excess) ** 2
        effect = product(stake, np.maximum(p - rows["head"], 0))
        parts = np.array([effect, pull, pull**2, novelty, isolation, stepper.traits.stride(rows)])
        return np.where(stepper.draws.leads(rows), parts, 0.0)

    def _optimism(self, rows: Columns) -> tuple[Array, Array, Array]:
        """At the ends of each bracket, and its width up to that of a typical row's whole loss."""
        stepper = self.stepper
        least = stepper.optimism(rows, rows["head"])
        most = stepper.optimism(rows, stepper.p_at(rows, rows["tail"] / stepper.alpha))
        typical = self.training_risk * rows["weight"] / stepper.total_weight
        return least, most, np.maximum(np.fmin(most - least, typical), 0)

    def _tally(self, rows: Columns) -> Totals:
        stepper = self.stepper
        rows = stepper.with_slopes(rows)
        least, most, potential = self._optimism(rows)
        design = np.column_stack(
            [np.ones(len(least)), stepper.traits.features(rows, self.guess.kappa, self.guess.reach)]
        )
        # A loss that is only guessed at must not make the standard error look large.
        p = (
            stepper.p_at(rows, self.guess.gain(stepper.traits, rows) / 2)
            if self.is_measured
            else rows["head"]
        )
        reach = 1 / stepper.family.nu if stepper.family.nu else np.inf
        eta = np.clip(stepper.predictor(rows, p), rows["z"] - reach, rows["z"] + reach)
        return {
            "moments": (design.T * potential) @ design,
            "optimism": np.array([least.sum(), most.sum()]),
            "loss": Average.of(stepper.family.loss(eta, rows["y"]), rows["weight"]),
        }

    def _sums(self, stakes: Stakes, rows: Columns) -> Totals:
        return {"sums": self._parts(stakes, rows, _STEEPNESS).sum(axis=1)}

    def _chance(self, stakes: Stakes, rates: Array, rows: Columns) -> Array:
        parts = self._parts(stakes, rows, 1e30 if self.is_measured else _STEEPNESS)
        return np.asarray(np.nan_to_num(rates @ parts, posinf=HUGE))
