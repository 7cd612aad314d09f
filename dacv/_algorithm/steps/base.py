"""What Algorithm 1 asks of a kind of step, and what every kind gives back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from dacv._algorithm.hessians.base import Hessian
from dacv._algorithm.job import Job
from dacv._algorithm.probes.calibrate import Probes, Probing, calibrate
from dacv._algorithm.probes.calibration import Calibration
from dacv._algorithm.solvers.fit import Fit
from dacv._algorithm.steps.brackets import Brackets, certify
from dacv._algorithm.steps.estimates import Estimator
from dacv._engine.checkpoint import Checkpoint
from dacv._engine.program import Program
from dacv._engine.tables import Table
from dacv._math.bounds import Certificate


@dataclass(frozen=True)
class InSample:
    """Each row's own predictor and leverage, in the order of X, and the sum of the leverages."""

    columns: Table
    freedom: float


@dataclass(frozen=True)
class Steps(ABC):
    """One kind of Newton step. Each takes the kind of Hessian that the job's route makes."""

    #: Under which its probes are saved.
    name: ClassVar[str]

    job: Job

    @abstractmethod
    def measure(self, hessian: Any, fit: Fit) -> Program[Brackets]:
        """One pass, which brackets every step."""

    @abstractmethod
    def probes(self, hessian: Any, brackets: Brackets, fit: Fit) -> Probes:
        """How to measure a sample of the steps, on a sketch."""

    @abstractmethod
    def estimator(
        self, hessian: Any, certificate: Certificate, calibration: Calibration
    ) -> Estimator:
        """What turns the brackets into estimates and intervals."""

    @abstractmethod
    def in_sample(
        self, hessian: Any, brackets: Brackets, fit: Fit, checkpoint: Checkpoint
    ) -> Program[InSample]:
        """For a validation whose estimates do not bring these with them."""

    def calibrated(
        self,
        hessian: Hessian,
        brackets: Brackets,
        fit: Fit,
        checkpoint: Checkpoint,
        probing: Probing,
        known: Calibration,
    ) -> Program[Estimator]:
        """The estimator, after any probes that the route needs."""
        calibration = Calibration()
        if self.job.route.is_sketched:
            name = f"{self.name}-{hessian.rank}-{probing.count}-{known.rounds}"
            probe = calibrate(self.probes(hessian, brackets, fit), probing, known)
            calibration = yield from checkpoint.remember(name, Calibration, probe)
        return self.estimator(hessian, certify(hessian, fit.theta, brackets), calibration)
