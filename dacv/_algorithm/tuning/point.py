"""One penalty's place on a curve."""

from dataclasses import dataclass

import numpy as np

from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.steps.estimates import Risk
from dacv._algorithm.tuning.pairing import SampledLosses


@dataclass(frozen=True)
class Point:
    """Its risk, with what would be costly to find again."""

    fit: Fit
    risk: Risk
    calibration: Calibration
    losses: SampledLosses
    #: See `Evaluation`.
    rounding: float
    rank: int = 0

    @property
    def error(self) -> float:
        return self.calibration.risk_error

    @property
    def is_lost(self) -> bool:
        """Whether a step may be all rounding. The risk then collapses towards the training risk."""
        return not self.rounding < 1

    @property
    def is_sound(self) -> bool:
        return self.fit.converged and not self.is_lost

    @property
    def height(self) -> float:
        """The risk, or infinity if it is not a number."""
        return self.risk.value if np.isfinite(self.risk.value) else np.inf

    @property
    def standing(self) -> tuple[bool, bool, bool, float]:
        """Lower is better. A risk that cannot be relied on comes after all that can."""
        return self.is_lost, not self.fit.converged, not np.isfinite(self.error), self.height
