"""X on the workers: each keeps the parts that it has room for, and reads the rest every time."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from dacv._engine.readers import Change, keep
from dacv._engine.tables import Table


class Cache(Table):
    """A table of readers, of which those that the layout allows are read once and kept."""

    def __init__(self, readers: Table, kept: Table | None = None) -> None:
        super().__init__(readers.backend, [None] * len(readers), readers.nodes, readers.graph)
        self._readers = readers
        self._kept = readers.map_later("read", keep) if kept is None else kept

    def nodes(self, parts: Sequence[int]) -> list[Any]:
        assert self.layout is not None
        allowed = self.layout.kept
        self._kept.forget([part for part in range(len(self)) if part not in allowed])
        held, read = ([p for p in parts if (p in allowed) is kind] for kind in (True, False))
        nodes = dict(zip(held, self._kept.nodes(held), strict=True))
        self._readers.forget(held)  # one of an array in memory would hold it where it first went
        nodes |= dict(zip(read, self._readers.nodes(read), strict=True))
        return [nodes[part] for part in parts]

    def changed(self, change: Change, readers: Table) -> "Cache":
        """X after a change that `readers` also make. What is kept is not read again."""
        assert self.layout is not None
        parts = sorted(self.layout.kept)
        changed = self.map_later("read", partial(keep, change=change)).make(parts)
        made = dict(zip(parts, changed, strict=True))
        # Lost parts are read again, so that the unchanged ones need not be held.
        remake = partial(_read_again, readers)
        return Cache(readers, Table(self.backend, [*map(made.get, range(len(self)))], remake))


def _read_again(readers: Table, parts: list[int]) -> list[Any]:
    return readers.map_later("read", keep).nodes(parts)
