"""From `penalty_factor` and `blocks` to the penalty of each column."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dacv._data.selections import Features
from dacv._errors import InputError
from dacv._math.types import Array

#: Factors between this and its inverse can be divided out of the columns in any precision.
_LEAST_FACTOR = 1e-30


def _as_mapping(value: Any, features: Features) -> Mapping[Any, Any] | None:
    """A pandas series goes by its labels, unless they are only its positions."""
    if hasattr(value, "iloc") and features.names and all(isinstance(k, str) for k in value.index):
        return dict(value.items())
    return value if isinstance(value, Mapping) else None


def _one_for_each(values: Array, features: Features, option: str) -> Array:
    if values.shape != (features.count,):
        encoded = ", once categories are encoded" * bool(features.encoded)
        raise InputError(
            f"{option} has shape {values.shape}, but X has {features.count:,} columns{encoded}. "
            "Give one value for each, or a dict."
        )
    return values


def column_factors(given: Any, features: Features, has_intercept: bool) -> Array | None:
    """What each column's penalty is multiplied by; None if that is 1 for all."""
    if given is None:
        return None
    factors = np.ones(features.count)
    try:
        if (by_column := _as_mapping(given, features)) is None:
            factors = _one_for_each(np.array(given, np.float64), features, "penalty_factor")
        for columns, factor in (by_column or {}).items():
            factors[features.select(columns, "penalty_factor")] = float(factor)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            "penalty_factor must be a number for each column, or a dict such as {'age': 0}."
        ) from None
    is_usual = (factors >= _LEAST_FACTOR) & (factors <= 1 / _LEAST_FACTOR)
    if (is_bad := ~(is_usual | (factors == 0) | (factors == np.inf))).any():
        place = int(np.argmax(is_bad))
        raise InputError(
            f"penalty_factor is {factors[place]:g} for {features.name_of(place)!r}. Use 0 for no "
            "penalty, a number from 1e-30 to 1e30, or infinity to leave the column out."
        )
    _choose_base_levels(factors, features, has_intercept)
    return factors if (factors != 1).any() else None


def _choose_base_levels(factors: Array, features: Features, has_constant: bool) -> None:
    """A category's indicators add up to a constant, so without a penalty the first must go."""
    for name in features.encoded:
        places = features.variables.get(name)
        if places is not None and not factors[places].any():
            factors[places[0]] = np.inf if has_constant else 0.0
            has_constant = True
