"""`dacv score`: a stored model on new rows, beside what cross-validation promised."""

import json
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from dacv._cli import flags
from dacv._cli.cluster import ClusterOptions
from dacv._cli.gates import Gates, leave_if_missed
from dacv._errors import InputError

if TYPE_CHECKING:
    from dacv._results.result import Result
    from dacv._results.scoring.held_out import Scored
    from dacv._results.scoring.promise import Promise, Trial


@click.command()
@click.argument("result")
@flags.data
@click.option("--groups", metavar="NAME", help="Labels; each group is one draw for the error.")
@click.option("--only-new", is_flag=True, help="Skip the rows whose ids the model was fitted to.")
@click.option("--metric", metavar="NAME", help="Such as squared_error.  [default: the loss]")
@click.option("--gate", is_flag=True, help="Exit with 3 if clearly worse than was promised.")
@flags.max_risk
@flags.as_json
@flags.cluster
def score(
    result: str, only_new: bool, metric: str | None, gate: bool, as_json: bool, **options: Any
) -> None:
    """Score the model in RESULT on the new rows of DATA, beside its cross-validated risk.

    The response, weights, exposure and offset are the columns that the model was fitted with,
    unless flags name others.
    """
    from dacv._data.options import ReadOptions
    from dacv._results.display.plain import as_text
    from dacv._results.loading import as_result
    from dacv._results.scoring import held_out
    from dacv._results.scoring.metrics import POOLED
    from dacv._results.scoring.new_rows import for_scoring
    from dacv._results.scoring.promise import Promise
    from dacv._results.values.columns import rows_left_in_store

    cluster, gates = ClusterOptions.take(options), Gates.take(options)
    if metric == "recall":
        raise InputError("recall has a value for each class. Use error_rate, or score in Python.")
    if metric in POOLED and (gate or gates.max_risk is not None):
        raise InputError(
            f"{metric} is not a mean over rows, so it cannot be gated. Leave out --metric to gate "
            f"the loss, or --gate and --max-risk to see {metric}."
        )
    with rows_left_in_store():
        model = as_result(result, options["storage_options"])
    promise = Promise.of(model, metric or "loss")
    reading = for_scoring(model, ReadOptions.of(flags.take_reading(options)))
    with cluster.on_demand() as runner:
        data = runner.open(options["data"], reading)
        with runner.running(data):
            scored = held_out.score(model, data, metric or "loss", only_new)
    check = Check(model, promise, scored)
    if as_json:
        click.echo(json.dumps(check.to_dict(), allow_nan=False))
    else:
        click.echo(as_text(check.headline, check.facts, [check.verdict]))
    missed = gates.excess(check.risk)
    if gate and check.trial.is_worse:
        promised = promise.known.value
        missed.append(f"The risk, {check.risk:.5g}, is clearly above the promised {promised:.5g}.")
    leave_if_missed(missed)


@dataclass(frozen=True)
class Check:
    """A score beside its promise, in words and as JSON."""

    model: "Result"
    promise: "Promise"
    scored: "Scored"

    @property
    def risk(self) -> float:
        return float(self.scored.metric.value)

    @property
    def is_judged(self) -> bool:
        """A metric that is not a mean of losses is only shown beside its promise."""
        from dacv._results.scoring.metrics import POOLED

        return self.promise.name not in POOLED

    @property
    def trial(self) -> "Trial":
        from dacv._results.scoring.promise import Trial
        from dacv._results.values.known import KnownRisk

        found = KnownRisk.unmeasured(self.risk, float(self.scored.metric.se))
        return Trial(self.promise, found, self.scored.n_rows, self.scored.n_groups)

    @property
    def headline(self) -> str:
        name, rows = self.promise.name.replace("_", " "), self.scored.n_rows
        return f"{name.capitalize()} on {rows:,} new row{'s' * (rows != 1)}"

    @property
    def facts(self) -> list[tuple[str, str]]:
        from dacv._results.display.plain import number

        new, old, groups = self.scored.metric, self.promise.known, self.scored.n_groups
        over = f" over {groups:,} groups" if groups else ""
        how = f"{self.model._left_out.adjective}, on {self.promise.n_rows:,} rows"
        how += f", {old.source}" if old.source else ""
        facts = [
            (
                "risk" if self.is_judged else "found",
                f"{number(new.value)} ± {new.se:.2g} (s.e.{over})",
            ),
            ("promised", f"{number(old.value)} ± {old.error:.2g} ({how})"),
            ("difference", f"{number(self.trial.difference)} ± {self.trial.difference_se:.2g}"),
        ]
        if dropped := self.scored.n_dropped:
            facts.append(("dropped", f"{dropped:,} of the rows, for missing values"))
        if skipped := self.scored.n_skipped:
            facts.append(("skipped", f"{skipped:,} rows that the model was fitted to"))
        return facts

    @property
    def verdict(self) -> str:
        from dacv._math.verdicts import margin_in_words

        margin = margin_in_words(self.trial.margin)
        if not self.is_judged:
            return f"There is no verdict on {self.promise.name}, which is not a mean over rows."
        if not math.isfinite(self.risk):
            return "The risk on these rows is infinite. Check them for values far out of range."
        if not math.isfinite(self.promise.known.value):
            return "The cross-validated risk is infinite, so there is no promise to check."
        if self.trial.is_worse:
            return f"The model does worse on these rows than was promised, by over {margin}."
        if self.trial.is_clear:
            return (
                f"The model does better than was promised, by over {margin}. These rows may be "
                "easier, or it may have been fitted to them."
            )
        return (
            f"The model is not clearly worse than was promised: the difference is within {margin}."
            + self._weakness
        )

    @property
    def _weakness(self) -> str:
        from dacv._results.display.plain import number

        trial, promised = self.trial, self.promise.known.value
        if not trial.has_few_draws or not math.isfinite(rise := trial.margin * trial.difference_se):
            return ""
        draws = f"{trial.n_groups:,} new groups" if trial.n_groups else f"{trial.n_rows:,} new rows"
        if self.promise.n_draws <= (trial.n_groups or trial.n_rows):
            draws = f"{self.promise.n_draws:,} {self.model._left_out.draw}s behind the promise"
        size = f"{rise / promised:.0%}" if promised > 0 else number(rise)
        return (
            f" With only {draws}, this test is weak: it passes a rise in the risk of up to {size}."
        )

    def to_dict(self) -> dict[str, Any]:
        from dacv._storage.arrays import strict_json

        scalars = {
            "metric": self.promise.name,
            "risk": self.risk,
            "risk_se": self.scored.metric.se,
            "n_rows": self.scored.n_rows,
            "n_dropped": self.scored.n_dropped,
            "n_skipped": self.scored.n_skipped,
            "n_groups": self.scored.n_groups,
            "promised_risk": self.promise.known.value,
            "promised_risk_se": self.promise.known.error,
            "difference": self.trial.difference,
            "difference_se": self.trial.difference_se,
            "is_worse": self.trial.is_worse if self.is_judged else None,
            "verdict": self.verdict,
        }
        return dict(strict_json(scalars))
