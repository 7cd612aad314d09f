"""Stored values, as the public classes."""

from typing import Any, TypeVar

from dacv._errors import InputError
from dacv._math.quantiles import Quantiles
from dacv._model.document import is_model_file
from dacv._model.fitted import read_model
from dacv._model.parameters import Parameters
from dacv._results.result import Result
from dacv._results.scoring.new_rows import parameters_of
from dacv._results.storage.reading import read_stored, result_in
from dacv._results.tuning import Tuning
from dacv._results.values.columns import rows_left_in_store
from dacv._results.values.tuning import TuningValues
from dacv._storage.locations import Location, is_path

_Public = TypeVar("_Public", Result, Tuning)


def read_public(location: Location) -> Result | Tuning:
    values = read_stored(location)
    if isinstance(values, TuningValues):
        values.best = as_result(values.best)
        return _as_public(Tuning, values)
    return as_result(values)


def as_result(value: Any, storage_options: dict[str, Any] | None = None) -> Result:
    """A result, from itself, a tuning, or the path of either."""
    if is_path(value) and is_model_file(location := Location.of(value, storage_options)):
        read_model(location)  # for its error, if the file is something else
        raise InputError(
            f"{location} is a saved model, which can only predict. Give the Zarr folder of the "
            "result that it came from."
        )
    values = result_in(value, storage_options)
    return values if isinstance(values, Result) else _as_public(Result, values)


def model_at(location: Location, needs_quantiles: bool) -> tuple[Parameters, Quantiles | None]:
    """From a result or a model's file. An earlier result's quantiles cost a pass over its rows."""
    if is_model_file(location):
        model = read_model(location)
        return model._parameters, model._quantiles if needs_quantiles else None
    with rows_left_in_store():
        result = result_in(read_stored(location))
    return parameters_of(result), result._quantiles if needs_quantiles else None


def reopened(result: Result, location: Location) -> Result:
    """A result that was just stored, made independent of the cluster that computed it."""
    return as_result(read_stored(location)) if result._rows.on_workers else result


def _as_public(kind: type[_Public], values: object) -> _Public:
    """The public classes add only methods."""
    public = kind.__new__(kind)
    vars(public).update(vars(values))
    return public
