"""A result in words: its figures, and how far they can be trusted."""

import math
import textwrap
from typing import Any

import numpy as np

from dacv._data.names import listed
from dacv._math.verdicts import is_biased, is_within_error
from dacv._results.display import markup
from dacv._results.values.predicted import figures
from dacv._results.values.result import ResultValues


def number(value: float) -> str:
    return f"{value:.5g}"


def span(ends: tuple[float, float]) -> str:
    return " to ".join(number(end).replace("inf", "infinity") for end in ends)


def penalty(lam: Any) -> str:
    if not np.ndim(lam):
        return f"{lam:.4g}"
    return f"each response's own, from {lam.min():.3g} to {lam.max():.3g}"


def printable(text: object) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def shortened(text: str, most: int = 36) -> str:
    """Without its middle, since related names tend to differ at one end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def headline(result: ResultValues) -> str:
    return (
        f"{result._left_out.adjective.capitalize()} {result._family.loss_name} "
        f"of a {result.family.replace('_', ' ')} model "
        f"on {result.n_rows:,} rows × {result.n_features:,} columns"
    )


def facts(result: ResultValues) -> list[tuple[str, str]]:
    left_out = result._left_out
    rows = [*_statements(result), *_what_was_left_out(result)]
    rows.append(("training risk", number(result.train_risk)))
    if result.n_uncertified or not left_out.is_exact:
        scored = left_out.n_scored or result.n_rows
        rows.append(("uncertified", f"{result.n_uncertified:,} of {scored:,} rows"))
    rows.append(("lam", f"{penalty(result.lam)} ({result.effective_df:,.1f} effective parameters)"))
    rows += result._predicted.facts()
    if dropped := result.settings.get("dropped_rows"):
        rows.append(("missing values", f"{dropped:,} of {result.n_rows:,} rows were dropped"))
    if filled := result.settings.get("filled_columns"):
        count = result.settings["filled_values"]
        rows.append(
            ("missing values", f"{count:,} filled with the mean and marked, in {listed(filled, 4)}")
        )
    if len(result.refit_rows) and not left_out.is_exact:
        rows.append(("refitted", _refitted(result, len(result.refit_rows))))
    return [*rows, ("method", _method(result)), ("passes", str(result.passes))]


def _what_was_left_out(result: ResultValues) -> list[tuple[str, str]]:
    """Of single rows, the headline says all."""
    left_out = result._left_out
    rows = [] if left_out.kind == "rows" else [("left out", str(left_out))]
    if left_out.n_scored is not None:
        since = f", from time {left_out.starts[0]}" if left_out.starts else ""
        rows.append(("predicted", f"{left_out.n_scored:,} of {result.n_rows:,} rows{since}"))
    return rows


def _refitted(result: ResultValues, count: int) -> str:
    return f"{count:,} rows{' in whole groups' if result._left_out.n_groups else ''}"


def _method(result: ResultValues) -> str:
    left_out, route = result._left_out, result.hessian
    if left_out.is_exact:
        return f"an exact refit for each {left_out.piece}"
    approx = {"ns": "Newton step", "ij": "infinitesimal jackknife"}[result.settings["approx"]]
    if left_out.n_exact:
        approx += f", and exact refits for {left_out.n_exact:,} of the groups"
    if route in ("sketch", "nystrom"):
        route += f", rank {result.rank}, error in the risk about {result.sketch_error:.1g}"
    return f"{approx}; {route}"


def lacks_bounds(result: ResultValues) -> bool:
    """Whether the route proves nothing, whatever its rank."""
    is_sketched = result.hessian in ("sketch", "nystrom") and not result._left_out.is_exact
    is_open = math.isinf(result.risk_bounds[1])
    return is_sketched and is_open and not result._predicted.has_sketched_bounds


def _standing(result: ResultValues) -> str:
    risk, error, audit = result.risk, result.risk_se, result.audit
    # A refit is exact only if it reached its optimum, which its bounds then show.
    if result._left_out.is_exact and is_within_error(risk, 1e-3 * risk, result.risk_bounds):
        return "exact"
    if is_within_error(risk, error, result.risk_bounds):
        return "certified"
    if audit is None:
        return "not certified"
    if is_within_error(risk, error, audit.interval):
        return "confirmed by audit"
    return "biased" if is_biased(risk, error, audit.risk, audit.interval) else "uncertain"


def _statements(result: ResultValues) -> list[tuple[str, str]]:
    """What is known of the risk, the most useful first."""
    standing, (least, greatest) = _standing(result), result.risk_bounds
    error = f"{result.risk_se:.2g} (standard error{result._left_out.over_draws()})"
    estimate = f"{number(result.risk)} ± {error}, {standing}"
    bounds = span(result.risk_bounds) if greatest < math.inf else f"at least {number(least)}"
    if lacks_bounds(result):
        bounds = "none on this route"
    rows = [("risk", estimate), *([] if standing == "exact" else [("bounds", bounds)])]
    if audit := result.audit:
        found = f"{number(audit.risk)}, 95% interval {span(audit.interval)}"
        place = {"biased": 0, "certified": 2}.get(standing, 1)
        rows.insert(
            place, ("audited risk", f"{found} ({_refitted(result, len(audit.rows))} refitted)")
        )
    return rows


def verdict(result: ResultValues) -> str:
    """How far the risk can be trusted, and what to change if it cannot."""
    risk, audit, standing, remedies = (
        result.risk,
        result.audit,
        _standing(result),
        _remedies(result),
    )
    left_out = result._left_out
    exact_risk = f"exact {left_out.adjective} risk"
    gap = max(result.risk_bounds[1] - risk, risk - result.risk_bounds[0])
    if left_out.is_exact and standing != "certified":
        how = f"Each row was predicted by a model fitted {left_out.training_rows}"
        if standing == "exact":
            return f"Exact. {how}, so nothing is approximated."
        return (
            f"Not certified. {how}, but the bounds do not show that those fits reached their "
            "optima. To narrow them, raise max_iter (--max-iter) or lam."
        )
    if standing == "certified":
        return (
            f"Certified. The {exact_risk} is within {gap:.2g} of this estimate, "
            "which is less than its standard error."
        )
    if math.isinf(risk):
        return f"Not certified. An infinite estimate cannot be audited. To mend it, {remedies}."
    if audit is None and lacks_bounds(result):
        return (
            "Not certified. For the multinomial family a sketch gives no bounds, so nothing "
            "vouches for this estimate, though it may well be accurate. Check it against exact "
            'refits with audit="auto" (--audit auto). For bounds, use hessian="full" '
            "(--hessian full), if it fits in memory."
        )
    if audit is None:
        return (
            "Not certified. The bounds are wider than the standard error, so they do not vouch "
            "for this estimate, though it may well be accurate. Check it against exact refits "
            f'with audit="auto" (--audit auto). To narrow the bounds, {remedies}.'
        )
    if standing == "confirmed by audit":
        return (
            "Confirmed by audit. The bounds alone say little, but exact refits put the "
            f"{exact_risk} within one standard error of this estimate, with 95% confidence."
        )
    if standing == "uncertain":
        return (
            "Uncertain. The refits do not show whether this estimate is within a standard error "
            f"of the {exact_risk}, so quote their interval. "
            f"Audit more {left_out.piece}s, or {remedies}."
        )
    return (
        f"Biased. Exact refits show this estimate is too {'low' if risk < audit.risk else 'high'}, "
        f"by more than its standard error: quote the audited risk, {number(audit.risk)}. "
        f"For a better estimate, {remedies}."
    )


def _remedies(result: ResultValues) -> str:
    remedies = []
    if not result.converged:
        remedies.append("fit the model to convergence")
    if result.settings["approx"] == "ij":
        remedies.append("use the Newton step")
    if lacks_bounds(result):
        remedies.append('use hessian="full" (--hessian full) if it fits in memory')
    elif result.hessian == "nystrom":
        remedies.append("use the sketch route")
    elif result.hessian == "sketch":
        remedies.append("raise the rank")
    remedies.append(f"refit the worst {result._left_out.piece}s with refit= (--refit)")
    return f"{', '.join(remedies)}, or raise lam"


def as_text(title: str, rows: list[tuple[str, str]], paragraphs: list[str]) -> str:
    width = max(len(label) for label, _ in rows)
    table = "\n".join(f"  {label:<{width}}  {printable(value)}" for label, value in rows)
    return "\n\n".join(
        [
            f"{title}\n{table}",
            *(
                textwrap.fill(printable(p), 88, break_on_hyphens=False, break_long_words=False)
                for p in paragraphs
            ),
        ]
    )


def text(result: ResultValues, warnings: list[str]) -> str:
    notes = [verdict(result), *(f"Warning: {warning}" for warning in warnings)]
    return as_text(headline(result), facts(result), notes)


def html(result: ResultValues) -> str:
    notes = markup.notes(verdict(result), result.warnings)
    return markup.card(headline(result), markup.fact_table(facts(result)), notes)


def row_table(result: ResultValues, rows: Any) -> list[list[str]]:
    """The cells of a listing of rows, under their headings."""
    columns = {"row": list(map(str, rows["row"]))} | result._predicted.cells(rows)
    columns |= {name: figures(rows[name]) for name in ("loss", "leverage", "influence")}
    return [
        list(columns),
        *(list(map(printable, row)) for row in zip(*columns.values(), strict=True)),
    ]


def aligned(cells: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)) for row in cells)
    return "\n".join(f"  {line}".rstrip() for line in lines)
