"""One self-contained HTML page about a result, for a reader who did not run it."""

from collections.abc import Sequence
from functools import partial
from importlib import resources

import numpy as np

from dacv._errors import InputError
from dacv._results.display import markup, path_plot, risk_plots, summary
from dacv._results.display.plain import cells, number, percent
from dacv._results.display.report import breakdowns, model, opening, rates, rows, technical
from dacv._results.display.report.parts import LISTED, figure, grid, part, section
from dacv._results.storage.files import new_text_file
from dacv._results.storage.history import Run
from dacv._results.storage.reading import result_in
from dacv._results.values.predicted import ManyClasses
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import TuningValues
from dacv._storage.locations import Location


def _history(result: ResultValues, runs: Sequence[Run]) -> str:
    if len(runs) < 2:
        return ""
    latest = runs[::-1][:LISTED]
    columns = {
        "run (UTC)": [run.time[:16].replace("T", " ") for run in latest],
        "rows": [f"{run.n_rows:,}" for run in latest],
        "risk": [number(run.risk) for run in latest],
        "explained": [percent(1 - r.risk / r.null_risk) if r.null_risk else "" for r in latest],
        "gate": ["missed" * run.missed_gate for run in latest],
    }
    table = markup.table(cells({name: values for name, values in columns.items() if any(values)}))
    draw = partial(risk_plots.history, runs, result._family.loss_name)
    caption = "Each run validated its own rows, so the risk moves with the data as well."
    return section("History", grid(figure(draw, caption), part("The latest runs", table)))


def _penalty(outcome: ResultValues | TuningValues) -> str:
    if not isinstance(outcome, TuningValues):
        return ""
    result = outcome.best
    are_many = np.ndim(outcome.lam) or result._terms
    caption = (
        "Too small a penalty overfits, and too large a one underfits. "
        f"{'Penalties were' if are_many else 'The penalty was'} chosen to make the "
        "risk small, so the risk is a little optimistic."
    )
    tuning = figure(partial(risk_plots.tuning, outcome), caption)
    if outcome.coefs is not None:
        tuning += figure(partial(path_plot.path, outcome), "Columns enter as the penalty falls.")
    return section("The penalty", grid(tuning))


def render_report(outcome: ResultValues | TuningValues, history: Sequence[Run] = ()) -> str:
    """`history` has the runs of the batch that made it, of which this is the last."""
    result = result_in(outcome)
    findings = [model.coefficients(result), rates.against_observed(result)]
    # With many classes, a reader first asks which of them the model gets wrong.
    are_many = isinstance(result._predicted, ManyClasses)
    classes = breakdowns.by_class(result)
    body = [
        opening.opening(result),
        _history(result, history),
        *([classes, *reversed(findings)] if are_many else [*findings, classes]),
        _penalty(outcome),
        breakdowns.by_response(result),
        breakdowns.by_fold_and_group(result),
        rows.notable_rows(result),
        technical.technical(result),
    ]
    style = resources.files(__name__).joinpath("style.css").read_text("utf-8")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width,initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none';img-src data:;style-src 'unsafe-inline'">
<title>{markup.escape(summary.headline(result))}</title><style>{style}</style></head>
<body>{"".join(body)}</body></html>
"""


def write_report(
    outcome: ResultValues | TuningValues,
    place: Location,
    overwrite: bool,
    history: Sequence[Run] = (),
) -> None:
    if str(place).lower().endswith((".pdf", ".png", ".docx", ".md", ".zarr")):
        raise InputError("The report is HTML. Name a .html file; a browser can print it.")
    with new_text_file(place, overwrite) as file:
        file.write(render_report(outcome, history))
