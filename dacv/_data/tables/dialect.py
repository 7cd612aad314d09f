"""What the first lines of a delimited file say about the rest."""

import itertools
import re
from dataclasses import dataclass

from dacv._data.files.text import leading_comments
from dacv._data.meanings import is_blank, parse
from dacv._data.names import listed, match_name, plain
from dacv._data.options import ReadOptions
from dacv._data.tables.delimiters import Record, find_delimiter, records_of, usual_width
from dacv._data.tables.numbers import could_be_number, find_decimal
from dacv._data.tables.totals import is_total_label
from dacv._errors import DacvWarning, InputError

_UNNAMED = re.compile(r"(unnamed: \d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """How to split a file, and what its columns are."""

    delimiter: str
    decimal: str | None
    #: The lines above the first row of data.
    skipped_lines: int
    width: int
    #: The named columns by position. The others are an index, or `blank`.
    names: dict[int, str]
    blank: list[int]
    #: The first cells of each column.
    samples: list[tuple[str, ...]]


def _asked_for(options: ReadOptions) -> set[str]:
    """The names that a header should hold. Small numbers name the columns of a file with none."""
    names = [*options.named, *(options.model.needed if options.model else ())]
    return {plain(name) for name in names if not (name.isdecimal() and len(name) < 4)}


def _find_header(
    records: list[Record], width: int, options: ReadOptions, description: str
) -> Record | None:
    if options.header_row is not None:
        found = [record for record in records if record[0] == options.header_row]
        if options.header_row and not found:
            raise InputError(
                f"Line {options.header_row} of {description} is blank. Check --header-row."
            )
        return found[0] if found else None

    body = [cells for _, _, cells in records if len(cells) == width]
    late = body[len(body) // 2 :][:50]
    numeric = [
        i
        for i in range(width)
        if 2 * sum(could_be_number(row[i]) and not is_blank(row[i]) for row in late) > len(late)
    ]
    if width == 1:  # where a title, a header and a word of data all look alike
        asked = _asked_for(options)
        if header := next((r for r in records[:10] if plain(r[2][0]) in asked), None):
            return header
    wanted = {name.strip().casefold() for name in options.named if not name.isdecimal()}
    has_words = width > 2 and any(not any(map(could_be_number, row)) for row in body[:10])

    def is_data(cells: list[str]) -> bool:
        filled = [cell.strip() for cell in cells if cell.strip()]
        counts_up = len(filled) > 2 and filled == [str(i) for i in range(len(filled))]
        if len(cells) != width or counts_up or not wanted.isdisjoint(map(str.casefold, filled)):
            return False
        if len(filled) == 1 < width and has_words:  # a title, such as a year
            return False
        values = [cells[i] for i in numeric]
        return all(map(could_be_number, values)) and not all(map(is_blank, values))

    above = (
        list(itertools.takewhile(lambda record: not is_data(record[2]), records))
        if numeric
        else records[:1]
    )
    in_use = sum(any(row[i].strip() for row in late) for i in range(width))
    full = [
        r
        for r in above
        if len(r[2]) >= width - 1
        and sum(map(bool, map(str.strip, r[2]))) > max(in_use / 2, min(width - 1, 1))
    ]
    # A title may have as many commas as the header, and a damaged first row looks like neither.
    named = [r for r in full if not wanted.isdisjoint(cell.strip().casefold() for cell in r[2])]
    full = named or full
    if len(full) > 1:
        if len(full) == 2 and full[1][0] == full[0][1] + 1:
            _refuse_units(full[0], records, description)
        raise InputError(
            f"Lines {full[0][0]} and {full[1][0]} of {description} could both be its header. "
            "Name one with header_row= (--header-row); every line below it must be data."
        )
    if above and not full:
        raise InputError(
            f"Line {above[-1][0]} of {description} is neither a header nor {width} values. "
            "Correct it, or name the header's line with header_row= (--header-row)."
        )
    return full[0] if full else None


def _without_comments(sample: str, header_row: int | None) -> str:
    """Leading comments made blank, but for the last, which is where NumPy puts a header."""
    lines, count = sample.split("\n"), leading_comments(sample)
    # A header, and rows below it, may start as comments do. They have the table's delimiters.
    row = (
        next((line for line in lines[count:] if line.strip()), None)
        or sample.strip().rpartition("\n")[2]
    )
    mark = max(",;\t|", key=row.count)
    while count and mark in row and lines[count - 1].count(mark) == row.count(mark):
        count -= 1
    kept = header_row or max((i + 1 for i in range(count) if lines[i].strip()), default=0)
    return "\n".join(line * (i >= count or i + 1 == kept) for i, line in enumerate(lines))


def _refuse_units(header: Record, records: list[Record], description: str) -> None:
    """A line of words under the header, above columns of numbers."""
    below = [r for r in records if r[0] > header[1]]
    if len(below) < 2:
        return
    (line, _, first), rows = (
        below[0],
        [cells for _, _, cells in below[1:50] if len(cells) >= len(below[0][2])],
    )
    numeric = [
        cell
        for i, cell in enumerate(first)
        if not is_blank(cell) and 2 * sum(could_be_number(row[i]) for row in rows) > len(rows)
    ]
    if (
        len(words := [cell.strip() for cell in numeric if not could_be_number(cell)])
        > len(numeric) / 2
    ):
        raise InputError(
            f"Line {line} of {description} looks like a row of units ({listed(words, 5)}) under "
            "the header. Remove it, or move the units into the columns' names. If that line is "
            f"itself the header, pass header_row={line} (--header-row)."
        )


def find_dialect(
    sample: str, options: ReadOptions, description: str, warnings: list[DacvWarning]
) -> Dialect | None:
    """None if there are no rows of data."""
    if not (sample := _without_comments(sample, options.header_row)).strip():
        return None
    delimiter = options.delimiter or find_delimiter(sample, _asked_for(options), options.decimal)
    records = [r for r in records_of(sample, delimiter) if not r[2][0].startswith("sep=")]
    width = usual_width(records)[0]
    header = _find_header(records, width, options, description)
    if header:
        _refuse_units(header, records, description)
    skipped = header[1] if header else records[0][0] - 1 if records else 0
    rows = [cells for line, _, cells in records if line > skipped and len(cells) == width]
    if not rows:
        return None
    columns = list(zip(*rows, strict=True))
    is_empty = [all(map(is_spacing, column)) for column in columns]

    labels = (
        [" ".join(cell.split()) for cell in header[2]]
        if header
        else [str(i) * (not is_empty[i]) for i in range(width)]
    )
    if not header and options.header_row is None:
        warnings.append(
            DacvWarning(
                f"{description} seems to have no header, so its columns are named from 0. "
                "If it has one, pass --header-row; if not, --header-row 0."
            )
        )
    # As numpy.savetxt writes it.
    if header and labels[0].startswith("#") and plain(labels[0]) not in _asked_for(options):
        labels[0] = labels[0].removeprefix("#").strip() or "#"
    while len(labels) > width and not labels[-1]:
        labels.pop()
    if (
        len(labels) == width - 1
    ):  # R names no column for row names; others end rows with a delimiter
        labels = [*labels, ""] if is_empty[-1] else ["", *labels]
    if len(labels) != width:
        raise InputError(
            f"The header of {description} has {len(labels)} columns, and its rows have "
            f"{width}. Check --delimiter and --header-row."
        )

    names = {i: label for i, label in enumerate(labels) if not _UNNAMED.fullmatch(label)}
    blank = [i for i in range(width) if i not in names and is_empty[i]]
    for i in sorted(set(range(width)) - names.keys() - set(blank)):
        is_id = f"column {i}" == options.id_column
        if is_id or i > min(names, default=0) or not _is_index(columns[i]):
            names[i] = f"column {i}"
            if not is_id and names[i] not in (*options.drop, *options.named):
                raise InputError(
                    f"Column {i} of {description} (counting from 0) has no name, and does not look "
                    f"like row labels. Name it in the header, or pass --drop 'column {i}'."
                )

    ids = options.id_column and match_name(options.id_column, names.values())
    cells = itertools.chain.from_iterable(
        columns[i]
        for i, name in names.items()
        if name != ids and 2 * sum(map(could_be_number, columns[i][:50])) > len(columns[i][:50])
    )
    decimal = options.decimal or find_decimal(cells, delimiter, description)
    return Dialect(delimiter, decimal, skipped, width, dict(sorted(names.items())), blank, columns)


def is_spacing(cell: str) -> bool:
    """Whether a column without a name may hold this, and still be only a margin."""
    return not cell.strip() or is_total_label(cell)


def _is_index(cells: tuple[str, ...]) -> bool:
    """Whether a column holds whole numbers or words that mostly differ, as row labels do."""
    values = [parse(cell, None) for cell in cells]
    measured = any(v is not None and not v.is_integer() for v in values) or any(
        re.fullmatch(r"\s*-?\d+,\d+\s*", c) for c in cells
    )
    return not measured and 2 * len(set(cells)) > len(cells)
