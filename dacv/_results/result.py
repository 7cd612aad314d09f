"""The result of cross-validating one model."""

import os
from dataclasses import asdict
from typing import Any

from dacv._data.options import ReadOptions
from dacv._math.types import Array
from dacv._results.display import summary, trust
from dacv._results.scoring.held_out import score
from dacv._results.scoring.listings import suspect_rows, top_rows, with_ids
from dacv._results.scoring.metrics import Metric, MetricName, measure
from dacv._results.scoring.new_rows import for_predicting, for_scoring, open_new_rows
from dacv._results.scoring.predicting import predict
from dacv._results.storage.writing import RESULT_KINDS, write_result
from dacv._results.values import exports
from dacv._results.values.coefficients import coefficient_frame
from dacv._results.values.effects import effect_frame, term_frame
from dacv._results.values.result import ResultValues
from dacv._storage.arrays import strict_json
from dacv._storage.locations import Location
from dacv._storage.output import Output


class Result(ResultValues):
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

    def coefficients(self) -> Any:
        """Tabulate the model that was fitted to all the rows, apart from its ``intercept``.

        Returns
        -------
        pandas.DataFrame
            Indexed by feature, and then by any class or response. ``coef`` is on the scale of X
            as it was given, and ``standardized`` is for one weighted standard deviation of the
            column (NaN in a result that was stored without it). Except for the gaussian family,
            ``ratio`` is ``exp(coef)``: what one unit multiplies the mean by, or the odds. With
            many classes, the odds of one against another change by the quotient of their ratios.
            With ``l1_ratio``, only the chosen columns are listed.
        """
        return coefficient_frame(self)

    def terms(self) -> Any:
        """Tabulate the terms of a formula, or the blocks.

        Returns
        -------
        pandas.DataFrame
            Indexed by term. ``columns`` counts its features, ``penalties`` is a dict of its own
            entries of ``lam``, and ``effective_df`` is its effective number of parameters. On a
            sketch that is an estimate, within about a quarter of its square root.

        Raises
        ------
        InputError
            If the model was fitted without ``formula`` or ``blocks``.
        """
        return term_frame(self)

    def effect(self, term: Any) -> Any:
        """Tabulate what one term adds to the linear predictor.

        Parameters
        ----------
        term : str or label
            As :meth:`terms` names it, such as "s(age)" or "re(postcode)", or as the formula has it.

        Returns
        -------
        pandas.DataFrame
            A row for each level, and for each of up to 100 values along a column of numbers. The
            first columns hold those, under their own names, and then any class or response.
            ``effect`` is zero at a base level, and averages zero over a smooth of one column.
            ``weight`` is that of the rows there, times any exposure. For a slope by level, a
            product of numbers, a ridge and a block, ``effect`` is the coefficient.

        Raises
        ------
        InputError
            If the model has no such term.
        """
        return effect_frame(self, term)

    def predict(
        self,
        X: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        linear: bool = False,
        storage_options: dict[str, Any] | None = None,
        scratch: str | os.PathLike[str] | None = None,
    ) -> Any:
        """Predict new rows with the model that was fitted to all the rows.

        Parameters
        ----------
        X, storage_options, scratch
            As for :func:`loo`. If both X and the model name their columns, names are matched.
            Missing values are treated as they were in the fit; a dropped row is predicted as NaN.
            Under a formula, a new level gets the mean of the population and a smooth goes on in a
            straight line, each with a warning. The formula's own offset is taken from X.
        offset, exposure : array-like, str or float, optional
            Values, the name of their column, or one number for every row. Without an exposure,
            each row has one unit.
        linear : bool, default False
            Whether to give the linear predictor in place of the mean.

        Returns
        -------
        dask.array.Array
            It streams X when it is computed. It has a column for each class of a multinomial
            model, or for each of several responses.
        """
        per_row = {"offset": offset} | ({} if exposure is None else {"exposure": exposure})
        options = ReadOptions(per_row, False, storage_options=storage_options, scratch=scratch)
        return predict(self, open_new_rows(X, for_predicting(self, options)), linear)

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        metric: MetricName = "loss",
        sample_weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        storage_options: dict[str, Any] | None = None,
        scratch: str | os.PathLike[str] | None = None,
    ) -> Metric:
        """Measure the model that was fitted to all the rows on new ones, in one pass over them.

        Parameters
        ----------
        X, storage_options, scratch
            As for :meth:`predict`. Rows that are dropped for a missing value are not scored.
        y, sample_weight, offset, exposure : array-like or str, optional
            Values, or the name of their column. By default, the columns that the fit used.
            An offset or an exposure may be one number for every row.
        metric : str or callable, default "loss"
            As for :meth:`metric`. The loss is what ``risk`` estimates.
        groups : array-like or str, optional
            Each group is then one draw for the standard error.

        Returns
        -------
        Metric
            Without bounds, as nothing is approximated.

        Raises
        ------
        InputError
            If X lacks the response or a feature, or y has a class that the model does not know.

        Warns
        -----
        DacvWarning
            If the model seems to have been fitted to these rows, going by their ids, their path
            or their loss. Some of the fitted rows, without ids, cannot be told from new ones.
        """
        options = for_scoring(self, ReadOptions.of(locals()))
        return score(self, open_new_rows(X, options), metric).metric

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
