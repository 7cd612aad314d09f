"""The report's listings of notable rows."""

from typing import Any

import numpy as np

from dacv._results.display import markup
from dacv._results.display.plain import Cells
from dacv._results.display.report.parts import LISTED, part, quiet, section
from dacv._results.display.summary import row_table
from dacv._results.scoring.listings import top_rows
from dacv._results.values.predicted import ManyClasses, TwoClasses
from dacv._results.values.result import ResultValues

#: In the order of their use to a reader, as a phone shows only the first few.
_HEADINGS = {
    "y": "observed",
    "label": "label",
    "likeliest then": "likeliest when left out",
    "prediction_loo": "predicted when left out",
    "when left out": "label's probability when left out",
    "prediction": "predicted in-sample",
    "its probability": "label's probability in-sample",
    "loss": "loss",
    "leverage": "leverage",
    "influence": "influence",
}


def _groups(result: ResultValues, rows: Any) -> list[str]:
    found: dict[int, Any] = {}
    for values in result._rows.parts("group"):
        at = np.isin(values["row"], rows)
        found |= dict(zip(values["row"][at].tolist(), values["group"][at].tolist(), strict=True))
    return [str(found[row]) for row in rows]


def _table(result: ResultValues, listing: Any) -> Cells:
    columns = list(zip(*row_table(result, listing), strict=True))
    # The first names the rows, under a heading of the user's that may be one of ours.
    names, figures = columns[:1], {column[0]: column[1:] for column in columns[1:]}
    if names[0][0] == "row_id":
        names[0] = ("row name", *names[0][1:])
    if "group" in result._rows.extras:
        names.append((result._roles.get("groups") or "group", *_groups(result, listing["row"])))
    names += [(name, *values) for name, values in figures.items() if name not in _HEADINGS]
    names += [(heading, *figures[name]) for name, heading in _HEADINGS.items() if name in figures]
    return list(map(list, zip(*names, strict=True)))


def notable_rows(result: ResultValues) -> str:
    influential, worst = top_rows(result, "influence", LISTED), top_rows(result, "loss", LISTED)
    left_out, predicted = result._left_out, result._predicted
    surprising = "Each is a surprise to the model, or a mistake in the data."
    if isinstance(predicted, TwoClasses | ManyClasses):
        surprising = "Check these labels: some may be wrong."
    if isinstance(predicted, TwoClasses):
        surprising += f" Predictions are the probability of “{predicted.labels[1]}”."
    pulling = (
        f"Influence is the rise in a row's weighted loss when {left_out.subject} is left out. "
        "Leverage is high for a row whose features are unusual."
    )
    listings = [("Worst predicted", worst, surprising), ("Most influential", influential, pulling)]
    others = influential[~np.isin(influential["row"], worst["row"])]
    if len(others) <= LISTED // 3:
        both = np.concatenate([worst, others])
        listings = [("Most influential, and worst predicted", both, f"{surprising} {pulling}")]
    return section(
        "Rows worth a look",
        quiet("Rows are numbered from 0." * ("row_id" not in result._rows.extras)),
        *(part(title, markup.table(_table(result, rows)), note) for title, rows, note in listings),
    )
