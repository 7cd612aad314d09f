"""One self-contained HTML page about a result, for a reader who did not run it."""

import base64
import io
from html import escape
from typing import Any

import numpy as np

from dacv._errors import require
from dacv._results import markup, plots, summary
from dacv._results.reading import as_result
from dacv._results.result import Result
from dacv._results.tuning import Tuning

_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c2026;background:#fff;max-width:68rem;
margin:2rem auto;padding:0 1.2rem;font-variant-numeric:tabular-nums;overflow-wrap:anywhere}
h1{font-size:1.45rem;margin-bottom:0}h2{font-size:1.15rem;margin:2rem 0 .5rem}h3{font-size:1rem}
.answer{font-size:2.2rem;font-weight:600;margin:.6rem 0}
.answer small{font-size:1rem;font-weight:400}
.grid{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(27rem,100%),1fr));
gap:.6rem 2.5rem}
.scroll{overflow-x:auto;overflow-wrap:normal;font-size:.9rem}
figure{margin:0}img{width:100%}figcaption,.quiet{color:#565d68;font-size:.88rem}
"""
_CAPTIONS = {
    plots.tuning: "Too small a penalty overfits, and too large a one underfits.",
    plots.calibration: "A well-calibrated model follows the dotted line. Bars are one "
    "standard error.",
    plots.predictions: "Rows far from zero owe their good fit to themselves. The exact change is "
    "proved to lie within each grey line.",
    plots.influence: "Rows near the top move the model most. Check them for errors.",
    plots.spectrum: "Directions above the dashed line are learnt from the data, and the rest are "
    "shrunk away.",
}
_CAVEAT = (
    "Leave-one-out assumes that rows are independent. If they are grouped, duplicated or ordered "
    "in time, the risk on new data will be higher than this."
)
_TUNED = " The penalty was chosen to make this risk small, so it is also a little optimistic."
_HEADINGS = [
    "row",
    "y",
    "in-sample prediction",
    "left-out prediction",
    "loss",
    "leverage",
    "influence",
]


def _figure(plot: Any, subject: Any) -> str:
    figure = require("matplotlib.figure", "plot", "The report").Figure(
        (5.6, 3.9), layout="constrained"
    )
    title = plot(subject, figure.subplots()).get_title("left")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    caption = f"<figcaption>{escape(_CAPTIONS[plot])}</figcaption>"
    return f'<figure><img alt="{escape(title)}" src="{source}">{caption}</figure>'


def _metrics(result: Result) -> list[list[str]]:
    names = ("squared_error", "absolute_error")
    rows = [["metric", "value", "std. error", "bounds"]]
    for name in ("auc", "brier", "error_rate") if result.family == "logistic" else names:
        found = result.metric(name)
        label = {"auc": "AUC", "brier": "Brier score"}.get(name, name.replace("_", " "))
        rows.append(
            [
                label,
                f"{found.value:.4g}",
                f"{found.se:.2g}",
                summary.span(found.bounds or (-np.inf, np.inf)),
            ]
        )
    return rows


def _coefficients(result: Result) -> list[list[str]]:
    names = result.feature_names
    largest = np.argsort(-np.abs(result.coef))[:10]
    rows = [[names[i] if names else f"column {i}", f"{result.coef[i]:.4g}"] for i in largest]
    return [["feature", "coefficient"], *rows]


def _settings(result: Result) -> list[tuple[str, str]]:
    return [
        (name, str(value)) for name, value in result.settings.items() if value not in (None, [])
    ]


def _part(title: str, fragment: str, note: str = "") -> str:
    quiet = f'<p class="quiet">{escape(note)}</p>' if note else ""
    return f'<div><h3>{escape(title)}</h3><div class="scroll">{fragment}</div>{quiet}</div>'


def _rows_worth_a_look(result: Result) -> str:
    influential, worst = result.influential_rows(), result.worst_rows()
    listings = {"Most influential": influential, "Worst predicted": worst}
    if set(influential["row"]) == set(worst["row"]):
        listings = {"Most influential, and also worst predicted": influential}
    return "".join(
        _part(title, markup.table([_HEADINGS, *summary.row_table(found)[1:]]))
        for title, found in listings.items()
    )


def render_report(outcome: Result | Tuning) -> str:
    result, is_tuned = as_result(outcome), isinstance(outcome, Tuning)
    figures = "".join(
        _figure(plot, outcome) for plot in _CAPTIONS if is_tuned or plot is not plots.tuning
    )
    rows = _rows_worth_a_look(result)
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
(standard error)</small></div>
<p>This is the mean {result._family.loss_name} when each row is predicted by a model fitted without
it. Lower is better. On the rows it was fitted to, the model scores
{summary.number(result.train_risk)}.</p>
<h2>How far to trust it</h2>
{markup.notes(summary.verdict(result), result.warnings)}
{markup.paragraph(_CAVEAT + _TUNED * is_tuned)}
<div class="grid">{_part("The estimate", markup.fact_table(summary.facts(result)))}
{_part("Other metrics", markup.table(_metrics(result)))}</div>
<h2>Plots</h2><div class="grid">{figures}</div>
<h2>Rows worth a look</h2><p class="quiet">Rows are numbered from 0.</p>{rows}
<h2>The model</h2>
<div class="grid">{coefficients}{_part("Settings", markup.fact_table(_settings(result)))}</div>
</body></html>
"""
