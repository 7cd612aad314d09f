"""A result in words: its figures, and how far they can be trusted."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

from dacv._data.names import listed
from dacv._math.verdicts import is_biased, is_within_error

if TYPE_CHECKING:
    from dacv._results.result import Result


def number(value: float) -> str:
    return f"{value:.5g}"


def span(ends: tuple[float, float]) -> str:
    return " to ".join(number(end).replace("inf", "infinity") for end in ends)


def printable(text: object) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def headline(result: "Result") -> str:
    return (
        f"Leave-one-out {result._family.loss_name} of a {result.family.replace('_', ' ')} model "
        f"on {result.n_rows:,} rows × {result.n_features:,} columns"
    )


def facts(result: "Result") -> list[tuple[str, str]]:
    route = result.hessian
    if route in ("sketch", "nystrom"):
        route += f", rank {result.rank}, error in the risk about {result.sketch_error:.1g}"
    rows = [
        *_statements(result),
        ("training risk", number(result.train_risk)),
        ("uncertified", f"{result.n_uncertified:,} of {result.n_rows:,} rows"),
        ("lam", f"{result.lam:.4g} ({result.effective_df:,.1f} effective parameters)"),
    ]
    if result.positive is not None:
        other = "the rest" if result._record.negative is None else repr(result._record.negative)
        rows.append(("positive class", f"{result.positive!r}, against {other}"))
    if dropped := result.settings.get("dropped_rows"):
        rows.append(("missing values", f"{dropped:,} of {result.n_rows:,} rows were dropped"))
    if filled := result.settings.get("filled_columns"):
        count = result.settings["filled_values"]
        rows.append(
            ("missing values", f"{count:,} filled with the mean and marked, in {listed(filled, 4)}")
        )
    if len(result.refit_rows):
        rows.append(("refitted", f"{len(result.refit_rows):,} rows"))
    approx = {"ns": "Newton step", "ij": "infinitesimal jackknife"}[result.settings["approx"]]
    return [*rows, ("method", f"{approx}; {route}"), ("passes", str(result.passes))]


def _standing(result: "Result") -> str:
    risk, error, audit = result.risk, result.risk_se, result.audit
    if is_within_error(risk, error, result.risk_bounds):
        return "certified"
    if audit is None:
        return "not certified"
    if is_within_error(risk, error, audit.interval):
        return "confirmed by audit"
    return "biased" if is_biased(risk, error, audit.risk, audit.interval) else "uncertain"


def _statements(result: "Result") -> list[tuple[str, str]]:
    """What is known of the risk, the most useful first."""
    standing, (least, greatest) = _standing(result), result.risk_bounds
    estimate = f"{number(result.risk)} ± {result.risk_se:.2g} (standard error), {standing}"
    bounds = span(result.risk_bounds) if greatest < math.inf else f"at least {number(least)}"
    rows = [("risk", estimate), ("bounds", bounds)]
    if audit := result.audit:
        found = f"{number(audit.risk)}, 95% interval {span(audit.interval)}"
        place = {"biased": 0, "certified": 2}.get(standing, 1)
        rows.insert(place, ("audited risk", f"{found} ({len(audit.rows):,} rows refitted)"))
    return rows


def verdict(result: "Result") -> str:
    """How far the risk can be trusted, and what to change if it cannot."""
    risk, audit, standing, remedies = (
        result.risk,
        result.audit,
        _standing(result),
        _remedies(result),
    )
    if standing == "certified":
        gap = max(result.risk_bounds[1] - risk, risk - result.risk_bounds[0])
        return (
            f"Certified. The exact leave-one-out risk is within {gap:.2g} of this estimate, "
            "which is less than its standard error."
        )
    if math.isinf(risk):
        return f"Not certified. An infinite estimate cannot be audited. To mend it, {remedies}."
    if audit is None:
        return (
            "Not certified. The bounds are wider than the standard error, so they do not vouch "
            "for this estimate, though it may well be accurate. Check it against exact refits "
            f'with audit="auto" (--audit auto). To narrow the bounds, {remedies}.'
        )
    if standing == "confirmed by audit":
        return (
            "Confirmed by audit. The bounds alone say little, but exact refits put the exact "
            "leave-one-out risk within one standard error of this estimate, with 95% confidence."
        )
    if standing == "uncertain":
        return (
            "Uncertain. The refits do not show whether this estimate is within a standard error "
            f"of the exact leave-one-out risk, so quote their interval. "
            f"Audit more rows, or {remedies}."
        )
    return (
        f"Biased. Exact refits show this estimate is too {'low' if risk < audit.risk else 'high'}, "
        f"by more than its standard error: quote the audited risk, {number(audit.risk)}. "
        f"For a better estimate, {remedies}."
    )


def _remedies(result: "Result") -> str:
    remedies = []
    if not result.converged:
        remedies.append("fit the model to convergence")
    if result.settings["approx"] == "ij":
        remedies.append("use the Newton step")
    if result.hessian == "nystrom":
        remedies.append("use the sketch route")
    elif result.hessian == "sketch":
        remedies.append("raise the rank")
    remedies.append("refit the worst rows with refit= (--refit)")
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


def row_table(rows: Any) -> list[list[str]]:
    """The cells of a listing of rows, under their headings."""
    return [
        list(rows.dtype.names),
        *([str(row[0]), *(f"{v:.4g}" for v in row[1:])] for row in rows.tolist()),
    ]


def aligned(cells: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)) for row in cells)
    return "\n".join(f"  {line}".rstrip() for line in lines)
