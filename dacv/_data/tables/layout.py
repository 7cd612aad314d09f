"""From typed columns to X and its per-row inputs: the part that each column plays."""

from collections import Counter
from collections.abc import Collection, Generator, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dacv._data.batches import Batch, add_new
from dacv._data.formulas.formula import Term
from dacv._data.formulas.resolving import unknown_column
from dacv._data.names import listed, match_name, plain
from dacv._data.options import (
    HOLDOUT_INPUTS,
    LABEL_INPUTS,
    ROLE_OF,
    ROW_ID,
    ModelColumns,
    ReadOptions,
    Roles,
)
from dacv._data.row_ids import name_of_levels
from dacv._data.tables.cells import Cells
from dacv._data.tables.holdout_cells import holdout_values, id_values
from dacv._data.tables.kinds import Column, Kind
from dacv._data.tables.levels import Levels
from dacv._data.tables.pieces import UNNAMED_INDEX, Piece, Table
from dacv._data.tables.response_cells import (
    doubt_of_markers,
    doubt_of_spellings,
    read_classes,
    read_response,
)
from dacv._data.tables.spark_vectors import holds_sparse_vectors, vector_length
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array, Block

_NUMERIC = (Kind.NUMBER, Kind.NOTHING)


@dataclass(frozen=True)
class Parts:
    """Positions among a table's columns, and their names as a fitted model spells them."""

    names: list[str]
    roles: dict[str, int]
    numeric: list[int]
    encoded: list[int]
    #: Several responses. A single one is among the `roles`.
    targets: list[int]
    #: The column that was asked to name the rows, or else the levels of the table's own index.
    ids: list[int]
    is_indexed: bool

    @classmethod
    def choose(cls, description: str, columns: list[Column], options: ReadOptions) -> Self:
        names = [column.name for column in columns]
        repeats = Counter(names)
        options = options.recalling(lambda name: match_name(name, repeats))

        def position(name: str, option: str) -> int:
            found = match_name(name, repeats)
            if found is None:
                raise InputError(
                    f"{description} has no column {name!r}. Its columns are {listed(names)}. "
                    f"Name one with {option}= (--{option.replace('_', '-')})."
                )
            if repeats[found] > 1:
                raise InputError(
                    f"{description} has several columns called {found!r}. Rename them."
                )
            return names.index(found)

        _refuse_lists_of_names(options, repeats)
        wanted = {role: v for role, v in options.per_row.items() if isinstance(v, str)}
        if options.per_row.get("y", "") is None and (
            options.needs_y or (not options.model and match_name("y", repeats))
        ):
            wanted["y"] = "y"
        roles = {role: position(name, role) for role, name in wanted.items()}
        targets = [position(name, "y") for name in options.targets]
        holdouts = {i for role, i in roles.items() if role in HOLDOUT_INPUTS}
        asked = [roles.pop(ROW_ID)] if ROW_ID in roles else []
        dropped = {position(name, "drop") for name in options.drop}
        ids = asked or (_own_index(columns, dropped) if options.keeps_labels else [])
        unused = {i for role, i in roles.items() if role not in HOLDOUT_INPUTS} | set(targets)
        unused |= dropped
        unused |= {i for i, column in enumerate(columns) if column.is_index}
        if model := options.model:
            names, needed = as_in_model(names, model)
            encoded = {i for i, name in enumerate(names) if name in model.encoded}
            encoded |= {
                i
                for i, c in enumerate(columns)
                if names[i] in model.factors and c.kind.is_encodable
            }
            if needed.intersection(names):
                unused |= {i for i, name in enumerate(names) if name not in needed}
            unused |= {i for i in (*holdouts, *asked) if names[i] not in needed}
            unused -= {i for i in roles.values() if names[i] in needed} - dropped
        else:
            encoded = {position(name, "one_hot") for name in options.one_hot_columns}
            unused |= (holdouts - encoded) | set(asked)
            encoded |= {i for i, c in enumerate(columns) if options.one_hot and c.is_encodable}
            if formula := options.formula:
                used, left_out = (
                    _in_terms(each, names) for each in (formula.columns, formula.left_out)
                )
                unused |= left_out if formula.takes_the_rest else set(range(len(names)))
                unused -= used - dropped
                encoded |= {i for i in _in_terms(formula.codings, names) if columns[i].is_boolean}
        numeric = [i for i in range(len(names)) if i not in unused and i not in encoded]
        parts = cls(names, roles, numeric, sorted(encoded - unused), targets, ids, bool(asked))
        parts._check(description, columns, options)
        return parts

    @property
    def used(self) -> list[int]:
        return sorted(
            {*self.numeric, *self.encoded, *self.roles.values(), *self.targets, *self.ids}
        )

    @property
    def target_names(self) -> list[str] | None:
        return [self.names[i] for i in self.targets] or None

    @property
    def naming(self) -> dict[str, Any]:
        """The fields of a `Dataset` or a `Stream` that say which column is what."""
        roles: Roles = {ROLE_OF[k]: self.names[i] for k, i in self.roles.items()}
        if targets := self.target_names:
            roles["target"] = targets
        levels = [None if UNNAMED_INDEX.fullmatch(n := self.names[i]) else n for i in self.ids]
        name = name_of_levels(levels) if levels else None
        return {"roles": roles, "row_id_name": name, "is_indexed": self.is_indexed}

    def _check(self, description: str, columns: list[Column], options: ReadOptions) -> None:
        check_responses(description, [columns[i] for i in self.targets])
        # Groups and times may be of any kind, and of another in each piece.
        roles = {role: i for role, i in self.roles.items() if role not in HOLDOUT_INPUTS}
        for i in sorted({*self.numeric, *self.encoded, *roles.values()}):
            column = columns[i]
            is_named = match_name(column.name, options.one_hot_columns) or options.model
            is_label = column.is_spelled and i == roles.get("y") and i not in self.numeric
            if column.conflict and not (is_label or (i in self.encoded and is_named)):
                raise InputError(
                    f"{column.conflict} Correct it there, or use --one-hot-column or --drop."
                )
            if column.kind is Kind.NESTED or (column.kind is Kind.VECTOR and i not in self.numeric):
                raise InputError(
                    f"Column {column.name!r} of {description} holds {column.kind.value}. Spread it "
                    "into plain columns, or leave it out with drop= (--drop)."
                )
        for role, i in roles.items():
            if columns[i].kind is Kind.TIME:
                raise InputError(
                    f"Column {columns[i].name!r} of {description} holds {Kind.TIME.value}, so it "
                    f"cannot be {role}. Turn it into numbers, in the unit that you mean."
                )
        if refused := [columns[i] for i in self.numeric if columns[i].kind.is_encodable]:
            shown = ", ".join(
                f"{c.name!r} (such as {str(c.example())[:40]!r})" for c in refused[:10]
            )
            if options.model and options.model.needed.issuperset(c.name for c in refused):
                raise InputError(
                    f"{description} has columns that are not numbers: {shown}. The model was "
                    "fitted on numbers there, so convert them."
                )
            dates = " Dates and durations are best turned into numbers first."
            raise InputError(
                f"{description} has columns that are not numbers: {shown}. Encode them with "
                "one_hot=True (--one-hot), or leave them out with drop= (--drop)."
                + dates
                * any(column.kind is Kind.TIME for column in refused)
            )
        if not self.numeric and not self.encoded:
            raise InputError(f"{description} has no columns left for X. Check the options.")


def _refuse_lists_of_names(options: ReadOptions, names: Collection[str]) -> None:
    for role, given in options.listed.items():
        if len(given) <= len(names) and all(match_name(name, names) for name in given):
            joined = " To use their combinations, join them into one column first."
            raise InputError(
                f"{role} lists the columns {listed(given)}, and takes the name of one, as in "
                f"{role}={given[0]!r}." + joined * (role in ("groups", ROW_ID) and len(given) > 1)
            )


def _in_terms(terms: dict[str, Term], names: list[str]) -> set[int]:
    """The positions of a formula's columns. An entry such as x[3] is in a column of lists."""
    found = set()
    for column, term in terms.items():
        name = match_name(column, names) or match_name(column.rpartition("[")[0], names)
        if not name:
            raise unknown_column(term, column, names)
        if names.count(name) > 1:
            raise term.refusal(f"several columns are called {name!r}. Rename them.")
        found.add(names.index(name))
    return found


def _own_index(columns: list[Column], dropped: set[int]) -> list[int]:
    """Not unless every piece has it. Dask's unnamed index starts again in each file."""
    levels = [i for i, column in enumerate(columns) if column.is_index and i not in dropped]
    pieces = {number for column in columns for number in column.places}
    is_whole = all(
        columns[i].places.keys() == pieces and columns[i].name != "__null_dask_index__"
        for i in levels
    )
    return levels if is_whole else []


def check_responses(description: str, columns: list[Column]) -> None:
    """For the columns of several responses."""
    for column in columns:
        if column.conflict:
            raise InputError(f"{column.conflict} Correct it there.")
        if column.kind not in _NUMERIC:
            raise InputError(
                f"Column {column.name!r} of {description} holds {column.kind.value}, and several "
                "responses must all be numbers. Leave it out of y, or fit it alone."
            )


def stacked_responses(columns: list[Cells]) -> Array:
    return np.stack([cells.numbers() for cells in columns], axis=1, dtype=np.float64)


def holdouts_among(names: list[str], options: ReadOptions) -> dict[str, str]:
    """The role of each column that is groups, time or row names and nothing else, by its name."""
    others = [v for k, v in options.per_row.items() if k not in LABEL_INPUTS and isinstance(v, str)]
    others += options.formula.columns if options.formula else []
    taken = {
        match_name(name, names) for name in (*others, *options.targets, *options.one_hot_columns)
    }
    holdouts = options.holdout_names
    if options.model:
        spelled, needed = as_in_model(names, options.model)
        taken |= {name for name, own in zip(names, spelled, strict=True) if own in needed}
        holdouts = {}
    # Of a column's two roles the later wins: names can serve as groups, and not as times.
    labels = {
        "groups": holdouts.get("groups"),
        ROW_ID: options.id_column,
        "time": holdouts.get("time"),
    }
    found = {match_name(name, names): role for role, name in labels.items() if name is not None}
    return {name: role for name, role in found.items() if name is not None and name not in taken}


def as_in_model(names: list[str], model: ModelColumns) -> tuple[list[str], frozenset[str]]:
    """The names as the model spells them, and those of the columns that it needs."""
    needed = model.needed
    spelling = {plain(name): name for name in needed.difference(names)}
    return [n if n in needed else spelling.get(plain(n), n) for n in names], needed


@dataclass(frozen=True)
class Layout:
    """Turns pieces into batches. It holds no data, so it can travel to workers."""

    parts: Parts
    #: By position: the length of each column of lists, and the levels of each that is encoded.
    widths: dict[int, int]
    levels: dict[int, Levels]
    #: The roles whose columns are numbers.
    numeric_roles: frozenset[str]
    dtype: type
    is_sparse: bool
    #: Those of a fitted model that are text.
    classes: tuple[str, ...] = ()
    #: Whether times such as 01/02/2024 have the day first, if the column proves that.
    day_first: bool | None = None
    #: The roles in which a word such as NA may be a label, and its row would be dropped.
    doubted: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, table: Table, columns: list[Column], parts: Parts, levels: dict[int, Levels]
    ) -> Self:
        lists = {i: columns[i] for i in parts.numeric if columns[i].kind is Kind.VECTOR}
        lengths = table.workers.map("measure lists", _list_length, list(lists.values()))
        widths = dict(zip(lists, lengths, strict=True))
        for i in (i for i, width in widths.items() if not width):
            raise InputError(
                f"Column {columns[i].name!r} starts with an empty list. Fill it, or drop it."
            )
        is_single = all(columns[i].is_float32 for i in parts.numeric) and not levels
        roles = frozenset(role for role, i in parts.roles.items() if columns[i].kind in _NUMERIC)
        witnesses = [column.witnesses for column in lists.values()]
        is_sparse = any(table.workers.map("measure lists", holds_sparse_vectors, witnesses))
        return cls(
            parts,
            widths,
            levels,
            roles,
            np.float32 if is_single else np.float64,
            table.is_sparse or is_sparse,
        )

    @property
    def encoded(self) -> list[str]:
        return [self.parts.names[i] for i in self.levels]

    @property
    def spellings(self) -> dict[str, str]:
        each = ((self.parts.names[i], levels.written) for i, levels in self.levels.items())
        return {f"{name}={level}": text for name, own in each for level, text in own.items()}

    @property
    def feature_names(self) -> list[str]:
        names, features = self.parts.names, []
        for i in self.parts.numeric:
            features += (
                [f"{names[i]}[{k}]" for k in range(self.widths[i])]
                if i in self.widths
                else [names[i]]
            )
        return features + [
            f"{names[i]}={v}" for i, levels in self.levels.items() for v in levels.names
        ]

    def batches(
        self, piece: Piece, places: list[int], warnings: list[DacvWarning] | None = None
    ) -> Iterator[Batch]:
        """`places` are the positions in this piece of the columns that are used."""
        for batch in read_cells(piece, places):
            cells = dict(zip(self.parts.used, batch, strict=True))
            for labels in (cells[self.parts.roles[role]] for role in self.doubted):
                if warnings is not None and labels.decimal is not None:
                    add_new(warnings, doubt_of_markers(labels))
            rows = self.batch(cells)
            if warnings is not None and rows.written is not None:
                name = cells[self.parts.roles["y"]].field.name
                add_new(warnings, doubt_of_spellings(name, rows.written))
            yield rows

    def batch(self, cells: dict[int, Cells]) -> Batch:
        """From the cells of the columns that are used, by their positions."""
        per_row, written = {}, None
        for role, i in self.parts.roles.items():
            if role == "y" and cells[i].decimal is not None:
                per_row[role], written = self._spelled_response(cells[i])
            else:
                per_row[role] = self._values(role, cells[i])
        if self.parts.targets:
            per_row = {"y": stacked_responses([cells[i] for i in self.parts.targets])} | per_row
        if ids := [cells[i] for i in self.parts.ids]:
            per_row[ROW_ID] = id_values(ids, self.parts.is_indexed)
        return Batch(self._matrix(cells, len(next(iter(cells.values())).array)), per_row, written)

    def _spelled_response(self, cells: Cells) -> tuple[Array, Array | None]:
        if "y" not in self.numeric_roles:
            return cells.labels(), None
        if not self.classes:
            return read_response(cells)
        return read_classes(cells, self.classes), None

    def _values(self, role: str, cells: Cells) -> Array:
        if role in HOLDOUT_INPUTS:
            return holdout_values(role, cells, self.day_first)
        is_spelled = cells.field.type == "string"
        return cells.numbers() if role in self.numeric_roles and is_spelled else cells.labels()

    def _numbers(self, cells: dict[int, Cells], height: int) -> Any:
        numeric, widths = self.parts.numeric, self.widths
        if self.is_sparse and widths:
            blocks = [
                cells[i].sparse_vectors(widths[i])
                if i in widths
                else sp.csr_array(cells[i].numbers()[:, None])
                for i in numeric
            ]
            return sp.hstack(blocks, format="csr", dtype=self.dtype)
        if len(numeric) == len(widths) == 1:
            return cells[numeric[0]].vectors(widths[numeric[0]]).astype(self.dtype, copy=False)
        width, start = len(numeric) + sum(widths.values()) - len(widths), 0
        numbers: Array = np.empty((width, height), self.dtype)
        for i in numeric:
            stop = start + widths.get(i, 1)
            numbers[start:stop] = (
                cells[i].vectors(widths[i]).T if i in widths else cells[i].numbers()
            )
            start = stop
        return numbers.T

    def _matrix(self, cells: dict[int, Cells], height: int) -> Block:
        numbers = self._numbers(cells, height)
        if not self.levels:
            return sp.csr_array(numbers) if self.is_sparse else numbers
        edges = np.cumsum([0, *(len(levels.names) for levels in self.levels.values())])
        codes = np.column_stack([levels.codes(cells[i]) for i, levels in self.levels.items()])
        codes += edges[:-1].astype(codes.dtype)
        n_numbers, width = numbers.shape[1], numbers.shape[1] + edges[-1]
        if width <= 10 * (n_numbers + len(self.levels)) and not self.is_sparse:
            X = np.zeros((height, width))
            X[:, :n_numbers] = numbers + 0.0  # which makes a negative zero plain
            X[np.arange(height)[:, None], n_numbers + codes] = 1
            return X
        arrays = np.ones(codes.size), codes.ravel(), np.arange(height + 1) * len(self.levels)
        indicators = sp.csr_array(arrays, shape=(height, edges[-1]))
        return sp.hstack([sp.csr_array(numbers), indicators], format="csr")


def _list_length(column: Column) -> int:
    example = column.example()
    return vector_length(example) if isinstance(example, dict) else len(example or ())


def read_cells(piece: Piece, places: list[int]) -> Generator[list[Cells], None, None]:
    row, fields = piece.first_row, [piece.fields[place] for place in places]
    for arrays in piece.read(places):
        yield [
            Cells(*column, piece.description, row) for column in zip(arrays, fields, strict=True)
        ]
        row += len(arrays[0])
