"""How to read a source: which arrays or columns play which part, and how its text is spelled."""

from dataclasses import dataclass, field
from typing import Any

from dacv._errors import InputError


@dataclass(frozen=True)
class ModelColumns:
    """The features of a fitted model, and the columns of a table that were encoded for it."""

    features: list[str]
    encoded: list[str]

    def column_of(self, feature: str) -> str:
        return next((name for name in self.encoded if feature.startswith(f"{name}=")), feature)


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `open_data`."""

    #: Any of `y`, `sample_weight`, `offset` and `exposure`: a name, values, or None for a default.
    per_row: dict[str, Any] = field(default_factory=dict)
    matrix: str | None = None
    drop: tuple[str, ...] = ()
    #: True for every text column.
    one_hot: bool | tuple[str, ...] = False
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    #: A table then gives only the columns that this model's features come from.
    model: ModelColumns | None = None
    #: Whether a source without a response is an error.
    requires_y: bool = False

    @property
    def needs_y(self) -> bool:
        """Whether the response has yet to be found within the source."""
        return self.requires_y and "y" in self.per_row

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and len(self.delimiter.encode()) != 1:
            raise InputError(f"delimiter must be one character, or 'tab', not {self.delimiter!r}.")
        if self.header_row is not None and self.header_row < 0:
            raise InputError("header_row is a line number, from 1, or 0 if there is no header.")


def names_of(value: Any) -> tuple[str, ...]:
    return () if value is None else (value,) if isinstance(value, str) else tuple(map(str, value))


def options_for_fit(
    y: Any, sample_weight: Any, offset: Any, storage_options: dict[str, Any] | None
) -> ReadOptions:
    per_row = {"y": y, "sample_weight": sample_weight, "offset": offset}
    return ReadOptions(per_row, storage_options=storage_options, requires_y=True)
