"""The result of cross-validating one model."""

import os
from dataclasses import asdict
from typing import Any

from dacv._math.types import Array
from dacv._results.display import summary, trust
from dacv._results.model_tables import ModelTables
from dacv._results.predicting import Predicting
from dacv._results.scoring.listings import suspect_rows, top_rows, with_ids
from dacv._results.scoring.metrics import Metric, MetricName, measure
from dacv._results.storage.writing import RESULT_KINDS, write_result
from dacv._results.values import exports
from dacv._storage.arrays import strict_json
from dacv._storage.locations import Location
from dacv._storage.output import Output


class Result(ModelTables, Predicting):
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
    null_risk : float or None
        The risk, under the same validation, of a model with only the intercept and the offset.
        None if it is infinite, or if the result was stored without it.
    covariates_risk : float or None
        Likewise of a model with only the unpenalised columns beside those. None if it has none.
    audit : Audit or None
        What exact refits of a random sample found.
    n_uncertified : int
        The number of rows whose interval has an infinite end.
    sketch_error : float
        The estimated error in ``risk`` from sketching; zero on the exact routes. With
        ``l1_ratio``, that from the columns that no step works on.
    coef, intercept : numpy.ndarray, float
        The model, on the scale of X as it was given.
    family, lam, positive
        The model's family and penalty, and the label that a logistic model counts as 1.
        After ``per_target=True``, ``lam`` has one value for each response. With ``blocks`` or a
        formula it is a dict, by the names of the penalties.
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
        return measure(self, metric, unimodal)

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
            shape that the attribute of its name has in one row. If ``row_id`` was given, it is
            one more field.
        """
        return with_ids(self, top_rows(self, "influence", count))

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
        return with_ids(self, top_rows(self, "loss", count))

    def label_issues(self, count: int = 10) -> Array:
        """List the rows whose labels are likeliest to be wrong.

        They are ranked by the odds of the likeliest other class against the label, when the row
        is left out. A row that is only unusual ranks high too, so look before you relabel.
        With many classes the Newton step can understate the odds against a label that is far
        off. A result with ``folds=5`` is exact, and may rank better.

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
        return suspect_rows(self, count)

    def summary(self) -> str:
        """Describe the result, and how far it can be trusted.

        Returns
        -------
        str
            Plain text, as ``dacv run`` prints it.
        """
        return self._text(self.warnings)

    def _text(self, warnings: list[str]) -> str:
        return summary.text(self, warnings)

    def to_dict(self) -> dict[str, Any]:
        """Give the scalars under their attribute names.

        Returns
        -------
        dict
            Ready for strict JSON, as ``dacv run --json`` prints it: None stands for infinity.
            ``left_out`` says what each fit went without, ``explained`` is
            ``1 - risk / null_risk``, and ``roles`` names the columns of the per-row inputs.
        """
        scalars = asdict(self._record)
        del scalars["response_checksum"]
        scalars["explained"] = self._explained
        scalars |= {"known_risk": self.known_risk, "known_risk_se": self.known_risk_se}
        scalars |= {"l1_ratio": self.l1_ratio, "n_nonzero": self.n_nonzero}
        scalars["left_out"] = self._left_out.to_dict()
        audit = self.audit
        scalars["audit"] = audit and {
            "risk": audit.risk,
            "interval": audit.interval,
            "n_rows": len(audit.rows),
        }
        return dict(strict_json(scalars | {"verdict": trust.verdict(self)}))

    def to_pandas(self) -> Any:
        """Load the per-row values.

        Returns
        -------
        pandas.DataFrame
            With a column for each per-row array, of which one with several values in a row has a
            column for each, such as ``prediction_loo[cat]``. The index is ``row_id`` if that was
            given. Otherwise it is the row number, and names that X had are a ``row_id`` column.
        """
        return exports.as_frame(self)

    def to_xarray(self) -> Any:
        """Give the per-row values, still lazy, with the coefficients and the scalars.

        Returns
        -------
        xarray.Dataset
            With dimensions ``row``, ``feature`` and perhaps ``class`` or ``target``, and the
            scalars as attributes. If ``row_id`` was given, it is loaded as the index of ``row``.
        """
        return exports.as_dataset(self, self.to_dict())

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
        with claim:
            write_result(claim, self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.html(self)
