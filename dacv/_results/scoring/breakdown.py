"""The risk of each fold, and of the worst groups."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dacv._engine.tasks import concatenate, cut
from dacv._math.totals import Top, add_up
from dacv._math.types import Columns
from dacv._results.scoring.draws import sums_by_unit, weighted
from dacv._results.values.result import ResultValues


def _risks_by(result: ResultValues, key: str, count: int) -> Iterator[Columns]:
    def terms() -> Iterator[Columns]:
        for part in result._rows.estimated_parts(key, "y", "eta", "loss", "sample_weight"):
            weight = part["sample_weight"]
            yield {
                "unit": part[key],
                "size": np.ones(len(weight)),
                "weight": weight,
                "risk": weighted(part["loss"], weight),
                "train_risk": weighted(result._family.loss(part["eta"], part["y"]), weight),
            }

    for sums in sums_by_unit(terms, count):
        sums = cut(sums, sums["weight"] > 0)
        yield sums | {name: sums[name] / sums["weight"] for name in ("risk", "train_risk")}


@np.errstate(all="ignore")
def risk_by_fold(result: ResultValues) -> Columns:
    """The `unit` is the fold."""
    return concatenate(list(_risks_by(result, "fold", result._left_out.n_folds or 1)))


@np.errstate(all="ignore")
def worst_groups(result: ResultValues, count: int) -> Columns:
    """Those of greatest risk, worst first, each with its `label`."""
    worst = add_up(
        {"top": Top.of(count, sums["risk"], sums["unit"], **sums)}
        for sums in _risks_by(result, "unit", result._left_out.n_groups or 1)
    )["top"]
    labels: dict[int, Any] = {}
    for part in result._rows.estimated_parts("y", "unit", "group"):
        found = cut(part, np.isin(part["unit"], worst.rows))
        labels |= dict(zip(found["unit"].tolist(), found["group"].tolist(), strict=True))
    return dict(worst.fields, label=np.array([labels[unit] for unit in worst.rows], np.object_))
