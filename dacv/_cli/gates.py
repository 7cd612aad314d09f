"""Quality gates, by which a scheduled job fails on a model that ran well and is not good enough."""

from dataclasses import dataclass
from typing import Any, Self

import click

from dacv._cli.terminal import MISSED_GATE
from dacv._errors import InputError


@dataclass(frozen=True)
class Gates:
    """The limits that a result must meet."""

    max_risk: float | None
    baseline: Any

    @classmethod
    def take(cls, options: dict[str, Any]) -> Self:
        """Remove the gates from a job's options, and open the baseline before any work is done."""
        from dacv._results.loading import as_result
        from dacv._storage.locations import Location

        max_risk, baseline = options.pop("max_risk", None), options.pop("baseline", None)
        if max_risk is not None and not (isinstance(max_risk, int | float) and max_risk >= 0):
            raise InputError(f"max_risk must be a number, zero or more, not {max_risk!r}.")
        if baseline is None:
            return cls(max_risk, None)
        if options.get("output") and Location.of(baseline, None) == Location.of(
            options["output"], None
        ):
            raise InputError(
                "The baseline is also the output, which would replace it. Copy it first."
            )
        return cls(max_risk, as_result(baseline, options.get("storage_options")))

    def misses(self, outcome: Any) -> list[str]:
        from dacv._results.loading import as_result
        from dacv._results.scoring.baseline import shortfalls

        result = as_result(outcome)
        missed = self.excess(result.known_risk, result._known.source)
        return missed if self.baseline is None else missed + shortfalls(result, self.baseline)

    def excess(self, risk: float, source: str | None = None) -> list[str]:
        if self.max_risk is None or risk <= self.max_risk:
            return []
        name = f"{source} risk" if source else "risk"
        return [f"The {name}, {risk:.5g}, is above the limit of {self.max_risk:g}."]


def leave_if_missed(missed: list[str]) -> None:
    if missed:
        click.echo(f"Missed a quality gate. {' '.join(missed)}", err=True)
        raise click.exceptions.Exit(MISSED_GATE)
