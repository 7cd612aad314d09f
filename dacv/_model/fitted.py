"""The model that is handed over: it predicts in this process, and saves as one small file."""

import os
from functools import cached_property, partial
from typing import Any

import numpy as np

from dacv._data.dataset import Dataset
from dacv._data.options import ReadOptions
from dacv._data.sources import MemorySource, standard_block
from dacv._errors import DacvWarning, InputError, warn
from dacv._math.quantiles import Quantiles
from dacv._math.totals import add_up
from dacv._math.types import Array, Block
from dacv._model import answers
from dacv._model.designs import novelties
from dacv._model.document import as_document, as_text, from_document, read_document
from dacv._model.held_rows import as_matrix, open_rows
from dacv._model.new_rows import doubts_about, inputs_of, open_for, options_for
from dacv._model.parameters import Parameters
from dacv._model.predictor import Predictor
from dacv._storage.files import new_text_file
from dacv._storage.locations import Location

#: X is read, and a formula's columns are made, about this many bytes at a time.
_BLOCK_BYTES = 2**26


class FittedModel:
    """A model's coefficients, encoding and error quantiles, without the rows that it was fitted to.

    Get one from :attr:`Result.model`, or from :func:`load` with a file that :meth:`save` wrote.
    It predicts as its result does, but at once and as NumPy arrays. For rows that are in memory
    it imports neither Dask nor Zarr.

    Attributes
    ----------
    family : str
        The name of the family.
    coef, intercept, feature_names
        As in :class:`Result`.
    classes : numpy.ndarray or None
        The labels, in the order of the columns of :meth:`predict_set`. A logistic model's
        positive class is the second. None unless the model was fitted to labels.
    """

    def __init__(self, parameters: Parameters, quantiles: Quantiles) -> None:
        self._parameters, self._quantiles = parameters, quantiles
        self.family, self.feature_names = parameters.family.name, parameters.feature_names
        self.coef, self.intercept, self.classes = parameters.coef, parameters.intercept, None
        if parameters.has_labels:
            self.classes = answers.labelled(np.arange(len(parameters.labels)), parameters.labels)

    def predict(
        self, X: Any, *, offset: Any = None, exposure: Any = None, linear: bool = False
    ) -> Array:
        """Predict the mean of the response, or the probability of each class.

        Parameters
        ----------
        X : array, vector, dict, records or data frame
            A dense or sparse array; a vector, which is one row; a dict of one row's values, or of
            columns; a list of dicts; or a table of pandas, Polars or Arrow. If both X and the
            model name their columns, names are matched and other columns are ignored. Missing
            values and new levels are treated as in :meth:`Result.predict`. Whatever else that
            takes, such as the path of a file, is read with the help of Dask and Zarr.
        offset, exposure : array-like, str or float, optional
            Values, the name of their column, or one number for every row. A formula's own offset
            is taken from X.
        linear : bool, default False
            Whether to give the linear predictor in place of the mean.

        Returns
        -------
        numpy.ndarray
            (M,) for M rows, even if M is 1. It is (M, W) for the W classes of a multinomial
            model, or for W responses. A logistic model gives the positive class's probability.
        """
        return self._ask(answers.Prediction(self._parameters.family, linear), X, offset, exposure)

    def predict_label(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Array:
        """Predict the likeliest class.

        Parameters
        ----------
        X, offset, exposure
            As for :meth:`predict`.

        Returns
        -------
        numpy.ndarray
            One of ``classes`` for each row, or None for a row that is dropped for a missing value.

        Raises
        ------
        InputError
            If the model was not fitted to the labels of classes.
        """
        codes = self._ask(answers.Likeliest.of(self._parameters), X, offset, exposure)
        return answers.labelled(codes, self._parameters.labels)

    def predict_interval(
        self,
        X: Any,
        confidence_level: float = 0.9,
        *,
        offset: Any = None,
        exposure: Any = None,
        sample_weight: Any = None,
    ) -> Array:
        """Give a range that each new row's response should fall in.

        Parameters
        ----------
        X, offset, exposure
            As for :meth:`predict`.
        confidence_level, sample_weight
            As for :meth:`Result.predict_interval`.

        Returns
        -------
        numpy.ndarray
            (M, 2), with the lower end first; (M, W, 2) for W responses.
        """
        answer = answers.Interval(self._parameters.family, self._quantiles, confidence_level)
        return self._ask(answer, X, offset, exposure, sample_weight)

    def predict_set(
        self, X: Any, confidence_level: float = 0.9, *, offset: Any = None, exposure: Any = None
    ) -> Array:
        """Give a set of classes that should hold each new row's true class.

        Parameters
        ----------
        X, offset, exposure
            As for :meth:`predict`.
        confidence_level
            As for :meth:`Result.predict_set`.

        Returns
        -------
        numpy.ndarray
            (M, C) booleans, in the order of ``classes``.
        """
        answer = answers.Members(self._parameters.family, self._quantiles, confidence_level)
        return self._ask(answer, X, offset, exposure)

    def save(
        self,
        output: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the model as one JSON file, which :func:`load` opens.

        The file appears whole or not at all.

        Parameters
        ----------
        output : str or path-like
            A path, or a URL that ends in ``.json``.
        overwrite : bool, default False
            Whether to replace a file that is already there.
        storage_options : dict, optional
            Passed to fsspec for a URL.
        """
        location = Location.of(output, storage_options)
        if not (location.is_local or location.url.lower().endswith(".json")):
            raise InputError(f"{location} would be taken for a result. End its name with .json.")
        text = as_text(self.__getstate__())
        with new_text_file(location, overwrite) as file:
            file.write(text)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the same document as a file, and so opens in later releases too."""
        return as_document(self._parameters, self._quantiles)

    def __setstate__(self, state: dict[str, Any]) -> None:
        FittedModel.__init__(self, *from_document(state, "The pickled model"))

    def __repr__(self) -> str:
        model = self._parameters
        of = model.design.formula if model.design else f"{model.n_inputs:,} features"
        return f"<dacv model: {self.family}, {of}>"

    def _ask(
        self, answer: answers.Answer, X: Any, offset: Any, exposure: Any, weight: Any = None
    ) -> Array:
        model, is_bare = self._parameters, offset is None and exposure is None and weight is None
        if is_bare and (block := self._as_block(X)) is not None and not answer.needs_weights:
            predictor, doubts = self._for_arrays
            for warning in (*doubts, *answer.doubts()):
                warn(warning)
            return answers.Answering(predictor, answer, ())([block], (0, len(block)))
        answer.sample()  # to refuse an unsuitable question before X is read
        inputs = inputs_of(offset, exposure) | ({} if weight is None else {"sample_weight": weight})
        options = options_for(model, ReadOptions(inputs, row_id=False), answer.needs_weights)
        return _answered(model, open_for(model, X, options, partial(open_rows, model)), answer)

    def _as_block(self, X: Any) -> Array | None:
        """X, if it is an array of floats with the model's columns, and so needs no opening."""
        model = self._parameters
        if type(X) is not np.ndarray or X.dtype not in (np.float64, np.float32) or model.design:
            return None
        if model.preparation:
            return None
        X = as_matrix(model, X)
        is_block = X.shape[1:] == (model.n_inputs,) and 0 < X.nbytes <= _BLOCK_BYTES
        return np.ascontiguousarray(X) if is_block else None

    @cached_property
    def _for_arrays(self) -> tuple[Predictor, list[DacvWarning]]:
        """These are the same for every such array, and cost more than one row's prediction."""
        model = self._parameters
        data = Dataset(MemorySource(np.zeros((1, model.n_inputs))), {})
        return Predictor.of(model, data), list(doubts_about(model, data))


def read_model(location: Location) -> FittedModel:
    return FittedModel(*from_document(read_document(location), str(location)))


def _answered(model: Parameters, data: Dataset, answer: answers.Answer) -> Array:
    for warning in answers.doubts_of(model, data, answer):
        warn(warning)
    predictor, inputs = Predictor.of(model, data), answers.inputs_for(answer, data)
    answering, n_rows = answers.Answering(predictor, answer, tuple(inputs)), data.X.shape[0]
    row_bytes = data.X.row_bytes + (8 * model.design.n_dense if model.design else 0)
    height, found, surveys = max(1, int(_BLOCK_BYTES / row_bytes)), [], []
    for start in range(0, n_rows, height):
        span = start, min(start + height, n_rows)
        part: list[Block] = [standard_block(data.X.read(*span), start)]
        if predictor.of_design:
            surveys.append(predictor.of_design.survey(part, span))
        found.append(answering(part, span, *inputs.values()))
    for warning in novelties(model, data, add_up(surveys)) if surveys else ():
        warn(warning)
    return np.concatenate(found)
