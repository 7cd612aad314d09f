"""Where a Zarr array is cut into chunks, whether or not they are all of one size."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import zarr

from dacv._errors import InputError


@dataclass(frozen=True)
class Grid:
    """For each axis, where each chunk starts, and where the last ends: perhaps past the array."""

    #: A range where the axis is regular, so that millions of chunks cost nothing to send.
    edges: tuple[Sequence[int], ...]

    @classmethod
    def of_files(cls, array: zarr.Array[Any]) -> Self:
        """The chunks, or the shards if there are any."""
        document: Any = array.metadata.to_dict()
        if array.metadata.zarr_format == 2:
            return cls._of(array.shape, document["chunks"])
        name, settings = document["chunk_grid"]["name"], document["chunk_grid"]["configuration"]
        if name not in ("regular", "rectilinear"):
            raise InputError(
                f"{array.path or 'The array'} has a {name} chunk grid, which dacv does not read. "
                "Store it in regular chunks, or pass it as a Dask array."
            )
        return cls._of(
            array.shape, settings["chunk_shape" if name == "regular" else "chunk_shapes"]
        )

    @classmethod
    def within_shards(cls, array: zarr.Array[Any]) -> Self | None:
        """The chunks that can be read singly from shards, which are always regular."""
        codecs: Any = getattr(array.metadata, "codecs", ())
        if len(codecs) == 1 and hasattr(codecs[0], "chunk_shape"):
            return cls._of(array.shape, codecs[0].chunk_shape)
        return None

    @classmethod
    def _of(cls, shape: tuple[int, ...], sizes: Sequence[Any]) -> Self:
        return cls(tuple(itertools.starmap(_edges, zip(shape, sizes, strict=True))))

    @property
    def count(self) -> int:
        return math.prod(len(edges) - 1 for edges in self.edges)

    @property
    def largest(self) -> tuple[int, ...]:
        """The shape of the largest chunk."""
        return tuple(
            edges.step
            if isinstance(edges, range)
            else max((stop - start for start, stop in itertools.pairwise(edges)), default=1)
            for edges in self.edges
        )

    def covering(self, start: int, stop: int) -> range:
        """The chunks along the first axis that hold these rows."""
        edges = self.edges[0]
        return range(bisect_right(edges, start) - 1, min(bisect_left(edges, stop), len(edges) - 1))

    def positions(self, start: int, stop: int) -> Iterator[tuple[int, ...]]:
        """Every chunk that holds some of these rows."""
        across = (range(len(edges) - 1) for edges in self.edges[1:])
        return itertools.product(self.covering(start, stop), *across)

    def region(self, position: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(edges[index], edges[index + 1])
            for edges, index in zip(self.edges, position, strict=True)
        )


def _edges(length: int, sizes: int | Sequence[int | Sequence[int]]) -> Sequence[int]:
    """From the size of every chunk, or from a list of sizes and of pairs of a size and a count."""
    if isinstance(sizes, int):
        step = max(sizes, 1)  # an empty array may have empty chunks
        return range(0, length + step, step)
    runs = ((run, 1) if isinstance(run, int) else run for run in sizes)
    each = itertools.chain.from_iterable(itertools.repeat(size, count) for size, count in runs)
    edges = tuple(itertools.accumulate(each, initial=0))
    return edges[: bisect_left(edges, length) + 1]  # an array that shrank keeps its old chunks
