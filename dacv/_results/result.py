"""The result of cross-validating one model."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np

from dacv._data.opening import open_dataset
from dacv._data.options import ModelColumns, ReadOptions
from dacv._errors import InputError
from dacv._math.types import Array
from dacv._results import exports, markup, summary
from dacv._results.audit import Audit
from dacv._results.columns import RowValues
from dacv._results.left_out import LeftOut
from dacv._results.predicted import Predicted, Proportions
from dacv._results.predicting import predict
from dacv._results.record import PER_ROW, Record
from dacv._results.scoring import Metric, MetricName, score, suspect_rows, top_rows
from dacv._results.writing import RESULT_KINDS, write_result
from dacv._storage.arrays import strict_json
from dacv._storage.locations import Location
from dacv._storage.output import Output


def _unlisted(value: Any) -> Any:
    return np.array(value) if isinstance(value, list) else value


class Result:
    """Cross-validated estimates and bounds for one model.

    Made by :func:`loo`, :func:`tune` and :func:`load`, not by calling the class. Per-row values
    are Dask arrays in the order of the rows of X, and reading them never reads X. They are NaN for
    a row that was dropped for a missing value. With ``groups``, ``folds`` or ``time``,
    "leave-one-out" below refers to the row's whole group, fold or block of time.

    With W classes (multinomial) or W responses, each row has W predictors: ``eta``, ``eta_loo``,
    their bounds and ``prediction_loo`` are (N, W), ``coef`` is (W, D) and ``intercept`` is (W,).

    Attributes
    ----------
    risk, risk_se : float
        The weighted mean of ``loss``, and its standard error over rows, groups or blocks of time.
    risk_bounds : tuple of float
        Bounds on the exact leave-one-out risk. The upper may be infinite.
    train_risk : float
        The same loss at the in-sample predictions.
    audit : Audit or None
        What exact refits of a random sample found.
    n_uncertified : int
        The number of rows whose interval has an infinite end.
    sketch_error : float
        The estimated error in ``risk`` from sketching; zero on the exact routes.
    coef, intercept : numpy.ndarray, float
        The model, on the scale of X as it was given.
    family, lam, positive
        The model's family and penalty, and the label that a logistic model counts as 1.
        After ``per_target=True``, ``lam`` has one value for each response.
    classes : numpy.ndarray or None
        A multinomial model's labels, in the order of its columns and of the codes in ``y``.
    target_risks : numpy.ndarray or None
        The risk of each of several responses. ``risk`` is their mean.
    effective_df : float
        The sum of the leverages.
    converged : bool
        Whether the coefficients are at the optimum.
    hessian, rank, passes : str, int, int
        The route that ran, the rank of its Hessian, and the number of passes over X.
    n_rows, n_features, feature_names
        The shape of X, and its column names if it had any.
    spectrum : numpy.ndarray
        Leading eigenvalues of the Hessian's data term, on the scale of ``lam``.
    refit_rows : numpy.ndarray
        The rows whose estimates were replaced by exact refits; with ``groups``, whole groups.
    settings, seed, warnings
        The arguments of the call, and the text of every warning that it raised.
    """

    # Earlier pickles lack these.
    _missing_effects: Array | None = None
    classes: Any = None
    target_risks: Any = None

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
    ) -> None:
        self._missing_effects = missing_effects
        self._record, self._rows, self.spectrum = record, rows, spectrum
        self._family = record.make_family()
        self.coef, self.feature_names = coef, feature_names
        self.intercept, self.lam = _unlisted(record.intercept), _unlisted(record.lam)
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
    def _left_out(self) -> LeftOut:
        return self._record.left_out

    @property
    def _predicted(self) -> Predicted:
        return Predicted.of(self._record)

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

    def metric(self, metric: MetricName, *, unimodal: bool = False) -> Metric:
        """Score the leave-one-out predictions, without reading X.

        Parameters
        ----------
        metric : str or callable
            "squared_error", "absolute_error", "deviance" or "loss"; for a logistic model also
            "log_loss", "brier", "error_rate", "recall" or "auc". A multinomial model has "loss",
            "deviance", "log_loss", "brier" (summed over classes), "error_rate", "recall", and
            "top_5_error" with any number. "recall" gives arrays, with an entry for each class.
            Or a function ``f(y, prediction)`` of two arrays that returns one value for each row.
            Rows are averaged with their weights, and several responses equally.
        unimodal : bool, default False
            Promise that the function never falls as a prediction moves away from y. It then gets
            bounds, as every named metric does, unless a row has several predictors.

        Returns
        -------
        Metric
        """
        return score(self._rows, self._predicted, metric, unimodal, self._left_out.n_draws)

    def influential_rows(self, count: int = 10) -> Array:
        """List the rows that pull the fit hardest towards themselves.

        A row's influence is the rise in its weighted loss when it is left out, which is Cook's
        distance up to a factor when the leverage is small. With groups or folds, the rest of its
        group or fold is left out with it.

        Parameters
        ----------
        count : int, default 10

        Returns
        -------
        numpy.ndarray
            Structured, most influential first, with the fields ``row``, ``y``, ``prediction``,
            ``prediction_loo``, ``loss``, ``leverage`` and ``influence``. A field has the
            shape that the attribute of its name has in one row.
        """
        return top_rows(self._rows, self._family, "influence", count)

    def worst_rows(self, count: int = 10) -> Array:
        """List the rows with the greatest leave-one-out loss.

        Parameters
        ----------
        count : int, default 10

        Returns
        -------
        numpy.ndarray
            As for :meth:`influential_rows`, worst first.
        """
        return top_rows(self._rows, self._family, "loss", count)

    def label_issues(self, count: int = 10) -> Array:
        """List the rows whose labels are likeliest to be wrong.

        They are ranked by the odds of the likeliest other class against the label, when the row
        is left out. A row that is only unusual ranks high too, so look before you relabel.

        Parameters
        ----------
        count : int, default 10

        Returns
        -------
        numpy.ndarray
            Row numbers, the likeliest wrong label first. Rows without weight are not listed.

        Raises
        ------
        InputError
            If y does not hold the labels of classes.
        """
        if isinstance(classes := self._predicted.as_classes("label_issues"), Proportions):
            raise InputError(
                "label_issues needs labels, and y holds proportions. Use worst_rows()."
            )
        return suspect_rows(self._rows, classes, count)

    @property
    def _n_inputs(self) -> int:
        """The features, but for the indicators of missing values."""
        return self.n_features if self._missing_effects is None else self._missing_effects.shape[-1]

    @property
    def _columns(self) -> ModelColumns | None:
        names = self.feature_names and self.feature_names[: self._n_inputs]
        return (
            ModelColumns(
                names, self.settings["one_hot"], self.settings.get("missing", "error") != "error"
            )
            if names
            else None
        )

    def predict(
        self,
        X: Any,
        *,
        offset: Any = None,
        linear: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> Any:
        """Predict new rows with the model that was fitted to all the rows.

        Parameters
        ----------
        X, offset, storage_options
            As for :func:`loo`. If both X and the model name their columns, names are matched.
            Missing values are treated as they were in the fit; a dropped row is predicted as NaN.
        linear : bool, default False
            Whether to give the linear predictor in place of the mean.

        Returns
        -------
        dask.array.Array
            It streams X when it is computed. It has a column for each class of a multinomial
            model, or for each of several responses.
        """
        options = ReadOptions(
            {"offset": offset}, storage_options=storage_options, model=self._columns
        )
        return predict(self, open_dataset(X, options), linear)

    def summary(self) -> str:
        """Describe the result, and how far it can be trusted.

        Returns
        -------
        str
            Plain text, as ``dacv run`` prints it.
        """
        return self._text(self.warnings)

    def _text(self, warnings: list[str]) -> str:
        notes = [summary.verdict(self), *(f"Warning: {text}" for text in warnings)]
        return summary.as_text(summary.headline(self), summary.facts(self), notes)

    def to_dict(self) -> dict[str, Any]:
        """Give the scalars under their attribute names.

        Returns
        -------
        dict
            Ready for strict JSON, as ``dacv run --json`` prints it: None stands for infinity.
            ``left_out`` says what each fit went without.
        """
        scalars = asdict(self._record)
        del scalars["response_checksum"]
        scalars["left_out"] = self._left_out.to_dict()
        audit = self.audit
        scalars["audit"] = audit and {
            "risk": audit.risk,
            "interval": audit.interval,
            "n_rows": len(audit.rows),
        }
        return dict(strict_json(scalars | {"verdict": summary.verdict(self)}))

    def to_pandas(self) -> Any:
        """Load the per-row values.

        Returns
        -------
        pandas.DataFrame
            With a column for each per-row array, indexed by row number. One with several values
            in a row has a column for each, such as ``prediction_loo[cat]``.
        """
        return exports.as_frame(self)

    def to_xarray(self) -> Any:
        """Give the per-row values, still lazy, with the coefficients and the scalars.

        Returns
        -------
        xarray.Dataset
            With dimensions ``row``, ``feature`` and perhaps ``class`` or ``target``, and the
            scalars as attributes.
        """
        return exports.as_dataset(self)

    def save(
        self,
        output: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the result as a Zarr group, which :func:`load` and xarray open.

        Parameters
        ----------
        output : str or path-like
            A path or URL.
        overwrite : bool, default False
            Whether to replace a result that is already there.
        storage_options : dict, optional
            Passed to fsspec for a URL.
        """
        claim = Output(Location.of(output, storage_options), overwrite, RESULT_KINDS)
        with claim, claim.new_group() as group:
            write_result(group, self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        notes = markup.notes(summary.verdict(self), self.warnings)
        return markup.card(summary.headline(self), markup.fact_table(summary.facts(self)), notes)
