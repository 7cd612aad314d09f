"""Text files as they are saved: compressed or not, and in any encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from dacv._errors import DacvWarning, InputError
from dacv._storage.locations import Location

MAX_LINE = 2**28
_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENTS = re.compile(r"(?:[ \t]*(?:(?:#|%|//).*)?\n)*+")
_UNDECODED = re.compile("[\udc80-\udcff]")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


class Text:
    """Decoded text with plain newlines, read in whole lines."""

    def __init__(self, file: TextIO, location: Location, warnings: list[DacvWarning]) -> None:
        self._file, self._location, self._warnings = file, location, warnings
        self._is_legacy = False

    def read(self, size: int) -> str:
        """About this many characters, up to the end of a line."""
        text = self._file.read(size) + (rest := self._file.readline(MAX_LINE))
        if len(rest) >= MAX_LINE:
            raise InputError(
                f"{self._location} has a line of over {MAX_LINE:,} characters, the limit."
            )
        if "\0" in text:
            raise InputError(
                f"{self._location} is not text, nor in any binary format that dacv reads: Zarr, "
                "Parquet, Feather, .xlsx, .h5ad, .npy or .npz. "
                "If it is text, name its encoding with --encoding."
            )
        if not text.isascii():
            text = _UNDECODED.sub(self._as_windows, text).replace("\ufeff", "")
        return text.rstrip("\x1a")  # the end-of-file mark of DOS

    def _as_windows(self, match: re.Match[str]) -> str:
        # Every code page spells numbers alike, so a wrong guess can only misspell a name.
        if not self._is_legacy:
            self._is_legacy = True
            self._warnings.append(
                DacvWarning(
                    f"{self._location} is not UTF-8, and was read as Windows-1252. Numbers are not "
                    "affected. If names or labels look wrong, pass encoding= (--encoding)."
                )
            )
        byte = bytes([ord(match[0]) - 0xDC00])
        return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def leading_comments(sample: str) -> int:
    """How many lines at the top are comments or blank."""
    match = _COMMENTS.match(sample)
    return match[0].count("\n") if match else 0


def read_sample(text: Text) -> str:
    """The top of a file, to well past its comments."""
    sample = text.read(2**20)
    while (
        sample.count("\n") < leading_comments(sample) + 30
        and len(sample) < 2**26
        and (more := text.read(2**20))
    ):
        sample += more
    return sample


@contextmanager
def open_text(
    location: Location, encoding: str | None, warnings: list[DacvWarning]
) -> Iterator[Text]:
    try:
        with location.open() as raw:
            magic, file = raw.read(5), raw
            raw.seek(0)
            for mark, decompress in _COMPRESSIONS.items():
                file = decompress(raw) if magic.startswith(mark) else file
            encoding = encoding or _marked_encoding(file.read(4096))
            file.seek(0)
            errors = "strict" if encoding else "surrogateescape"
            yield Text(io.TextIOWrapper(file, encoding or "utf-8", errors), location, warnings)
    except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{location} is truncated or corrupt ({error}). Copy it again.") from None
    except UnicodeError as error:
        raise InputError(
            f"{location} is not valid {encoding} ({error}). Check --encoding."
        ) from None
    except LookupError as error:
        if type(error) is not LookupError:
            raise
        raise InputError(f"{encoding!r} is not an encoding. Try cp1252 or utf-16.") from None
