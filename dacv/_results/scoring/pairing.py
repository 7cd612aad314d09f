"""The rows that two results share, found by their names in bounded memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from hashlib import blake2b
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np

from dacv._engine.tasks import cut
from dacv._errors import InputError
from dacv._math.hashing import row_hashes, row_uniforms
from dacv._math.types import Array, Columns
from dacv._results.scoring.listings import names_of_rows
from dacv._results.values.record import PER_ROW
from dacv._results.values.result import ResultValues

#: Of each result's rows. More are shared among buckets in a temporary file.
_MOST_HELD = 2**19
#: What is kept of some rows: numbers, one to a row, among which is `sample_weight`.
Reduction = Callable[[ResultValues, Columns], Columns]
Pairs = Callable[[], Iterator[tuple[Columns, Columns]]]


def have_names(*results: ResultValues) -> bool:
    return all("row_id" in result._rows.extras for result in results)


def have_same_names(a: ResultValues, b: ResultValues) -> bool:
    """In the same order, for results of one shape."""
    return all(
        _as_text(ours["row_id"]) == _as_text(theirs["row_id"])
        for ours, theirs in zip(a._rows.parts("row_id"), b._rows.parts("row_id"), strict=True)
    )


def have_shuffled_names(a: ResultValues, b: ResultValues) -> bool:
    """The same ones in another order, for results of one shape."""

    def total(result: ResultValues) -> int:
        parts = result._rows.parts("row_id")
        return sum(int(_digests(part["row_id"]).view(np.uint32).sum()) for part in parts)

    return have_names(a, b) and not have_same_names(a, b) and total(a) == total(b)


class Matching:
    """The rows that have an estimate in a, by what b has under their names.

    Each method is a way to go through some of them, as often as is needed.
    """

    def __init__(self, a: ResultValues, b: ResultValues, ours: "_Buckets", theirs: "_Buckets"):
        self._a, self._b, self._ours, self._theirs = a, b, ours, theirs

    def _buckets(self) -> Iterator[tuple[Columns, Columns, Array, Array]]:
        for bucket in range(self._ours.count):
            left, right = self._ours.read(bucket), self._theirs.read(bucket)
            _refuse_repeats(self._a, "a", left)
            _refuse_repeats(self._b, "b", right)
            yield left, right, *np.intersect1d(left["key"], right["key"], True, True)[1:]

    def shared(self) -> Iterator[tuple[Columns, Columns]]:
        """Those that have an estimate in b too."""
        for left, right, here, there in self._buckets():
            if len(here):
                yield cut(left, here), cut(right, there)

    def same(self) -> Iterator[tuple[Columns, Columns]]:
        """The shared rows, none of which may have changed."""
        for ours, theirs in self.shared():
            _refuse_changes(self._a, ours, theirs)
            yield ours, theirs

    def unrevised(self) -> Iterator[tuple[Columns, Columns]]:
        """The shared rows with the same response, of which nothing else may have changed."""
        for both in self.shared():
            ours, theirs = (cut(side, both[0]["y"] == both[1]["y"]) for side in both)
            _refuse_changes(self._a, ours, theirs)
            yield ours, theirs

    def count_revised(self) -> int:
        return sum(int(np.sum(ours["y"] != theirs["y"])) for ours, theirs in self.shared())

    def new(self) -> Iterator[Columns]:
        """Those that have no estimate in b."""
        for left, _, here, _ in self._buckets():
            yield {name: np.delete(values, here) for name, values in left.items()}


@contextmanager
def matched_by_name(a: ResultValues, b: ResultValues, reduction: Reduction) -> Iterator[Matching]:
    count = -(-max(a.n_rows, b.n_rows) // _MOST_HELD)
    are_numbers = all(result._rows.dtype("row_id").kind == "i" for result in (a, b))
    with SpooledTemporaryFile(64 * _MOST_HELD) as file:
        ours, theirs = (_Buckets(file, count) for _ in "ab")
        for result, buckets in ((a, ours), (b, theirs)):
            groups = {"group"} & set(result._rows.extras)
            for part in result._rows.estimated_parts(*PER_ROW, "row_id", *groups):
                buckets.add(reduction(result, part) | _marks(part, are_numbers))
        yield Matching(a, b, ours, theirs)


def _as_text(names: Array) -> list[str]:
    return list(map(str, names.tolist()))


def _digests(names: Array) -> Array:
    """Too long to collide. A name may be a number in one result, and text in the other."""
    words = (name.encode(errors="surrogatepass") for name in _as_text(names))
    return np.frombuffer(b"".join([blake2b(w, digest_size=16).digest() for w in words]), "S16")


def _marks(part: Columns, are_numbers: bool) -> Columns:
    """What a row is found by, and what must not have changed."""
    marks = {
        "key": part["row_id"] if are_numbers else _digests(part["row_id"]),
        "row": part["row"],
        "y": row_hashes(part["y"].reshape(len(part["row"]), -1)),
    }
    return marks | ({"group": _digests(part["group"])} if "group" in part else {})


class _Buckets:
    """Rows in a file, divided by the hash of their `key`."""

    def __init__(self, file: IO[bytes], count: int) -> None:
        self._file, self.count = file, count
        self._layout: np.dtype[Any] = np.dtype([])
        #: For each run of rows that was added, where each of its buckets begins and ends.
        self._edges: list[Array] = []

    def add(self, rows: Columns) -> None:
        keys = np.ascontiguousarray(rows["key"])
        words = keys.view(np.uint64).reshape(len(keys), -1)[:, 0]
        bucket = (row_uniforms(words, 0) * self.count).astype(np.intp) % self.count
        order = np.argsort(bucket, kind="stable")
        self._layout = np.dtype([(name, values.dtype) for name, values in rows.items()])
        records = np.rec.fromarrays(list(rows.values()), self._layout)[order]
        edges = bucket[order].searchsorted(np.arange(self.count + 1))
        self._edges.append(self._file.seek(0, 2) + edges * records.itemsize)
        self._file.write(records.tobytes())

    def read(self, bucket: int) -> Columns:
        pieces = []
        for edges in self._edges:
            self._file.seek(edges[bucket])
            pieces.append(self._file.read(edges[bucket + 1] - edges[bucket]))
        records = np.frombuffer(b"".join(pieces), self._layout)
        return {name: records[name] for name in self._layout.names or ()}


def _name(result: ResultValues, row: int) -> str:
    return repr((names_of_rows(result, [row]) or [row])[0])


def _refuse_repeats(result: ResultValues, label: str, rows: Columns) -> None:
    order = np.argsort(rows["key"], kind="stable")
    keys, numbers = rows["key"][order], rows["row"][order]
    if len(repeats := np.flatnonzero(keys[1:] == keys[:-1])):
        first, second = numbers[repeats[0] : repeats[0] + 2]
        raise InputError(
            f"Rows {first} and {second} of {label} have the same row_id, {_name(result, first)}, "
            "so the results cannot be paired. Name each row once with row_id= (--row-id)."
        )


def _refuse_changes(a: ResultValues, ours: Columns, theirs: Columns) -> None:
    for name in ("y", "sample_weight", "group"):
        if name in ours and (changed := ours["row"][ours[name] != theirs[name]]).size:
            what = {"y": "responses", "sample_weight": "weights", "group": "groups"}[name]
            raise InputError(
                f"The results have different {what} for the same row_id, such as "
                f"{_name(a, changed.min())}, so they cannot be paired. Check that a name always "
                f"means the same row. If {name} was revised, compute the earlier result again."
            )
