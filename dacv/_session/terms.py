"""Tuning the penalties of a model's terms, and counting each term's effective parameters."""

from dataclasses import dataclass, replace

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.gradients.objective import Objective
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.descent import Position, descend
from dacv._algorithm.tuning.search import over_grid, search
from dacv._algorithm.tuning.stopping import GAIN, Stop
from dacv._errors import InputError
from dacv._math.types import Array
from dacv._results.values.terms import Terms
from dacv._session.session import Session

#: The search starts where each term could explain this share of the variance of a residual, and
#: all of them together no more than the second. Nearer to interpolation it finds false minima.
_FIRST_SHARE, _FIRST_TOTAL = 0.1, 0.5
#: The factors by which the start is raised in turn, while the risk there cannot be relied on.
_SAFER = (1.0, 1e2, 1e4, 1e8)
#: A step is too small to take if it gains under this share of a standard error, and on an exact
#: route also under this share of what one needless parameter would cost.
_OF_AN_ERROR, _OF_A_PARAMETER = 0.01, 0.5
_MULTIPLES = [0.1, 0.32, 1.0, 3.2, 10.0]
_MOST_ROUNDS = 3


class _Search:
    """Measures the risk and its gradient. A job that was killed replays what it had measured."""

    def __init__(self, session: Session) -> None:
        self._session, self._count = session, 0
        self._objective = Objective(session.penalties.shares.shape[0], session.checkpoint)
        self._last: tuple[Session, Array] | None = None

    def measure(self, logs: Array) -> Position:
        self._count += 1
        checkpoint, name = self._session.checkpoint, f"terms-{self._count}"
        if (saved := checkpoint.load(name)) and np.array_equal(saved["logs"], logs):
            return Position.from_arrays(saved)
        position = self._measure(logs)
        checkpoint.save(name, position.to_arrays())
        return position

    def _measure(self, logs: Array) -> Position:
        lams, penalties = np.exp(logs), self._session.penalties
        session = self._session.at(lams)
        space, problem = session.workspace, session.workspace.problem(1.0)
        start = self._last and space.carried(self._last[0].workspace, self._last[1])
        slope, theta = session.run(self._objective.measure(session.job, problem, start))
        if slope is None:
            return Position(logs, np.inf, np.zeros(len(lams)), np.ones(len(lams)), theta)
        self._last = session, theta
        unit = problem.alpha / (problem.family.loss_to_objective * slope.weight)
        fall, noise = (
            unit * lams * (penalties.shares @ (space.by_column(each) / penalties.weights(lams)))
            for each in (slope.fall, slope.noise)
        )
        return Position(logs, slope.loss / slope.weight, -fall, np.abs(noise), theta)

    def lowest(self, lams: Array) -> tuple[Position, bool]:
        """From these penalties, and whether it settled."""
        for factor in _SAFER:
            if np.isfinite((here := self.measure(np.log(factor * lams))).risk):
                break
        else:
            return replace(here, logs=np.log(lams), theta=np.zeros(0)), False
        job, rows = self._session.job, self._session.responses.n_weighted
        enough = _OF_AN_ERROR / np.sqrt(rows)  # a standard error is at least about this share
        return descend(
            self.measure,
            here,
            enough if job.route.is_sketched else min(enough, _OF_A_PARAMETER / rows),
        )


@dataclass(frozen=True)
class TunedTerms:
    """A session at the penalties that were found, and the risk along their common multiples."""

    session: Session
    curve: Curve
    stop: Stop | None
    is_settled: bool

    @property
    def has_own_units(self) -> bool:
        return _has_own_units(self.session)


def _has_own_units(session: Session) -> bool:
    """Whether a penalty falls on columns in the user's own units, as blocks and ridge() do."""
    return session.design is None or any(p.kind == "ridge" for p in session.design.pieces)


def _along_multiples(
    session: Session, lams: Array, theta: Array | None, grid: list[float] | None
) -> tuple[Session, Curve, Stop | None]:
    session = session.at(lams)
    problem = session.workspace.unpenalised
    theta = theta if theta is not None and len(theta) == problem.n_columns + 1 else None
    curve = Curve(session.job, problem, session.checkpoint, theta)
    return session, curve, session.run(over_grid(curve, grid) if grid else search(curve, False))


def _check_one_predictor(session: Session, count: int) -> None:
    family, option = session.responses.family, "formula" if session.data.formula else "blocks"
    if family.outputs:
        raise InputError(
            f"The {count} penalties of this model's {option} cannot be tuned for "
            f"{'the multinomial family' if family.has_classes else 'several responses'}: the "
            "gradient is for one predictor to a row. Give lam to dacv.loo, use a single penalty, "
            f"or fit one {'class' if family.has_classes else 'response'} at a time."
        )
    if session.job.approx != "ns":
        raise InputError('Many penalties are tuned by the Newton step. Use approx="ns".')


def tune_terms(session: Session, grid: list[float] | None) -> TunedTerms:
    terms = session.penalties.terms
    assert terms is not None
    if grid and not min(grid):
        raise InputError("With blocks or a formula, lams are multiples of the penalties, so not 0.")
    if (count := len(terms.penalties)) < 2:
        found = _along_multiples(session, np.ones(count), None, grid if count else [1.0])
        return TunedTerms(*found, is_settled=True)
    _check_one_predictor(session, count)
    energies = session.penalties.shares @ session.survey.energies
    share = min(_FIRST_SHARE, _FIRST_TOTAL / count)
    lams = np.where(energies > 0, energies, 1.0) / (share * session.responses.n_weighted)
    # Columns in the user's own units can hide a second minimum, which only a full search finds.
    is_open = _has_own_units(session)
    grid = sorted({*grid, 1.0}) if grid else None if is_open else _MULTIPLES
    descent = _Search(session)
    for _ in range(_MOST_ROUNDS):
        here, is_settled = descent.lowest(lams)
        staged, curve, stop = _along_multiples(session, np.exp(here.logs), here.theta, grid)
        if 1.0 not in curve.points:
            staged.run(curve.add([1.0], 1))
        own, best = curve.points[1.0], curve.points[curve.best_lam]
        doubt = GAIN * best.risk.standard_error + 2 * own.calibration.error_of_difference(
            best.calibration
        )
        if not (best.height < own.height - doubt and abs(np.log10(curve.best_lam)) > 0.7):
            break
        lams = np.exp(here.logs) * curve.best_lam
    return TunedTerms(staged, curve, stop, is_settled)


def fitted_terms(session: Session, evaluation: Evaluation) -> tuple[Terms, Array]:
    """With their effective parameters; and the share of each column that the penalty leaves."""
    terms = session.penalties.terms
    assert terms is not None
    problem, space, whole = evaluation.problem, session.workspace, session.job.route.works_on_rows
    inverse = session.run(evaluation.hessian.inverse_entries(evaluation.fit.theta, whole))
    kept = space.by_column((np.eye(len(inverse)) if whole else 1) - problem.alpha * inverse)
    kept[space.whole.free] = 1.0
    copies = problem.width - 1 if problem.family.has_classes else 1
    return replace(terms, freedom=copies * np.bincount(terms.term_of, kept, len(terms.names))), kept
