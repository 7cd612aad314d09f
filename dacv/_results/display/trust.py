"""How far a result's risk can be trusted, and what to change if it cannot."""

import math

import numpy as np

from dacv._math.verdicts import is_biased, is_within_error
from dacv._results.display.plain import number
from dacv._results.values.result import ResultValues

#: A bias that short refits measured is named if it is this share of a standard error, and this
#: many of its own.
_NOTABLE_BIAS, _CLEAR = 0.2, 1.0
_WITHOUT_AUDIT = "The bounds alone say little", "An L1 penalty has no bounds"


def lacks_bounds(result: ResultValues) -> bool:
    """Whether the route proves nothing, whatever its rank."""
    is_sketched = result.hessian in ("sketch", "nystrom") and not result._left_out.is_exact
    is_open = math.isinf(result.risk_bounds[1])
    return bool(result.l1_ratio) or (
        is_sketched and is_open and not result._predicted.has_sketched_bounds
    )


def standing(result: ResultValues) -> str:
    risk, error, audit = result.risk, result.risk_se, result.audit
    # A refit is exact only if it reached its optimum, which its bounds then show.
    if result._left_out.is_exact and is_within_error(risk, 1e-3 * risk, result.risk_bounds):
        return "exact"
    # With an L1 part there are none, and the optimum is checked over all the columns instead.
    if result._left_out.is_exact and result.l1_ratio and result.converged:
        return "exact"
    if is_within_error(risk, error, result.risk_bounds):
        return "certified"
    if audit is None:
        known = result._known
        is_off = abs(known.bias) > max(_NOTABLE_BIAS * error, _CLEAR * known.approximation)
        return "biased" if result.l1_ratio and is_off else "not certified"
    if is_within_error(risk, error, audit.interval):
        return "confirmed by audit"
    return "biased" if is_biased(risk, error, audit.risk, audit.interval) else "uncertain"


def verdict(result: ResultValues) -> str:
    risk, audit, known, remedies = result.risk, result.audit, standing(result), _remedies(result)
    left_out = result._left_out
    exact_risk = f"exact {left_out.adjective} risk"
    gap = max(result.risk_bounds[1] - risk, risk - result.risk_bounds[0])
    if left_out.is_exact and known != "certified":
        how = f"Each row was predicted by a model fitted {left_out.training_rows}"
        if known == "exact":
            return f"Exact. {how}, so nothing is approximated."
        if result.l1_ratio:
            return f"Not certified. {how}, but some did not converge. Raise max_iter or lam."
        return (
            f"Not certified. {how}, but the bounds do not show that those fits reached their "
            "optima. To narrow them, raise max_iter (--max-iter) or lam."
        )
    if known == "certified":
        return (
            f"Certified. The {exact_risk} is within {gap:.2g} of this estimate, "
            "which is less than its standard error."
        )
    if math.isinf(risk):
        return f"Not certified. An infinite estimate cannot be audited. To mend it, {remedies}."
    if np.ndim(result.lam):
        return (
            "Not certified. The bounds are wider than the standard error, so they do not vouch "
            "for this estimate, though it may well be accurate. With a penalty for each response "
            "there is no audit, so check one response alone, at its lam and with "
            f'audit="auto" (--audit auto). To narrow the bounds, {remedies}.'
        )
    if audit is None and (best := result._known).source:
        return (
            f"{known.capitalize()}. Short refits of a sample of {left_out.piece}s put the "
            f"{exact_risk} at "
            f"{number(best.value)}, give or take {best.approximation:.2g}: quote that corrected "
            'risk. Check it against exact refits with audit="auto" (--audit auto).'
        )
    if audit is None and result.l1_ratio:
        why = "The steps are too short to have a bias that matters."
        if result.family == "gaussian":
            why = "For least squares each step is exact, unless a column beyond its reach enters."
        return (
            f"Not certified. With an L1 penalty there are no bounds. {why} Check the estimate "
            'against exact refits with audit="auto" (--audit auto).'
        )
    if audit is None and lacks_bounds(result):
        return (
            "Not certified. For the multinomial family a sketch gives no bounds, so nothing "
            "vouches for this estimate. It tends to be low if there are many effective parameters "
            "for the rows, the more so with wrong labels. Check the estimate against exact refits "
            'with audit="auto" (--audit auto). For bounds, use hessian="full" (--hessian full), if '
            "it fits in memory."
        )
    if audit is None:
        return (
            "Not certified. The bounds are wider than the standard error, so they do not vouch "
            "for this estimate, though it may well be accurate. Check it against exact refits "
            f'with audit="auto" (--audit auto). To narrow the bounds, {remedies}.'
        )
    if known == "confirmed by audit":
        return (
            f"Confirmed by audit. {_WITHOUT_AUDIT[bool(result.l1_ratio)]}, but exact refits put "
            f"the {exact_risk} within one standard error of this estimate, with 95% confidence."
        )
    if known == "uncertain":
        return (
            "Uncertain. The refits do not show whether this estimate is within a standard error "
            f"of the {exact_risk}, so quote their interval. "
            f"Audit more {left_out.piece}s, or {remedies}."
        )
    return (
        f"Biased. Exact refits show this estimate is too {'low' if risk < audit.risk else 'high'}, "
        f"by more than its standard error: quote the audited risk, {number(audit.risk)}. "
        f"For a better estimate, {_remedies(result, abs(audit.risk - risk))}."
    )


def _remedies(result: ResultValues, bias: float = 0.0) -> str:
    """A bias far beyond the sketch's error is the Newton step's, which no other route mends."""
    blames_sketch = not bias > 5 * result.sketch_error
    remedies = []
    if not result.converged:
        remedies.append("fit the model to convergence")
    if result.settings["approx"] == "ij":
        remedies.append("use the Newton step")
    if result.l1_ratio:
        remedies.append("use folds= (--folds), which is exact")
    elif lacks_bounds(result) and blames_sketch:
        remedies.append('use hessian="full" (--hessian full) if it fits in memory')
    elif result.hessian == "nystrom":
        remedies.append("use the sketch route")
    elif result.hessian == "sketch" and blames_sketch:
        remedies.append("raise the rank")
    if np.ndim(result.lam):  # refits are for one penalty
        return ", or ".join([*remedies, "pass greater lams"])
    remedies.append(f"refit the worst {result._left_out.piece}s with refit= (--refit)")
    return f"{', '.join(remedies)}, or raise lam"
