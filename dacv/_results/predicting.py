"""The methods of a result that apply its model to new rows."""

import os
from functools import cached_property
from typing import Any

from dacv._data.options import ReadOptions
from dacv._errors import InputError
from dacv._model.answers import Answer, Interval, Members, Prediction
from dacv._model.fitted import FittedModel
from dacv._model.new_rows import inputs_of, options_for
from dacv._results.scoring.held_out import score
from dacv._results.scoring.metrics import Metric, MetricName
from dacv._results.scoring.new_rows import for_scoring, open_new_rows, parameters_of
from dacv._results.scoring.predicting import predict
from dacv._results.values.result import ResultValues


class Predicting(ResultValues):
    """A part of `Result`."""

    @cached_property
    def model(self) -> FittedModel:
        """The model that was fitted to all the rows, without them: small, and quick to predict."""
        return FittedModel(parameters_of(self), self._quantiles)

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
            model, or for each of several responses. If X is a Dask frame, its chunks are the
            frame's partitions, so that it can be assigned to a column.
        """
        options = ReadOptions(
            inputs_of(offset, exposure), False, storage_options=storage_options, scratch=scratch
        )
        return self._stream(Prediction(self._family, linear), X, options)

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
        """Give a range that each new row's response should fall in.

        The range comes from the quantiles of the left-out residuals of rows with similar
        predictions. Its coverage is approximate, and holds for rows like those of the fit.

        Parameters
        ----------
        X, offset, exposure, storage_options, scratch
            As for :meth:`predict`.
        confidence_level : float, default 0.9
            The share of the responses that their ranges should hold.
        sample_weight : array-like, str or float, optional
            The new rows' weights, of which a greater one gives a narrower range. They matter only
            if the fit had weights. By default they are the column that the fit used, if X has it,
            and otherwise 1, with a warning.

        Returns
        -------
        dask.array.Array
            (M, 2) for M rows, with the lower end first; (M, W, 2) for W responses. A row that is
            dropped for a missing value has NaN. It streams X when it is computed.

        Raises
        ------
        InputError
            If the model predicts classes, for which there is :meth:`predict_set`.
        """
        inputs = inputs_of(offset, exposure)
        inputs |= {} if sample_weight is None else {"sample_weight": sample_weight}
        options = ReadOptions(inputs, False, storage_options=storage_options, scratch=scratch)
        return self._stream(Interval(self._family, self._quantiles, confidence_level), X, options)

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
        """Give a set of classes that should hold each new row's true class.

        A set always has the likeliest class, and more where the model is unsure. Its coverage is
        approximate, and holds for rows like those of the fit.

        Parameters
        ----------
        X, offset, exposure, storage_options, scratch
            As for :meth:`predict`.
        confidence_level : float, default 0.9
            The share of the rows whose sets should hold their true class.

        Returns
        -------
        dask.array.Array
            (M, C) booleans, in the order of ``classes``. A logistic model's positive class is the
            second of two. The set of a row that is dropped for a missing value is empty.

        Raises
        ------
        InputError
            If the model predicts numbers, for which there is :meth:`predict_interval`.
        """
        options = ReadOptions(
            inputs_of(offset, exposure), False, storage_options=storage_options, scratch=scratch
        )
        return self._stream(Members(self._family, self._quantiles, confidence_level), X, options)

    def _stream(self, answer: Answer, X: Any, options: ReadOptions) -> Any:
        if isinstance(X, dict):
            raise InputError("X is a dict. Use result.model, whose methods take one, or a frame.")
        model = parameters_of(self)
        answer.sample()  # to refuse an unsuitable question before X is read
        data = open_new_rows(model, X, options_for(model, options, answer.needs_weights))
        return predict(model, data, answer)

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
        return score(self, open_new_rows(parameters_of(self), X, options), metric).metric
