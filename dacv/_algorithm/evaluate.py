"""Algorithm 1: from a fit to estimates and bounds for every row."""

from dataclasses import asdict, dataclass

import numpy as np

from dacv._algorithm.brackets import Brackets, bracket_rows, certify
from dacv._algorithm.checkpoint import Checkpoint, as_section, section
from dacv._algorithm.curvature import Curvature, measure_curvature
from dacv._algorithm.estimates import Estimator, Risk, summarize_risk
from dacv._algorithm.fit import Fit
from dacv._algorithm.probes import Calibration, calibrate
from dacv._algorithm.problem import Problem
from dacv._algorithm.routes import Hessian, Route, Sketch
from dacv._algorithm.routes.sketch import SketchedHessian
from dacv._engine.program import Program
from dacv._engine.tables import Table
from dacv._errors import InputError

#: The rank is enough once the error from sketching is this share of the risk's standard error,
#: at which it lengthens the total error by 2%.
SKETCH_ERROR_SHARE = 0.2
_PROBES, _MOST_PROBES = 64, 512
#: Past this allowance for rounding, float32 products give way to float64.
_FLOAT32_ALLOWANCE = 0.05


@dataclass(frozen=True)
class Evaluation:
    """One model, cross-validated."""

    fit: Fit
    hessian: Hessian
    brackets: Brackets
    estimator: Estimator
    #: The per-row values of a result.
    columns: Table
    risk: Risk

    @classmethod
    def of(
        cls, fit: Fit, hessian: Hessian, brackets: Brackets, estimator: Estimator, responses: Table
    ) -> "Evaluation":
        columns = brackets.table.map("bounds", estimator, responses)
        risk = summarize_risk(estimator.family, columns)
        return cls(fit, hessian, brackets, estimator, columns, risk)

    @property
    def problem(self) -> Problem:
        return self.hessian.problem

    @property
    def sketch_error(self) -> float:
        return self.estimator.calibration.risk_error

    @property
    def has_enough_rank(self) -> bool:
        allowed = SKETCH_ERROR_SHARE * self.risk.standard_error
        return self.sketch_error == 0 or self.sketch_error <= allowed < np.inf


def evaluate(
    problem: Problem,
    route: Route,
    fit: Fit,
    responses: Table,
    *,
    approx: str,
    greatest_rank: int,
    checkpoint: Checkpoint,
) -> Program[Evaluation]:
    """Estimate at the route's rank, and double it, up to `greatest_rank`, until it is enough."""
    theta, calibration = fit.theta, Calibration()
    if saved := checkpoint.load("hessian"):
        problem = problem if saved["is_float32"] else problem.in_float64()
        curvature = Curvature.from_arrays(saved)
        calibration = Calibration(**section(saved, "probes"))
    else:
        curvature = yield from route.measure(problem, theta, fit.curvature)

    probes = None
    while True:
        if not (np.isfinite(curvature.product).all() and np.isfinite(curvature.gradient).all()):
            raise InputError(
                "The model overflows at these coefficients. Check that coef and intercept were "
                "fitted with this family, on X in these units, and with the same offset."
            )
        if probes is None:  # the curvature is new
            if not saved:
                state = curvature.to_arrays() | {"is_float32": problem.is_float32}
                checkpoint.save("hessian", state | as_section(asdict(calibration), "probes"))
            hessian, saved = route.factor(problem, curvature), None
            probes = min(_PROBES * hessian.rank // route.rank, _MOST_PROBES)
        brackets = None
        if not _needs_float64(hessian, 1.0):
            brackets = yield from bracket_rows(hessian, theta, route.seed, probes)
        if brackets is None or _needs_float64(hessian, brackets.magnification):
            problem, basis, probes = problem.in_float64(), curvature.basis, None
            calibration = Calibration()
            curvature = yield from measure_curvature(problem, theta, basis, "hessian", exact=True)
            continue

        if isinstance(hessian, SketchedHessian):
            name = f"probes-{hessian.rank}-{probes}"
            if measured := checkpoint.load(name):
                calibration = Calibration(**measured)
            else:
                calibration = yield from calibrate(hessian, theta, brackets, approx, calibration)
                checkpoint.save(name, asdict(calibration))
        certificate = certify(hessian, theta, brackets)
        estimator = Estimator(problem.family, approx, certificate, calibration)
        evaluation = Evaluation.of(fit, hessian, brackets, estimator, responses)
        if evaluation.has_enough_rank or hessian.rank >= greatest_rank:
            return evaluation

        # Much of the error is the probes' own sampling error. If a few more should be enough,
        # they cost far less than a higher rank.
        allowed = SKETCH_ERROR_SHARE * evaluation.risk.standard_error
        wanted = 1.3 * probes * np.divide(evaluation.sketch_error, allowed) ** 2
        if len(calibration.rows) == probes and 0 < wanted <= min(2 * hessian.rank, _MOST_PROBES):
            probes = 32 * int(wanted // 32 + 1)
            continue
        assert isinstance(route, Sketch)
        rank, probes = min(2 * hessian.rank, greatest_rank), None
        del evaluation, hessian, brackets
        curvature = yield from route.widen(problem, theta, curvature, rank)


def _needs_float64(hessian: Hessian, magnification: float) -> bool:
    return hessian.problem.is_float32 and hessian.rounding * magnification > _FLOAT32_ALLOWANCE
