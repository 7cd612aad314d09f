"""One self-contained HTML page about a result, for a reader who did not run it."""

import base64
import io
from html import escape
from typing import Any

import numpy as np

from dacv._engine.tasks import cut
from dacv._errors import InputError, require
from dacv._math.types import Columns
from dacv._results.display import markup, plots, summary
from dacv._results.display.confusion_plot import confusion, figure_size
from dacv._results.scoring import breakdown
from dacv._results.scoring.confusion import confusion_matrix
from dacv._results.scoring.listings import top_rows
from dacv._results.scoring.metrics import measure
from dacv._results.storage.reading import result_in
from dacv._results.values.predicted import Classes, ManyClasses, TwoClasses, figures
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import TuningValues

_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c2026;background:#fff;max-width:68rem;
margin:2rem auto;padding:0 1.2rem;font-variant-numeric:tabular-nums;overflow-wrap:anywhere}
h1{font-size:1.45rem;margin-bottom:0}h2{font-size:1.15rem;margin:2rem 0 .5rem}h3{font-size:1rem}
.answer{font-size:2.2rem;font-weight:600;margin:.6rem 0}
.answer small{font-size:1rem;font-weight:400}
.grid{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(27rem,100%),1fr));
gap:.6rem 2.5rem}
.flow{display:flex;flex-wrap:wrap;gap:.6rem 2.5rem}.flow>*{max-width:100%}
.scroll{overflow-x:auto;overflow-wrap:normal;font-size:.9rem}
figure{margin:0}img{width:100%}figcaption,.quiet{color:#565d68;font-size:.88rem}
"""
_CAPTIONS = {
    plots.tuning: "Too small a penalty overfits, and too large a one underfits.",
    plots.calibration: "A well-calibrated model follows the dotted line. Bars are one "
    "standard error.",
    plots.predictions: "Rows far from zero owe their good fit to themselves.",
    plots.influence: "Rows near the top move the model most. Check them for errors.",
    plots.spectrum: "Directions above the dashed line are learnt from the data, and the rest are "
    "shrunk away.",
}
#: Where more than a row is left out, a row's change is not its own doing.
_SHARED_CAPTIONS = {
    plots.folds: "A {piece} far above the others is unlike the rows that it was predicted from.",
    plots.calibration: "A well-calibrated model follows the dotted line. Bars are one "
    "standard error, were the rows independent.",
    plots.predictions: "Rows far from zero are predicted differently without their {piece}.",
    plots.influence: "The loss of rows near the top changes most without their {piece}.",
}
_CONFUSION = "Each row of the matrix is a label, and mistakes lie off the diagonal."
_MOST_FOLDS, _MOST_LISTED, _WORST = 24, 12, 10
_LINES = " The exact change is proved to lie within each grey line."
_TUNED = " The penalty was chosen to make this risk small, so it is also a little optimistic."
_HEADINGS = {"prediction": "in-sample prediction", "prediction_loo": "left-out prediction"}
_METRICS = {"auc": "AUC", "brier": "Brier score", "top_5_error": "top-5 error"}


def _caption(plot: Any, result: ResultValues) -> str:
    left_out = result._left_out
    if plot is confusion:
        return _CONFUSION
    captions = _CAPTIONS if left_out.kind == "rows" else _CAPTIONS | _SHARED_CAPTIONS
    caption = captions[plot].format(piece=left_out.piece)
    has_lines = plot is plots.predictions and left_out.kind == "rows"
    return caption + _LINES * (has_lines and result.n_uncertified < result.n_rows)


def _figure(plot: Any, subject: Any, size: tuple[float, float] = (5.6, 3.9)) -> str:
    figure = require("matplotlib.figure", "plot", "The report").Figure(size, layout="constrained")
    title = plot(subject, figure.subplots()).get_title("left")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    caption = f"<figcaption>{escape(_caption(plot, result_in(subject)))}</figcaption>"
    return f'<figure><img alt="{escape(title)}" src="{source}">{caption}</figure>'


def _metrics(result: ResultValues) -> list[list[str]]:
    rows = [["metric", "value", "std. error", "bounds"]]
    for name in result._predicted.metrics:
        try:
            found = measure(result, name)
        except InputError:  # the future may hold one class, and so no AUC; or there are no five
            continue
        label = _METRICS.get(name, name.replace("_", " "))
        rows.append(
            [
                label,
                f"{found.value:.4g}",
                f"{found.se:.2g}",
                summary.span(found.bounds or (-np.inf, np.inf)),
            ]
        )
    is_plain = result._left_out.is_exact or summary.lacks_bounds(result)
    return [row[:-1] for row in rows] if is_plain else rows


def _coefficients(result: ResultValues) -> list[list[str]]:
    names, predicted = result.feature_names, result._predicted
    largest = np.argsort(-np.abs(result.coef), axis=None)[:10]
    *outputs, features = np.unravel_index(largest, result.coef.shape)
    columns = dict(zip(predicted.across, map(predicted.names, outputs), strict=True))
    columns["feature"] = [names[i] if names else f"column {i}" for i in features]
    return _cells(columns | {"coefficient": figures(result.coef.ravel()[largest])})


def _cells(columns: dict[str, list[str]]) -> list[list[str]]:
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _settings(result: ResultValues) -> list[tuple[str, str]]:
    settings = (
        result.settings | {"lam": summary.penalty(result.lam)}
        if np.ndim(result.lam)
        else result.settings
    )
    return [(name, str(value)) for name, value in settings.items() if value not in (None, [])]


def _part(title: str, fragment: str, note: str = "") -> str:
    quiet = f'<p class="quiet">{escape(note)}</p>' if note else ""
    return f'<div><h3>{escape(title)}</h3><div class="scroll">{fragment}</div>{quiet}</div>'


def _rows_worth_a_look(result: ResultValues) -> str:
    influential, worst = top_rows(result, "influence", _WORST), top_rows(result, "loss", _WORST)
    listings = {"Most influential": influential, "Worst predicted": worst}
    if set(influential["row"]) == set(worst["row"]):
        listings = {"Most influential, and also worst predicted": influential}
    tables = {title: summary.row_table(result, found) for title, found in listings.items()}
    has_labels = isinstance(result._predicted, TwoClasses | ManyClasses)
    notes = dict.fromkeys(list(tables)[-1:], "Check these labels: some may be wrong." * has_labels)
    return "".join(
        _part(
            title, markup.table([[_HEADINGS.get(h, h) for h in head], *body]), notes.get(title, "")
        )
        for title, (head, *body) in tables.items()
    )


def _recalls(result: ResultValues, classes: Classes) -> str:
    found = measure(result, "recall")
    shown = np.flatnonzero(~np.isnan(found.value))
    title = "Each class"
    if len(shown) > _MOST_LISTED:
        title, shown = "The classes of least recall", np.argsort(found.value)[:_WORST]
    columns = {
        "label": classes.names(shown),
        "recall": [f"{value:.3f}" for value in found.value[shown]],
        "std. error": [f"{error:.2g}" for error in found.se[shown]],
    }
    if found.bounds and not (result._left_out.is_exact or summary.lacks_bounds(result)):
        columns["bounds"] = [f"{found.bounds[0][i]:.3f} to {found.bounds[1][i]:.3f}" for i in shown]
    note = "Recall is the share of a label's rows for which it is the likeliest class."
    return _part(title, markup.table(_cells(columns)), note)


def _mistakes(result: ResultValues, classes: Classes) -> str:
    matrix = confusion_matrix(result._rows, classes)
    cells = matrix.tocoo()
    wrong = np.flatnonzero((cells.row != cells.col) & (cells.data > 0))
    wrong = wrong[np.argsort(-cells.data[wrong], kind="stable")[:_WORST]]
    shares = cells.data[wrong] / matrix.sum(axis=1)[cells.row[wrong]]
    columns = {
        "label": classes.names(cells.row[wrong]),
        "taken for": classes.names(cells.col[wrong]),
        "weight": figures(cells.data[wrong]),
        "share": [f"{share:.1%}" for share in shares],
    }
    note = "The weight is the number of rows, unless they were given weights."
    return _part("The commonest mistakes", markup.table(_cells(columns)), note) * bool(len(wrong))


def _by_class(result: ResultValues) -> str:
    if not isinstance(classes := result._predicted, Classes):
        return ""
    size, tables = figure_size(result), _recalls(result, classes)
    figure = _figure(confusion, result, size)
    if len(classes.labels) > 2:
        tables += _mistakes(result, classes)
    if len(classes.labels) > _MOST_LISTED:  # it needs the page's width, and more on a phone
        wide = (
            f'<div class="scroll"><div style="min-width:{5 * size[0]:.0f}rem">{figure}</div></div>'
        )
        return f'<h2>Classes</h2><div class="flow">{tables}</div>{wide}'
    return f'<h2>Classes</h2><div class="grid">{figure}<div>{tables}</div></div>'


def _by_response(result: ResultValues) -> str:
    if (risks := result.target_risks) is None:
        return ""
    order = np.argsort(-risks, kind="stable")
    listings = {"Each response": np.arange(len(risks))}
    if len(risks) > _MOST_FOLDS:
        listings = {"The greatest risks": order[:_WORST], "The least": order[::-1][:_WORST]}
    body = ""
    for title, shown in listings.items():
        columns = {"response": result._predicted.names(shown), "risk": figures(risks[shown])}
        if np.ndim(result.lam):
            columns["lam"] = figures(result.lam[shown])
        body += _part(title, markup.table(_cells(columns)))
    note = "Each risk is in its response's own units, so those that vary most dominate the mean."
    return f'<h2>Responses</h2><p class="quiet">{escape(note)}</p><div class="grid">{body}</div>'


def _risk_table(labels: dict[str, list[str]], found: Columns) -> str:
    columns = labels | {
        "rows": [f"{size:,.0f}" for size in found["size"]],
        "risk": [summary.number(risk) for risk in found["risk"]],
        "training": [summary.number(risk) for risk in found["train_risk"]],
    }
    return markup.table(_cells(columns))


def _by_fold(result: ResultValues) -> str:
    left_out, found = result._left_out, breakdown.risk_by_fold(result)
    title = f"Each {left_out.piece}"
    if len(found["unit"]) > _MOST_FOLDS:
        title, found = (
            f"The worst {left_out.piece}s",
            cut(found, np.argsort(-found["risk"])[:_WORST]),
        )
    labels = {left_out.piece: [str(fold) for fold in found["unit"]]}
    if left_out.starts:
        labels["from"] = [left_out.starts[fold] for fold in found["unit"]]
    return _part(title, _risk_table(labels, found)) + _figure(plots.folds, result)


def _by_group(result: ResultValues) -> str:
    found = breakdown.worst_groups(result, _WORST)
    labels = {"group": [summary.printable(label) for label in found["label"]]}
    note = "By mean loss, which varies most in small groups."
    return _part("The worst groups", _risk_table(labels, found), note)


def _breakdown(result: ResultValues) -> str:
    sections = {"fold": _by_fold, "group": _by_group}
    body = "".join(show(result) for name, show in sections.items() if name in result._rows.extras)
    return body and f'<h2>Where the risk lies</h2><div class="grid">{body}</div>'


def render_report(outcome: ResultValues | TuningValues) -> str:
    result, is_tuned = result_in(outcome), isinstance(outcome, TuningValues)
    figures = "".join(
        _figure(plot, outcome) for plot in _CAPTIONS if is_tuned or plot is not plots.tuning
    )
    rows, left_out = _rows_worth_a_look(result), result._left_out
    title, source = (
        escape(summary.headline(result)),
        escape(result._record.source or "Data in memory"),
    )
    coefficients = _part(
        "Largest coefficients",
        markup.table(_coefficients(result)),
        "In the units of each column, so not a ranking of importance.",
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width,initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none';img-src data:;style-src 'unsafe-inline'">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1><div class="quiet">{source}</div>
<div class="answer">{summary.number(result.risk)} <small>± {result.risk_se:.2g}
(standard error{left_out.over_draws()})</small></div>
<p>This is the mean {result._family.loss_name} when each row is predicted by a model fitted
{left_out.training_rows}. Lower is better. On the rows it was fitted to, the model scores
{summary.number(result.train_risk)}.</p>
<h2>How far to trust it</h2>
{markup.notes(summary.verdict(result), result.warnings)}
{markup.paragraph(left_out.caveat + _TUNED * is_tuned)}
<div class="grid">{_part("The estimate", markup.fact_table(summary.facts(result)))}
{_part("Other metrics", markup.table(_metrics(result)))}</div>
{_by_class(result)}{_by_response(result)}{_breakdown(result)}
<h2>Plots</h2><div class="grid">{figures}</div>
<h2>Rows worth a look</h2><p class="quiet">Rows are numbered from 0.</p>{rows}
<h2>The model</h2>
<div class="grid">{coefficients}{_part("Settings", markup.fact_table(_settings(result)))}</div>
</body></html>
"""
