"""Whether a result is clearly worse than a baseline, on each kind of row that it has."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from dacv._errors import InputError
from dacv._math.metrics import LOSS
from dacv._math.totals import Average, add_up
from dacv._math.verdicts import margin_in_words
from dacv._results.scoring.comparable import check_comparable
from dacv._results.scoring.differences import ROUNDING, Difference, paired_by_position, scores
from dacv._results.scoring.draws import average_over_draws
from dacv._results.scoring.pairing import Matching, matched_by_name
from dacv._results.scoring.promise import Promise, Trial
from dacv._results.values.known import unchecked_bias
from dacv._results.values.result import ResultValues


@np.errstate(all="ignore")
def shortfalls(result: ResultValues, baseline: ResultValues) -> list[str]:
    """A sentence for each way in which the result is clearly worse."""
    is_by_name, promise = check_comparable(result, baseline, "loss"), Promise.of(baseline)
    if not is_by_name:
        paired = Difference.of(result, baseline, paired_by_position(result, baseline, LOSS), "loss")
        return list(_on_shared_rows("risk", paired, promise))
    with matched_by_name(result, baseline, partial(scores, LOSS)) as matching:
        paired = Difference.of(result, baseline, matching.unrevised, "loss")
        missed: list[str] = []
        if paired:
            name = f"risk on the {paired.n_rows:,} rows in common"
            missed += _on_shared_rows(name, paired, promise)
        if n_revised := matching.count_revised():
            _check_same_response(result, baseline)
            shared = Difference.of(result, baseline, matching.shared, "loss")
            missed += _with_revisions(shared, n_revised, promise)
        return [*missed, *_on_new_rows(result, matching, promise)]


def _unpaired_error(paired: Difference, promise: Promise) -> float:
    """Of two unrelated means of these rows, if their losses scatter as the baseline's do."""
    sampling = promise.sampling * math.sqrt(promise.n_rows / paired.n_rows)
    return math.sqrt(2) * math.hypot(sampling, paired.b.approximation)


def _on_shared_rows(name: str, paired: Difference | None, promise: Promise) -> Iterator[str]:
    if paired:
        # A few wild losses inflate the paired error as much as the difference, and would hide.
        yield from _if_worse(name, paired, min(paired.noise, _unpaired_error(paired, promise)))


def _with_revisions(shared: Difference | None, count: int, promise: Promise) -> Iterator[str]:
    """Rows are not revised at random, so they are judged by what they do to the whole risk."""
    if shared:
        name = f"risk on the {shared.n_rows:,} rows in common, {count:,} with a revised response"
        yield from _if_worse(name, shared, _unpaired_error(shared, promise))


def _if_worse(name: str, paired: Difference, error: float) -> Iterator[str]:
    ours, theirs, margin = paired.a.value, paired.b.value, paired.left_out.margin
    slack = paired.unchecked_bias + ROUNDING * theirs
    if ours == math.inf or ours - theirs > margin * error + slack:
        yield _sentence(f"{paired.a.source or ''} {name}", ours, theirs, margin, error)


def _on_new_rows(result: ResultValues, matching: Matching, promise: Promise) -> Iterator[str]:
    totals = add_up(
        {"loss": Average.of(rows["value"], rows["sample_weight"])} for rows in matching.new()
    )
    if not (totals and totals["loss"].count):
        return
    rows = draws = totals["loss"]
    # New rows fill no more than a few blocks of time, so there they are the draws, as in a score.
    if n_groups := result._left_out.n_groups:
        draws = average_over_draws(
            lambda: ((new, new["value"]) for new in matching.new()), n_groups
        )
    found = result._known.like(rows.mean, draws.standard_error)
    slack = unchecked_bias(result._known.like(promise.known.estimate, 0.0), promise.known)
    trial = Trial(promise, found, rows.count, n_groups and draws.count, slack)
    if trial.is_worse:
        name = f"{found.source or ''} risk on the {rows.count:,} new row{'s' * (rows.count != 1)}"
        yield _sentence(name, found.value, promise.known.value, trial.margin, trial.difference_se)


def _sentence(name: str, ours: float, theirs: float, margin: float, error: float) -> str:
    return (
        f"The {name.strip()}, {ours:.5g}, is worse than the baseline's {theirs:.5g} by over "
        f"{margin_in_words(margin)} of {error:.2g}."
    )


def _check_same_response(result: ResultValues, baseline: ResultValues) -> None:
    """Another column, or another class, is not a revision."""
    for what, ours, theirs in (
        ("response", result._roles.get("target"), baseline._roles.get("target")),
        ("positive class", result.positive, baseline.positive),
    ):
        if None not in (ours, theirs) and ours != theirs:
            raise InputError(
                f"The results have different responses: the {what} is {ours!r}, and the "
                f"baseline's is {theirs!r}. Compute the baseline again with the same one."
            )
