"""The report's account of the coefficients."""

from functools import partial

import numpy as np

from dacv._math.types import Array, Columns
from dacv._results.display import effect_plots, markup, summary
from dacv._results.display.plain import cells, shortened
from dacv._results.display.report.parts import figure, grid, part, section
from dacv._results.values.coefficients import coefficient_columns
from dacv._results.values.predicted import figures
from dacv._results.values.result import ResultValues

_LARGEST, _MOST_OUTPUTS, _FOR_EACH = 15, 24, 4
_MOST_CHOSEN = 50


def _names(result: ResultValues, features: Array) -> list[str]:
    return [str(name) if result.feature_names else f"column {name}" for name in features]


def _largest(result: ResultValues, columns: Columns, sizes: Array, is_scaled: bool) -> str:
    order = np.argsort(-np.abs(sizes), kind="stable")[
        : _MOST_CHOSEN if result.l1_ratio else _LARGEST
    ]
    table = {"feature": _names(result, columns["feature"][order])}
    for name in result._predicted.across:
        table[name.replace("target", "response")] = list(map(str, columns[name][order]))
    table["coefficient"] = figures(columns["coef"][order])
    notes = ["They are in the units of each column, so this is no ranking of importance."]
    if is_scaled:
        notes = ["They are ranked by the effect of one standard deviation (s.d.) of the feature."]
    if "ratio" in columns and not result._predicted.across:
        is_odds = result.family == "logistic"
        table["odds ratio" if is_odds else "ratio"] = figures(columns["ratio"][order])
        scaled = "odds" if is_odds else "mean"
        notes.append(f"One more unit of a feature multiplies the {scaled} by its ratio.")
    if is_scaled:
        table["per s.d."] = figures(sizes[order])
    notes.append("The penalty shrinks them, and they show association, not cause.")
    if result.settings.get("fit_intercept", True) and not result._predicted.across:
        notes.append(f"The intercept is {result.intercept:.4g}.")
    bars = sizes[order] / (np.abs(sizes).max(initial=0) or 1)
    title = "The coefficients" if len(sizes) <= _LARGEST else "The largest coefficients"
    if result.l1_ratio:
        title = f"The {len(sizes):,} chosen of {result.n_features:,} columns"
        title += f": the largest {len(order)}" * (len(order) < len(sizes))
        notes.append("Of columns that are much alike, the penalty may have chosen any.")
    return part(title, markup.table(cells(table), bars.tolist()), " ".join(notes))


def _markers(result: ResultValues, features: Array, sizes: Array) -> str:
    """The features that raise each class or response most."""
    predicted = result._predicted
    if not predicted.across or (count := len(predicted.labels)) > _MOST_OUTPUTS:
        return ""
    found = []
    for own in sizes.reshape(-1, count).T:
        order = np.argsort(-own, kind="stable")[:_FOR_EACH]
        names = _names(result, features[::count][order[own[order] > 0]])
        found.append(", ".join(map(shortened, names)) or "none")
    noun = predicted.across[0].replace("target", "response")
    table = {noun: predicted.names(np.arange(count)), "features, the strongest first": found}
    return part(f"What raises each {noun}", markup.table(cells(table)))


def _terms(result: ResultValues) -> str:
    """Each term's curve or levels, since the coefficients of a smooth's basis mean nothing."""
    names, scale = effect_plots.leading_terms(result), "the prediction"
    if result.family != "gaussian":
        is_odds = result.family in ("logistic", "multinomial")
        scale = f"the logarithm of the {'odds' if is_odds else 'mean'}"
    note = (
        f"The plots show what each term adds to {scale}, with the other columns held fixed. Grey "
        "bars show where the rows lie. They show association, not cause."
    )
    plots = (figure(partial(effect_plots.effect, result, name), "", (5, 3.4)) for name in names)
    return part("The terms", markup.table(summary.term_table(result)), note) + grid(*plots)


def coefficients(result: ResultValues) -> str:
    if result._design:
        return section("What drives the predictions", _terms(result))
    columns = coefficient_columns(result)
    is_scaled = not np.isnan(columns["standardized"]).any()
    sizes = columns["standardized" if is_scaled else "coef"]
    return section(
        "What drives the predictions",
        _largest(result, columns, sizes, is_scaled),
        _markers(result, columns["feature"], sizes),
        part("The blocks", markup.table(summary.term_table(result))) if result._terms else "",
    )
