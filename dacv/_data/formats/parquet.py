"""Parquet: one file, or a folder of files with the same columns."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from dacv._data.batches import BATCH_BYTES, Batch, Stream
from dacv._data.options import ReadOptions
from dacv._data.tables import Layout
from dacv._errors import InputError, require
from dacv._math.types import Array
from dacv._storage.locations import Location

_ENDINGS = (".parquet", ".pq")


def is_folder_of_files(location: Location) -> bool:
    if not location.is_local:
        return location.url.endswith(_ENDINGS)
    fs, path = location.filesystem()
    return bool(
        fs.isdir(path)
        and (path.endswith(_ENDINGS) or any(n.endswith(_ENDINGS) for n in fs.ls(path)))
    )


def _files(location: Location) -> list[Location]:
    if location.is_file():
        return [location]
    fs, path = location.filesystem()
    names = [name.removeprefix(f"{path}/") for name in fs.find(path) if name.endswith(_ENDINGS)]
    if not names or any("=" in name for name in names):
        raise InputError(
            f"{location} holds no Parquet files, or keeps columns in its folders' names. "
            "Read it with dask.dataframe.read_parquet and pass the data frame."
        )
    # part.2 comes before part.10.
    names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return [location / name for name in names]


def _tables(files: list[Location], columns: list[str] | None) -> Iterator[Any]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    for location in files:
        try:
            with location.open() as raw:
                file = pq.ParquetFile(raw, buffer_size=2**16, pre_buffer=False)
                if missing := set(columns or ()) - set(file.schema_arrow.names):
                    raise InputError(
                        f"{location} lacks the column {min(missing)!r} of the files before it."
                    )
                height = max(1, BATCH_BYTES // (8 * len(file.schema_arrow)))
                yield from file.iter_batches(height, columns=columns)
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{location} is truncated or corrupt ({location.explain(error)})."
            ) from None


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
    return any(test(kind) for test in tests)


def _values(column: Any, dtype: str = "float64") -> Array:
    if _is_numeric(column.type):
        return np.asarray(column.cast(dtype, safe=False).to_numpy(zero_copy_only=False))
    return np.fromiter(column.to_pylist(), object, len(column))


def read(location: Location, options: ReadOptions) -> Stream:
    require("pyarrow", "tables", "Reading Parquet")
    files = _files(location)
    first = next(_tables(files, None), None)
    if first is None:
        raise InputError(f"{location} has no rows. Check how it was written.")
    # pandas stores its index as a column. It is no feature, but an option may still name it.
    index = [
        n
        for n in (first.schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(n, str)
    ]
    asked = [*options.drop, *(v for v in options.per_row.values() if isinstance(v, str))]
    names = [name for name in first.schema.names if name not in index or name in asked]
    text = {
        i: first[name][0].as_py()
        for i, name in enumerate(names)
        if not _is_numeric(first[name].type)
    }
    layout = Layout.choose(str(location), names, text, options)
    if any(first[names[i]].type.num_fields for i in layout.levels):
        raise InputError(
            f"{location} has a column of lists or records. Spread it into columns, or --drop it."
        )
    if layout.levels:
        for table in _tables(files, [names[i] for i in layout.levels]):
            for i in layout.levels:
                layout.learn_levels(i, _values(table[names[i]]))
    single = all(first[names[i]].type == "float32" for i in layout.numeric) and not layout.levels
    dtype = "float32" if single else "float64"

    def batches() -> Iterator[Batch]:
        used = sorted({*layout.numeric, *layout.levels, *layout.roles.values()})
        for table in _tables(files, [names[i] for i in used]):
            numbers = np.empty((len(layout.numeric), len(table)), dtype)
            for out, i in zip(numbers, layout.numeric, strict=True):
                out[:] = _values(table[names[i]], dtype)
            X = layout.matrix(numbers.T, [_values(table[names[i]]) for i in layout.levels])
            yield Batch(X, {role: _values(table[names[i]]) for role, i in layout.roles.items()})

    return Stream(batches(), layout.feature_names, warnings=layout.warnings, encoded=layout.encoded)
