"""The report's last section, for whoever checks the work."""

import re
from functools import partial

import numpy as np

from dacv._errors import InputError
from dacv._results.display import markup, plots, summary, trust
from dacv._results.display.plain import Cells, number, rough, span
from dacv._results.display.report.parts import figure, grid, part, section
from dacv._results.scoring.metrics import auc_with_ties, measure
from dacv._results.values.result import ResultValues

_METRICS = {"auc": "AUC", "brier": "Brier score", "top_5_error": "top-5 error"}
_CALIBRATION = (
    "The calibration error is the mean distance between observed and predicted, over ten bands. "
    "Chance alone gives a perfectly calibrated model about 2.5 standard errors."
)
#: The settings that the rest of the page does not give. No other is shown.
_SETTINGS = {
    "fitted_model": "fitted by",
    "power": "Tweedie power",
    "size": "negative binomial size",
    "fit_intercept": "has an intercept",
    "standardize": "penalised at unit variance",
    "one_hot": "one-hot encoded",
    "seed": "seed",
}


def _metrics(result: ResultValues) -> Cells:
    rows = [["metric", "value", "std. error", "bounds"]]
    for name in result._predicted.metrics:
        try:
            found = measure(result, name)
        except InputError:  # the future may hold one class, and so no AUC; or there are no five
            continue
        if name == "auc":
            found = auc_with_ties(result, found) or found
        label, bounds = _METRICS.get(name, name.replace("_", " ")), found.bounds
        rows.append([label, number(found.value), rough(found.se), span(bounds) if bounds else ""])
    is_plain = result._left_out.is_exact or trust.lacks_bounds(result)
    return [row[:-1] for row in rows] if is_plain else rows


def _settings(result: ResultValues) -> list[tuple[str, str]]:
    rows = [("coefficients", "fitted elsewhere")] * bool(result.settings.get("coef_given"))
    for name, label in _SETTINGS.items():
        if isinstance(value := result.settings.get(name), bool):
            rows.append((label, "yes" if value else "no"))
        elif value not in (None, []):
            rows.append((label, ", ".join(value) if isinstance(value, list) else str(value)))
    return rows


def _figures(result: ResultValues) -> str:
    piece = result._left_out.piece
    change = "Rows far from zero owe their good fit to themselves."
    influence = "Rows near the top move the model most. Check them for errors."
    if result._left_out.kind != "rows":  # a row's change is then not its own doing
        change = f"Rows far from zero are predicted differently without their {piece}."
        influence = f"The loss of rows near the top changes most without their {piece}."
    elif result.n_uncertified < result.n_rows:
        change += " The exact change is proved to lie within each grey line."
    spectrum = (
        "Directions above the dashed line are learnt from the data, and the rest are shrunk away."
        if result._terms or np.any(result.lam)
        else "With no penalty, every direction is learnt from the data."
    )
    captions = {plots.influence: influence, plots.predictions: change, plots.spectrum: spectrum}
    if result.l1_ratio:  # its penalty chooses columns, and not directions
        del captions[plots.spectrum]
    return "".join(figure(partial(plot, result), caption) for plot, caption in captions.items())


def technical(result: ResultValues) -> str:
    metrics = _metrics(result)
    note = _CALIBRATION * any(row[0] == "calibration error" for row in metrics)
    others = part("Other metrics", markup.table(metrics), note)
    others += part("Settings", markup.fact_table(_settings(result)))
    estimate = markup.fact_table([*summary.findings(result), *summary.workings(result)])
    advice = markup.verdict(trust.verdict(result)) + markup.paragraph(result._left_out.caveat)
    return section(
        "How far to trust it",
        re.sub(r"\(--[^)]*\)", r'<span class="flag">\g<0></span>', advice),
        grid(part("The estimate", estimate), f"<div>{others}</div>", _figures(result)),
    )
