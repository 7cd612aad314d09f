"""Per-row inputs, as scikit-learn takes them."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from dask.base import compute, is_dask_collection
from sklearn.utils.class_weight import compute_class_weight

from dacv._api.data import open_data
from dacv._data.dataset import Dataset
from dacv._data.formulas.parsing import parse_formula
from dacv._data.libraries import is_dask_frame
from dacv._data.names import listed
from dacv._data.options import Roles
from dacv._data.tables.dask_frames import is_repeatable
from dacv._data.tables.pandas_labels import index_labels
from dacv._errors import DacvWarning, InputError, warn
from dacv._math.types import Array
from dacv._sklearn.columns import are_alike, column_names, names_in, values_of


@dataclass(frozen=True)
class Labels:
    """The names that are lost when frames and columns become arrays."""

    roles: Roles
    #: That of a pandas X.
    index: Any

    @classmethod
    def of(cls, X: Any, y: Any, **more: Any) -> Self:
        columns = {"target": y} | more
        names = {role: getattr(values, "name", None) for role, values in columns.items()}
        names.pop("row_id", None)
        # A Dask array's name is its key in the graph.
        roles: Roles = {
            role: name
            for role, name in names.items()
            if name and isinstance(name, str) and not hasattr(columns[role], "numblocks")
        }
        has_index = type(X).__module__.startswith("pandas") and more.get("row_id") is None
        return cls(roles, X.index if has_index else None)

    def restore(self, data: Dataset, feature_names: list[str] | None) -> Dataset:
        if self.index is not None and data.row_id is None and (kept := index_labels(self.index)):
            data = replace(data, row_id=kept[0], row_id_name=kept[1])
        names = feature_names or data.feature_names
        return replace(data, roles=data.roles | self.roles, feature_names=names)


def computed(inputs: dict[str, Any]) -> dict[str, Any]:
    """In memory, and from one evaluation, since a lazy frame's rows may come in any order."""
    lazy = {name: values for name, values in inputs.items() if is_dask_collection(values)}
    return inputs | dict(compute(lazy)[0])


def row_weights(sample_weight: Any, y: Any) -> Any:
    """scikit-learn also takes one number for all the rows."""
    return np.full(len(y), sample_weight) if isinstance(sample_weight, Real) else sample_weight


def loaded_weights(sample_weight: Any, y: Any) -> Array:
    weight = np.asarray(row_weights(1.0 if sample_weight is None else sample_weight, y), np.float64)
    if weight.shape not in ((len(y),), (len(y), 1)):
        raise InputError(
            f"sample_weight has shape {weight.shape}, and y has {len(y):,} rows. "
            "Pass one weight for each row."
        )
    return weight.reshape(-1)


def with_class_weights(class_weight: Any, classes: Any, y: Any, sample_weight: Any) -> Any:
    if class_weight is None:
        return sample_weight
    weight = loaded_weights(sample_weight, y)
    by_class = compute_class_weight(class_weight, classes=classes, y=y, sample_weight=weight)
    return weight * by_class[np.searchsorted(classes, y)]


def in_step(
    X: Any, y: Any, sample_weight: Any, **more: Any
) -> tuple[Any, Any, Any, dict[str, Any]]:
    """From one evaluation, if X is a Dask frame whose rows may come in another order next time.

    Of the `more` per-row inputs, those that now travel with X are not given back.
    """
    if not (is_dask_frame(X) and is_dask_frame(y)) or is_repeatable(X):
        return X, y, sample_weight, more
    given = {"sample_weight": sample_weight} | more
    data = open_data(X, y=y, **{name: v for name, v in given.items() if is_dask_frame(v)})
    kept = {name: source for name, source in data.per_row.items() if name in more}
    loaded = {
        name: data.per_row[name].read(0, data.X.shape[0]) for name in data.per_row.keys() - kept
    }
    kinds = np.ravel(y.dtypes if y.ndim == 2 else [y.dtype])
    kind = kinds[0] if len(kinds) == 1 else np.dtype(np.float64)
    labels = loaded["y"].astype(kind if isinstance(kind, np.dtype) else object)
    rest = {name: values for name, values in more.items() if not is_dask_frame(values)}
    return replace(data, per_row=kept), labels, loaded.get("sample_weight", sample_weight), rest


def formulas_response(formula: str, X: Any) -> Any:
    """For a y of None."""
    names = list(parse_formula(formula).responses)
    if not names_in(X, names):
        raise InputError("y is None, and the formula's left side names no column of X. Pass y.")
    return values_of(X, names)


def without_response(formula: str, X: Any, y: Any, labels: Labels) -> dict[str, Any]:
    """Keywords for `open_data` when y is given as values. Any column of it in X is no feature."""
    parsed, columns, own = parse_formula(formula), column_names(X), labels.roles.get("target")
    present = [name for name in parsed.responses if name in columns]
    if present and _differs(X, present, y, own):
        warn(
            DacvWarning(
                f"The formula's response is {listed(present)}, but y has other values than X has "
                "there, and y is what the model is fitted to. Pass that column as y, or leave the "
                "left side of the formula empty."
            )
        )
    # Under another name than the formula's, the response would be among "all the other columns".
    is_among_rest = own in columns and own not in parsed.columns
    if isinstance(own, str) and is_among_rest and not _differs(X, [own], y, own):
        present = list(dict.fromkeys([*present, own]))
    return {"formula": parsed.right_side, "drop": present}


def _differs(X: Any, names: list[str], y: Any, own_name: Any) -> bool:
    if is_dask_collection(X) or is_dask_collection(y):  # their values would cost a pass
        return own_name is not None and [own_name] != names
    return not are_alike(values_of(X, names), y)
