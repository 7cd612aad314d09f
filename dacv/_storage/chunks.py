"""Per-row arrays of a new store, as files that any process can make from a run of rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zarr

from dacv._math.types import Columns
from dacv._storage.arrays import create_array, encode_chunk


@dataclass(frozen=True)
class ColumnChunks:
    """The chunks of arrays that are all cut at the same rows."""

    folder: str
    #: For each array, the shape of a chunk and the dtype, which for text is that of objects.
    forms: dict[str, tuple[tuple[int, ...], np.dtype[Any]]]

    @classmethod
    def create(
        cls,
        group: zarr.Group,
        root: str,
        arrays: Mapping[str, tuple[tuple[int, ...], np.dtype[Any]]],
        height: int,
        across: Sequence[str],
    ) -> Self:
        """Add arrays of these shapes and dtypes, as yet without chunks, to a store at `root`.

        `across` names a row's axis, if it has one.
        """
        forms = {}
        for name, (shape, dtype) in arrays.items():
            chunks = (max(1, min(shape[0], height)), *shape[1:])
            dimensions = ["row", *across][: len(shape)]
            create_array(
                group, name, shape, str if dtype.kind == "O" else dtype, dimensions, chunks
            )
            forms[name] = chunks, dtype
        return cls(f"{root}/{group.path}".rstrip("/"), forms)

    def names(self, index: int) -> list[str]:
        return [
            f"{self.folder}/{name}/c/{index}" + "/0" * (len(shape) - 1)
            for name, (shape, _) in self.forms.items()
        ]

    def contents(self, rows: Columns) -> list[bytes]:
        encoded = []
        for name, (shape, dtype) in self.forms.items():
            values, is_text = rows[name], dtype.kind == "O"
            whole = np.full(shape, "" if is_text else 0, dtype)  # the last is as tall as the others
            whole[: len(values)] = list(map(str, values)) if is_text else values
            encoded.append(bytes(encode_chunk(whole)))
        return encoded
