"""Which classes are taken for which, and the recall of each."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._math.types import Array, Columns
from dacv._results.scoring.draws import means_by_kind
from dacv._results.values.columns import RowValues
from dacv._results.values.predicted import Classes


def confusion_matrix(rows: RowValues, classes: Classes) -> Any:
    """The weight of each label (down) by likeliest class (across). Sparse, as C may be large."""
    shape = (len(classes.labels),) * 2
    matrix = sp.csr_array(shape)
    for part in rows.estimated_parts("y", "eta_loo", "sample_weight"):
        at, codes, shares = classes.members(part["y"])
        cells = codes, classes.likeliest(part["eta_loo"])[at]
        matrix = matrix + sp.csr_array((part["sample_weight"][at] * shares, cells), shape)
    return matrix


@np.errstate(all="ignore")
def recall(rows: RowValues, classes: Classes, n_draws: int | None) -> tuple[Array, Array, Array]:
    """For each class: its recall, the standard error, and the two bounds. NaN if it has no rows."""
    count, family = len(classes.labels), classes.family

    def terms() -> Iterator[Columns]:
        for part in rows.estimated_parts("y", "eta_loo", "eta_lower", "eta_upper", "sample_weight"):
            at, codes, shares = classes.members(part["y"])
            y, ends = codes.astype(np.float64), (part["eta_lower"][at], part["eta_upper"][at])
            weight = part["sample_weight"][at] * shares
            worst = np.all([classes.is_right(z, codes) for z in family.farthest(y, *ends)], axis=0)
            yield {
                "unit": part["unit" if n_draws else "row"][at] * count + codes,
                "weight": weight,
                "value": weight * classes.is_right(part["eta_loo"][at], codes),
                "least": weight * worst,
                "most": weight * classes.is_right(family.nearest(y, *ends), codes),
            }

    found = means_by_kind(terms, count, n_draws, 2 * rows.shape("y")[0])
    return found["value"], found["error"], np.array([found["least"], found["most"]])
