"""Quality gates, by which a scheduled job fails on a model that ran well and is not good enough."""

import math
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

        result = as_result(outcome)
        missed = self.excess(max(result.risk, result.audit.risk) if result.audit else result.risk)
        return missed if self.baseline is None else missed + _shortfall(result, self.baseline)

    def excess(self, risk: float) -> list[str]:
        if self.max_risk is None or risk <= self.max_risk:
            return []
        return [f"The risk, {risk:.5g}, is above the limit of {self.max_risk:g}."]


def leave_if_missed(missed: list[str]) -> None:
    if missed:
        click.echo(f"Missed a quality gate. {' '.join(missed)}", err=True)
        raise click.exceptions.Exit(MISSED_GATE)


def _shortfall(result: Any, baseline: Any) -> list[str]:
    from dacv._api.compare import compare

    paired = compare(result, baseline)
    name, own_error = "risk", baseline.risk_se
    if paired._overlap:
        shared, _, in_baseline = paired._overlap
        name = f"risk on the {shared:,} rows in common"
        own_error *= math.sqrt(in_baseline / shared)
    # A few wild losses inflate the paired error as much as the difference, and would hide in it.
    tests = [(name, paired.risk_a, paired.risk_b, min(paired.difference_se, own_error))]
    if result.audit and baseline.audit and not paired._overlap:  # an audit is of all the rows
        tests.append(("audited risk", result.audit.risk, baseline.audit.risk, baseline.risk_se))
    left_out = paired._left_out
    for name, ours, theirs, error in tests:
        # The slack keeps rounding from failing a model against its own earlier run.
        if ours == math.inf or ours - theirs > left_out.margin * error + 1e-6 * theirs:
            return [
                f"The {name}, {ours:.5g}, is worse than the baseline's {theirs:.5g} by over "
                f"{left_out.margin_in_words} of {error:.2g}."
            ]
    return []
