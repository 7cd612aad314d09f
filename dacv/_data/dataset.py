"""X with the per-row inputs that go with it, checked for shape."""

from dataclasses import dataclass, field
from typing import Any

from dacv._data.arrays.cf import refuse_times
from dacv._data.arrays.dimensions import check_dimensions, doubt_of_dimensions
from dacv._data.limits import check_shape
from dacv._data.options import LABEL_INPUTS, ROW_ID, Roles
from dacv._data.sources import Source
from dacv._errors import DacvWarning, InputError


@dataclass(frozen=True)
class Partitions:
    """How the Dask frame that the rows came from is divided."""

    #: The number of rows in each partition, which may be zero.
    heights: tuple[int, ...]
    #: Whether evaluating the frame again may give its rows in another order.
    is_reordered: bool


@dataclass(frozen=True, repr=False)
class Dataset:
    """Data ready to be read in aligned rows; the result of :func:`dacv.open_data`."""

    X: Source
    #: Any of `y`, `sample_weight`, `offset`, `exposure`, `groups` and `time`.
    per_row: dict[str, Source]
    feature_names: list[str] | None = None
    #: Where the data came from, free of credentials.
    origin: str | None = None
    warnings: list[DacvWarning] = field(default_factory=list)
    #: The index of the first column in a libsvm file, which leaves out trailing columns of zeros.
    first_index: int | None = None
    #: The temporary folder that X is in, which is removed with the last reference to it.
    scratch: object = None
    #: The columns of a table that were one-hot encoded, as features named "column=level".
    encoded: list[str] = field(default_factory=list)
    #: What a fit is to do about missing numbers, which X still holds as NaN.
    missing: str = "error"
    #: Whether the libsvm file itself says what its first index is.
    is_first_index_stated: bool = False
    #: The rows' names, of shape (N,): int64, or objects that are `str`.
    row_id: Source | None = None
    #: The column or the index that they come from, if it has a name.
    row_id_name: str | None = None
    #: Whether `row_id=` asked for them. Otherwise they are labels that the source had anyway.
    is_indexed: bool = False
    #: The names of the columns that its inputs come from, with y as "target".
    roles: Roles = field(default_factory=dict)
    #: What was fitted to these rows before dacv saw them, for a result's settings.
    prior_use: dict[str, Any] = field(default_factory=dict)
    #: The folder that `scratch=` named, unless it is a URL: a copy by group needs a file system.
    scratch_folder: str | None = None
    #: The text of the formula that makes a model's columns from those of X.
    formula: str | None = None
    partitions: Partitions | None = None
    #: How the table wrote the level of each feature whose name spells it otherwise.
    spellings: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for source in (self.X, *(v for k, v in self.per_row.items() if k not in LABEL_INPUTS)):
            refuse_times(source)
        shape = self.X.shape
        if len(shape) != 2:
            raise InputError(
                f"X must have rows and columns, but its shape is {shape}. "
                "Pass X.reshape(1, -1) if it is one row, or X.reshape(-1, 1) if it is one feature."
            )
        if 0 in shape:
            raise InputError(f"X is empty: its shape is {shape}. Check how it was selected.")
        if self.X.dtype.kind in "cmMV":
            raise InputError(f"X has dtype {self.X.dtype}. Convert it to real numbers.")
        check_shape("X", shape)
        for name, source in self.columns.items():
            is_several = name == "y" and self.n_targets is not None
            if not is_several and (len(source.shape) == 0 or source.shape[1:] not in ((), (1,))):
                raise InputError(
                    f"{name} must have one value per row, but its shape is {source.shape}. "
                    + (
                        "Pass a column for each response."
                        if name == "y"
                        else "Pass a single column."
                    )
                )
            if source.dtype.kind in "mM" and name not in LABEL_INPUTS:
                raise InputError(
                    f"{name} has dtype {source.dtype}, and holds dates or durations. "
                    "Convert them to numbers in a unit that you choose."
                )
            check_dimensions(self.X, name, source)
            if source.shape[0] != shape[0]:
                raise InputError(
                    f"X has {shape[0]:,} rows but {name} has {source.shape[0]:,}. "
                    "Pass one value for each row of X."
                )
        doubt = doubt_of_dimensions(self.X, self.per_row.get("y"))
        if doubt and str(doubt) not in map(str, self.warnings):
            object.__setattr__(self, "warnings", [*self.warnings, doubt])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle lacks these."""
        self.__dict__.update({"roles": {}, "prior_use": {}} | state)

    @property
    def columns(self) -> dict[str, Source]:
        """The per-row inputs, with the rows' names."""
        return self.per_row if self.row_id is None else self.per_row | {ROW_ID: self.row_id}

    @property
    def n_targets(self) -> int | None:
        """The number of responses, if there are several."""
        shape = self.per_row["y"].shape if "y" in self.per_row else ()
        return shape[1] if len(shape) == 2 and shape[1] > 1 else None

    @property
    def target_names(self) -> list[str] | None:
        """The names of several responses, if they have any."""
        return self.per_row["y"].column_names if self.n_targets else None

    def __repr__(self) -> str:
        rows, columns = self.X.shape
        return f"<dacv data: {rows:,} × {columns:,}, with {', '.join(self.per_row) or 'no y'}>"
