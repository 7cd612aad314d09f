"""Many penalties at once: go down the risk's gradient in their logarithms.

A penalty pulls the risk two ways. Raising it fits less noise, and it also fits less signal. Both
pulls fade exponentially where a penalty is far too large or far too small, so the gradient says
little about how far to go. Their ratio does, and each penalty takes a secant step towards a ratio
of one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dacv._engine.checkpoint import Saved
from dacv._math.linalg import TINY
from dacv._math.types import Array

MOST_EVALUATIONS = 60
#: In the logarithm of a penalty: the longest step, and the range below and above its start.
_LONGEST_STEP, _RANGE = 3.0, (-45.0, 16.0)
#: How fast the logarithm of the ratio grows with that of the penalty: as a rule, and its limits.
_USUAL_RATE, _RATES = 0.7, (0.1, 2.0)
#: A shorter step than this mostly shows what the other penalties did.
_TELLING_STEP = 0.05
#: A penalty that has passed its best value next moves no further than it did, or than this.
_LEAST_REACH = 0.5
#: The logarithm of a ratio at which a penalty is still far from its best value.
_LOPSIDED = 0.9
#: The next step is taken to gain at least this share of what the last one did.
_NEXT_GAIN = 0.2
#: A penalty is left where it is if its own step promises under this share of a gain that counts.
_IDLE = 0.05
#: A step that raised the risk is shortened by this factor, so many times in a row at most.
_SHORTER, _MOST_RETRIES = 0.35, 3


@dataclass(frozen=True)
class Position(Saved):
    """The risk at some penalties. It is infinite where it cannot be relied on."""

    logs: Array
    risk: float
    #: With respect to the logarithms, and the part of its fall that comes from fitting less noise.
    gradient: Array
    noise: Array
    #: The fit, in the working coordinates of these penalties.
    theta: Array

    @property
    def imbalance(self) -> Array:
        """The logarithm of the ratio of the two pulls, which has the sign of the gradient."""
        noise = np.maximum(self.noise, TINY)
        return np.asarray(np.log1p(np.maximum(self.gradient / noise, np.expm1(-_LONGEST_STEP))))


def descend(
    measure: Callable[[Array], Position], here: Position, enough: float
) -> tuple[Position, bool]:
    """The lowest position, and whether it settled. `enough` is a gain too small to go on for."""
    lowest, highest = (here.logs + end for end in _RANGE)
    rates, reach = np.full(len(here.logs), _USUAL_RATE), np.full(len(here.logs), _LONGEST_STEP)
    # Whether a penalty's gradient grew in its last step, as it does on the way off a plateau.
    is_steepening, gain, retries = np.ones(len(here.logs), bool), np.inf, 0
    for _ in range(MOST_EVALUATIONS):
        step = np.clip(-here.imbalance / rates, -reach, reach) * _SHORTER**retries
        step = np.clip(here.logs + step, lowest, highest) - here.logs
        is_stranded = is_steepening & (np.abs(here.imbalance) > _LOPSIDED) & (np.abs(step) > 1)
        gains, least = -step * here.gradient / 2, enough * here.risk
        is_small = max(gains.sum(), gain * _NEXT_GAIN) < least
        if (is_small and not is_stranded.any()) or retries > _MOST_RETRIES:
            return here, True
        # One that is on its way onto a plateau would go on for ever, and gain nothing.
        step[(gains < _IDLE * least) & (np.abs(step) > 1) & ~is_steepening] = 0.0
        there = measure(here.logs + step)
        if np.isfinite(there.risk):
            is_telling, change = np.abs(step) > _TELLING_STEP, there.imbalance - here.imbalance
            rates = np.where(is_telling, np.clip(change / step, *_RATES), rates)
            has_passed, wider = (
                there.gradient * here.gradient < 0,
                np.fmin(2 * reach, _LONGEST_STEP),
            )
            reach = np.where(has_passed, np.maximum(np.abs(step), _LEAST_REACH), wider)
            is_steepening = (
                is_telling & ~has_passed & (np.abs(there.gradient) > np.abs(here.gradient))
            )
        if there.risk < here.risk:
            here, gain, retries = there, here.risk - there.risk, 0
        else:
            gain, retries = 0.0, retries + 1
    return here, False
