"""How an algorithm asks for passes over X.

A program is a generator. It yields the scans it wants from the next pass and is sent their
results. Written this way, any number of programs can share every pass (`together`), and none of
them knows where the data lives.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

from dacv._math import blocks
from dacv._math.types import Array, Block, Columns, Totals

T = TypeVar("T")

#: A kernel puts `Columns` under this name to keep them, row by row, beside the data.
PER_ROW = "per_row"


@dataclass(frozen=True)
class Band:
    """Consecutive rows of the data, or whole groups of them."""

    X: Block
    row: Array
    y: Array
    weight: Array
    offset: Array
    #: Rows with the same `unit` are left out together. A group's is the number of its first row.
    unit: Array | None = None
    #: The refit that predicts the row, or -1; and going forward, the first that may train on it.
    fold: Array | None = None
    since: Array | None = None
    #: In a band of whole groups, which row is the first of each.
    lead: Array | None = None
    #: These rows of the table that the scan asked to have beside it.
    known: Columns = field(default_factory=dict)


@dataclass(frozen=True)
class Scan:
    """A function to apply to every band, whose results are added up."""

    phase: str
    kernel: Callable[[Band], Totals]
    #: Whether the kernel returns `PER_ROW`, which then comes back as a `Table`.
    keeps_rows: bool = False
    #: A `Table` of per-row values from an earlier pass.
    beside: Any = None
    #: Whether it only takes a few rows, which is no pass over an X that is kept in memory.
    only_picks: bool = False
    #: Whether it needs bands of whole groups. What it keeps is then in their order.
    by_group: bool = False


Program: TypeAlias = Generator[list[Scan], list[Totals], T]


def scan(phase: str, kernel: Callable[[Band], Totals], **options: Any) -> Program[Totals]:
    """One pass."""
    (totals,) = yield [Scan(phase, kernel, **options)]
    return totals


def nothing() -> Program[None]:
    """In the place of a program that is not needed."""
    yield from ()


def locate(wanted: Array, rows: Array) -> tuple[Array, Array]:
    """Which of `wanted` lie among the consecutive `rows`, and where."""
    here = (wanted >= rows[0]) & (wanted <= rows[-1])
    return here, wanted[here] - rows[0]


def _pick(rows: Array, band: Band) -> Totals:
    at = locate(rows, band.row)[1]
    return {"X": [band.X[at]] if len(at) else []}


def pick_rows(phase: str, rows: Array) -> Program[Block]:
    """These sorted rows of X, on the driver."""
    totals = yield from scan(phase, partial(_pick, rows), only_picks=True)
    return blocks.stack(totals["X"])


def _narrowed(columns: Array, kernel: Callable[[Band], Totals], band: Band) -> Totals:
    return kernel(replace(band, X=blocks.few_columns(band.X, columns)))


def on_columns(columns: Array, program: Program[T]) -> Program[T]:
    """A program that sees only these sorted columns of X."""
    return with_kernels(partial(_narrowed, columns), program)


def with_kernels(wrap: Callable[..., Totals], program: Program[T], **options: Any) -> Program[T]:
    """A program whose scans have these options, and call `wrap(kernel, band)` for their kernels."""
    answer: Any = None
    try:
        while True:
            scans = program.send(answer)
            answer = yield [replace(s, kernel=partial(wrap, s.kernel), **options) for s in scans]
    except StopIteration as finished:
        result: T = finished.value
        return result


def together(programs: Sequence[Program[Any]]) -> Program[list[Any]]:
    """Run programs in step, in as many passes as the longest needs."""
    results: list[Any] = [None] * len(programs)
    answers: dict[int, Any] = dict.fromkeys(range(len(programs)))
    while True:
        requests = {}
        for index in list(answers):
            try:
                requests[index] = programs[index].send(answers.pop(index))
            except StopIteration as finished:
                results[index] = finished.value
        if not requests:
            return results
        totals = yield [request for scans in requests.values() for request in scans]
        answers = {index: [totals.pop(0) for _ in scans] for index, scans in requests.items()}
