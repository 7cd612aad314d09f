"""One self-contained HTML page about a result, for a reader who did not run it."""

from collections.abc import Sequence
from functools import partial
from importlib import resources

import numpy as np

from dacv._results.display import markup, path_plot, plots, risk_plots, summary
from dacv._results.display.plain import cells, number, percent
from dacv._results.display.report import breakdowns, model, opening, rows, technical
from dacv._results.display.report.parts import LISTED, figure, grid, part, section
from dacv._results.storage.history import Run
from dacv._results.storage.reading import result_in
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import TuningValues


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


def _calibration_and_tuning(outcome: ResultValues | TuningValues) -> str:
    result = result_in(outcome)
    caption = "A well-calibrated model follows the dotted line. Bars are one standard error"
    caption += "." if result._left_out.kind == "rows" else ", were the rows independent."
    calibration = figure(partial(plots.calibration, result), caption)
    if not isinstance(outcome, TuningValues):
        return section("Predicted against observed", grid(calibration))
    are_many = np.ndim(outcome.lam) or result._terms
    caption = (
        "Too small a penalty overfits, and too large a one underfits. "
        f"{'Penalties were' if are_many else 'The penalty was'} chosen to make the "
        "risk small, so the risk is a little optimistic."
    )
    tuning = figure(partial(risk_plots.tuning, outcome), caption)
    if outcome.coefs is not None:
        tuning += figure(partial(path_plot.path, outcome), "Columns enter as the penalty falls.")
    return section("Predicted against observed, and the penalty", grid(calibration, tuning))


def render_report(outcome: ResultValues | TuningValues, history: Sequence[Run] = ()) -> str:
    """`history` has the runs of the batch that made it, of which this is the last."""
    result = result_in(outcome)
    body = [
        opening.opening(result),
        _history(result, history),
        model.coefficients(result),
        _calibration_and_tuning(outcome),
        breakdowns.by_class(result),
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
