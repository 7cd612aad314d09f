"""The sparse text format of LIBSVM and SVMlight, parsed by scikit-learn a piece at a time."""

import io
import re
from collections.abc import Iterator
from typing import Any

import scipy.sparse as sp

from dacv._data.batches import Batch, Generated, Stream
from dacv._data.dataset import Dataset
from dacv._data.files.text import leading_comments, open_text, read_sample
from dacv._data.limits import MAX_COLUMNS
from dacv._data.options import LABEL_INPUTS, Names, ReadOptions
from dacv._errors import DacvWarning, InputError, require, warn
from dacv._storage.locations import Location

_PIECE = 2**23
_COMMENT = re.compile(r"#.*")
_INDEX_ZERO = re.compile(r"\s0+:")
_LONG_INDEX = re.compile(r"\s(\d{9,}):")
#: scikit-learn writes this above the data.
_STATEMENT = re.compile(r"#\s*Column indices are (zero|one)-based", re.IGNORECASE)


def _stated_first_index(location: Location, encoding: str | None) -> int | None:
    with open_text(location, encoding, []) as text:
        sample = read_sample(text)
    comments = "\n".join(sample.split("\n")[: leading_comments(sample)])
    statement = _STATEMENT.search(comments)
    return int(statement[1].lower() == "one") if statement else None


def column_shift(data: Dataset, fitted_first: int | None, n_features: int) -> int:
    """The model's feature for the first column of a libsvm file, with a warning if in doubt.

    Only an index 0, or a statement, proves where a file's numbering starts. A file leaves out its
    trailing columns of zeros, so its width is evidence only when it reaches the last feature.
    """
    first, is_stated = data.first_index or 0, data.is_first_index_stated
    is_guess, fills_model = first == 1 and not is_stated, data.X.shape[1] == n_features
    remedy = (
        'To settle it, put the line "# Column indices are zero-based", or "one-based", at the top '
        "of the file."
    )
    shift, doubt = 0, None
    if fitted_first is None:
        if is_guess and not fills_model:
            doubt = (
                "The libsvm data has no index 0, so index 1 was taken for the model's first "
                f"feature. If it is numbered from 0, every prediction is wrong. {remedy}"
            )
    elif fitted_first == 0 and is_guess:  # two files are most likely numbered alike
        shift = 1
        if fills_model:
            doubt = (
                "The libsvm data was taken to be numbered from 0, like the file that the model "
                f"was fitted on, but its indices also fit a numbering from 1. {remedy}"
            )
    elif fitted_first == 1 and first == 0:
        shift = -1
        if data.X.shape[1] != n_features + 1:
            doubt = (
                "The libsvm data is numbered from 0, and the file that the model was fitted on had "
                "no index 0. Equal indices were taken for the same feature. If that file was "
                "numbered from 1, every prediction is wrong: write both with the same numbering."
            )
    if doubt:
        warn(DacvWarning(doubt))
    return shift


def read(location: Location, options: ReadOptions) -> Stream:
    require("sklearn.datasets", "libsvm", "Reading libsvm files")
    named = [
        role
        for role, value in options.per_row.items()
        if isinstance(value, str | Names) and (value != "y" or role in LABEL_INPUTS)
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

    stated = _stated_first_index(location, options.encoding)
    is_from_zero = stated == 0 or any(_INDEX_ZERO.search(lines) for lines in pieces([]))
    first_index = 0 if is_from_zero else 1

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

    stream = Stream(
        Generated(batches), first_index=first_index, is_first_index_stated=stated == first_index
    )
    if stated == 1 and is_from_zero:
        stream.warnings.append(
            DacvWarning(
                f"{location} says that its indices are one-based, but it has an index 0, and was "
                "read as numbered from 0. Check that its parts are numbered alike."
            )
        )
    return stream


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
