"""Rows of a spreadsheet that add up other rows, told by their arithmetic and by their labels."""

import re
from typing import Any

import numpy as np

from dacv._data.meanings import parse
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array

#: A word only lowers the evidence that is needed: Total is also the name of a company.
_WORDS = (
    r"(grand |sub-? ?|sous-|del)?tota(l[est]?|al|ux|li)|sum|summ?a|somm?[ae]?|all|overall|average"
    r"|mean|\w*summe|(ins)?gesamt\w*|ergebnis|razem|ogółem|celkem|spolu|összesen|yhteensä|i alt"
    r"|toplam|jumlah|ukupno|итого?|всего|разом|σύνολο|المجموع|[合总總総小][计計]|[합총소]계"
)
_LABEL = re.compile(rf"\b({_WORDS})\b", re.IGNORECASE)
_ONLY_LABEL = re.compile(rf"\W*({_WORDS})\W*", re.IGNORECASE)
#: How many digits must agree for a row without a label to be a total: at the foot, and elsewhere.
_DIGITS_AT_FOOT, _DIGITS_WITHIN = 6, 8
#: With so many, a last row is pointed out.
_DIGITS_OF_DOUBT = 3
#: So many rows of a batch show how its columns are rounded.
_TYPICAL_ROWS = 1000
_FOOT_ROWS, _MOST_COLUMNS, _MOST_STARTS = 3, 32, 200


def is_total_label(cell: str) -> bool:
    return bool(_ONLY_LABEL.fullmatch(cell))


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
    for decimals in range(6, -1, -1):
        places[np.round(values, decimals) == values] = 10.0**-decimals
    return places


def _tallies(values: Array) -> Array:
    """For each cell: its value, its size, whether it adds anything, and whether it is filled."""
    filled = np.nan_to_num(values)
    return np.stack([filled, np.abs(filled), filled != 0, ~np.isnan(values)], axis=-2)


class _Match:
    """How well rows agree with the `_tallies` of the rows that they might add up."""

    def __init__(self, values: Array, tallies: Array, rounding: Array) -> None:
        total, size, terms, count = np.moveaxis(tallies, -2, 0)
        # A total is rounded, and may be that of numbers which were rounded only afterwards.
        own = _last_place(values) / 2 + 1e-6 * np.abs(values)
        slack = own + rounding * np.sqrt(terms)
        is_telling = (np.abs(values) > 0) & (terms > 0)
        is_sum = is_telling & (np.abs(values - total) <= slack)
        is_mean = is_telling & (np.abs(values - total / np.maximum(count, 1)) <= own + rounding)
        is_long = is_sum & (terms > 2)
        ratios = np.divide(np.abs(values), 2 * slack, out=np.ones(slack.shape), where=is_long)
        self.digits = np.log10(np.maximum(ratios, 1)).sum(-1)
        self.sums, telling = is_sum.sum(-1), is_telling.sum(-1)
        self.is_whole = (self.sums == telling) & (telling > 0)
        self.is_most = (2 * (is_sum | is_mean).sum(-1) >= telling) & (telling > 0)
        self.is_long = is_long.any(-1)
        # Sums of mixed signs stay among the values, and so meet one now and then by chance.
        self.towers = (is_long & (np.abs(total) > 0.99 * size)).any(-1)

    def proves(self, at: int, is_labelled: bool, is_foot: bool) -> bool:
        if is_labelled and is_foot:
            return bool(self.is_most[at] or self.digits[at] >= _DIGITS_OF_DOUBT)
        if is_labelled:
            return bool(self.is_whole[at] or (self.is_most[at] and self.digits[at] >= 2))
        if is_foot:
            return bool(self.is_most[at] and self.digits[at] >= _DIGITS_AT_FOOT)
        is_clear = self.is_whole[at] or (self.is_most[at] and self.towers[at])
        return bool(is_clear and self.digits[at] >= _DIGITS_WITHIN)


class Totals:
    """Follows the rows of one file from its top. They are Arrow tables of text."""

    def __init__(self, numeric: list[int], decimal: str | None, description: str) -> None:
        half = _MOST_COLUMNS // 2
        self._places = sorted({*numeric[:half], *numeric[-half:]})
        self._decimal, self._description = decimal, description
        self.n_rows = self.n_found = 0
        self._running = np.zeros((4, len(self._places)))
        #: The running tallies at the top and at earlier totals, where a sum may start.
        self._starts = [self._running]
        self._of_totals = np.zeros_like(self._running)
        self._rounding = np.ones(len(self._places))
        self._top: tuple[Array, list[str]] | None = None
        self._example = self._doubt = ""

    def _values(self, table: Any) -> Array:
        return np.column_stack([_numbers(table[place], self._decimal) for place in self._places])

    def may_end(self, table: Any) -> bool:
        """Whether the last rows of a long file differ enough from these others to be totals."""
        sizes = np.nan_to_num(np.abs(self._values(table)))
        foot, rest = sizes[-_FOOT_ROWS:], sizes[:-_FOOT_ROWS]
        is_labelled = any(map(_LABEL.search, _cells(table, len(table) - 1)))
        return is_labelled or bool((foot > 1.5 * rest.max(0, initial=0)).any())

    def among(self, table: Any, is_last: bool) -> Array:
        """A mask of the totals among the next rows."""
        found = np.zeros(len(table), bool)
        if not len(table):
            return found
        values = self._values(table)
        some = values[:_TYPICAL_ROWS]
        places = np.where(np.isnan(some), 1, _last_place(some))
        self._rounding = np.minimum(self._rounding, places.min(0))
        self._top = self._top or (values[0], _cells(table, 0))
        foot, row, height = len(table) - _FOOT_ROWS * is_last, 0, 32
        while row < len(table):
            rows = values[row : row + height]
            tallies = _tallies(rows)
            above = self._running + np.cumsum(tallies, axis=0) - tallies
            match = self._match(rows, above - self._starts[-1])
            is_suspect = match.is_most & (match.sums > 0)
            is_suspect[0] = True  # a total may follow a subtotal
            is_suspect[max(foot - row, 0) :] = True
            for at in map(int, np.flatnonzero(is_suspect)):
                if self._is_total(rows[at], above[at], _cells(table, row + at), row + at >= foot):
                    found[row + at], row, height = True, row + at + 1, 32
                    break
            else:
                self._running = above[-1] + tallies[-1]
                row, height = row + len(rows), min(4 * height, 4096)
        self.n_rows += len(table)
        if is_last:
            self._check_ends(values[-1], [] if found[-1] else _cells(table, len(table) - 1))
        return found

    def _match(self, values: Array, tallies: Array) -> _Match:
        return _Match(values, tallies, np.where(self._rounding < 1, self._rounding, 0))

    def _is_total(self, values: Array, above: Array, cells: list[str], is_foot: bool) -> bool:
        # The last way is that of a grand total which counts the subtotals too.
        ways = np.stack([above - start for start in self._starts] + [above + self._of_totals])
        match, is_labelled = self._match(values, ways), any(map(_LABEL.search, cells))
        way = next((i for i in range(len(ways)) if match.proves(i, is_labelled, is_foot)), None)
        if way is None:
            return False
        kept = self._starts[: way + 1]
        self._running, self._starts = above, [kept[0], *kept[1:][-_MOST_STARTS:], above]
        self._of_totals = self._of_totals + _tallies(values)
        self.n_found, self._example = self.n_found + 1, self._example or _shown(cells)
        return True

    def _check_ends(self, last: Array, cells: list[str]) -> None:
        """`cells` are those of the last row, unless it was left out."""
        assert self._top is not None
        first, top = self._top
        match = self._match(first, (self._running - _tallies(first))[None])
        if match.is_long[0] and match.sums[0] and match.proves(0, _is_labelled(top), True):
            raise InputError(
                f"The first row of {self._description} ({_shown(top)}) is the total of the rows "
                "below it. Remove it."
            )
        match = self._match(last, (self._running - _tallies(last))[None])
        adds_up = match.digits[0] >= _DIGITS_OF_DOUBT + 1 or (match.is_whole[0] and match.towers[0])
        if cells and (adds_up or _is_labelled(cells)):
            self._doubt = _shown(cells)

    def warnings(self) -> list[DacvWarning]:
        said = []
        if self.n_found:
            said.append(
                f"{self._description} has a row that is the total of the rows above it "
                f"({self._example}). It was left out."
                if self.n_found == 1
                else f"{self._description} has {self.n_found:,} rows that are totals of the rows "
                f"above them, such as {self._example}. They were left out."
            )
        if self._doubt:
            said.append(
                f"The last row of {self._description} ({self._doubt}) may be a total, but its "
                "numbers do not prove that, so it was read as data. If it is one, remove it."
            )
        return list(map(DacvWarning, said))


def _is_labelled(cells: list[str]) -> bool:
    """At the start of the row, and not as a level of some later column, such as "all"."""
    first = next((cell for cell in cells if cell.strip()), "")
    return is_total_label(first) and first.strip().casefold() != "all"


def _cells(table: Any, row: int) -> list[str]:
    return [column[row].as_py() for column in table.columns[:_MOST_COLUMNS]]


def _shown(cells: list[str]) -> str:
    return repr(", ".join(filter(None, map(str.strip, cells)))[:60])
