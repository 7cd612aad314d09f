"""Telling which format a file is in."""

import re
import zipfile

from dacv._data.files.text import leading_comments, open_text, read_sample
from dacv._data.options import ReadOptions
from dacv._errors import InputError
from dacv._storage.locations import Location

_MAGIC = {
    b"\x89HDF": "h5ad",
    b"\x93NUMPY": "npy",
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), "netcdf3"),
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"FEA1": "feather",
    b"\xff\xff\xff\xff": "feather",
}
#: Numbers, so that a row of CSV that ends in 2024-01-31 09:30 is not taken for a label and a pair.
_LIBSVM_LABELS = r"([-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?(?=[,\s])|,)+"
_LIBSVM_LINE = re.compile(
    rf"\s*{_LIBSVM_LABELS}(\s+qid:\d+)?\s+-?\d+:[^\s:;,|]+(\s+-?\d+:|\s*#|\s*$)"
)


def detect_file(location: Location, options: ReadOptions) -> str:
    """The format, from the content: names of files are often wrong or bare."""
    if options.format is not None:
        return options.format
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
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{location} is an old or encrypted Office file. Save it as .xlsx or CSV.")
    with open_text(location, options.encoding, []) as text:
        sample = read_sample(text)
    lines = sample.split("\n")[leading_comments(sample) :]
    # A row of zeros has only its label, and a title may look like anything.
    lines = [line for line in lines[:200] if not re.fullmatch(r"\s*([-+]?[\d.]*)\s*(#.*)?", line)]
    return (
        "libsvm"
        if 2 * sum(bool(_LIBSVM_LINE.match(line)) for line in lines) > len(lines)
        else "csv"
    )


def _zip_format(location: Location, names: list[str]) -> str:
    if any(name.endswith(("zarr.json", ".zgroup", ".zarray")) for name in names):
        return "zarr"
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    if "xl/workbook.xml" in names:
        return "xlsx"
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(
            f"{location} is an office document other than .xlsx. Save it as that, or as CSV."
        )
    raise InputError(f"{location} is a zip archive of neither Zarr nor NumPy arrays. Unpack it.")
