"""The report's sections on classes, responses, folds and groups."""

from functools import partial

import numpy as np

from dacv._engine.tasks import cut
from dacv._math.types import Columns
from dacv._results.display import markup
from dacv._results.display.confusion_plot import confusion, figure_size
from dacv._results.display.plain import cells, number
from dacv._results.display.report.parts import LISTED, figure, grid, part, quiet, section
from dacv._results.display.risk_plots import folds
from dacv._results.display.trust import lacks_bounds
from dacv._results.scoring import breakdown
from dacv._results.scoring.confusion import confusion_matrix
from dacv._results.scoring.metrics import measure
from dacv._results.values.predicted import Classes, figures
from dacv._results.values.result import ResultValues

_CONFUSION = "Each row of the matrix is a label, and mistakes lie off the diagonal."
_MOST_FOLDS, _MOST_LISTED = 24, 12
#: With longer labels, two tables do not fit side by side.
_SHORT_LABEL = 20


def _recalls(result: ResultValues, classes: Classes) -> str:
    found = measure(result, "recall")
    shown = np.flatnonzero(~np.isnan(found.value))
    title = "Each class"
    if len(shown) > _MOST_LISTED:
        title, shown = "The classes of least recall", np.argsort(found.value)[:LISTED]
    columns = {
        "label": classes.names(shown),
        "recall": [f"{value:.3f}" for value in found.value[shown]],
        "std. error": [f"{error:.2g}" for error in found.se[shown]],
    }
    if found.bounds and not (result._left_out.is_exact or lacks_bounds(result)):
        columns["bounds"] = [f"{found.bounds[0][i]:.3f} to {found.bounds[1][i]:.3f}" for i in shown]
    note = "Recall is the share of a label's rows for which it is the likeliest class."
    return part(title, markup.table(cells(columns)), note)


def _mistakes(result: ResultValues, classes: Classes) -> str:
    matrix = confusion_matrix(result._rows, classes)
    pairs = matrix.tocoo()
    wrong = np.flatnonzero((pairs.row != pairs.col) & (pairs.data > 0))
    wrong = wrong[np.argsort(-pairs.data[wrong], kind="stable")[:LISTED]]
    shares = pairs.data[wrong] / matrix.sum(axis=1)[pairs.row[wrong]]
    columns = {
        "label": classes.names(pairs.row[wrong]),
        "taken for": classes.names(pairs.col[wrong]),
        "weight": figures(pairs.data[wrong]),
        "share": [f"{share:.1%}" for share in shares],
    }
    note = "The weight is the number of rows, unless they were given weights."
    return part("The commonest mistakes", markup.table(cells(columns)), note) * bool(len(wrong))


def by_class(result: ResultValues) -> str:
    if not isinstance(classes := result._predicted, Classes):
        return ""
    size, tables = figure_size(result), _recalls(result, classes)
    matrix = figure(partial(confusion, result), _CONFUSION, size)
    if len(classes.labels) > 2:
        tables += _mistakes(result, classes)
        are_long = max(len(str(label)) for label in classes.labels) > _SHORT_LABEL
        return section("Classes", tables if are_long else grid(tables), matrix)
    return section("Classes", grid(matrix, tables))


def by_response(result: ResultValues) -> str:
    if (risks := result.target_risks) is None:
        return ""
    order = np.argsort(-risks, kind="stable")
    listings = {"Each response": np.arange(len(risks))}
    if len(risks) > _MOST_FOLDS:
        listings = {"The greatest risks": order[:LISTED], "The least": order[::-1][:LISTED]}
    body = ""
    for title, shown in listings.items():
        columns = {"response": result._predicted.names(shown), "risk": figures(risks[shown])}
        if np.ndim(result.lam):
            columns["lam"] = figures(result.lam[shown])
        body += part(title, markup.table(cells(columns)))
    note = "Each risk is in its response's own units, so those that vary most dominate the mean."
    return section("Responses", quiet(note), grid(body))


def _risk_table(labels: dict[str, list[str]], found: Columns) -> str:
    columns = {
        "rows": [f"{size:,.0f}" for size in found["size"]],
        "risk": [number(risk) for risk in found["risk"]],
        "training": [number(risk) for risk in found["train_risk"]],
    }
    # Not one dict, as the user's heading may be one of ours.
    return markup.table([a + b for a, b in zip(cells(labels), cells(columns), strict=True)])


def _by_fold(result: ResultValues) -> str:
    left_out, found = result._left_out, breakdown.risk_by_fold(result)
    title = f"Each {left_out.piece}"
    if len(found["unit"]) > _MOST_FOLDS:
        title, found = (
            f"The worst {left_out.piece}s",
            cut(found, np.argsort(-found["risk"])[:LISTED]),
        )
    labels = {left_out.piece: [str(fold) for fold in found["unit"]]}
    if left_out.starts:
        labels["from"] = [left_out.starts[fold] for fold in found["unit"]]
    caption = (
        f"A {left_out.piece} far above the others is unlike the rows that it was predicted from."
    )
    return part(title, _risk_table(labels, found)) + figure(partial(folds, result), caption)


def _by_group(result: ResultValues) -> str:
    found = breakdown.worst_groups(result, LISTED)
    labels = {result._roles.get("groups") or "group": [str(label) for label in found["label"]]}
    note = "By mean loss, which varies most in small groups."
    return part("The worst groups", _risk_table(labels, found), note)


def by_fold_and_group(result: ResultValues) -> str:
    sections = {"fold": _by_fold, "group": _by_group}
    body = "".join(show(result) for name, show in sections.items() if name in result._rows.extras)
    return section("Where the risk lies", grid(body))
