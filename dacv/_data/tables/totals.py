"""Rows of a spreadsheet that add up other rows, told by their arithmetic and by their labels.

To lose a real row is far worse than to keep a total, so a row in doubt is kept and pointed out.
"""

import re
from collections import Counter
from typing import Any

import numpy as np

from dacv._data.meanings import parse
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array

#: A word only lowers the evidence that is needed: Total is also the name of a company.
_SUMS = (
    r"(sub-? ?|sous-|del)?tota(l[est]?|al|ux|li)|sum|summ?a|somma?|somme|soma|\w*summe"
    r"|(ins)?gesamt\w*|ergebnis|razem|ogółem|celkem|spolu|összesen|yhteensä|i alt"
    r"|toplam|jumlah|ukupno|итого?|всего|разом|σύνολο|المجموع|[合总總総小][计計]|[합총소]계"
)
#: These are as often levels of a factor, so alone they are not even worth a warning.
_LEVELS = r"all|overall|average|mean"
_LABEL = re.compile(rf"\W*({_SUMS}|{_LEVELS}|(\w+ ){{1,2}}(sub-?)?total)\W*", re.IGNORECASE)
_LEVEL = re.compile(rf"\W*({_LEVELS})\W*", re.IGNORECASE)
#: How many digits must agree, over all columns, in a row with a label and in one without.
_DIGITS_WITH_LABEL, _DIGITS_WITHOUT = 3, 8
#: With so many a last row is pointed out, though some of its columns do not add up.
_DIGITS_OF_DOUBT = 5
_FEWEST_TERMS = 3
#: Each term of a doubling series is the sum of those before, which weigh as 3 equal terms do.
_FEWEST_EQUAL_TERMS = 4
#: So many rows of a batch show how its columns are rounded.
_TYPICAL_ROWS = 1000
_FOOT_ROWS, _MOST_COLUMNS, _MOST_STARTS = 3, 32, 200

#: The place of a column, and a word in it.
_Label = tuple[int, str]


def is_total_label(cell: str) -> bool:
    return bool(_LABEL.fullmatch(cell))


def _labels(table: Any) -> dict[int, _Label]:
    """By row, in order."""
    import pyarrow.compute as pc

    found: dict[int, _Label] = {}
    for place, column in enumerate(table.columns[:_MOST_COLUMNS]):
        has_word = pc.match_substring_regex(column, f"{_SUMS}|{_LEVELS}", ignore_case=True)
        rows = np.flatnonzero(has_word.to_numpy()).tolist()
        for row, cell in zip(rows, column.filter(has_word).to_pylist(), strict=True):
            if is_total_label(cell):
                found.setdefault(row, (place, cell.strip().casefold()))
    return dict(sorted(found.items()))


def _numbers(cells: Any, decimal: str | None) -> Array:
    """With NaN for all else."""
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        if decimal == ",":  # a point then separates thousands
            plain = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        values = (plain if decimal == "," else cells).cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        coded = cells.combine_chunks().dictionary_encode()
        parsed = [parse(cell, decimal) for cell in coded.dictionary.to_pylist()]
        values = np.array(parsed, float)[np.asarray(coded.indices)]
    return np.where(np.abs(values) < 1e150, values, np.nan)


def _last_place(values: Array) -> Array:
    """Such as 0.01 for 3.25. It is 0 for a number that was not rounded."""
    places = np.zeros(values.shape)
    for decimals in range(10, -1, -1):
        places[np.round(values, decimals) == values] = 10.0**-decimals
    return places


def _tally(rows: Array) -> Array:
    """For each column: its sum, that of its sizes and squares, its terms, and its filled cells."""
    filled = np.nan_to_num(rows)
    parts = filled, np.abs(filled), filled**2, filled != 0, ~np.isnan(rows)
    return np.stack([part.sum(0) for part in parts])


class _Match:
    """How well a row agrees with the `_tally` of the rows that it might add up."""

    def __init__(self, values: Array, tally: Array, rounding: Array) -> None:
        total, size, squares, terms, _ = tally
        # A total is rounded, and may be that of numbers which were rounded only afterwards.
        noise, miss = 1e-12 * size, np.abs(values - total)
        slack = _last_place(values) / 2 + rounding * np.sqrt(terms) + noise
        is_telling = np.abs(values) > 0
        is_sum = is_telling & (miss <= np.where(rounding < 1, slack, 0))
        counts = is_sum & (terms >= _FEWEST_TERMS)
        step = np.maximum.reduce([2 * miss, rounding, noise])
        ratios = np.divide(np.abs(values), step, out=np.ones(len(step)), where=counts & (step > 0))
        digits = np.log10(np.maximum(ratios, 1))
        self._digits = digits.sum()
        self._sure_digits = digits[size**2 >= _FEWEST_EQUAL_TERMS * squares].sum()
        self._is_whole = is_sum.sum() == is_telling.sum()
        self._is_most = 2 * is_sum.sum() >= is_telling.sum()

    def proves(self, is_labelled: bool) -> bool:
        if is_labelled:
            return bool(self._is_most and self._digits >= _DIGITS_WITH_LABEL)
        return bool(self._is_whole and self._sure_digits >= _DIGITS_WITHOUT)

    def suggests(self) -> bool:
        return bool(self._digits >= (_DIGITS_WITH_LABEL if self._is_whole else _DIGITS_OF_DOUBT))


def _is_mean(values: Array, tally: Array) -> bool:
    """Whole numbers do not show it, since any middling row rounds to the means."""
    places = _last_place(values)
    is_near = np.abs(values - tally[0] / np.maximum(tally[-1], 1)) <= places / 2 + 1e-9
    return bool((is_near & (places < 1)).any() and 2 * is_near.sum() >= (~np.isnan(values)).sum())


class Totals:
    """Follows the rows of one file from its top. They are Arrow tables of text."""

    def __init__(
        self, numeric: list[int], decimal: str | None, description: str, keeps_rows: bool
    ) -> None:
        half = _MOST_COLUMNS // 2
        self._places = sorted({*numeric[:half], *numeric[-half:]})
        self._decimal, self._description, self._keeps_rows = decimal, description, keeps_rows
        self.n_rows = self.n_found = 0
        self._running = _tally(np.empty((0, len(self._places))))
        #: The running tallies at the top and at earlier totals, where a sum may start.
        self._starts = [self._running]
        self._rounding = np.ones(len(self._places))
        self._top: tuple[Array, str, _Label | None] | None = None
        self._counts = Counter[_Label]()
        #: The labels that stand in a row which is no total, each with that row.
        self._ordinary: dict[_Label, str] = {}
        self._proved = set[_Label]()
        self._example = self._doubt = ""

    def _values(self, table: Any) -> Array:
        return np.column_stack([_numbers(table[place], self._decimal) for place in self._places])

    def may_end(self, table: Any) -> bool:
        """Whether the last rows of a long file differ enough from these others to be totals."""
        sizes = np.nan_to_num(np.abs(self._values(table)))
        foot, rest = sizes[-_FOOT_ROWS:], sizes[:-_FOOT_ROWS]
        labels = _labels(table)
        is_labelled = list(labels.values()).count(labels.get(len(table) - 1, (0, ""))) == 1
        return is_labelled or bool((foot > 1.5 * rest.max(0, initial=0)).any())

    def among(self, table: Any, is_last: bool) -> Array:
        """A mask of those of the next rows that are to be left out."""
        found = np.zeros(len(table), bool)
        if not len(table):
            return found
        values, labels = self._values(table), _labels(table)
        some = values[:_TYPICAL_ROWS]
        places = np.where(np.isnan(some), 1, _last_place(some))
        self._rounding = np.minimum(self._rounding, places.min(0))
        self._top = self._top or (values[0], _shown(_cells(table, 0)), labels.get(0))
        self._counts.update(labels.values())
        while True:
            rows, running, starts = self._follow(table, values, labels, is_last)
            # A label may turn out to be ordinary only after some of its rows were taken.
            if not any(labels.get(row) in self._ordinary for row in rows):
                break
        self._running, self._starts, found[rows] = running, starts, True
        self.n_rows, self.n_found = self.n_rows + len(table), self.n_found + len(rows)
        if rows and not self._example:
            self._example = _shown(_cells(table, rows[0]))
        if is_last:
            self._check_top()
            if not found[-1] and self._is_in_doubt(values[-1], labels.get(len(table) - 1)):
                self._doubt = _shown(_cells(table, len(table) - 1))
        return np.zeros_like(found) if self._keeps_rows else found

    def _follow(
        self, table: Any, values: Array, labels: dict[int, _Label], is_last: bool
    ) -> tuple[list[int], Array, list[Array]]:
        """The totals among the rows with a label and the last, and the tallies after them."""
        found, running, starts, done = [], self._running, self._starts, 0
        for row in sorted({*labels, *[len(table) - 1] * is_last}):
            if (label := labels.get(row)) in self._ordinary:
                continue
            running, done = running + _tally(values[done:row]), row
            matches = (_Match(values[row], running - start, self._rounding) for start in starts)
            way = next((i for i, match in enumerate(matches) if match.proves(bool(label))), None)
            if way is not None:
                found.append(row)
                starts, done = [starts[0], *starts[1 : way + 1][-_MOST_STARTS:], running], row + 1
                self._proved.update([label] if label else [])
            elif label:
                self._ordinary[label] = _shown(_cells(table, row))
        return found, running + _tally(values[done:]), starts

    def _check_top(self) -> None:
        assert self._top is not None
        values, shown, label = self._top
        match = _Match(values, self._running - _tally(values[None]), self._rounding)
        if not match.proves(label is not None and self._counts[label] == 1):
            return
        if not self._keeps_rows:
            raise InputError(
                f"The first row of {self._description} ({shown}) is the total of the rows "
                "below it. Remove it."
            )
        self._doubt = shown

    def _is_in_doubt(self, last: Array, label: _Label | None) -> bool:
        above = self._running - _tally(last[None])
        if label and self._counts[label] == 1 and _is_mean(last, above):
            return True
        # Subtotals that were kept count every row twice.
        return any(_Match(last, tally, self._rounding).suggests() for tally in (above, above / 2))

    def warnings(self) -> list[DacvWarning]:
        said = []
        fate = "kept, so that each row has a prediction" if self._keeps_rows else "left out"
        if self.n_found:
            said.append(
                f"{self._description} has a row that is the total of the rows above it "
                f"({self._example}). It was {fate}."
                if self.n_found == 1
                else f"{self._description} has {self.n_found:,} rows that are totals of the rows "
                f"above them, such as {self._example}. They were {fate}."
            )
        unproved = (
            shown
            for label, shown in self._ordinary.items()
            if not _LEVEL.fullmatch(label[1])
            and (self._counts[label] == 1 or label in self._proved or "sub" in label[1])
        )
        if doubt := self._doubt or next(unproved, ""):
            said.append(
                f"A row of {self._description} ({doubt}) may be a total or an average, but that "
                "is not certain, so it was read as data. If it is one, remove it."
            )
        return list(map(DacvWarning, said))


def _cells(table: Any, row: int) -> list[str]:
    return [column[row].as_py() for column in table.columns[:_MOST_COLUMNS]]


def _shown(cells: list[str]) -> str:
    return repr(", ".join(filter(None, map(str.strip, cells)))[:60])
