"""A job that is its own baseline is held against a copy of its last result that met its gates.

The output itself would not do. It is replaced before the comparison, and a result that missed a
gate would pass against itself when the batch was run again.
"""

from dataclasses import dataclass
from typing import Any, Self

from dacv._cli.batch.receipts import stored_result
from dacv._cli.gates import Gates
from dacv._results.result import Result
from dacv._results.storage.history import digest, history_of
from dacv._storage.locations import Location


@dataclass(frozen=True)
class OwnBaseline:
    """Where the copy is kept."""

    place: Location

    @classmethod
    def take(cls, options: dict[str, Any], output: Location) -> Self | None:
        """If a job's baseline is its output, point it to the copy, or to nothing at first."""
        named = options.get("baseline")
        if not isinstance(named, str) or Location.of(named, None).url != output.url:
            return None
        own = cls(output.with_ending(".baseline.zarr"))
        earlier = None if own.place.exists() else stored_result(output)
        if earlier and _may_be_adopted(earlier, output, options):
            own._keep(earlier)
        options["baseline"] = own.place.url if own.place.exists() else None
        return own

    def _keep(self, result: Result) -> None:
        result.save(self.place.url, overwrite=True, storage_options=self.place.storage_options)

    def accept(self, result: Result, baseline: Result | None, is_new: bool) -> None:
        """A result that is not new may still be uncopied, if its own batch was stopped."""
        if is_new or baseline is None or digest(result.to_dict()) != digest(baseline.to_dict()):
            self._keep(result)

    @property
    def remedy(self) -> str:
        return f"To accept this result as the baseline, remove {self.place}."


def _may_be_adopted(earlier: Result, output: Location, options: dict[str, Any]) -> bool:
    """Not if it missed a gate, unless that was the copy, which the user has removed since."""
    if Gates.take({"max_risk": options.get("max_risk")}).misses(earlier):
        return False
    return all(run.had_own_baseline or not run.missed_gate for run in history_of(output)[-1:])
