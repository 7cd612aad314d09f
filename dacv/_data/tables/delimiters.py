"""Which mark separates the columns of a text file, if any does."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection

from dacv._data.meanings import is_blank
from dacv._data.names import plain
from dacv._data.tables.numbers import could_be_number

#: The delimiter of a file with one column: a character that no text holds.
NO_DELIMITER = "\x1f"
_SAMPLE_ROWS, _SAMPLE_CELLS = 500, 200_000

#: A line number from 1, the number of the line that the record ends on, and its cells.
Record = tuple[int, int, list[str]]


def single_spaced(text: str) -> str:
    """Columns that were lined up with spaces, with one space between them."""
    return re.sub(
        r'("[^"]*")|^[ \t]+|[ \t]+$|([ \t])[ \t]*',
        lambda m: m[1] or " " * bool(m[2]),
        text,
        flags=re.M,
    )


def records_of(sample: str, delimiter: str) -> list[Record]:
    reader = csv.reader(
        io.StringIO(single_spaced(sample) if delimiter == " " else sample),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    records: list[Record] = []
    last = cells = 0
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                records.append((last + 1, reader.line_num, row))
            last, cells = reader.line_num, cells + len(row)
            if len(records) >= _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and len(records) > 20):
                break
    except csv.Error:  # a field too long for this to be the delimiter
        pass
    return records


def usual_width(records: list[Record]) -> tuple[int, float]:
    widths = Counter(len(cells) for _, _, cells in reversed(records))
    width, count = widths.most_common(1)[0] if records else (0, 0)
    return width, count / max(len(records), 1)


class _Split:
    """The top of a file, as one mark would divide it."""

    def __init__(self, sample: str, mark: str) -> None:
        self.mark, self.records = mark, records_of(sample, mark)
        self.width, share = usual_width(self.records)
        self.share = share * (self.width > 1)
        self.lines = [line for line, _, cells in self.records if len(cells) == self.width]

    @property
    def numbers(self) -> int:
        late = (cell for _, _, cells in self.records[-10:] for cell in cells[:100])
        return sum(could_be_number(cell) and not is_blank(cell) for cell in late)

    def encloses(self, other: "_Split") -> bool:
        """Whether the other mark lies within the cells that this one divides."""
        end = min(self.records[-1][0], other.records[-1][0])  # samples differ in length
        own, others = ({line for line in s.lines if line <= end} for s in (self, other))
        if not own or not own >= others:
            return False
        if self.mark == " " and self.numbers <= other.numbers:  # any title has spaces
            return False
        # The header is then no row to the other mark, unless a name holds it too.
        has_header = any(
            len(cells) == other.width - 1 > 1 and line == min(own)
            for line, _, cells in other.records
        )
        return (min(own) not in others and not has_header) or other.numbers == 0 < self.numbers


def _is_one_column(sample: str, split: _Split, names: Collection[str], decimal: str | None) -> bool:
    """Though a mark divides its lines, as in "New York" or "1,5"."""
    lines = [cells[0] for _, _, cells in records_of(sample, NO_DELIMITER)]
    if len(names) == 1 and any(plain(line) in names for line in lines[:10]):
        divided = (cells for _, _, cells in split.records[:10] if len(cells) > 1)
        return not any(plain(cell) in names for cells in divided for cell in cells)
    is_headed = len(split.records[0][2]) == 1
    if is_headed and split.mark == " " and not split.numbers:
        return True
    is_stated = decimal == split.mark and could_be_number(lines[0])
    return (is_headed or is_stated) and all(map(could_be_number, lines[1:]))


def find_delimiter(sample: str, names: Collection[str], decimal: str | None) -> str:
    """`names` are those of the columns that are asked for, made plain."""
    if declared := re.match(r'"?sep=(.)"?\n', sample):  # Excel's hint
        return declared[1]
    # Commas come late, because decimal commas can be just as regular as the real delimiter.
    splits = [_Split(sample, mark) for mark in "\t;|, "]
    if not (best := max(split.share for split in splits)):
        return NO_DELIMITER
    chosen, *others = (split for split in splits if split.share >= 0.6 * best)
    for split in others:
        chosen = split if split.encloses(chosen) else chosen
    return NO_DELIMITER if _is_one_column(sample, chosen, names, decimal) else chosen.mark
