"""The one way through: any table, to typed columns, to a layout, to batches of X."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dacv._data.batches import Batch, Run, Stream, add_new
from dacv._data.dataset import Dataset
from dacv._data.forms import Form, Typed
from dacv._data.names import listed, plain
from dacv._data.options import HOLDOUT_INPUTS, ROW_ID, ReadOptions
from dacv._data.row_ids import joined_ids
from dacv._data.sources import MemorySource
from dacv._data.tables.kinds import Column, Kind, columns_of
from dacv._data.tables.layout import Layout, read_cells
from dacv._data.tables.levels import Levels
from dacv._data.tables.looking_ahead import find_day_order, find_text
from dacv._data.tables.parts import Parts
from dacv._data.tables.pieces import Piece, Table
from dacv._data.workers import Undone
from dacv._errors import DacvWarning, InputError
from dacv._math import blocks
from dacv._math.types import Array

#: Pieces, each with the positions of the columns that are to be read.
Share = list[tuple[Piece, list[int]]]


@dataclass(frozen=True)
class Plan:
    """A layout, and for each piece the positions of the columns that it uses."""

    layout: Layout
    places: list[list[int]]


def plan_table(table: Table, options: ReadOptions, n_rows: int | None = None) -> Plan:
    """Reads the columns that are to be encoded. `n_rows` is for pieces of distinct values only."""
    columns = columns_of(table)
    parts, model = Parts.choose(table.description, columns, options), options.model
    for i in parts.used:
        columns[i].require_everywhere(table)
    if find_text(table, columns, parts, options):
        parts = Parts.choose(table.description, columns, options)
    if not model and (coded := [columns[i].name for i in parts.numeric if columns[i].is_encodable]):
        table.warnings.append(
            DacvWarning(
                f"{table.description} stores the categories of {listed(coded)} as numbers, and "
                "they are used as amounts. If they are codes, encode them with one_hot=True "
                "(--one-hot); if not, store them as plain numbers."
            )
        )
    terms = options.formula.terms if options.formula else ()
    random = {plain(name) for term in terms for name in term.factors}
    levels = {
        i: Levels(
            parts.names[i],
            model.levels_of(parts.names[i]) if model else None,
            plain(parts.names[i]) in random,
            is_ordered=options.formula is not None,
        )
        for i in parts.encoded
    }
    counted = _learn_levels(table, levels, [columns[i] for i in levels]) if levels else 0
    for learner in levels.values():
        table.warnings += learner.finish(n_rows or counted)
    places = [
        [columns[i].places[number] for i in parts.used] for number in range(len(table.pieces))
    ]
    time = parts.roles.get("time")
    # Without "drop", a missing label is an error that quotes these words.
    labels = [role for role in ("y", "groups") if role in parts.roles and options.missing == "drop"]
    layout = replace(
        Layout.of(table, columns, parts, levels),
        classes=options.classes,
        day_first=None if time is None else find_day_order(table, columns[time]),
        doubted=tuple(role for role in labels if columns[parts.roles[role]].kind is Kind.TEXT),
    )
    return Plan(layout, places)


def _shares(table: Table, places: list[list[int]]) -> list[Share]:
    sizes = [piece.size for piece in table.pieces]
    return table.workers.runs(list(zip(table.pieces, places, strict=True)), sizes)


def _learn_levels(table: Table, levels: dict[int, Levels], columns: list[Column]) -> int:
    """Returns the number of rows."""
    places = [[column.places[number] for column in columns] for number in range(len(table.pieces))]
    learners, shares, counted = list(levels.values()), _shares(table, places), 0
    outcomes = table.workers.attempt("find levels", partial(_learn, learners), shares)
    for share, outcome in zip(shares, outcomes, strict=True):
        if not isinstance(outcome, Undone) and not all(map(Levels.fits_with, learners, outcome[0])):
            outcome = Undone()  # to be refused at the batch that has one too many
        learnt, rows, warnings = table.workers.finish(outcome, partial(_learn, learners, share))
        for learner, other in zip(learners, learnt, strict=True):
            learner.absorb(other)
        counted += rows
        add_new(table.warnings, warnings)
    return counted


def _learn(known: list[Levels], share: Share) -> tuple[list[Levels], int, list[DacvWarning]]:
    learners, rows, warnings = [each.copy() for each in known], 0, list[DacvWarning]()
    for piece, places in share:
        for batch in read_cells(piece, places):
            rows += len(batch[0].array)
            for learner, cells in zip(learners, batch, strict=True):
                learner.learn(cells)
        warnings += piece.warnings
    return learners, rows, warnings


class _Pieces(Run):
    def __init__(self, layout: Layout, share: Share) -> None:
        self._layout, self._share = layout, share
        counts = [piece.n_rows for piece, _ in share]
        self.n_rows = None if None in counts else sum(filter(None, counts))

    def batches(self, warnings: list[DacvWarning]) -> Iterator[Batch]:
        for piece, places in self._share:
            yield from self._layout.batches(piece, places, warnings)
            warnings += piece.warnings


def read_table(table: Table, options: ReadOptions) -> Dataset | Stream:
    plan = plan_table(table, options)
    layout = plan.layout
    rows = _Pieces(layout, list(zip(table.pieces, plan.places, strict=True)))
    if not table.is_held:
        return Stream(
            rows,
            layout.feature_names,
            warnings=table.warnings,
            encoded=layout.encoded,
            spellings=layout.spellings,
            target_names=layout.parts.target_names,
            scratch=table.scratch,
            workers=table.workers,
            runs=[_Pieces(layout, share) for share in _shares(table, plan.places)],
            **layout.parts.naming,
        )
    whole = joined(list(rows.batches(table.warnings)), table.description)
    return held_dataset(layout, whole, table.warnings)


def held_dataset(layout: Layout, whole: Batch, warnings: list[DacvWarning]) -> Dataset:
    per_row = {role: MemorySource(values) for role, values in whole.per_row.items()}
    if layout.parts.targets:
        per_row["y"].named(layout.parts.target_names)
    return Dataset(
        MemorySource(whole.X),
        dict(per_row),
        layout.feature_names,
        warnings=warnings,
        encoded=layout.encoded,
        spellings=layout.spellings,
        **layout.parts.naming,
    )


def joined_column(role: str, parts: list[Array]) -> Array:
    if role == ROW_ID:
        return joined_ids(parts)
    if role in HOLDOUT_INPUTS and len({part.dtype for part in parts}) > 1:
        typed = [Typed.of(role, part) for part in parts]
        form = sum((each.form for each in typed), Form(role))
        parts = [each.cast(form) for each in typed]
    return np.concatenate(parts)


def joined(batches: list[Batch], description: str) -> Batch:
    if not batches:
        raise InputError(f"{description} is empty: it has no rows. Check how it was selected.")
    per_row = {
        role: joined_column(role, [b.per_row[role] for b in batches]) for role in batches[0].per_row
    }
    if blocks.is_sparse(first := batches[0].X):
        return Batch(blocks.stack([batch.X for batch in batches]), per_row)
    X = np.empty((sum(len(batch.X) for batch in batches), first.shape[1]), first.dtype)
    return Batch(np.concatenate([batch.X for batch in batches], out=X), per_row)
