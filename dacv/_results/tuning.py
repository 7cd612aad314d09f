"""The result of cross-validating many penalties."""

import os
from typing import Any

import numpy as np

from dacv._errors import require
from dacv._math.types import Array
from dacv._results import markup, summary
from dacv._results.result import Result
from dacv._results.writing import CURVE, RESULT_KINDS, write_tuning
from dacv._storage.arrays import strict_json
from dacv._storage.locations import Location
from dacv._storage.output import Output

_WHY_IT_STOPPED = {
    "risen": "the risk had risen",
    "flat": "the risk had gone flat",
    "unconverged": "the fit there did not converge",
    "limit": "it goes no further than 18 decades",
}


class Tuning:
    """The cross-validated risk along a path of penalties.

    Made by :func:`tune` and :func:`load`, not by calling the class.

    Attributes
    ----------
    lams : numpy.ndarray
        The penalties tried, in rising order.
    risks, risk_ses, train_risks, effective_dfs : numpy.ndarray
        The risk, its standard error, the training risk and the sum of the leverages at each.
    sketch_errors : numpy.ndarray
        The estimated error in each risk from sketching: zero on the exact routes, and greater for
        penalties that were plainly not the best. NaN in a tuning that was stored without them.
    lam : float
        The penalty of least risk. After ``per_target=True``, an array with each response's own.
    target_risks : numpy.ndarray or None
        With several responses, the risk of each (across) at each penalty (down). ``risks`` is
        their mean.
    lam_1se : float
        The greatest penalty whose risk is within one standard error of the least. It is one
        for all responses.
    best : Result
        The whole result at ``lam``, whose risk is the least on the curve, or below that if each
        response has its own penalty.
    passes : int
        The passes over X that the whole path took.
    """

    target_risks: Any = None  # which earlier pickles lack

    def __init__(
        self,
        *,
        lams: Array,
        risks: Array,
        risk_ses: Array,
        train_risks: Array,
        effective_dfs: Array,
        sketch_errors: Array,
        best: Result,
        stopped: str | None = None,
        target_risks: Array | None = None,
    ) -> None:
        self.target_risks = target_risks
        self.sketch_errors, self._stopped = sketch_errors, stopped
        self.lams, self.risks, self.risk_ses = lams, risks, risk_ses
        self.train_risks, self.effective_dfs = train_risks, effective_dfs
        self.best, self.lam, self.passes = best, best.lam, best.passes
        at = int(np.searchsorted(lams, self._common_lam))
        self.lam_1se = float(lams[risks <= risks[at] + risk_ses[at]].max())

    @property
    def _common_lam(self) -> float:
        """The best single penalty, even if each response has its own."""
        return float(self.lams[np.nanargmin(self.risks)] if np.ndim(self.lam) else self.lam)

    def summary(self) -> str:
        """Describe the curve and the best result.

        Returns
        -------
        str
            Plain text, as ``dacv tune`` prints it.
        """
        return self._text(self.best.warnings)

    def _text(self, warnings: list[str]) -> str:
        return "\n\n".join(
            [summary.aligned(self._table()), *self._range(), self.best._text(warnings)]
        )

    def _range(self) -> list[str]:
        """What the curve leaves unsaid, such as why the search went no lower."""
        why = _WHY_IT_STOPPED.get(self._stopped or "")
        notes = [f"The search stopped at lam={self.lams[0]:.3g}, because {why}."] if why else []
        if np.ndim(self.lam):
            notes.append("The curve is for a penalty that all responses share. The result is not.")
        return notes

    def _table(self) -> list[list[str]]:
        marks = (("best", self._common_lam), ("1 s.e. rule", self.lam_1se))
        left_out = self.best._left_out
        risk_heading = "risk" if left_out.kind == "rows" else f"{left_out.adjective} risk"
        columns = {
            "lam": [f"{lam:.3g}" for lam in self.lams],
            risk_heading: [summary.number(risk) for risk in self.risks],
            "std. error": [f"{error:.2g}" for error in self.risk_ses],
            "sketch error": [f"{error:.1g}" for error in self.sketch_errors],
            "training risk": [summary.number(risk) for risk in self.train_risks],
            "eff. parameters": [f"{df:,.1f}" for df in self.effective_dfs],
            "": [", ".join(mark for mark, at in marks if at == lam) for lam in self.lams],
        }
        if not (self.sketch_errors > 0).any():
            del columns["sketch error"]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def to_dict(self) -> dict[str, Any]:
        """Give the curve, together with the scalars of the best result.

        Returns
        -------
        dict
            Ready for strict JSON, as ``dacv tune --json`` prints it.
        """
        curve = {name: getattr(self, name) for name in (*CURVE, "lam_1se")}
        curve["stopped"] = self._stopped
        return self.best.to_dict() | dict(strict_json(curve))

    def to_pandas(self) -> Any:
        """Give the curve.

        Returns
        -------
        pandas.DataFrame
            With the columns ``risk``, ``risk_se``, ``train_risk``, ``effective_df`` and
            ``sketch_error``, indexed by ``lam``.
        """
        columns = {name.removesuffix("s"): getattr(self, name) for name in CURVE}
        return require("pandas", "tables", "to_pandas").DataFrame(columns).set_index("lam")

    def to_xarray(self) -> Any:
        """Give the curve.

        Returns
        -------
        xarray.Dataset
            The columns of :meth:`to_pandas`, along the dimension ``lam``; and with several
            responses, ``target_risk`` along ``lam`` and ``target``.
        """
        require("xarray", "tables", "to_xarray")
        curve = self.to_pandas().to_xarray()
        if self.target_risks is not None:
            curve["target_risk"] = ("lam", "target"), self.target_risks
            curve["target"] = self.best._predicted.labels
        return curve.assign_attrs(best_lam=self.lam, lam_1se=self.lam_1se)

    def save(
        self,
        output: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the curve and the best result as a Zarr group.

        Parameters
        ----------
        output, overwrite, storage_options
            As for :meth:`Result.save`.
        """
        claim = Output(Location.of(output, storage_options), overwrite, RESULT_KINDS)
        with claim, claim.new_group() as group:
            write_tuning(group, self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        shared = "shared " * np.ndim(self.lam)
        title = f"The best of {len(self.lams)} {shared}penalties is {self._common_lam:.3g}"
        title += f"; by the one-standard-error rule, {self.lam_1se:.3g}"
        return self.best._repr_html_() + markup.folded(
            title, markup.table(self._table()) + "".join(map(markup.paragraph, self._range()))
        )
