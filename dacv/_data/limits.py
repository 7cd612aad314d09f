"""Sizes past which input is refused before anything is allocated for it."""

import math
from typing import Any

import numpy as np

from dacv._errors import InputError

MAX_ROWS = 10**11
MAX_COLUMNS = 10**8
MAX_CHUNKS = 10**7
MAX_CHUNK_BYTES = 2**33


def check_shape(name: str, shape: tuple[int, ...]) -> None:
    for size, limit, what in zip(shape, (MAX_ROWS, MAX_COLUMNS), ("rows", "columns"), strict=False):
        if size > limit:
            raise InputError(
                f"{name} claims {size:,} {what}, and the limit is {limit:,}. "
                f"Check that it is intact, or use fewer {what}."
            )


def check_chunks(
    name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype[Any]
) -> None:
    if len(shape) == 2:
        check_shape(name, shape)
    count = math.prod(-(-size // max(step, 1)) for size, step in zip(shape, chunks, strict=True))
    if count > MAX_CHUNKS:
        raise InputError(
            f"{name} claims {count:,} chunks, and the limit is {MAX_CHUNKS:,}. "
            "Check that it is intact, or store it in larger chunks."
        )
    size = math.prod(chunks) * dtype.itemsize
    if size > MAX_CHUNK_BYTES:
        from dask.utils import format_bytes  # here, so that a saved model works without Dask

        raise InputError(
            f"One chunk of {name} takes {format_bytes(size)}, and the limit is "
            f"{format_bytes(MAX_CHUNK_BYTES)}. Store it in smaller chunks."
        )
