"""Warnings about the choice of a penalty."""

from collections.abc import Iterator

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.tuning.choice import Choice
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.stopping import Stop
from dacv._errors import ConvergenceWarning, DacvWarning
from dacv._math.linalg import TINY
from dacv._math.types import Array
from dacv._results.values.terms import Terms
from dacv._session.session import Session
from dacv._session.terms import TunedTerms

#: Tuning a penalty on noise lowers the risk by up to as much as fitting this many parameters does.
#: docs/performance.md has the measurements.
_OPTIMISM_EACH = 2.0
#: Of the standard error: the optimism that draws a warning.
_NOTABLE = 0.5
#: A smooth that uses this share of its parameters would use more if it had them.
_NEARLY_ALL = 0.93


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


def doubts_about_multiples(tuned: TunedTerms, choice: Choice) -> Iterator[DacvWarning]:
    """With one penalty, its multiples are the penalties themselves."""
    curve, best = tuned.curve, choice.evaluation.problem.lam
    if tuned.session.penalties.shares.shape[0] < 2:
        yield from doubts_about_choice(tuned.session, curve, tuned.stop, choice)
        return
    points = curve.points
    is_blocked = tuned.stop is not None and tuned.stop.reason not in ("risen", "flat")
    if not tuned.is_settled or (best == min(points) and is_blocked):
        yield ConvergenceWarning(
            "The search for the penalties did not settle, so others may be better. Use "
            'standardize="numeric", raise max_iter, or ask for fewer penalties.'
        )
    if choice.rivals:
        yield DacvWarning(
            "The risk is too uncertain to rule out multiplying all the penalties by "
            f"{_listed([lam / best for lam in choice.rivals])}. Pass a higher rank, use an exact "
            "route, or tune with folds=."
        )


def doubts_about_terms(session: Session, best: Evaluation, terms: Terms) -> Iterator[DacvWarning]:
    """For penalties that were tuned."""
    assert terms.freedom is not None
    curvature, problem, count = best.hessian.curvature, best.problem, len(terms.penalties)
    # What fitting one needless parameter takes from the risk, by the scatter of the residuals.
    scatter = (
        curvature.slope_norm**2 / curvature.mass * best.risk.value / max(best.risk.training, TINY)
    )
    scored = session.splitting.left_out.n_scored or session.responses.n_weighted
    optimism = _OPTIMISM_EACH * count * scatter / (2 * problem.family.loss_to_objective * scored)
    if count > 1 and optimism > _NOTABLE * best.risk.standard_error:
        yield DacvWarning(
            f"The {count} penalties were tuned on the same rows that give the risk, so it may be "
            f"too low by as much as {optimism:.2g}, or {optimism / best.risk.standard_error:.1f} "
            "standard errors. Score the model on new rows, or use fewer penalties."
        )
    copies = problem.width - 1 if problem.family.has_classes else 1
    for piece in terms.design.pieces if terms.design else []:
        used = terms.freedom[terms.names.index(piece.term)] / copies
        # With a coefficient for every value of its column, a smooth can have no more.
        could_grow = any(
            n.spline and len(n.grid) > len(n.spline.roughness) + 1
            for n in piece.numbers
            if n.grid is not None
        )
        if could_grow and used > _NEARLY_ALL * piece.n_columns:
            yield DacvWarning(
                f"The smooth {piece.term} uses {used:.1f} of its {piece.n_columns} parameters, so "
                "k may be what limits it. Double k, and compare the risks."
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
