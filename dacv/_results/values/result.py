"""The values of one cross-validated model."""

from typing import Any

import numpy as np

from dacv._data.formulas.design import Design
from dacv._data.sources import exact_array
from dacv._math.covariance import Covariance
from dacv._math.quantiles import Quantiles
from dacv._math.types import Array
from dacv._results.values.audit import Audit
from dacv._results.values.columns import RowValues
from dacv._results.values.known import KnownRisk
from dacv._results.values.left_out import LeftOut
from dacv._results.values.levels import Levels
from dacv._results.values.misses import quantiles_of, squared_misses
from dacv._results.values.predicted import Predicted
from dacv._results.values.record import PER_ROW, Record
from dacv._results.values.terms import Terms


def _unlisted(value: Any) -> Any:
    return exact_array(value) if isinstance(value, list) else value


class ResultValues:
    """What a `Result` holds, and describes. Storage, scoring and display know only this."""

    # Earlier pickles lack these.
    _missing_effects: Array | None = None
    _feature_scales: Array | None = None
    _terms: Terms | None = None
    _penalty_factors: Array | None = None
    _known_quantiles: Quantiles | None = None
    _covariance: Covariance | None = None
    _levels = Levels()
    null_risk: float | None = None
    covariates_risk: float | None = None
    classes: Any = None
    target_risks: Any = None

    #: What transforms raw rows, in a result that `dacv.sklearn.loo` has returned.
    _preparer: Any = None

    def __init__(
        self,
        record: Record,
        rows: RowValues,
        *,
        coef: Array,
        spectrum: Array,
        feature_names: list[str] | None,
        refit_rows: Array,
        audit: Audit | None,
        missing_effects: Array | None = None,
        feature_scales: Array | None = None,
        terms: Terms | None = None,
        penalty_factors: Array | None = None,
        quantiles: Quantiles | None = None,
        covariance: Covariance | None = None,
        levels: Levels | None = None,
    ) -> None:
        self._known_quantiles, self._covariance = quantiles, covariance
        self._levels = levels or Levels()
        self._terms, self._penalty_factors = terms, penalty_factors
        self._missing_effects, self._feature_scales = missing_effects, feature_scales
        self.null_risk, self.covariates_risk = record.null_risk, record.covariates_risk
        self._record, self._rows, self.spectrum = record, rows, spectrum
        self._family = record.make_family()
        self.coef, self.feature_names = coef, feature_names
        self.intercept, self.lam = _unlisted(record.intercept), _unlisted(record.lam)
        if terms:  # JSON has made text of any labels that were numbers
            self.lam = {name: self.lam[str(name)] for name in terms.penalties}
        self.classes, self.target_risks = _unlisted(record.classes), _unlisted(record.target_risks)
        self.family, self.positive = record.family, record.positive
        self.risk, self.risk_se, self.train_risk = record.risk, record.risk_se, record.train_risk
        self.risk_bounds, self.n_uncertified = record.risk_bounds, record.n_uncertified
        self.audit, self.refit_rows = audit, refit_rows
        self.hessian, self.rank, self.passes = record.hessian, record.rank, record.passes
        self.sketch_error, self.effective_df = record.sketch_error, record.effective_df
        self.n_rows, self.n_features = record.n_rows, record.n_features
        self.converged, self.warnings = record.converged, record.warnings
        self.settings, self.seed = record.settings, record.seed

    @property
    def eta(self) -> Any:
        """The in-sample linear predictor, offset included."""
        return self._rows.dask("eta")

    @property
    def eta_loo(self) -> Any:
        """The estimate of the linear predictor with the row left out."""
        return self._rows.dask("eta_loo")

    @property
    def eta_lower(self) -> Any:
        """A lower bound on the exact leave-one-out predictor."""
        return self._rows.dask("eta_lower")

    @property
    def eta_upper(self) -> Any:
        """An upper bound on the exact leave-one-out predictor."""
        return self._rows.dask("eta_upper")

    @property
    def leverage(self) -> Any:
        """The diagonal of the hat matrix, between 0 and 1; for C classes, a trace up to C - 1."""
        return self._rows.dask("leverage")

    @property
    def loss(self) -> Any:
        """Each row's squared error, log loss or deviance at ``eta_loo``, not weighted."""
        return self._rows.dask("loss")

    @property
    def y(self) -> Any:
        """The response, with classes coded from 0, as floats, and proportions as they are."""
        return self._rows.dask("y")

    @property
    def sample_weight(self) -> Any:
        """The weights, or ones."""
        return self._rows.dask("sample_weight")

    @property
    def fold(self) -> Any:
        """Each row's fold or block of time, from 0; -1 if it has no estimate. None if no folds."""
        return self._rows.dask("fold") if "fold" in self._rows.extras else None

    @property
    def group(self) -> Any:
        """The label of each row's group. None without groups."""
        return self._rows.dask("group") if "group" in self._rows.extras else None

    @property
    def l1_ratio(self) -> float:
        """The share of the penalty that is L1: 0 for ridge, and 1 for the lasso."""
        return float(self.settings.get("l1_ratio", 0.0))

    @property
    def n_nonzero(self) -> int:
        """The number of columns whose coefficient is not zero."""
        return int(np.count_nonzero(np.atleast_2d(self.coef).any(axis=0)))

    @property
    def known_risk(self) -> float:
        """The best figure for the exact risk, by which gates and comparisons decide.

        It is the audit's risk if there was an audit, or else ``risk`` with any bias that short
        refits measured, or else ``risk``.
        """
        return self._known.value

    @property
    def known_risk_se(self) -> float:
        """Its whole standard error: ``risk_se`` with that of the refits, or else of the sketch."""
        return self._known.error

    @property
    def dispersion(self) -> Any:
        """The mean square of the left-out Pearson residuals. None for labelled classes."""
        record = self._record
        if record.dispersion is None and not record.has_labels:
            return squared_misses(self._rows, self._family).mean.reshape(self._family.outputs)[()]
        return _unlisted(record.dispersion)

    @property
    def _quantiles(self) -> Quantiles:
        """Found when they are first needed, from rows that are on the driver or in a store."""
        if self._known_quantiles is None:
            self._known_quantiles = quantiles_of(self._rows, self._family, self._record.has_labels)
        return self._known_quantiles

    @property
    def _known(self) -> KnownRisk:
        return KnownRisk.of(self._record, self.audit)

    @property
    def _left_out(self) -> LeftOut:
        return self._record.left_out

    @property
    def _predicted(self) -> Predicted:
        return Predicted.of(self._record)

    @property
    def _explained(self) -> float | None:
        """The share of the null risk that the model removes, which may be negative."""
        return 1 - self.risk / self.null_risk if self.null_risk else None

    @property
    def _roles(self) -> dict[str, Any]:
        return self._record.roles or {}

    @property
    def _is_indexed(self) -> bool:
        """Whether the rows' names were asked for, and not only kept."""
        return "row_id" in self._roles

    @property
    def _row_id_heading(self) -> str:
        return self._roles.get("row_id") or "row_id"

    @property
    def _per_row(self) -> list[str]:
        """The names of the public per-row values that are held."""
        return [*PER_ROW, *(name for name in self._rows.extras if name != "unit")]

    @property
    def prediction_loo(self) -> Any:
        """``eta_loo`` on the scale of the response: a mean, or a probability.

        It is that of the positive class for a logistic model, and of each class for a multinomial.
        """
        eta = self.eta_loo
        return eta.map_blocks(self._family.mean, meta=np.empty((0,) * eta.ndim))

    @property
    def _n_inputs(self) -> int:
        """The features, but for the indicators of missing values."""
        return self.n_features if self._missing_effects is None else self._missing_effects.shape[-1]

    @property
    def _design(self) -> Design | None:
        return self._terms.design if self._terms else None
