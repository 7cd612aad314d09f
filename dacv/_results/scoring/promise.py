"""Whether the risk on new rows keeps the promise that cross-validation made on others."""

import math
from dataclasses import dataclass
from typing import Self

from dacv._math.verdicts import student_margin
from dacv._results.scoring.metrics import known_mean, measure, measure_rows
from dacv._results.values.known import KnownRisk
from dacv._results.values.result import ResultValues

#: How much more than the fitted rows' losses those of new rows may plausibly scatter.
_MOST_SCATTER = 3.0
#: The standard error over fewer groups or blocks than this is often far too small by chance.
_FEW_DRAWS = 30


@dataclass(frozen=True)
class Promise:
    """A model's cross-validated risk, with what its sampling error rests on."""

    name: str
    known: KnownRisk
    #: The sampling error, but over few draws no less than that of independent rows.
    sampling: float
    n_rows: int
    n_groups: int | None
    n_draws: int

    @classmethod
    def of(cls, model: ResultValues, metric: str = "loss") -> Self:
        left_out, name, known = model._left_out, model._family.loss_name, model._known
        if metric != "loss":
            found = measure(model, metric)
            name, known = found.name, known_mean(model, metric, found.value, found.se)
        sampling, n_rows = known.sampling, left_out.n_scored or model.n_rows
        if (left_out.n_draws or math.inf) < _FEW_DRAWS:
            sampling = max(sampling, measure_rows(model._rows, model._predicted, metric, None).se)
        return cls(name, known, sampling, n_rows, left_out.n_groups, left_out.n_draws or n_rows)


@dataclass(frozen=True)
class Trial:
    """Two estimates of one risk, from different rows."""

    promise: Promise
    found: KnownRisk
    n_rows: int
    #: None unless groups are the draws of the new rows.
    n_groups: int | None
    #: A difference that is forgiven beyond the errors.
    slack: float = 0.0

    @property
    def difference(self) -> float:
        return self.found.value - self.promise.known.value

    @property
    def _errors(self) -> list[tuple[float, float]]:
        """The independent standard errors, each with the number of draws behind it."""
        promise = self.promise
        ratio = promise.n_rows / self.n_rows
        if self.n_groups:  # many rows in few groups are still few draws
            ratio = max(ratio, (promise.n_groups or promise.n_rows) / self.n_groups)
        # A few wild losses inflate their error as much as their mean, and would hide in it.
        most, own = _MOST_SCATTER * promise.sampling * math.sqrt(ratio), self.found.error
        return [
            (own if own < most or not most else most, self.n_groups or self.n_rows),
            (promise.sampling, promise.n_draws),
            (promise.known.approximation, math.inf),
        ]

    @property
    def difference_se(self) -> float:
        return math.hypot(*(error for error, _ in self._errors))

    @property
    def margin(self) -> float:
        """Few draws widen it only as far as their share of the error (Welch and Satterthwaite)."""
        if not 0 < (whole := self.difference_se) < math.inf:
            return student_margin(math.inf)
        doubt = sum((error / whole) ** 4 / max(draws - 1, 1) for error, draws in self._errors)
        return student_margin(1 / doubt if doubt else math.inf)

    @property
    def has_few_draws(self) -> bool:
        return min(self.promise.n_draws, self.n_groups or self.n_rows) < _FEW_DRAWS

    @property
    def is_clear(self) -> bool:
        return abs(self.difference) > self.margin * self.difference_se + self.slack

    @property
    def is_worse(self) -> bool:
        return not math.isfinite(self.found.value) or (self.difference > 0 and self.is_clear)
