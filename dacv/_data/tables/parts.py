"""The part that each of a table's columns plays: a feature, an input of each row, or none."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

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
from dacv._data.tables.kinds import Column, Kind
from dacv._data.tables.pieces import UNNAMED_INDEX
from dacv._errors import InputError

NUMERIC = (Kind.NUMBER, Kind.NOTHING)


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
        if column.kind not in NUMERIC:
            raise InputError(
                f"Column {column.name!r} of {description} holds {column.kind.value}, and several "
                "responses must all be numbers. Leave it out of y, or fit it alone."
            )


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
