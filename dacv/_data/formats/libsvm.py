"""The sparse text format of LIBSVM and SVMlight, parsed by scikit-learn a piece at a time."""

import io
import re
from collections.abc import Iterator
from typing import Any

import scipy.sparse as sp

from dacv._data.batches import Batch, Stream
from dacv._data.formats.text import open_text
from dacv._data.limits import MAX_COLUMNS
from dacv._data.options import ReadOptions
from dacv._errors import DacvWarning, InputError, require
from dacv._storage.locations import Location

_PIECE = 2**23
_COMMENT = re.compile(r"#.*")
_INDEX_ZERO = re.compile(r"\s0+:")
_LONG_INDEX = re.compile(r"\s(\d{9,}):")


def read(location: Location, options: ReadOptions) -> Stream:
    require("sklearn.datasets", "libsvm", "Reading libsvm files")
    named = [
        role for role, value in options.per_row.items() if isinstance(value, str) and value != "y"
    ]
    if named or options.drop:
        raise InputError(
            f"{location} is a libsvm file, whose columns have no names. "
            f"Leave out {(*named, 'drop')[0]}."
        )

    def pieces(warnings: list[DacvWarning]) -> Iterator[str]:
        with open_text(location, options.encoding, warnings) as text:
            while lines := text.read(_PIECE):
                yield _COMMENT.sub("", lines).replace("\xa0", " ")

    first_index = 0 if any(_INDEX_ZERO.search(lines) for lines in pieces([])) else 1

    def batches() -> Iterator[Batch]:
        line = 1
        for lines in pieces([]):
            for match in _LONG_INDEX.finditer(lines):
                if len(match[1]) > 18 or int(match[1]) > MAX_COLUMNS:
                    number = line + lines.count("\n", 0, match.start() + 1)
                    raise InputError(
                        f"Line {number} of {location} has the "
                        f"index {match[1][:30]}, and the limit is {MAX_COLUMNS:,} columns. Number "
                        "the features consecutively, or hash them into fewer."
                    )
            try:
                X, y = _parse(lines, first_index)
            except (ValueError, OverflowError):
                X, y = _parse_with_care(lines, first_index, line, location)
            yield Batch(sp.csr_array(X), {"y": y})
            line += lines.count("\n")

    return Stream(batches(), first_index=first_index)


def _parse(lines: str, first_index: int) -> Any:
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(io.BytesIO(lines.encode()), zero_based=first_index == 0)


def _parse_with_care(lines: str, first_index: int, first_line: int, location: Location) -> Any:
    """Sort the entries of each line, and name the first line that still cannot be read."""

    def index(entry: str) -> int:
        return -1 if entry.startswith("qid:") else int(entry.partition(":")[0])

    tidied = []
    for number, line in enumerate(lines.replace("\u2212", "-").split("\n"), first_line):
        words = line.split()
        try:
            entries = sorted(words[1:], key=index)
            for value in (*words[:1], *(entry.partition(":")[2] for entry in entries)):
                float(value)
            indices = [index(entry) for entry in entries if not entry.startswith("qid:")]
            if (
                len(set(indices)) < len(indices)
                or min(indices, default=0) < 0
                or not line.isascii()
            ):
                raise ValueError("an index is repeated or negative")
        except ValueError as error:
            raise InputError(
                f"Line {number} of {location} is not one numeric label followed by index:value "
                f"pairs ({error}): {line[:60]!r}. Correct or remove it."
            ) from None
        tidied.append(" ".join([*words[:1], *entries]))
    return _parse("\n".join(tidied), first_index)
