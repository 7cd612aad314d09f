"""The report's account of the coefficients."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dacv._data.used_columns import VERY_WIDE
from dacv._engine.tasks import cut
from dacv._math.types import Array, Columns
from dacv._results.display import effect_plots, markup, summary
from dacv._results.display.plain import cells, shortened
from dacv._results.display.report.parts import figure, grid, part, section
from dacv._results.values.coefficients import coefficient_columns
from dacv._results.values.effects import terms_of
from dacv._results.values.predicted import ManyClasses, figures
from dacv._results.values.result import ResultValues

_LARGEST, _MOST_OUTPUTS, _FOR_EACH = 15, 24, 4
_MOST_CHOSEN = _MOST_PLAIN = 50
#: An entry of a column of lists.
_ENTRY = re.compile(r".*\[\d+\]")
_INTERVALS = (
    "A 95% interval is the range of values that the data support. It allows for more scatter than "
    "the family expects, but not for anything that the model leaves out."
)


def _names(result: ResultValues, features: Array) -> list[str]:
    return [str(name) if result.feature_names else f"column {name}" for name in features]


def _ratios(coef: Array) -> list[str]:
    """With enough digits that a small effect does not round to 1."""
    both = zip(ratios := np.exp(coef), figures(ratios), strict=True)
    return [f"{ratio:.5f}" if abs(ratio - 1) < 0.01 else text for ratio, text in both]


def _spans(columns: Columns, spell: Callable[[Array], list[str]]) -> list[str]:
    """Blank for a column that has no standard error."""
    ends = zip(spell(columns["lower"]), spell(columns["upper"]), columns["se"], strict=True)
    return ["" if np.isnan(error) else f"{low} to {high}" for low, high, error in ends]


@np.errstate(over="ignore")
def _estimates(result: ResultValues, columns: Columns) -> tuple[dict[str, list[str]], list[str]]:
    """The columns of a table of some coefficients, and the notes that explain them."""
    table, notes = {"feature": _names(result, columns["feature"])}, []
    for name in result._predicted.across:
        table[name.replace("target", "response")] = list(map(str, columns[name]))
    table["coefficient"] = figures(columns["coef"])
    if has_errors := "se" in columns and not np.isnan(columns["se"]).all():
        table["95% interval"] = _spans(columns, figures)
    if "ratio" in columns and not result._predicted.across:
        is_odds = result.family == "logistic"
        table["odds ratio" if is_odds else "ratio"] = _ratios(columns["coef"])
        if has_errors:
            table["its 95% interval"] = _spans(columns, _ratios)
        scaled = "odds" if is_odds else "mean"
        notes.append(f"One more unit of a feature multiplies the {scaled} by its ratio.")
    return table, notes + [_INTERVALS] * has_errors


def _largest(result: ResultValues, columns: Columns, sizes: Array, is_scaled: bool) -> str:
    order = np.argsort(-np.abs(sizes), kind="stable")[
        : _MOST_CHOSEN if result.l1_ratio else _LARGEST
    ]
    table, meanings = _estimates(result, cut(columns, order))
    notes = ["They are in the units of each column, so this is no ranking of importance."]
    if is_scaled:
        notes = ["They are ranked by the effect of one standard deviation (s.d.) of the feature."]
    notes += meanings
    if is_scaled:
        table["per s.d."] = figures(sizes[order])
    notes.append("The penalty shrinks them, and they show association, not cause.")
    notes += _intercept(result)
    bars = sizes[order] / (np.abs(sizes).max(initial=0) or 1)
    title = "The coefficients" if len(sizes) <= _LARGEST else "The largest coefficients"
    if result.l1_ratio:
        title = f"The {len(sizes):,} chosen of {result.n_features:,} columns"
        title += f": the largest {len(order)}" * (len(order) < len(sizes))
        notes.append("Of columns that are much alike, the penalty may have chosen any.")
        notes.append("There are no intervals, as they would ignore that the data made this choice.")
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
    terms, scale = terms_of(result), "the prediction"
    # A plot of one coefficient says no more than its line in the table.
    lone = {terms.names[at] for at in np.flatnonzero(np.bincount(terms.term_of) == 1)}
    lone &= set(_plain_names(result))
    names = [name for name in effect_plots.leading_terms(result) if name not in lone]
    if result.family != "gaussian":
        is_odds = result.family in ("logistic", "multinomial")
        scale = f"the logarithm of the {'odds' if is_odds else 'mean'}"
    note = (
        f"The plots show what each term adds to {scale}, with the other columns held fixed. Grey "
        "shapes show where the rows lie. They show association, not cause."
    )
    if result._covariance:
        note += (
            " Bands and bars are 95% intervals, each for one point "
            "and not for a whole curve. A base level is zero by definition, and so has none."
        )
    plots = (figure(partial(effect_plots.effect, result, name), "", (5, 3.4)) for name in names)
    table = part("The terms", markup.table(summary.term_table(result)))
    return (
        table + _plain_terms(result) + part("Their effects", "", note) * bool(names) + grid(*plots)
    )


def _plain_names(result: ResultValues) -> list[Any]:
    """The terms that have no penalty, and whose coefficients can be read one by one."""
    terms = terms_of(result)
    return [name for at, name in enumerate(terms.names) if not terms.penalties_of(at)]


def _plain_terms(result: ResultValues) -> str:
    columns = coefficient_columns(result)
    plain = np.flatnonzero(np.isin(columns["term"], _plain_names(result)))
    if not len(plain):
        return ""
    table, notes = _estimates(result, cut(columns, plain[:_MOST_PLAIN]))
    if any(level is not None for level in columns["level"][plain]):
        notes.insert(0, "A level of a factor is measured from the base level, which is not listed.")
    title = "The coefficients of the unpenalised terms"
    title += f": the first {_MOST_PLAIN} of {len(plain):,}" * (len(plain) > _MOST_PLAIN)
    return part(title, markup.table(cells(table)), " ".join([*notes, *_intercept(result)]))


def _intercept(result: ResultValues) -> list[str]:
    has_one = result.settings.get("fit_intercept", True) and not result._predicted.across
    return [f"The intercept is {result.intercept:.4g}."] if has_one else []


def _are_nameless(result: ResultValues) -> bool:
    """Whether there are many features, known only by their places, as in an embedding."""
    names = result.feature_names or []
    return result.n_features > _LARGEST and all(map(_ENTRY.fullmatch, map(str, names)))


def coefficients(result: ResultValues) -> str:
    title = "What drives the predictions"
    if result._design:
        return section(title, _terms(result))
    blocks = part("The blocks", markup.table(summary.term_table(result))) if result._terms else ""
    if isinstance(result._predicted, ManyClasses) and _are_nameless(result):
        note = (
            f"The {result.n_features:,} features are known only by their positions, so their "
            "coefficients are not listed here. The command dacv coefficients gives them all."
        )
        return section(title, markup.paragraph(note), blocks)
    # Only the largest are shown, and a very wide model is mostly empty columns.
    is_mostly_empty = result.n_features >= VERY_WIDE and result.n_nonzero > _LARGEST
    columns = coefficient_columns(result, needs_zeros=not is_mostly_empty)
    is_scaled = not np.isnan(columns["standardized"]).any()
    sizes = columns["standardized" if is_scaled else "coef"]
    largest = _largest(result, columns, sizes, is_scaled)
    markers = _markers(result, columns["feature"], sizes)
    return section(title, markers, largest, blocks)
