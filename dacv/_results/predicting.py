"""The methods of a result that apply its model to new rows."""

import os
from typing import Any

from dacv._data.options import ReadOptions
from dacv._results.scoring.held_out import score
from dacv._results.scoring.metrics import Metric, MetricName
from dacv._results.scoring.new_rows import for_predicting, for_scoring, open_new_rows
from dacv._results.scoring.predicting import predict
from dacv._results.values.result import ResultValues


class Predicting(ResultValues):
    """A part of `Result`."""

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
