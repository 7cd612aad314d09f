"""Warnings about the choice of a penalty."""

from collections.abc import Iterator

import numpy as np

from dacv._algorithm.evaluation import Evaluation
from dacv._algorithm.tuning.choice import Choice
from dacv._algorithm.tuning.curve import Curve
from dacv._algorithm.tuning.stopping import Stop
from dacv._data.formulas.design import Piece
from dacv._errors import ConvergenceWarning, DacvWarning
from dacv._math.linalg import TINY
from dacv._math.types import Array
from dacv._results.values.terms import Terms
from dacv._session.session import Session
from dacv._session.terms import TunedTerms

#: Tuning a penalty on noise lowers the risk about as much as fitting this many parameters does.
#: docs/performance.md has the measurements.
_OPTIMISM_EACH = 2.0
#: Of the standard error: the optimism that draws a warning.
_NOTABLE = 0.5
#: A smooth that keeps this share of its roughest function would use rougher ones if it had them.
_MOSTLY_KEPT = 0.55
#: Of the standard error: what its two roughest must take from the risk for that to matter.
_MATTERS = 0.25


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
    if (
        len(points) > 1
        and best == max(points)
        and session.penalties.n_free < session.missing.n_features
    ):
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
            "The search for the penalties did not settle, so others may be better. The risk is "
            f"that of the best that it found. {_ways_to_settle(tuned)}"
        )
    if choice.rivals:
        yield DacvWarning(
            "The risk is too uncertain to rule out multiplying all the penalties by "
            f"{_listed([lam / best for lam in choice.rivals])}. Pass a higher rank, use an exact "
            "route, or tune with folds=."
        )


def _ways_to_settle(tuned: TunedTerms) -> str:
    session, ways = tuned.session, []
    if tuned.has_own_units and not session.request.model.standardize:
        ways.append('use standardize="numeric"')
    if not all(point.fit.converged for point in tuned.curve.points.values()):
        ways.append("raise max_iter")
    fewer = "drop a smooth or a random effect" if session.design else "merge some blocks"
    return ", or ".join([*ways, f"{fewer}, which leaves fewer penalties to find."]).capitalize()


def doubts_about_terms(
    session: Session, best: Evaluation, terms: Terms, kept: Array, coef: Array
) -> Iterator[DacvWarning]:
    """For penalties that were tuned. `kept` is the share of each column that they leave."""
    curvature, problem, count = best.hessian.curvature, best.problem, len(terms.penalties)
    # What fitting one needless parameter takes from the risk, by the scatter of the residuals.
    scatter = (
        curvature.slope_norm**2 / curvature.mass * best.risk.value / max(best.risk.training, TINY)
    )
    rows = session.responses.n_weighted
    # With few rows to spare the risk is erratic, and the more penalties, the more they exploit it.
    spare = max(1 - best.risk.degrees_of_freedom / rows, 2 / max(count, 2))
    scored = spare * (session.splitting.left_out.n_scored or rows)
    optimism = _OPTIMISM_EACH * count * scatter / (2 * problem.family.loss_to_objective * scored)
    if count > 1 and optimism > _NOTABLE * best.risk.standard_error:
        yield DacvWarning(
            f"The {count} penalties were tuned on the same rows that give the risk. On pure noise "
            f"that makes it too low by roughly {optimism:.2g}, or "
            f"{optimism / best.risk.standard_error:.1f} standard errors. Score the model on new "
            "rows, or use fewer penalties."
        )
    design, squares = terms.design, np.square(np.atleast_2d(coef) * session.survey.spread).mean(0)
    # About what each column takes from the risk, in standard errors.
    gains = squares * curvature.mass / (2 * problem.family.loss_to_objective * problem.total_weight)
    gains /= best.risk.standard_error
    for piece, span in zip(design.pieces, design.spans, strict=True) if design else ():
        if limited := _limited_by_k(piece, kept[span], gains[span]):
            yield DacvWarning(
                f"The smooth {piece.term} uses even its roughest shape along "
                f"{' and '.join(limited)}, so k may be what limits it. Double k, and compare the "
                "risks."
            )


def _limited_by_k(piece: Piece, kept: Array, gains: Array) -> list[str]:
    """The columns along which a smooth's roughest functions are hardly held back, and matter."""
    if not piece.numbers or not all(number.spline for number in piece.numbers):
        return []
    shape, constant = [number.width for number in piece.numbers], [0.0] * (piece.kind == "te")
    kept = np.append(constant, kept.reshape(piece.n_cells, -1).mean(axis=0)).reshape(shape)
    gains = np.append(constant, gains.reshape(piece.n_cells, -1).sum(axis=0)).reshape(shape)
    return [
        number.label
        for margin, number in enumerate(piece.numbers)
        # With a coefficient for every value of its column, a smooth can have no more.
        if number.spline
        and number.grid is not None
        and len(number.grid) > len(number.spline.roughness) + 1
        and kept.take(-1, margin).flat[0] > _MOSTLY_KEPT
        and gains.take([-2, -1], margin).sum() > _MATTERS
    ]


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
