"""The one way through: any table, to typed columns, to a layout, to batches of X."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dacv._data.batches import Batch, Stream
from dacv._data.dataset import Dataset
from dacv._data.forms import Form, Typed
from dacv._data.names import listed
from dacv._data.options import HOLDOUT_INPUTS, ReadOptions
from dacv._data.sources import MemorySource
from dacv._data.tables.kinds import columns_of
from dacv._data.tables.layout import Layout, Parts, read_cells
from dacv._data.tables.levels import Levels
from dacv._data.tables.pieces import Table
from dacv._errors import DacvWarning, InputError
from dacv._math import blocks
from dacv._math.types import Array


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
    if not model and (coded := [columns[i].name for i in parts.numeric if columns[i].is_encodable]):
        table.warnings.append(
            DacvWarning(
                f"{table.description} stores the categories of {listed(coded)} as numbers, and "
                "they are used as amounts. If they are codes, encode them with one_hot=True "
                "(--one-hot); if not, store them as plain numbers."
            )
        )
    levels = {
        i: Levels(parts.names[i], model.levels_of(parts.names[i]) if model else None)
        for i in parts.encoded
    }
    counted = 0
    for number, piece in enumerate(table.pieces if levels else ()):
        for batch in read_cells(piece, [columns[i].places[number] for i in levels]):
            counted += len(batch[0].array)
            for learner, cells in zip(levels.values(), batch, strict=True):
                learner.learn(cells)
    for learner in levels.values():
        table.warnings += learner.finish(n_rows or counted)
    places = [
        [columns[i].places[number] for i in parts.used] for number in range(len(table.pieces))
    ]
    return Plan(Layout.of(columns, parts, levels, table.is_sparse), places)


def read_table(table: Table, options: ReadOptions) -> Dataset | Stream:
    plan = plan_table(table, options)
    layout = plan.layout

    def batches() -> Iterator[Batch]:
        for piece, places in zip(table.pieces, plan.places, strict=True):
            yield from layout.batches(piece, places)

    if not table.is_held:
        return Stream(
            batches(),
            layout.feature_names,
            warnings=table.warnings,
            encoded=layout.encoded,
            target_names=layout.parts.target_names,
        )
    whole = joined(list(batches()), table.description)
    per_row = {role: MemorySource(values) for role, values in whole.per_row.items()}
    if layout.parts.targets:
        per_row["y"].named(layout.parts.target_names)
    X = MemorySource(whole.X)
    return Dataset(
        X, dict(per_row), layout.feature_names, warnings=table.warnings, encoded=layout.encoded
    )


def joined_column(role: str, parts: list[Array]) -> Array:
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
