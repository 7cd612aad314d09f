"""Reading on in the few columns whose first cells do not say enough."""

from collections.abc import Generator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from dacv._data import dates
from dacv._data.meanings import are_confusable, is_blank, numeral
from dacv._data.names import plain
from dacv._data.options import ReadOptions
from dacv._data.tables.kinds import Column, Kind
from dacv._data.tables.layout import read_cells
from dacv._data.tables.levels import MAX_LEVELS
from dacv._data.tables.numbers import are_numbers
from dacv._data.tables.parts import Parts
from dacv._data.tables.pieces import Piece, Table


def find_text(table: Table, columns: list[Column], parts: Parts, options: ReadOptions) -> bool:
    """Mark as text the columns that only seemed to be numbers. Returns whether there were any."""
    if options.model:  # which says what is encoded, but for its factors
        untyped = [i for i in parts.numeric if parts.names[i] in options.model.factors]
    else:
        untyped = parts.numeric if options.one_hot else []
    spelled = [columns[i] for i in untyped if columns[i].is_spelled]
    found = _late_words(table, [column for column in spelled if column.kind is Kind.NOTHING])
    factors = set(map(plain, options.formula.factors)) if options.formula else set()
    found += [
        column
        for column in spelled
        if column.kind is Kind.NUMBER and plain(column.name) in factors
        if _has_confusable_codes(table, column)
    ]
    for column in found:
        column.kind = Kind.TEXT
    return bool(found)


def _late_words(table: Table, empty: list[Column]) -> list[Column]:
    if not empty:
        return []
    places = [[column.places[number] for column in empty] for number in range(len(table.pieces))]
    pieces = list(zip(table.pieces, places, strict=True))
    verdicts = zip(*table.workers.map("type columns", _first_filled, pieces), strict=True)
    return [column for column, each in zip(empty, verdicts, strict=True) if False in each]


def _first_filled(task: tuple[Piece, list[int]]) -> list[bool | None]:
    """For each column, whether the first cells that hold anything are numbers."""
    verdicts: list[bool | None] = [None] * len(task[1])
    with closing(read_cells(*task)) as batches:
        for batch in batches:
            for at in (at for at, verdict in enumerate(verdicts) if verdict is None):
                words, places = batch[at].distinct()
                filled = [place for place, word in enumerate(words) if not is_blank(word or "")]
                first = places[np.isin(places, filled)][:200]
                verdicts[at] = are_numbers(words[place] for place in first)
            if None not in verdicts:
                break
    return verdicts


def _has_confusable_codes(table: Table, column: Column) -> bool:
    """Such as 042 and 0042, which are two levels and one number."""
    pieces = [(table.pieces[number], place) for number, place in column.places.items()]
    numerals: set[str] = set()
    for found in table.workers.map("type columns", _numerals, pieces):
        numerals |= found if len(numerals) <= MAX_LEVELS else set()
    return are_confusable(numerals)


def _numerals(task: tuple[Piece, int]) -> set[str]:
    found: set[str] = set()
    for (cells,) in read_cells(task[0], [task[1]]):
        words = (word for word in cells.distinct()[0] if isinstance(word, str))
        found.update(filter(None, map(partial(numeral, decimal=cells.decimal or None), words)))
        if len(found) > MAX_LEVELS:
            break
    return found


def find_day_order(table: Table, column: Column) -> bool | None:
    """Whether a column of times has the day before the month, if any of its cells proves that."""
    example = column.example() if column.kind in (Kind.TEXT, Kind.CATEGORY) else None
    if not (isinstance(example, str) and dates.ends_with_year(example)):
        return None
    with closing(_distinct_cells(table, column)) as batches:
        orders = map(dates.is_day_first, batches)
        return next((order for order in orders if order is not None), None)


def _distinct_cells(table: Table, column: Column) -> Generator[list[Any], None, None]:
    for number, place in column.places.items():
        for (cells,) in read_cells(table.pieces[number], [place]):
            yield cells.distinct()[0]
