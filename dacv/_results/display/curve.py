"""A tuning in words: its curve as a table, above its best result."""

import numpy as np

from dacv._results.display import markup, summary
from dacv._results.display.plain import Cells, aligned, cells, number, rough
from dacv._results.values.tuning import TuningValues

_WHY_IT_STOPPED = {
    "risen": "the risk had risen",
    "flat": "the risk had gone flat",
    "unconverged": "the fit there did not converge",
    "rounding": "rounding would hide the risk at smaller ones",
    "limit": "it goes no further",
    "memory": "there was no room for more active columns",
}
#: A difference of this many of its own standard errors is clear.
_CLEAR = 2.0


def text(path: TuningValues, warnings: list[str]) -> str:
    return "\n\n".join([aligned(_table(path)), *_range(path), summary.text(path.best, warnings)])


def _range(path: TuningValues) -> list[str]:
    """What the curve leaves unsaid, such as why the search went no lower."""
    why = _WHY_IT_STOPPED.get(path._stopped or "")
    notes = (
        [f"The search stopped at {path._axis}={path.lams[0]:.3g}, because {why}."] if why else []
    )
    if path.unused_df:
        notes[0] += (
            " Smaller penalties were not searched. They could add up to "
            f"{path.unused_df:,.0f} effective parameter{'s' * (path.unused_df >= 1.5)}."
        )
    elif path.unused_df is not None and path._stopped in ("risen", "flat"):
        notes[0] += " The model has no freedom left for a smaller penalty to use."
    if path.corrected_risks is not None:
        notes.append(
            "The Newton step is biased here, so the choice is by risks that refits have corrected."
        )
    notes += _cost_of_simpler_model(path)
    if path.best._terms:
        notes.append("The curve is for common multiples of the penalties that were chosen.")
    if np.ndim(path.lam):
        notes.append("The curve is for a penalty that all responses share. The result is not.")
    return notes


def _cost_of_simpler_model(path: TuningValues) -> list[str]:
    """The one-standard-error rule goes by the error of a risk, and not by that of a difference."""
    if path.difference_ses is None:
        return []
    best, at = np.searchsorted(path.lams, [path._common_lam, path._common_1se])
    risks = path.risks
    if path.corrected_risks is not None:
        risks = np.where(np.isnan(path.corrected_risks), risks, path.corrected_risks)
    gap, error = risks[at] - risks[best], path.difference_ses[at]
    if not gap > _CLEAR * np.hypot(error, np.hypot(*path.sketch_errors[[best, at]])):
        return []
    note = (
        f"The model of the 1 s.e. rule is clearly worse than the best when both predict the same "
        f"rows: its risk is higher by {rough(gap)}, with a standard error of {rough(error)}."
    )
    if (null := path.best.null_risk) and null > risks[best]:
        share = gap / (null - risks[best])
        note += f" That is {share:.0%} of what the best gains over the null model."
    return [note]


def _table(path: TuningValues) -> Cells:
    marks = (("best", path._common_lam), ("1 s.e. rule", path._common_1se))
    left_out = path.best._left_out
    risk_heading = "risk" if left_out.kind == "rows" else f"{left_out.adjective} risk"
    corrected = () if path.corrected_risks is None else path.corrected_risks
    columns = {
        path._axis: [f"{lam:.3g}" for lam in path.lams],
        risk_heading: [number(risk) for risk in path.risks],
        "corrected": ["" if np.isnan(risk) else number(risk) for risk in corrected],
        "std. error": list(map(rough, path.risk_ses)),
        "sketch error": [f"{error:.1g}" for error in path.sketch_errors],
        "training risk": [number(risk) for risk in path.train_risks],
        "eff. parameters": [f"{df:,.1f}" for df in path.effective_dfs],
        "columns": [f"{count:,}" for count in (() if path.n_nonzeros is None else path.n_nonzeros)],
        "": [", ".join(mark for mark, at in marks if at == lam) for lam in path.lams],
    }
    if not (path.sketch_errors > 0).any():
        del columns["sketch error"]
    return cells({heading: values for heading, values in columns.items() if values})


def html(path: TuningValues) -> str:
    shared = "shared " * np.ndim(path.lam)
    title = f"The best of {len(path.lams)} {shared}penalties is {path._common_lam:.3g}"
    title += f"; by the one-standard-error rule, {path._common_1se:.3g}"
    if path.n_nonzero_1se is not None:
        title += f", with {path.n_nonzero_1se:,} columns"
    if path.best._terms:
        title = "The risk along common multiples of the penalties"
    return summary.html(path.best) + markup.folded(
        title, markup.table(_table(path)) + "".join(map(markup.paragraph, _range(path)))
    )
