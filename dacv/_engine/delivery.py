"""Getting per-row values into an output: by the workers if they can reach it, or by the driver."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

from dacv._engine.backend import Backend
from dacv._engine.recut import Recut
from dacv._engine.tables import Table
from dacv._math.types import Columns, Totals
from dacv._storage.staging import Staging

logger = logging.getLogger("dacv")

_SCOUTS = 8
#: A storage client behind a firewall would try for minutes.
_PATIENCE_SECONDS = 20


class Files(Protocol):
    """The files that each run of rows becomes."""

    def names(self, index: int) -> list[str]: ...

    def contents(self, rows: Columns) -> list[bytes]: ...


def is_within_reach(backend: Backend, staging: Staging) -> bool:
    """Whether it is worth sending the workers to write there."""
    if not Table.of(backend, [staging] * _SCOUTS).reduce("write", _scout)["seen"]:
        logger.info("The workers cannot reach the output, so the driver writes it")
        return False
    return True


def deliver(runs: Recut, files: Files, staging: Staging, by_workers: bool) -> None:
    """Put the files of every run in the staging folder."""
    left = list(range(len(runs)))
    staging.make_room(name for index in left for name in files.names(index))
    if by_workers:
        runs.map("write", partial(_write, files, staging), left)
        # Only the driver's own view counts. A worker may have come late, lack the right to write,
        # or write to a private layer over the folder.
        present = staging.names()
        if left := [index for index in left if not present.issuperset(files.names(index))]:
            logger.info("The driver writes %d of %d chunks for the workers", len(left), len(runs))
    for index, contents in zip(left, runs.stream("collect", encoder(files), left), strict=True):
        put(staging, files, index, contents)


def encoder(files: Files) -> Callable[[int, Columns], list[bytes]]:
    return partial(_encode, files)


def put(staging: Staging, files: Files, index: int, contents: list[bytes]) -> None:
    for name, content in zip(files.names(index), contents, strict=True):
        staging.put(name, content)


def _encode(files: Files, _: int, rows: Columns) -> list[bytes]:
    return files.contents(rows)


def _scout(staging: Staging) -> Totals:
    return {"seen": int(sees(staging))}


def sees(staging: Staging) -> bool:
    answer: list[bool] = []
    looking = threading.Thread(target=lambda: answer.append(staging.is_seen()), daemon=True)
    looking.start()
    looking.join(_PATIENCE_SECONDS)
    return any(answer)


def _write(files: Files, staging: Staging, index: int, rows: Columns) -> None:
    contents = files.contents(rows)
    # Dask would log the error, which may quote credentials. The driver tries, and reports its own.
    with suppress(Exception):
        if sees(staging):
            put(staging, files, index, contents)
