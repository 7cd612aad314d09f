"""A tuning in words: its curve as a table, above its best result."""

import numpy as np

from dacv._results.display import markup, summary
from dacv._results.display.plain import Cells, aligned, cells, number, rough
from dacv._results.values.tuning import TuningValues

_WHY_IT_STOPPED = {
    "risen": "the risk had risen",
    "flat": "the risk had gone flat",
    "unconverged": "the fit there did not converge",
    "limit": "it goes no further than 18 decades",
}


def text(path: TuningValues, warnings: list[str]) -> str:
    return "\n\n".join([aligned(_table(path)), *_range(path), summary.text(path.best, warnings)])


def _range(path: TuningValues) -> list[str]:
    """What the curve leaves unsaid, such as why the search went no lower."""
    why = _WHY_IT_STOPPED.get(path._stopped or "")
    notes = [f"The search stopped at lam={path.lams[0]:.3g}, because {why}."] if why else []
    if np.ndim(path.lam):
        notes.append("The curve is for a penalty that all responses share. The result is not.")
    return notes


def _table(path: TuningValues) -> Cells:
    marks = (("best", path._common_lam), ("1 s.e. rule", path.lam_1se))
    left_out = path.best._left_out
    risk_heading = "risk" if left_out.kind == "rows" else f"{left_out.adjective} risk"
    columns = {
        "lam": [f"{lam:.3g}" for lam in path.lams],
        risk_heading: [number(risk) for risk in path.risks],
        "std. error": list(map(rough, path.risk_ses)),
        "sketch error": [f"{error:.1g}" for error in path.sketch_errors],
        "training risk": [number(risk) for risk in path.train_risks],
        "eff. parameters": [f"{df:,.1f}" for df in path.effective_dfs],
        "": [", ".join(mark for mark, at in marks if at == lam) for lam in path.lams],
    }
    if not (path.sketch_errors > 0).any():
        del columns["sketch error"]
    return cells(columns)


def html(path: TuningValues) -> str:
    shared = "shared " * np.ndim(path.lam)
    title = f"The best of {len(path.lams)} {shared}penalties is {path._common_lam:.3g}"
    title += f"; by the one-standard-error rule, {path.lam_1se:.3g}"
    return summary.html(path.best) + markup.folded(
        title, markup.table(_table(path)) + "".join(map(markup.paragraph, _range(path)))
    )
