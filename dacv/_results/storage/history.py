"""The runs that a batch has made at one output, kept in a file beside it."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from datetime import UTC, datetime
from itertools import takewhile
from typing import Any, Self

import numpy as np

from dacv._errors import DacvWarning, warn
from dacv._results.storage.files import new_text_file
from dacv._results.values.record import from_json_number
from dacv._results.values.result import ResultValues
from dacv._storage.arrays import strict_json
from dacv._storage.locations import Location

_FORMAT_VERSION = 2


@dataclass(frozen=True)
class Run:
    """Adding a field needs a default, so that stored histories still open."""

    #: When it ended, in ISO 8601 and UTC.
    time: str
    n_rows: int
    risk: float
    risk_se: float
    null_risk: float | None
    #: None if each response has its own.
    lam: float | None
    passes: int
    missed_gate: bool
    #: What the risk is of. Runs that differ in this cannot be compared.
    measure: str
    #: The `stamp_of` the store that it wrote.
    result: str
    #: Whether it was held against the job's own earlier result.
    had_own_baseline: bool = False

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        values = {field.name: stored[field.name] for field in fields(cls) if field.name in stored}
        for name in ("risk", "risk_se"):
            values[name] = from_json_number(values[name])
        return cls(**values)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def read_json(location: Location) -> Any:
    fs, path = location.filesystem()
    with suppress(FileNotFoundError, NotADirectoryError, ValueError):
        return json.loads(fs.cat_file(path))
    return None


def stamp_of(output: Location) -> str:
    """It tells one stored result from another."""
    return digest(read_json(output / "zarr.json"))


def history_of(output: Location) -> list[Run]:
    """The runs that led to the result that is there now and compare with it, oldest first."""
    runs = _read(output)
    if not runs or runs[-1].result != stamp_of(output):
        return []
    return list(takewhile(lambda run: run.measure == runs[-1].measure, reversed(runs)))[::-1]


def record_run(
    output: Location,
    result: ResultValues,
    missed_gate: bool,
    is_new: bool,
    had_own_baseline: bool = False,
) -> None:
    """A result that is not new is added only if its own batch was stopped before it could be."""
    runs, stamp = _read(output), stamp_of(output)
    if runs is None or (not is_new and runs and runs[-1].result == stamp):
        return
    run = Run(
        time=datetime.now(UTC).isoformat(timespec="seconds"),
        n_rows=result.n_rows,
        risk=result.risk,
        risk_se=result.risk_se,
        null_risk=result.null_risk,
        lam=None if np.ndim(result.lam) or result._terms else result.lam,
        passes=result.passes,
        missed_gate=missed_gate,
        measure=_measure(result),
        result=stamp,
        had_own_baseline=had_own_baseline,
    )
    document = {"format_version": _FORMAT_VERSION, "runs": list(map(asdict, [*runs, run]))}
    with new_text_file(_place(output), overwrite=True) as file:
        json.dump(strict_json(document), file, indent=1)


def _measure(result: ResultValues) -> str:
    shape = [result.settings.get(name) for name in ("power", "size")]
    what = [result.family, *shape, result._roles.get("target"), result.positive]
    return " ".join(str(word) for word in (*what, result._left_out.adjective) if word is not None)


def _place(output: Location) -> Location:
    return output.with_ending(".history.json")


def _read(output: Location) -> list[Run] | None:
    """None for a file that cannot be understood, and so must not be replaced."""
    place = _place(output)
    try:
        if not place.exists():
            return []
    except OSError:  # a grant to read a result need not reach beside it
        return []
    document = read_json(place)
    with suppress(KeyError, TypeError, ValueError):
        if document["format_version"] <= _FORMAT_VERSION:
            return [Run.from_json(run) for run in document["runs"]]
    warn(
        DacvWarning(
            f"{place} is damaged, or from a later release, so it is neither used nor added to. "
            "Restore it, upgrade dacv, or remove it to start a new history."
        )
    )
    return None
