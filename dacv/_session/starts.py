"""Starting a fit from the coefficients of an earlier one, which changes its cost and no more."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dacv._algorithm.solvers.fit import Fit, Start, fit_model, start_at
from dacv._errors import InputError
from dacv._math.types import Array
from dacv._results.values.result import ResultValues
from dacv._session.null import null_risk
from dacv._session.session import Session


@dataclass(frozen=True)
class EarlierFit:
    """Unlike coefficients that are given to `loo`, it is only a start."""

    result: ResultValues

    def fit(self, session: Session) -> tuple[Fit, bool]:
        """With whether the start was used."""
        lam = session.lam
        start = None if session.checkpoint.load("fit") else self._start(session, lam)
        problem = session.workspace.problem(lam)
        fit = session.run(fit_model(session.job, problem, start, session.checkpoint))
        return fit, start is not None

    def theta(self, session: Session) -> Array | None:
        """Its parameters in the session's coordinates, if they suit."""
        found = self._matched(session)
        return None if found is None else session.workspace.adopt(session.lam, *found).theta

    def _start(self, session: Session, lam: float) -> Start | None:
        if (theta := self.theta(session)) is None:
            return None
        problem = session.workspace.problem(lam)
        try:
            start = session.run(start_at(session.job.route, problem, theta))
        except InputError:  # it overflows
            return None
        # From a point that is worse than the null model, the fit may be slow or not converge.
        penalty = problem.penalty.value(theta) / problem.family.loss_to_objective
        null = null_risk(session.job, problem) or 0.0
        return start if start.curvature.loss + penalty < null * problem.total_weight else None

    def _matched(self, session: Session) -> tuple[Array, Any] | None:
        """Its coefficients and intercept, for today's features and classes or responses."""
        earlier, today, responses = self.result, session.narrowing.features, session.responses
        family, record = responses.family, earlier._record
        if (earlier.family, bool(record.n_outputs)) != (family.name, bool(family.outputs)):
            return None
        coef = _by_name(earlier.coef, earlier.feature_names, today.names, today.count)
        coef = None if coef is None else session.narrowing.inward(coef)
        intercept: Any = earlier.intercept * session.request.model.fit_intercept
        if coef is not None and family.outputs:
            names = record.classes or record.targets, responses.labels or responses.targets
            both = _by_name(np.vstack([intercept, coef.T]), *names, *family.outputs)
            if both is None:
                return None
            intercept, coef = both[0], both[1:].T
            if family.has_classes:  # without a class, the others no longer add up to zero
                coef = coef - coef.mean(axis=0)
        return None if coef is None else (coef, intercept)


def _by_name(
    values: Array, names: list[Any] | None, wanted: list[Any] | None, count: int
) -> Array | None:
    """Along the last axis, with zero for a new name. Without names, the count must be the same."""
    if not (names and wanted) or names == wanted:
        return values if values.shape[-1] == count else None
    place = {name: index for index, name in enumerate(names)}
    at = np.array([place.get(name, -1) for name in wanted])
    return np.where(at >= 0, values[..., at], 0.0) if (at >= 0).any() else None
