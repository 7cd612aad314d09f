"""File formats other than Zarr, and telling which one a file is in."""

import re
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager

from dacv._data.batches import Stream
from dacv._data.containers import Container
from dacv._data.formats import delimited, libsvm, numpy_files, parquet
from dacv._data.formats.text import open_text
from dacv._data.hdf5 import open_h5ad
from dacv._data.options import ReadOptions
from dacv._errors import InputError
from dacv._storage.locations import Location

#: Formats that are read from top to bottom.
STREAMS: dict[str, Callable[[Location, ReadOptions], Stream]] = {
    "csv": delimited.read,
    "libsvm": libsvm.read,
    "parquet": parquet.read,
}
#: Formats that hold named arrays.
CONTAINERS: dict[str, Callable[[Location], AbstractContextManager[Container]]] = {
    "h5ad": open_h5ad,
    "npy": numpy_files.open_npy,
    "npz": numpy_files.open_npz,
}

_MAGIC = {b"\x89HDF": "h5ad", b"\x93NUMPY": "npy", b"PAR1": "parquet"}
_LIBSVM_LINE = re.compile(r"\s*[-+\d.eE,]+(\s+qid:\d+)?\s+-?\d+:[^\s:;,|]+(\s+-?\d+:|\s*#|\s*$)")


def detect(location: Location, options: ReadOptions) -> str:
    """The format, from the content: names of files are often wrong or bare."""
    if options.format is not None:
        name = {"tsv": "csv", "svmlight": "libsvm"}.get(options.format, options.format)
        if name not in ("zarr", *STREAMS, *CONTAINERS):
            known = ", ".join(["zarr", *STREAMS, *CONTAINERS])
            raise InputError(f"format must be one of {known}, not {options.format!r}.")
        return name
    if not location.is_file():
        return "parquet" if parquet.is_folder_of_files(location) else "zarr"
    with location.open() as file:
        start = file.read(8)
        if start.startswith(b"PK") and zipfile.is_zipfile(file):
            return _zip_format(location, zipfile.ZipFile(file).namelist())
    for magic, name in _MAGIC.items():
        if start.startswith(magic):
            return name
    if re.match(rb"\x80[\x02-\x05]", start):
        raise InputError(
            f"{location} is a pickle, which can run code when it is opened, so dacv never opens "
            "one. Save the data as .npz, Parquet or Zarr."
        )
    if start.startswith(b"PK\x03\x04"):
        raise InputError(f"{location} is a zip archive that was cut short. Copy it again.")
    with open_text(location, options.encoding, []) as text:
        lines = text.read(2**20).splitlines()[:20]
    return "libsvm" if any(map(_LIBSVM_LINE.match, lines)) else "csv"


def _zip_format(location: Location, names: list[str]) -> str:
    if any(name.endswith(("zarr.json", ".zgroup", ".zarray")) for name in names):
        return "zarr"
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{location} is a spreadsheet's own file. Save the sheet as CSV.")
    raise InputError(f"{location} is a zip archive of neither Zarr nor NumPy arrays. Unpack it.")
