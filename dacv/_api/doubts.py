"""Warnings about the choice of a penalty."""

from collections.abc import Iterator

import numpy as np

from dacv._algorithm.tuning.choice import Choice
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.stopping import Stop
from dacv._api.session import Session
from dacv._errors import ConvergenceWarning, DacvWarning
from dacv._math.types import Array


def doubts_about_choice(
    session: Session, curve: Curve, stop: Stop | None, choice: Choice
) -> Iterator[DacvWarning]:
    points, best = curve.points, choice.evaluation.problem.lam
    yield from _about_range(session, curve, stop, {best})
    if choice.rivals:
        source, remedy = "sketching", "Pass a higher rank, or use an exact route."
        if choice.corrected_risks:
            source, remedy = "measuring the Newton step's bias", "Tune with folds=, which is exact."
        yield DacvWarning(
            f"The error from {source} is too large to rule out lam={_listed(choice.rivals)} "
            f"against the choice of {best:g}. {remedy}"
        )
    if len(points) > 1 and best == max(points):
        yield DacvWarning(
            f"The best lam, {best:g}, is at the edge: it is the largest tried. Try larger ones; if "
            "they do no better, X predicts little of y."
        )
    elif best == _open_edge(curve, stop):
        yield DacvWarning(
            f"The best lam, {best:g}, is at the edge: it is the smallest tried. Try smaller ones."
        )


def doubts_about_targets(
    session: Session, curve: Curve, stop: Stop | None, lams: Array
) -> Iterator[DacvWarning]:
    """Among many responses, some are rightly best served by the greatest penalty there is."""
    yield from _about_range(session, curve, stop, set(lams.tolist()))
    if count := np.count_nonzero(lams == _open_edge(curve, stop)):
        yield DacvWarning(
            f"For {count:,} of {len(lams):,} responses the best lam, {lams.min():g}, is at the "
            "edge: it is the smallest tried. Try smaller ones."
        )


def _listed(lams: list[float]) -> str:
    return ", ".join(f"{lam:g}" for lam in sorted(lams))


def _stopped_short(stop: Stop) -> bool:
    """Of its own accord. A search that was blocked has its own warning."""
    return stop.unused_df > 0 and stop.reason in ("risen", "flat")


def _open_edge(curve: Curve, stop: Stop | None) -> float | None:
    """The smallest penalty that was tried, if a smaller one could change the model."""
    least = min(curve.points)
    is_open = len(curve.points) > 1 and least > 0 and (stop is None or _stopped_short(stop))
    return least if is_open else None


def _gram_lost_columns(session: Session, curve: Curve) -> bool:
    """Whether columns that the model could use are below the rounding of the rows' products."""
    variances, problem = session.survey.variances, curve.problem
    kept = np.count_nonzero(variances > problem.n_rows * problem.gram_error)
    return bool(kept < min(len(variances), problem.n_rows))


def _about_range(
    session: Session, curve: Curve, stop: Stop | None, chosen: set[float]
) -> Iterator[DacvWarning]:
    """Penalties that might have won, had they been measured."""
    others = {lam: point for lam, point in curve.points.items() if lam not in chosen}
    if unconverged := [lam for lam, point in others.items() if not point.fit.converged]:
        remedy = "Raise max_iter, or use standardize=True."
        if unconverged == [0]:
            remedy = "With separable classes or all-zero counts there is no optimum at lam=0."
        yield ConvergenceWarning(
            f"The fits at lam={_listed(unconverged)} did not converge, so their risks are "
            f"unreliable and they could not be chosen. {remedy}"
        )
    remedy = "Drop columns that nearly repeat others."
    if not session.request.model.standardize:
        remedy = "If the columns are in very different units, use standardize=True."
    risk = max(curve.points[lam].height for lam in chosen)
    lower = [lam for lam, point in others.items() if point.fit.converged and point.height < risk]
    if lost := [lam for lam in lower if others[lam].is_lost]:
        yield DacvWarning(
            f"The risks at lam={_listed(lost)} look lower, but may be nothing more than rounding, "
            f"so they could not be chosen. {remedy}"
        )
    if stop and (stop.reason in ("rounding", "limit") or _gram_lost_columns(session, curve)):
        yield DacvWarning(
            f"The search could not go below lam={min(curve.points):g}, where rounding would hide "
            f"the risk, and a smaller penalty may be better. {remedy}"
        )
