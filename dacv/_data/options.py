"""How to read a source: which arrays or columns play which part, and how its text is spelled."""

import numbers
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dacv._data.formulas.formula import Formula
from dacv._data.formulas.parsing import parse_formula
from dacv._errors import InputError
from dacv._storage.locations import Location

#: These say what is left out together. They may be of any type, and are never found by default.
HOLDOUT_INPUTS = ("groups", "time")
PER_ROW_INPUTS = ("y", "sample_weight", "offset", "exposure", *HOLDOUT_INPUTS)
#: The rows' names are read as one more input, and leave the others when the data is open.
ROW_ID = "row_id"
#: The inputs that need not be numbers.
LABEL_INPUTS = (*HOLDOUT_INPUTS, ROW_ID)
#: What `Roles` calls each input that it remembers.
ROLE_OF = {name: name for name in PER_ROW_INPUTS} | {"y": "target"}
#: The names of columns by their part in a model. Several responses have a list.
Roles = dict[str, str | list[str]]
FORMATS = ("zarr", "csv", "parquet", "feather", "xlsx", "libsvm", "h5ad", "netcdf3", "npy", "npz")
_FORMAT_ALIASES = {
    "tsv": "csv",
    "svmlight": "libsvm",
    "arrow": "feather",
    "excel": "xlsx",
    "hdf5": "h5ad",
    "netcdf4": "h5ad",
}


class Names(tuple[str, ...]):
    """A list that was given as y, taken for the names of several columns."""

    __slots__ = ()

    @classmethod
    def among(cls, value: Any) -> Self | None:
        """If it could be such a list. Class labels repeat, as a rule within a few rows."""
        if not (isinstance(value, list | tuple) or type(value).__name__ == "Index"):
            return None
        for some in (value[:64], value):
            if not all(isinstance(v, str) for v in some) or len(set(some)) < max(len(some), 1):
                return None
        return cls(map(str, value))


@dataclass(frozen=True)
class ModelColumns:
    """The features of a fitted model, and the columns of a table that were encoded for it."""

    features: list[str]
    encoded: list[str]
    #: Whether it was fitted with a way to treat missing numbers.
    allows_missing: bool = False
    #: The factors of a formula, which new rows may hold as text though the fit's were numbers.
    factors: tuple[str, ...] = ()

    def column_of(self, feature: str) -> str:
        return next((name for name in self.encoded if feature.startswith(f"{name}=")), feature)

    @cached_property
    def by_column(self) -> dict[str, list[str]]:
        """The features that come from each column."""
        found: dict[str, list[str]] = {}
        for feature in self.features:
            found.setdefault(self.column_of(feature), []).append(feature)
        return found

    @cached_property
    def needed(self) -> frozenset[str]:
        """The names of the columns that are read, with those of lists."""
        lists = (name.removesuffix("[0]") for name in self.by_column if name.endswith("[0]"))
        return frozenset([*self.by_column, *lists])

    @cached_property
    def _levels(self) -> dict[str, frozenset[str]]:
        return {
            name: frozenset(f[len(name) + 1 :] for f in self.features if f.startswith(f"{name}="))
            for name in self.encoded
        }

    def levels_of(self, column: str) -> frozenset[str]:
        return self._levels.get(column, frozenset())


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `open_data`."""

    #: Any of `PER_ROW_INPUTS`: a name, values, or None for a default. False declines a holdout,
    #: and y may be `Names`.
    per_row: dict[str, Any] = field(default_factory=dict)
    #: A name, values, or None for the source's own labels. False declines those.
    row_id: Any = None
    #: A table then gives only the columns that it uses, with their text encoded.
    formula: Formula | None = None
    matrix: str | None = None
    drop: tuple[str, ...] = ()
    #: Whether to encode every column that is not numbers, and which others to encode.
    one_hot: bool = False
    one_hot_columns: tuple[str, ...] = ()
    #: None leaves it to converted data, and is otherwise "error".
    missing: str | None = None
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    #: A folder or a URL for temporary copies, which the workers can reach.
    scratch: str | os.PathLike[str] | None = field(default=None, repr=False)
    #: A fitted model's `Roles`, and its "row_id". They stand in for an input that is None,
    #: where the source has such a column.
    remembered: Roles = field(default_factory=dict)
    #: A table then gives only the columns that this model's features come from.
    model: ModelColumns | None = None
    #: Those of a fitted model that are text. A text table's y is then read as it is written.
    classes: tuple[str, ...] = ()
    #: Inputs but y that were given as lists of different words, which may be meant as names.
    listed: dict[str, Names] = field(default_factory=dict)
    #: Whether a source without a response is an error.
    requires_y: bool = False

    @classmethod
    def of(cls, keywords: dict[str, Any], **own: Any) -> Self:
        """From the arguments of a public function, among which are those of `open_data`."""
        given = {
            f.name: keywords[f.name]
            for f in fields(cls)
            if f.name in keywords and f.name in READING
        }
        one_hot = as_list(given.pop("one_hot", None))
        is_all = any(isinstance(v, bool | np.bool_) and v for v in one_hot)
        given["drop"] = _names(given.get("drop"))
        if given.get("delimiter") in ("tab", "\\t"):
            given["delimiter"] = "\t"
        if isinstance(name := given.get("format"), str):
            given["format"] = _FORMAT_ALIASES.get(name, name)
        if given.get("formula") is not None:
            given["formula"], is_all = parse_formula(given["formula"]), True
        per_row = {role: keywords.get(role) for role in PER_ROW_INPUTS}
        return cls(per_row, **given, one_hot=is_all, one_hot_columns=_names(one_hot), **own)

    @property
    def needs_y(self) -> bool:
        """Whether the response has yet to be found within the source."""
        return self.requires_y and "y" in self.per_row

    @property
    def targets(self) -> Names:
        """The columns that are named as several responses."""
        y = self.per_row.get("y")
        return y if isinstance(y, Names) else Names()

    @property
    def named(self) -> list[str]:
        """Every column that is named as a per-row input, or in a formula."""
        inputs = (v for v in self.per_row.values() if isinstance(v, str))
        return [*inputs, *self.targets, *(self.formula.columns if self.formula else ())]

    @property
    def formula_inputs(self) -> dict[str, Any]:
        """The columns that a formula names as the response and the offsets."""
        if self.formula is None or not (names := self.formula.responses):
            return dict(self.formula.offsets) if self.formula else {}
        return {"y": list(names) if len(names) > 1 else names[0]} | self.formula.offsets

    def with_formula_inputs(self) -> Self:
        for role, name in self.formula_inputs.items():
            given = self.per_row.get(role)
            if given is not None and not (isinstance(given, str | list) and given == name):
                raise InputError(
                    f"The formula takes {role} from {name!r}, and it is given as well. Keep one."
                )
        return replace(self, per_row=self.per_row | self.formula_inputs)

    @property
    def id_column(self) -> str | None:
        """The column that is to name the rows, should the source have it."""
        name = self.row_id if self.row_id is not None else self.remembered.get(ROW_ID)
        return name if isinstance(name, str) else None

    @property
    def shared_scratch(self) -> Location | None:
        return None if self.scratch is None else Location.of(self.scratch, self.storage_options)

    @property
    def keeps_labels(self) -> bool:
        """Whether the source's own labels of its rows are wanted."""
        return self.row_id is None

    def at_the_door(self) -> Self:
        """With `row_id` among the inputs, and no remembered column that one of those replaces."""
        per_row, remembered = self.per_row, self.remembered
        if self.row_id is not None and self.row_id is not False:
            per_row = per_row | {ROW_ID: self.row_id}
        for given, other in (("offset", "exposure"), ("exposure", "offset")):
            if per_row.get(given) is not None and given not in remembered:  # it would count twice
                remembered = {role: name for role, name in remembered.items() if role != other}
        lists = {k: Names.among(v) for k, v in per_row.items() if isinstance(v, list | tuple)}
        listed = {role: names for role, names in lists.items() if names and role != "y"}
        return replace(self, per_row=per_row, remembered=remembered, listed=listed)

    def without(self, roles: Collection[str]) -> Self:
        """For a source that need not supply these inputs."""
        per_row = {role: value for role, value in self.per_row.items() if role not in roles}
        return replace(self, per_row=per_row, row_id=False if ROW_ID in roles else self.row_id)

    def recalling(self, has: Callable[[str], object]) -> Self:
        """With the remembered columns that the source has, for the inputs that are left open."""
        found: dict[str, Any] = {}
        for name in (k for k, v in self.per_row.items() if v is None and k not in LABEL_INPUTS):
            columns = self.remembered.get(ROLE_OF[name])
            # A response that is needed is asked for even if absent, for the error that names it.
            if columns and (all(map(has, as_list(columns))) or (name == "y" and self.needs_y)):
                found[name] = columns if isinstance(columns, str) else Names(columns)
        if self.row_id is None and self.id_column and has(self.id_column):
            return replace(
                self, per_row=self.per_row | found | {ROW_ID: self.id_column}, row_id=self.id_column
            )
        return replace(self, per_row=self.per_row | found)

    @property
    def holdout_names(self) -> dict[str, str]:
        """The columns that are named as groups or time, by role."""
        return {k: v for k, v in self.per_row.items() if k in HOLDOUT_INPUTS and isinstance(v, str)}

    def __post_init__(self) -> None:
        for role in (role for role in HOLDOUT_INPUTS if self.per_row.get(role) is True):
            raise InputError(f"{role} cannot be True. Pass a value for each row, or a name.")
        if self.row_id is True:
            raise InputError(
                "row_id cannot be True. Pass a column's name, or values such as frame.index."
            )
        if not isinstance(self.scratch, str | os.PathLike | None) or self.scratch == "":
            raise InputError(f"scratch must be a folder or a URL, not {self.scratch!r}.")
        if self.format not in (None, *FORMATS):
            raise InputError(f"format must be one of {', '.join(FORMATS)}, not {self.format!r}.")
        if self.missing not in (None, "error", "drop", "indicator"):
            raise InputError(
                f'missing must be "error", "drop" or "indicator", not {self.missing!r}.'
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if not isinstance(self.encoding, str | None):
            raise InputError(f"encoding must be a name, such as 'cp1252', not {self.encoding!r}.")
        if self.delimiter is not None and not (
            isinstance(self.delimiter, str) and len(self.delimiter.encode()) == 1
        ):
            raise InputError(f"delimiter must be one character, or 'tab', not {self.delimiter!r}.")
        if self.header_row is not None and not (
            isinstance(self.header_row, numbers.Integral) and self.header_row >= 0
        ):
            raise InputError("header_row is a line number, from 1, or 0 if there is no header.")


#: The keywords of `open_data`.
READING = (
    *PER_ROW_INPUTS,
    *("formula", "matrix", "drop", "one_hot", "missing", "row_id", "scratch"),
    *("format", "encoding", "delimiter", "decimal", "header_row", "sheet", "storage_options"),
)


def as_list(value: Any) -> list[Any]:
    return (
        []
        if value is None
        else [value]
        if isinstance(value, str) or not np.iterable(value)
        else list(value)
    )


def _names(value: Any) -> tuple[str, ...]:
    return tuple(str(v) for v in as_list(value) if not isinstance(v, bool | np.bool_))
