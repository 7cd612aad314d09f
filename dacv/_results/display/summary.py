"""A result in words and figures, for a terminal or a notebook."""

import math
from typing import Any

import numpy as np

from dacv._data.names import listed
from dacv._results.display import markup, trust
from dacv._results.display.plain import (
    Cells,
    aligned,
    as_text,
    cells,
    number,
    penalty,
    percent,
    printable,
    rough,
    shortened,
    span,
)
from dacv._results.scoring.listings import names_of_rows
from dacv._results.values.effects import term_columns
from dacv._results.values.predicted import TwoClasses, figures
from dacv._results.values.result import ResultValues

Facts = list[tuple[str, str]]

_MOST_TERMS = 40
_WITHOUT_OWN_VARIANCE = ("gaussian", "gamma", "tweedie")
#: Above this dispersion, a family's own 90% intervals cover under 80%.
_OVERDISPERSED = 1.65
_OF_A_FEW_ROWS = 1.5
_ROLES = {"exposure": "exposure", "offset": "offset", "sample_weight": "weights"}


def headline(result: ResultValues) -> str:
    return (
        f"{result._left_out.adjective.capitalize()} {result._family.loss_name} "
        f"of a {result.family.replace('_', ' ')} model "
        f"on {result.n_rows:,} rows × {result.n_features:,} columns"
    )


def facts(result: ResultValues) -> Facts:
    return [*findings(result), *subject(result), *workings(result)]


def findings(result: ResultValues) -> Facts:
    rows = _statements(result)
    if result.null_risk is not None:
        rows.append(("null risk", f"{number(result.null_risk)} ({null_model(result)})"))
    if (share := result._explained) is not None and math.isfinite(share):
        value = f"{percent(share)} of the null risk"
        known = result._known
        best = percent(1 - known.value / result.null_risk) if result.null_risk else None
        if known.source and best not in (None, percent(share)):
            value += f"; by the {known.source} risk, {best}"
        rows.append(("explained", value))
    rows += [*_beyond_covariates(result), ("training risk", number(result.train_risk))]
    return [*rows, *_dispersion(result)]


def _dispersion(result: ResultValues) -> Facts:
    """That of least squares is its risk again."""
    dispersion = result._record.dispersion
    if not isinstance(dispersion, float) or result.family == "gaussian":
        return []
    meaning = "1 if the family's own variance is right"
    if result.family in _WITHOUT_OWN_VARIANCE:
        meaning = f"the variance over mean**{result.settings.get('power', 2):g}"
    if (usual := result._record.usual_dispersion) and dispersion > _OF_A_FEW_ROWS * usual:
        meaning = f"{usual:,.3g} but for a few rows, which worst_rows() may show"
    rows = [("dispersion", f"{dispersion:,.3g} ({meaning})")]
    if "size" in result.settings:
        source = "given"
        if result.settings.get("size_estimated"):
            source = "estimated; risks at different sizes cannot be compared"
        rows.append(("size", f"{result.settings['size']:.3g} ({source})"))
    return rows


def _beyond_covariates(result: ResultValues) -> Facts:
    alone = result.covariates_risk
    if not alone or result.lam == {}:
        return []
    share = 1 - result.known_risk / alone
    gain = f"remove {percent(share)} of that" if share > 0 else "add nothing to that"
    return [("unpenalised only", f"{number(alone)}; the penalised columns {gain}")]


def term_table(result: ResultValues) -> Cells:
    """With a line for each penalty."""
    found, table = term_columns(result), [["term", "columns", "eff. parameters", "penalty", "lam"]]
    for name, count, lams, freedom in list(zip(*found.values(), strict=True))[:_MOST_TERMS]:
        first = [shortened(printable(name), 48), f"{count:,}", f"{max(freedom, 0):,.1f}"]
        for penalty_name, lam in lams.items() or [("none", None)]:
            own = shortened(printable(penalty_name), 48)
            table.append([*first, own, "" if lam is None else f"{lam:.3g}"])
            first = ["", "", ""]
    if (more := len(found["term"]) - _MOST_TERMS) > 0:
        table.append([f"and {more:,} more", "", "", "", ""])
    return table


def null_model(result: ResultValues) -> str:
    terms = ["intercept"] * result.settings.get("fit_intercept", True)
    terms += [role for role in ("exposure", "offset") if role in result._roles]
    return f"{' and '.join(terms)} only" if terms else "every coefficient zero"


def subject(result: ResultValues, with_single_rows: bool = False) -> Facts:
    """What was predicted, and what was left out. Of single rows, the headline says all."""
    roles, left_out, settings = result._roles, result._left_out, result.settings
    rows = [("response", repr(roles["target"]))] if isinstance(roles.get("target"), str) else []
    rows += [("formula", " ".join(settings["formula"].split()))] if "formula" in settings else []
    rows += result._predicted.facts()
    for role, label in _ROLES.items():
        if roles.get(role) or (role in roles and role != "sample_weight"):
            rows.append((label, repr(roles[role]) if roles[role] else "given as values"))
    if left_out.kind != "rows" or with_single_rows:
        column = roles.get("time" if left_out.kind == "future" else "groups")
        rows.append(("left out", str(left_out) + (f", by {column!r}" if column else "")))
    if left_out.n_scored is not None:
        since = f", from time {left_out.starts[0]}" if left_out.starts else ""
        rows.append(("predicted", f"{left_out.n_scored:,} of {result.n_rows:,} rows{since}"))
    if dropped := settings.get("dropped_rows"):
        rows.append(("missing values", f"{dropped:,} of {result.n_rows:,} rows were dropped"))
    if filled := settings.get("filled_columns"):
        count = settings["filled_values"]
        rows.append(
            ("missing values", f"{count:,} filled with the mean and marked, in {listed(filled, 4)}")
        )
    return rows


def workings(result: ResultValues) -> Facts:
    left_out, rows = result._left_out, []
    if (result.n_uncertified or not left_out.is_exact) and not result.l1_ratio:
        scored = left_out.n_scored or result.n_rows
        rows.append(("uncertified", f"{result.n_uncertified:,} of {scored:,} rows"))
    rows.append(("lam", f"{penalty(result.lam)} ({result.effective_df:,.1f} effective parameters)"))
    if ratio := result.l1_ratio:
        kind = "lasso" if ratio == 1 else f"elastic net with l1_ratio {ratio:g}"
        rows.append(
            ("penalty", f"{kind}; {result.n_nonzero:,} of {result.n_features:,} columns chosen")
        )
    rows += _standard_errors(result)
    if len(result.refit_rows) and not left_out.is_exact:
        rows.append(("refitted", _refitted(result, len(result.refit_rows))))
    return [*rows, ("method", _method(result)), ("passes", str(result.passes))]


def _standard_errors(result: ResultValues) -> Facts:
    if (covariance := result._covariance) is None:
        return []
    places = np.unique(covariance.pairs[:, 0])
    count = np.isfinite(covariance.errors(places[places > 0])[:, 0]).sum()
    over, draws = "rows", covariance.draws.min()
    if result._left_out.kind == "future":
        over = f"{draws:.0f} runs of time" if draws < math.inf else over
    elif draws < math.inf:
        over = f"{result._left_out.n_groups:,} groups"
    return [("standard errors", f"for {count:,} of {result.n_features:,} columns, over {over}")]


def caveats(result: ResultValues) -> list[str]:
    """What may be misread, and what had seen these rows before dacv was given the model."""
    notes = []
    if codes := result.settings.get("columns_like_codes"):
        remedy = f"one_hot={codes[0]!r} (--one-hot-column)"
        if result._design:
            remedy = f"(1|{codes[0]}) or C({codes[0]})"
        notes.append(
            f"The whole numbers in {listed(codes, 5)} look like codes, and were fitted as amounts, "
            f"with one slope. If they are categories, use {remedy}."
        )
    dispersion = result._record.usual_dispersion
    if result.family == "poisson" and dispersion and dispersion > _OVERDISPERSED:
        notes.append(
            f"The response is overdispersed: it varies {dispersion:,.3g} times as much as Poisson "
            "counts would, so Poisson intervals would be too narrow. predict_interval and the "
            'standard errors allow for this. For counts, family="negative_binomial" with '
            'size="auto" models it.'
        )
    if steps := result.settings.get("earlier_steps"):
        notes.append(
            f"The pipeline's earlier steps ({', '.join(dict.fromkeys(steps))}) were fitted to all "
            "the rows, and are not refitted: only its last step is cross-validated."
        )
    if search := result.settings.get("tuned_by"):
        notes.append(
            f"The model was chosen by {search} on these same rows, and that choice is not "
            "repeated. So the risk is a little optimistic, and more so after a wide search."
        )
    return notes


def _refitted(result: ResultValues, count: int) -> str:
    return f"{count:,} rows{' in whole groups' if result._left_out.n_groups else ''}"


def _method(result: ResultValues) -> str:
    left_out, route = result._left_out, result.hessian
    if left_out.is_exact:
        return f"an exact refit for each {left_out.piece}"
    if result.l1_ratio:
        error = f", error in the risk about {result.sketch_error:.1g}" * bool(result.sketch_error)
        return f"proximal Newton step on {result.rank:,} columns{error}"
    approx = {"ns": "Newton step", "ij": "infinitesimal jackknife"}[result.settings["approx"]]
    if left_out.n_exact:
        approx += f", and exact refits for {left_out.n_exact:,} of the groups"
    if route in ("sketch", "nystrom"):
        route += f", rank {result.rank}, error in the risk about {result.sketch_error:.1g}"
    return f"{approx}; {route}"


def _statements(result: ResultValues) -> Facts:
    """What is known of the risk, the most useful first."""
    standing, (least, greatest) = trust.standing(result), result.risk_bounds
    error = f"{rough(result.risk_se)} (standard error{result._left_out.over_draws()})"
    estimate = f"{number(result.risk)} ± {error}, {standing}"
    bounds = span(result.risk_bounds) if greatest < math.inf else f"at least {number(least)}"
    if trust.lacks_bounds(result):
        bounds = "none on this route"
    rows = [("risk", estimate), *([] if standing == "exact" else [("bounds", bounds)])]
    known = result._known
    found = f"{number(known.value)} ± {rough(known.error)}"
    if audit := result.audit:
        found = f"{found} (standard error)" if known.source == "audited" else number(audit.risk)
        place = {"biased": 0, "certified": 2}.get(standing, 1)
        rows[place:place] = [
            ("audited risk", f"{found}, with {_refitted(result, len(audit.rows))} refitted"),
            ("audit interval", f"{span(audit.interval)} (95%, for the approximation alone)"),
        ]
    if known.source == "corrected":
        place = 0 if abs(known.bias) > known.sampling else 1
        rows.insert(place, ("corrected risk", f"{found} (by short refits of a sample)"))
    return rows


def text(result: ResultValues, warnings: list[str]) -> str:
    notes = [trust.verdict(result), *caveats(result), *(f"Warning: {each}" for each in warnings)]
    tables = [aligned(term_table(result))] if result._terms else []
    return as_text(headline(result), facts(result), notes, *tables)


def html(result: ResultValues) -> str:
    return markup.card(
        headline(result),
        markup.fact_table(facts(result)),
        markup.table(term_table(result)) if result._terms else "",
        markup.verdict(trust.verdict(result)),
        *map(markup.paragraph, caveats(result)),
        markup.warnings(result.warnings),
    )


def row_table(result: ResultValues, rows: Any) -> Cells:
    """A listing of rows, by name if they have names."""
    predicted, names = result._predicted, names_of_rows(result, rows["row"])
    columns = predicted.cells(rows)
    if isinstance(predicted, TwoClasses):
        columns["y"] = predicted.names(rows["y"])
    columns |= {name: figures(rows[name]) for name in ("loss", "leverage", "influence")}
    first = ["row", *rows["row"]] if names is None else [result._row_id_heading, *names]
    lines = zip(first, cells(columns), strict=True)
    return [list(map(printable, (name, *line))) for name, line in lines]
