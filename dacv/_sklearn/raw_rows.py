"""Raw rows for the result of a pipeline or of a glum model, which must be transformed first."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dacv._data.libraries import check_row_labels, is_dask_frame
from dacv._data.names import listed, plain
from dacv._data.options import ROLE_OF, ReadOptions
from dacv._data.tables.records import named_values
from dacv._errors import InputError, require
from dacv._model.preparation import GLUM, NAMES, PIPELINE, RESPONSE, WIDTH, Preparation
from dacv._sklearn import glum_models
from dacv._sklearn.columns import column_names, names_in, selected, values_of
from dacv._sklearn.inputs import computed
from dacv._sklearn.pipelines import Unwrapped
from dacv._storage.locations import is_path


@dataclass(frozen=True)
class Layout:
    """The columns of some rows."""

    #: Empty if they have none.
    names: list[Any]
    #: None if the rows are no table, as a list of documents is not.
    width: int | None

    @classmethod
    def of(cls, X: Any) -> "Layout":
        if names := column_names(X):
            return cls(names, len(names))
        shape = X.shape if hasattr(X, "shape") else np.asarray(X, object).shape
        return cls([], shape[1] if len(shape) == 2 else None)


@dataclass(frozen=True, eq=False)
class RawRows:
    """Tells raw rows from transformed ones by their columns, and never by their values."""

    found: Unwrapped
    raw: Layout
    made: Layout
    #: Whether the pipeline's own output has the names of its columns.
    gives_frames: bool

    def __reduce__(self) -> tuple[Any, tuple[()]]:
        """A result pickles and opens again whatever its pipeline held, such as a lambda."""
        return type(None), ()

    def detached(self) -> "RawRows | None":
        """A copy that a later fit of the user's model leaves alone, if one can be made."""
        try:
            return replace(self, found=copy.deepcopy(self.found))
        except Exception:  # a step may hold anything
            return None

    @property
    def preparation(self) -> Preparation | None:
        """None if the raw rows are the model's own."""
        ways = [RESPONSE] if glum_models.transforms_response(self.found.model) else []
        if self.found.steps:
            raw, made = (
                {plain(str(name)) for name in side.names} for side in (self.raw, self.made)
            )
            ways += [NAMES] * (bool(made) and made <= raw)
            ways += [WIDTH] * (self.raw.width == self.made.width)
            return Preparation(PIPELINE, tuple(ways))
        if not self.raw.names or self.made.names in ([], list(map(str, self.raw.names))):
            return Preparation(GLUM, tuple(ways)) if ways else None  # it took the columns as given
        # A formula picks its columns from a frame of any width. It renames those that it changes.
        is_alike = glum_models.has_formula(self.found.model) or self.raw.width == self.made.width
        return Preparation(GLUM, tuple(ways + [WIDTH] * is_alike))

    def __call__(self, X: Any, options: ReadOptions) -> tuple[Any, ReadOptions] | None:
        if (X := self._held(X)) is None or not self._is_raw(X):
            return None
        inputs = computed(options.per_row | {"X": X})
        X = inputs.pop("X")
        options = replace(options, per_row=inputs).at_the_door()
        options = options.recalling(lambda name: names_in(X, name))
        inputs = dict(options.per_row)
        for role, value in inputs.items():
            check_row_labels(X, role, value)
        if "y" in inputs and glum_models.has_response(self.found.model):
            inputs["y"] = glum_models.response(self.found.model, X, inputs["y"])
        for role, value in inputs.items():
            if isinstance(value, str) and not names_in(X, value):
                raise InputError(f"X has no column {value!r}. Pass the values of {role}.")
        inputs = {role: values_of(X, value) for role, value in inputs.items()}
        row_id = inputs.pop("row_id", False)
        kept = {role: name for role, name in options.remembered.items() if role == ROLE_OF["y"]}
        rows, _ = self.found.columns(self._features(X))
        rows = rows if sp.issparse(rows) else np.asarray(rows)
        return rows, replace(options, per_row=inputs, row_id=row_id, remembered=kept, model=None)

    def _held(self, X: Any) -> Any:
        """X as the first step takes it, or None if it is in a file or a store."""
        if is_path(X) or (hasattr(X, "attrs") and not hasattr(X, "iloc")):
            return None
        is_vector = self.raw.width is not None and not column_names(X) and not is_dask_frame(X)
        if is_vector and self.raw.names and (named := named_values(X)) is not None:
            is_one = not any(map(np.ndim, named.values()))
            pandas = require("pandas", "tables", "Transforming a dict")
            return pandas.DataFrame([named] if is_one else named)
        if not (isinstance(X, list | tuple) or hasattr(X, "shape")):
            return None
        if is_vector and Layout.of(X).width is None:
            return np.reshape(np.asarray(X), (-1, 1) if self.raw.width == 1 else (1, -1))
        return X

    def _is_raw(self, X: Any) -> bool:
        given = Layout.of(X)
        if not given.names:  # glum expands only frames
            return bool(self.found.steps) and given.width != self.made.width
        present, raw, made = ({str(n) for n in each.names} for each in (given, self.raw, self.made))
        if not made:
            return not self.gives_frames
        if not made <= present:
            return True
        # Its names would do for either. A frame is raw if no step gives one, or none like it.
        return made <= raw and (not self.gives_frames or made < raw <= present)

    def _features(self, X: Any) -> Any:
        present = column_names(X)
        if not (present and self.raw.names):
            return X
        if lacking := [str(name) for name in self.raw.names if name not in present]:
            maker = "pipeline" if self.found.steps else "glum model"
            raise InputError(f"The {maker} needs columns that X lacks: {listed(lacking, 10)}.")
        return selected(X, self.raw.names)
