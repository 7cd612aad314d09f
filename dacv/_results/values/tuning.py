"""The values of a path of penalties."""

from typing import Any

import numpy as np

from dacv._math.types import Array
from dacv._results.values.result import ResultValues

CURVE = ("lams", "risks", "risk_ses", "train_risks", "effective_dfs", "sketch_errors")
#: Arrays along the curve that only some tunings have, by the names under which they are stored.
EXTRAS = ("target_risks", "corrected_risks", "difference_ses", "intercepts")


def unrecorded_errors(lams: Array, best: ResultValues) -> Array:
    """The first release did not know the errors from sketching along its curve."""
    return np.full(len(lams), np.nan if best.hessian in ("sketch", "nystrom") else 0.0)


class TuningValues:
    """What a `Tuning` holds, and describes. Storage, scoring and display know only this."""

    def __init__(
        self,
        *,
        lams: Array,
        risks: Array,
        risk_ses: Array,
        train_risks: Array,
        effective_dfs: Array,
        sketch_errors: Array,
        best: ResultValues,
        stopped: str | None = None,
        target_risks: Array | None = None,
        corrected_risks: Array | None = None,
        difference_ses: Array | None = None,
        unused_df: float | None = None,
        coefs: Any = None,
        intercepts: Array | None = None,
    ) -> None:
        self.coefs, self.intercepts = coefs, intercepts
        self.target_risks: Any = target_risks
        self.corrected_risks, self.difference_ses = corrected_risks, difference_ses
        self.unused_df = unused_df
        self.sketch_errors, self._stopped = sketch_errors, stopped
        self.lams, self.risks, self.risk_ses = lams, risks, risk_ses
        self.train_risks, self.effective_dfs = train_risks, effective_dfs
        self.best, self.lam, self.passes = best, best.lam, best.passes
        self.lam_1se: Any = self._common_1se
        if best._terms:
            self.lam_1se = {name: lam * self._common_1se for name, lam in self.lam.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier pickles lack some of the attributes."""
        errors = unrecorded_errors(state["lams"], state["best"])
        absent = dict.fromkeys((*EXTRAS, "_stopped", "unused_df", "coefs"))
        vars(self).update(absent | {"sketch_errors": errors} | state)

    @property
    def n_nonzeros(self) -> Array | None:
        """With ``l1_ratio``, the number of columns in the model at each penalty. Otherwise None."""
        return None if self.coefs is None else np.diff(self.coefs.indptr).astype(np.int64)

    @property
    def n_nonzero_1se(self) -> int | None:
        """With ``l1_ratio``, the number of columns in the model at ``lam_1se``. Otherwise None."""
        counts = self.n_nonzeros
        return None if counts is None else int(counts[np.searchsorted(self.lams, self.lam_1se)])

    @property
    def _common_lam(self) -> float:
        """The best point of the curve, even if each response or each term has its own penalty."""
        if self.best._terms:
            return 1.0
        return float(self.lams[np.nanargmin(self.risks)] if np.ndim(self.lam) else self.lam)

    @property
    def _common_1se(self) -> float:
        """The last point of the curve that is within a standard error of the best."""
        at = int(np.searchsorted(self.lams, self._common_lam))
        is_near = self.risks <= self.risks[at] + self.risk_ses[at]
        return float(self.lams[is_near].max(initial=self.lams[at]))

    @property
    def _axis(self) -> str:
        return "multiple" if self.best._terms else "lam"
