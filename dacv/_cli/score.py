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
    from dacv._results.scoring.metrics import Metric

#: How much more than the fitted rows' losses those of new rows may plausibly scatter.
_MOST_SCATTER = 3.0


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
    from dacv._results.scoring.new_rows import for_scoring
    from dacv._results.values.columns import rows_left_in_store

    cluster, gates = ClusterOptions.take(options), Gates.take(options)
    with rows_left_in_store():
        model = as_result(result, options["storage_options"])
    promised = _promised(model, metric)
    reading = for_scoring(model, ReadOptions.of(flags.take_reading(options)))
    with cluster.on_demand() as runner:
        data = runner.open(options["data"], reading)
        with runner.running(data):
            scored = held_out.score(model, data, metric or "loss", only_new)
    check = Check(model, promised, scored)
    if as_json:
        click.echo(json.dumps(check.to_dict(), allow_nan=False))
    else:
        click.echo(as_text(check.headline, check.facts, [check.verdict]))
    missed = gates.excess(check.risk)
    if gate and check.is_worse:
        missed.append(
            f"The risk, {check.risk:.5g}, is clearly above the promised {promised.value:.5g}."
        )
    leave_if_missed(missed)


def _promised(model: "Result", metric: str | None) -> "Metric":
    from dacv._results.scoring.metrics import Metric

    if metric in ("auc", "recall"):
        raise InputError(f"{metric} is not a mean of rows' losses. Use brier or log_loss.")
    if metric in (None, "loss"):
        return Metric(model._family.loss_name, model.risk, model.risk_se, model.risk_bounds)
    return model.metric(metric)


@dataclass(frozen=True)
class Check:
    """Two estimates of one risk, from different rows."""

    model: "Result"
    promised: "Metric"
    scored: "Scored"

    @property
    def risk(self) -> float:
        return float(self.scored.metric.value)

    @property
    def difference(self) -> float:
        return self.risk - float(self.promised.value)

    @property
    def difference_se(self) -> float:
        # A few wild losses inflate their error as much as their mean, and would hide in it.
        fitted = self.model._left_out.n_scored or self.model.n_rows
        ratio = fitted / self.scored.n_rows
        if self.scored.n_groups:  # many rows in few groups are still few draws
            ratio = max(ratio, (self.model._left_out.n_groups or fitted) / self.scored.n_groups)
        most = _MOST_SCATTER * self.promised.se * math.sqrt(ratio)
        own = self.scored.metric.se
        return math.hypot(own if own < most or not most else most, self.promised.se)

    @property
    def _rougher(self) -> Any:
        """Of the two sides, the one with the fewer draws behind its standard error."""
        from dacv._results.values.left_out import LeftOut

        new = LeftOut(n_groups=self.scored.n_groups or self.scored.n_rows)
        return max(self.model._left_out, new, key=lambda side: side.margin)

    @property
    def _is_clear(self) -> bool:
        return bool(abs(self.difference) > self._rougher.margin * self.difference_se)

    @property
    def is_worse(self) -> bool:
        return not math.isfinite(self.risk) or (self.difference > 0 and self._is_clear)

    @property
    def headline(self) -> str:
        name, rows = self.promised.name.replace("_", " "), self.scored.n_rows
        return f"{name.capitalize()} on {rows:,} new row{'s' * (rows != 1)}"

    @property
    def facts(self) -> list[tuple[str, str]]:
        from dacv._results.display.plain import number

        new, old, groups = self.scored.metric, self.promised, self.scored.n_groups
        over = f" over {groups:,} groups" if groups else ""
        how = f"{self.model._left_out.adjective}, on {self.model.n_rows:,} rows"
        facts = [
            ("risk", f"{number(new.value)} ± {new.se:.2g} (s.e.{over})"),
            ("promised", f"{number(old.value)} ± {old.se:.2g} ({how})"),
            ("difference", f"{number(self.difference)} ± {self.difference_se:.2g}"),
        ]
        if dropped := self.scored.n_dropped:
            facts.append(("dropped", f"{dropped:,} of the rows, for missing values"))
        if skipped := self.scored.n_skipped:
            facts.append(("skipped", f"{skipped:,} rows that the model was fitted to"))
        return facts

    @property
    def verdict(self) -> str:
        margin = self._rougher.margin_in_words
        if not math.isfinite(self.risk):
            return "The risk on these rows is infinite. Check them for values far out of range."
        if not math.isfinite(self.promised.value):
            return "The cross-validated risk is infinite, so there is no promise to check."
        if self.is_worse:
            return f"The model does worse on these rows than was promised, by over {margin}."
        if self._is_clear:
            return (
                f"The model does better than was promised, by over {margin}. These rows may be "
                "easier, or it may have been fitted to them."
            )
        return (
            f"The model is not clearly worse than was promised: the difference is within {margin}."
        )

    def to_dict(self) -> dict[str, Any]:
        from dacv._storage.arrays import strict_json

        scalars = {
            "metric": self.promised.name,
            "risk": self.risk,
            "risk_se": self.scored.metric.se,
            "n_rows": self.scored.n_rows,
            "n_dropped": self.scored.n_dropped,
            "n_skipped": self.scored.n_skipped,
            "n_groups": self.scored.n_groups,
            "promised_risk": self.promised.value,
            "promised_risk_se": self.promised.se,
            "difference": self.difference,
            "difference_se": self.difference_se,
            "is_worse": self.is_worse,
            "verdict": self.verdict,
        }
        return dict(strict_json(scalars))
