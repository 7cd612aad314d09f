"""The result of cross-validating one model."""

import os
from dataclasses import asdict
from typing import Any

from dacv._errors import DacvWarning, warn
from dacv._math.types import Array
from dacv._results.display import summary, trust
from dacv._results.display.report import write_report
from dacv._results.model_tables import ModelTables
from dacv._results.predicting import Predicting
from dacv._results.scoring.listings import suspect_frame, suspect_rows, top_rows, with_ids
from dacv._results.scoring.metrics import Metric, MetricName, auc_with_ties, measure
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
    dispersion : float or None
        The Pearson dispersion of the left-out residuals: 1 if the family's own variance is right,
        and the residual variance for the gaussian family. An array for several responses, and
        None for classes.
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
            "squared_error", "absolute_error", "deviance", "loss", "gini" or "calibration_error";
            for a logistic model also "log_loss", "brier", "error_rate", "recall" or "auc". A
            multinomial model has "loss", "deviance", "log_loss", "brier" (summed over classes),
            "error_rate", "recall", "calibration_error", and "top_5_error" with any number.
            "recall" gives arrays, with an entry for each class.
            Or a function ``f(y, prediction)`` of two arrays that returns one value for each row.
            Rows are averaged with their weights, and several responses equally.
        unimodal : bool, default False
            Promise that the function never falls as a prediction moves away from y. It then gets
            bounds, unless a row has several predictors. Every named metric has bounds but "gini"
            and "calibration_error".

        Returns
        -------
        Metric

        Notes
        -----
        "gini" and "calibration_error" order the rows by their predicted rate, which is the
        prediction for one unit of exposure. If there is only an offset, and the link is the
        logarithm, its exponential is the exposure. Otherwise each row has one unit. Weights
        multiply both y and the exposure.

        The Lorenz curve plots the share of y against the share of the exposure, from the lowest
        rate up, and crosses tied rows in a straight line. "gini" is twice the area between the
        diagonal and that curve: 0 for a random order, and higher for a better one. It is not
        divided by the Gini of a perfect order. For two classes, that is the share of the weight
        in the negative class, and dividing by it gives ``2 * auc - 1``.

        "calibration_error" cuts the ordered rows into ten bands of equal exposure, and averages
        the distance between each band's observed and predicted rates. For a multinomial model, it
        compares the probability of the likeliest class with how often that class is right. Chance
        alone gives a perfectly calibrated model about 2.5 standard errors, and 3.5 one time in 20.

        Rows that the fitted model gives one rate, such as those of one cell of a rating table,
        stay tied unless leaving a row out moves it past more rows than half its cell. Otherwise
        each cell would be sorted by its own outcomes, backwards. "auc" makes no such allowance,
        and warns if that moves it by more than a standard error.
        """
        found = measure(self, metric, unimodal)
        if metric == "auc" and (tied := auc_with_ties(self, found)):
            warn(
                DacvWarning(
                    f"The AUC of {found.value:.3f} is misleading. The model gives many rows the "
                    "same prediction, and leaving each out sorts them by their own labels, "
                    f"backwards. With those rows kept tied, it is {tied.value:.3f}: quote that."
                )
            )
        return found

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
            shape that the attribute of its name has in one row. For classes, ``y`` is a code, and
            two more fields give the row's ``label`` and its left-out ``predicted_label``. If
            ``row_id`` was given, it is the last field.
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
            :meth:`suspect_labels` gives their names and labels.

        Raises
        ------
        InputError
            If y does not hold the labels of classes.
        """
        return suspect_rows(self, count)

    def suspect_labels(self, count: int = 10) -> Any:
        """Tabulate the rows for which another class is likelier than their label, when left out.

        They are ranked as by :meth:`label_issues`. A row that is only unusual ranks high too, so
        look before you relabel.

        Parameters
        ----------
        count : int, default 10
            The most rows to list. There are fewer if fewer have a likelier class.

        Returns
        -------
        pandas.DataFrame
            The most suspect first, with the given ``label``, the ``likelier_label``, and their
            left-out ``probability`` and ``likelier_probability``. If the rows have names, those
            are the index, and ``row`` has their numbers. Otherwise the numbers are the index.

        Raises
        ------
        InputError
            If y does not hold the labels of classes.
        """
        return suspect_frame(self, count)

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
        del scalars["response_checksum"], scalars["usual_dispersion"]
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
            For classes, ``label`` and the left-out ``predicted_label`` follow the code in ``y``.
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

    def report(
        self,
        output: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write one self-contained HTML page, for a reader who did not fit the model.

        It is the page of ``dacv report``, and needs Matplotlib.

        Parameters
        ----------
        output : str or path-like
            A path or URL, such as "report.html".
        overwrite : bool, default False
            Whether to replace a file that is already there.
        storage_options : dict, optional
            Passed to fsspec for a URL.
        """
        write_report(self, Location.of(output, storage_options), overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.html(self)
