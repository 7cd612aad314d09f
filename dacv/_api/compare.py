"""The paired difference between two results."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from dacv._data.names import listed
from dacv._errors import DacvWarning, InputError, warn
from dacv._math.bounds import product
from dacv._math.metrics import RowMetric
from dacv._math.totals import Average, add_up
from dacv._math.types import Columns, Totals
from dacv._results.display import markup, plain
from dacv._results.loading import as_result
from dacv._results.result import Result
from dacv._results.scoring.draws import average_over_draws
from dacv._results.scoring.metrics import POOLED, MetricName, as_bounds, is_a_loss, resolve
from dacv._results.scoring.pairing import (
    Pairs,
    have_names,
    have_same_names,
    have_shuffled_names,
    paired_by_name,
)
from dacv._results.values.left_out import LeftOut
from dacv._results.values.result import ResultValues
from dacv._storage.arrays import strict_json


@dataclass(frozen=True, repr=False)
class Comparison:
    """How two models differ on the same rows.

    Attributes
    ----------
    metric : str
        What was compared.
    risk_a, risk_b : float
        Its cross-validated mean under each model, over the rows that both have.
    difference : float
        ``risk_a - risk_b``: negative when `a` has the lower loss.
    difference_se : float
        The standard error of the mean of the rows' paired differences. A group or a block of
        time that was left out counts as one draw.
    difference_bounds : tuple of float, or None
        Bounds on the difference under exact refits.
    """

    metric: str
    risk_a: float
    risk_b: float
    difference: float
    difference_se: float
    difference_bounds: tuple[float, float] | None
    _left_out: LeftOut = LeftOut()  # noqa: RUF009 (earlier pickles find it on the class)
    #: If rows were paired by name: how many, and the rows of a and of b.
    _overlap: tuple[int, int, int] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes, ready for strict JSON.

        Returns
        -------
        dict
            ``n_shared`` counts the rows that were paired by ``row_id``, and is otherwise None.
        """
        scalars = asdict(self) | {"n_shared": self._overlap and self._overlap[0]}
        del scalars["_left_out"], scalars["_overlap"]
        return dict(strict_json(scalars | {"left_out": self._left_out.to_dict()}))

    def summary(self) -> str:
        """Describe the difference, and whether it is clear.

        Returns
        -------
        str
        """
        return plain.as_text(*self._words())

    def _repr_html_(self) -> str:
        title, rows, (verdict,) = self._words()
        return markup.card(title, markup.fact_table(rows), markup.paragraph(verdict))

    def _words(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        left_out = self._left_out
        error = f"{self.difference_se:.2g} (paired s.e.{left_out.over_draws()})"
        rows = [
            ("a", plain.number(self.risk_a)),
            ("b", plain.number(self.risk_b)),
            ("a - b", f"{plain.number(self.difference)} ± {error}"),
        ]
        if self.difference_bounds and not left_out.is_exact:
            rows.append(("bounds", plain.span(self.difference_bounds)))
        if left_out.kind != "rows":
            rows.append(("left out", str(left_out)))
        if self._overlap:
            rows.append(("rows", "{:,} shared, of {:,} in a and {:,} in b".format(*self._overlap)))
        title = f"{left_out.adjective.capitalize()} {self.metric.replace('_', ' ')}"
        return title, rows, [self._verdict()]

    def _verdict(self) -> str:
        if math.isnan(self.difference):
            return "Both are infinite, so they cannot be compared. Use refit=, or raise lam."
        lower, higher = "ab" if self.difference < 0 else "ba"
        margin, words = self._left_out.margin, self._left_out.margin_in_words
        if abs(self.difference) > margin * self.difference_se or math.isinf(self.difference):
            # Only dacv's own metrics are known to be losses.
            word = "better" if is_a_loss(self.metric.replace(" ", "_")) else "lower"
            verdict = f"Model {lower} is {word}, by more than {words}."
            if self.difference_bounds and self.difference_bounds[0] < 0 < self.difference_bounds[1]:
                remedy = "raise max_iter" if self._left_out.is_exact else "audit both"
                verdict += f" The bounds do not prove the sign, so {remedy} before relying on it."
            if (self._left_out.n_draws or math.inf) < 10:
                verdict += f" A standard error{self._left_out.over_draws()} is itself rough."
            return verdict
        if abs(self.difference) > min(self.risk_a, self.risk_b) > 0:
            return (
                f"Model {higher} is more than twice as high, but a few {self._left_out.draw}s "
                "account for that, so the standard error is large too. "
                "Look at them with worst_rows()."
            )
        return f"Neither is clearly better: the difference is within {words}."

    def __repr__(self) -> str:
        return self.summary()


def compare(
    a: Any,
    b: Any,
    *,
    metric: MetricName | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Comparison:
    """Compare two models row by row.

    Pairing cancels the noise that the models share, so the standard error is usually far below
    that of either risk.

    Parameters
    ----------
    a, b : Result, Tuning, or the path of either
        Results on the same rows, with the same response and weights, that left out the same
        rows, groups or folds. X may differ. If both have a ``row_id``, their rows need only
        overlap, in any order. Each model keeps the benefit of any rows that only it had.
    metric : str or callable, optional
        Any metric of :meth:`Result.metric` but "auc" and "recall". By default the loss, which must
        then be the same for both.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    Comparison

    Raises
    ------
    InputError
        If the results are on different responses or classes, left out different things, or have
        losses that differ in kind; or if names that must pair the rows repeat, or none is shared.
    """
    a, b = as_result(a, storage_options), as_result(b, storage_options)
    _check_classes(a, b)
    is_by_name = _is_paired_by_name(a, b)
    _check_left_out(a._left_out, b._left_out, is_by_name)
    if a._family != b._family and metric in (None, "loss", "deviance"):
        kinds = f"{a.family} and {b.family}" if a.family != b.family else "differently shaped"
        raise InputError(
            f"The {kinds} models measure loss differently. Choose a common "
            'measure, such as metric="squared_error" (--metric).'
        )
    if metric in POOLED:
        raise InputError(
            f"{metric} is not a mean over rows, so it cannot be paired. Use brier or log_loss."
        )
    name, row_metric = resolve(metric or "loss", a._family, unimodal=False)
    resolve(metric or "loss", b._family, unimodal=False)

    name = a._family.loss_name if name == "loss" else name
    scores = partial(_scores, row_metric)

    def in_step() -> Iterator[tuple[Columns, Columns]]:
        for ours, theirs in zip(a._rows.estimated_parts(), b._rows.estimated_parts(), strict=True):
            yield scores(a, ours), scores(b, theirs)

    with np.errstate(all="ignore"):
        if not is_by_name:
            return _difference(name, in_step, a._left_out, None)
        with paired_by_name(a, b, scores) as pairs:
            return _difference(name, pairs, a._left_out, (a.n_rows, b.n_rows))


def _scores(metric: RowMetric, result: ResultValues, part: Columns) -> Columns:
    scores: Columns = {name: part[name] for name in ("sample_weight", "unit") if name in part}
    scores["value"] = metric.of(result._family, part["eta_loo"], part["y"])
    if metric.is_unimodal:
        scores["least"], scores["greatest"] = metric.over_interval(result._family, part)
    return scores


def _totals(ours: Columns, theirs: Columns) -> Totals:
    weight = ours["sample_weight"]
    totals: Totals = {
        "rows": len(weight),
        "a": Average.of(ours["value"], weight),
        "b": Average.of(theirs["value"], weight),
        "gap": Average.of(ours["value"] - theirs["value"], weight),
    }
    if "least" in ours:
        ends = [[side["least"], side["greatest"]] for side in (ours, theirs)]
        totals["ends"] = product(weight, np.array(ends)).sum(axis=-1)
    return totals


def _difference(
    name: str, pairs: Pairs, left_out: LeftOut, sizes: tuple[int, int] | None
) -> Comparison:
    """`sizes` are the rows of each result, if they are paired by name."""
    totals = add_up(starmap(_totals, pairs()))
    if not (totals and totals["gap"].count):
        raise InputError(
            "The results share no row_id that has an estimate and a weight, so they cannot be "
            "paired. Check that both name their rows alike. To try a model on new rows, use score."
        )
    gap = draws = totals["gap"]
    if left_out.n_draws:
        draws = average_over_draws(
            lambda: ((ours, ours["value"] - theirs["value"]) for ours, theirs in pairs()),
            left_out.n_draws,
        )
        left_out = left_out.with_draws(draws.count) if sizes else left_out
    bounds = None
    if "ends" in totals:
        ours, theirs = (as_bounds(ends / gap.weight) for ends in totals["ends"])
        bounds = ours[0] - theirs[1], ours[1] - theirs[0]
    risks, overlap = (totals["a"].mean, totals["b"].mean), sizes and (totals["rows"], *sizes)
    return Comparison(name, *risks, gap.mean, draws.standard_error, bounds, left_out, overlap)


def _is_paired_by_name(a: Result, b: Result) -> bool:
    """Or else by position."""
    if (a.n_rows, a._record.response_checksum) == (b.n_rows, b._record.response_checksum):
        if a._is_indexed and b._is_indexed:
            return not have_same_names(a, b)
        if have_shuffled_names(a, b):  # rows that are sorted by class have the same y in any order
            warn(
                DacvWarning(
                    "The results have the same names for their rows in different orders, and are "
                    "paired by position, so the standard error may be wrong. To pair them by "
                    "name, compute both with row_id= (--row-id)."
                )
            )
        return False
    if have_names(a, b):
        return True
    cause = f"{a.n_rows:,} and {b.n_rows:,} rows" if a.n_rows != b.n_rows else "different responses"
    raise InputError(
        f"The results have {cause}, so they cannot be paired. Compute both on the same rows, in "
        "the same order, with the same y, positive class, weights and dropped rows; or name the "
        "rows of both with row_id= (--row-id), to pair those that they share."
    )


def _check_classes(a: Result, b: Result) -> None:
    ours, theirs = a._record.classes, b._record.classes
    if (ours is None) != (theirs is None):
        raise InputError(
            f"The {a.family} and {b.family} models predict different things, so they cannot be "
            "paired. Fit both with the same family."
        )
    if ours and theirs and ours != theirs:
        odd = [label for label in (*ours, *theirs) if (label in ours) != (label in theirs)]
        raise InputError(
            f"The results have different classes: only one of them has {listed(odd, 4)}. "
            "Compute both with the same labels."
        )


def _check_left_out(a: LeftOut, b: LeftOut, is_by_name: bool) -> None:
    """Other rows are dealt into other folds, which still ask the same question."""
    if not (a.is_alike(b) if is_by_name else a.is_same(b)):
        cause = f"a left out {a}, and b left out {b}"
        if str(a) == str(b):
            cause = f"each left out {a}, but not the same ones"
        raise InputError(
            f"The results answer different questions: {cause}. "
            "Compute both with the same groups, time, folds, gap and seed."
        )
