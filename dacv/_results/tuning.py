"""The result of cross-validating many penalties."""

import os
from typing import Any

from dacv._errors import require
from dacv._math.types import Array
from dacv._model.fitted import FittedModel
from dacv._results.display import curve
from dacv._results.display.report import write_report
from dacv._results.result import Result
from dacv._results.scoring.metrics import Metric, MetricName
from dacv._results.storage.writing import RESULT_KINDS, write_tuning
from dacv._results.values.tuning import CURVE, TuningValues
from dacv._storage.arrays import strict_json
from dacv._storage.locations import Location
from dacv._storage.output import Output

_FURTHER = ("lam_1se", "corrected_risks", "difference_ses", "unused_df")


def _without_self(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name != "self"}


class Tuning(TuningValues):
    """The cross-validated risk along a path of penalties.

    Made by :func:`tune` and :func:`load`, not by calling the class.

    Attributes
    ----------
    lams : numpy.ndarray
        The penalties tried, in rising order. With ``blocks`` or a formula, they are the common
        multiples of ``lam`` that were tried, among which is 1.
    risks, risk_ses, train_risks, effective_dfs : numpy.ndarray
        The risk, its standard error, the training risk and the sum of the leverages at each.
    sketch_errors : numpy.ndarray
        The estimated error in each risk from sketching: zero on the exact routes, and greater for
        penalties that were plainly not the best. NaN in a tuning that was stored without them.
    difference_ses : numpy.ndarray or None
        The standard error of each risk's difference from the best one, taken row by row. It is
        usually far less than ``risk_ses``. None in a tuning that was stored without them.
    corrected_risks : numpy.ndarray or None
        If the Newton step was biased by enough to matter, the risks as short refits
        corrected them, with NaN for penalties that were not refitted.
    lam : float
        The penalty of least risk, or of least corrected risk if there are any. After
        ``per_target=True``, an array with each response's own. With ``blocks`` or a formula, a dict
        by the penalties' names, which :func:`loo` takes back.
    unused_df : float or None
        The most effective parameters that penalties below those searched could add to the model.
        It is 0 if they could not change the model, and None for a given grid.
    target_risks : numpy.ndarray or None
        With several responses, the risk of each (across) at each penalty (down). ``risks`` is
        their mean.
    lam_1se : float
        The greatest penalty whose risk is within one standard error of that at ``lam``. It is one
        for all responses. Where ``lam`` is a dict, so is this, with every penalty raised alike.
    coefs, intercepts : scipy.sparse.csr_array, numpy.ndarray, or None
        With ``l1_ratio``, the model at each penalty: a row of coefficients, and its intercept.
    best : Result
        The whole result at ``lam``. Its risk is that of the curve there, or below it if each
        response has its own penalty.
    passes : int
        The passes over X that the whole path took.
    """

    best: Result

    @property
    def coef(self) -> Array:
        """The coefficients of the best result."""
        return self.best.coef

    @property
    def intercept(self) -> Any:
        """The intercept of the best result."""
        return self.best.intercept

    @property
    def null_risk(self) -> float | None:
        """The risk of a model with only the intercept and the offset, whatever the penalty."""
        return self.best.null_risk

    @property
    def dispersion(self) -> Any:
        """The Pearson dispersion of the best result's left-out residuals."""
        return self.best.dispersion

    @property
    def model(self) -> FittedModel:
        """The model of the best result, without its rows: small, and quick to predict."""
        return self.best.model

    def coefficients(self, base: Any = None) -> Any:
        """Tabulate the model of the best result.

        Parameters
        ----------
        base
            As for :meth:`Result.coefficients`.

        Returns
        -------
        pandas.DataFrame
            As from :meth:`Result.coefficients`.
        """
        return self.best.coefficients(base)

    @property
    def covariates_risk(self) -> float | None:
        """The risk of a model with only the unpenalised columns, whatever the penalty."""
        return self.best.covariates_risk

    def terms(self) -> Any:
        """Tabulate the terms of the best result.

        Returns
        -------
        pandas.DataFrame
            As from :meth:`Result.terms`.
        """
        return self.best.terms()

    def effect(self, term: Any, at: Any = None) -> Any:
        """Tabulate what one term of the best result adds to the linear predictor.

        Parameters
        ----------
        term
            As for :meth:`Result.effect`.

        Returns
        -------
        pandas.DataFrame
        """
        return self.best.effect(term, at)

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
        """Predict new rows with the best result.

        Parameters
        ----------
        X, offset, exposure, linear, storage_options, scratch
            As for :meth:`Result.predict`.

        Returns
        -------
        dask.array.Array
        """
        return self.best.predict(**_without_self(locals()))

    def predict_interval(
        self,
        X: Any,
        confidence_level: float = 0.9,
        *,
        offset: Any = None,
        exposure: Any = None,
        sample_weight: Any = None,
        storage_options: dict[str, Any] | None = None,
        scratch: str | os.PathLike[str] | None = None,
    ) -> Any:
        """Give a range that each new row's response should fall in, by the best result.

        Parameters
        ----------
        X, confidence_level, offset, exposure, sample_weight, storage_options, scratch
            As for :meth:`Result.predict_interval`.

        Returns
        -------
        dask.array.Array
        """
        return self.best.predict_interval(**_without_self(locals()))

    def predict_set(
        self,
        X: Any,
        confidence_level: float = 0.9,
        *,
        offset: Any = None,
        exposure: Any = None,
        storage_options: dict[str, Any] | None = None,
        scratch: str | os.PathLike[str] | None = None,
    ) -> Any:
        """Give a set of classes that should hold each new row's class, by the best result.

        Parameters
        ----------
        X, confidence_level, offset, exposure, storage_options, scratch
            As for :meth:`Result.predict_set`.

        Returns
        -------
        dask.array.Array
        """
        return self.best.predict_set(**_without_self(locals()))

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
        """Measure the best result on new rows.

        Parameters
        ----------
        X, y, metric, sample_weight, offset, exposure, groups, storage_options, scratch
            As for :meth:`Result.score`.

        Returns
        -------
        Metric
        """
        return self.best.score(**_without_self(locals()))

    def summary(self) -> str:
        """Describe the curve and the best result.

        Returns
        -------
        str
            Plain text, as ``dacv tune`` prints it.
        """
        return self._text(self.best.warnings)

    def _text(self, warnings: list[str]) -> str:
        return curve.text(self, warnings)

    def to_dict(self) -> dict[str, Any]:
        """Give the curve, together with the scalars of the best result.

        Returns
        -------
        dict
            Ready for strict JSON, as ``dacv tune --json`` prints it.
        """
        scalars = {name: getattr(self, name) for name in (*CURVE, *_FURTHER)}
        scalars["stopped"] = self._stopped
        if self.coefs is not None:
            scalars |= {"n_nonzeros": self.n_nonzeros, "n_nonzero_1se": self.n_nonzero_1se}
        return self.best.to_dict() | dict(strict_json(scalars))

    def to_pandas(self) -> Any:
        """Give the curve.

        Returns
        -------
        pandas.DataFrame
            With the columns ``risk``, ``risk_se``, ``train_risk``, ``effective_df`` and
            ``sketch_error``, and with ``l1_ratio`` ``n_nonzero``, indexed by ``lam``.
        """
        columns = {name.removesuffix("s"): getattr(self, name) for name in CURVE}
        columns |= {} if self.coefs is None else {"n_nonzero": self.n_nonzeros}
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
        dataset = self.to_pandas().to_xarray()
        if self.target_risks is not None:
            dataset["target_risk"] = ("lam", "target"), self.target_risks
            dataset["target"] = self.best._predicted.labels
        best_lam = self._common_lam if self.best._terms else self.lam
        return dataset.assign_attrs(best_lam=best_lam, lam_1se=self._common_1se)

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
        with claim:
            write_tuning(claim, self)

    def report(
        self,
        output: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write one self-contained HTML page about the best result and the curve.

        Parameters
        ----------
        output, overwrite, storage_options
            As for :meth:`Result.report`.
        """
        write_report(self, Location.of(output, storage_options), overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return curve.html(self)
