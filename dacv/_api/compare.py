"""The paired difference between two results."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from dacv._errors import InputError
from dacv._math.verdicts import margin_in_words
from dacv._results.display import markup, plain
from dacv._results.loading import as_result
from dacv._results.scoring.comparable import check_comparable
from dacv._results.scoring.differences import ROUNDING, Difference, paired_by_position, scores
from dacv._results.scoring.metrics import MetricName, is_a_loss, resolve
from dacv._results.scoring.pairing import (
    matched_by_name,
)
from dacv._results.values.left_out import LeftOut
from dacv._storage.arrays import strict_json


@dataclass(frozen=True, repr=False)
class Comparison:
    """How two models differ on the same rows.

    Attributes
    ----------
    metric : str
        What was compared.
    risk_a, risk_b : float
        Its cross-validated mean under each model, over the rows that both have. The loss is
        corrected by any bias that refits measured, as ``Result.known_risk`` is.
    difference : float
        ``risk_a - risk_b``: negative when `a` has the lower loss.
    difference_se : float
        The standard error of the mean of the rows' paired differences. A group or a block of
        time that was left out counts as one draw. It includes the noise of folds that were dealt
        differently and, for the loss, the errors of any audit, short refits or sketch.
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
    #: How refits measured each risk, if they did.
    _sources: tuple[str | None, str | None] = (None, None)
    #: The risks before that.
    _estimates: tuple[float, float] = (math.nan, math.nan)
    _is_dealt_anew: bool = False
    #: Whether much of the error is a bias that was measured for only one of the two.
    _has_unchecked_bias: bool = False
    #: Where each risk may lie for all that its approximation shows: a point, if refits measured it.
    _ranges: tuple[tuple[float, float], ...] = ((-math.inf, math.inf),) * 2

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes, ready for strict JSON.

        Returns
        -------
        dict
            ``n_shared`` counts the rows that were paired by ``row_id``, and is otherwise None.
        """
        scalars = {name: value for name, value in asdict(self).items() if name[0] != "_"}
        scalars["n_shared"] = self._overlap and self._overlap[0]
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
        sides = zip("ab", (self.risk_a, self.risk_b), self._sources, self._estimates, strict=True)
        rows = [
            (label, plain.number(risk) + f" ({how}, from {plain.number(estimate)})" * bool(how))
            for label, risk, how, estimate in sides
        ]
        rows.append(("a - b", f"{plain.number(self.difference)} ± {error}"))
        if self.difference_bounds and not left_out.is_exact:
            rows.append(("bounds", plain.span(self.difference_bounds)))
        if left_out.kind != "rows":
            rows.append(("left out", str(left_out) + ", dealt differently" * self._is_dealt_anew))
        if self._overlap:
            rows.append(("rows", "{:,} shared, of {:,} in a and {:,} in b".format(*self._overlap)))
        title = f"{left_out.adjective.capitalize()} {self.metric.replace('_', ' ')}"
        return title, rows, [self._verdict()]

    @property
    def _is_sign_open(self) -> bool:
        """An audit stands in for its model's bounds, as its error is in the standard error."""
        least, greatest = self.difference_bounds or (0.0, 0.0)
        a, b = self._ranges
        may_meet = not any(self._sources) or (a[0] <= b[1] and b[0] <= a[1])
        return least < 0 < greatest and not all(self._sources) and may_meet

    def _verdict(self) -> str:
        if math.isnan(self.difference):
            return "Both are infinite, so they cannot be compared. Use refit=, or raise lam."
        if 0 < abs(self.difference) < ROUNDING * min(abs(self.risk_a), abs(self.risk_b)):
            return "Neither is clearly better: they differ by no more than rounding."
        lower, higher = "ab" if self.difference < 0 else "ba"
        margin = self._left_out.margin
        words = margin_in_words(margin)
        if abs(self.difference) > margin * self.difference_se or math.isinf(self.difference):
            # Only dacv's own metrics are known to be losses.
            word = "better" if is_a_loss(self.metric.replace(" ", "_")) else "lower"
            verdict = f"Model {lower} is {word}, by more than {words}."
            if self._is_sign_open:
                unchecked = "b" if self._sources[0] else "a" if self._sources[1] else "both"
                remedy = "raise max_iter" if self._left_out.is_exact else f"audit {unchecked}"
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
        verdict = f"Neither is clearly better: the difference is within {words}."
        if self._has_unchecked_bias:
            verdict += (
                f" Refits measured the bias of model {'a' if self._sources[0] else 'b'} alone, and "
                "the error allows that the other shares it. Audit both to narrow the error."
            )
        return verdict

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
        Any metric of :meth:`Result.metric` that is a mean over rows, which "auc", "recall", "gini"
        and "calibration_error" are not. By default the loss, which must then be the same for both.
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
    metric = metric or "loss"
    is_by_name = check_comparable(a, b, metric)
    name, row_metric = resolve(metric, a._family, unimodal=False)
    resolve(metric, b._family, unimodal=False)
    with np.errstate(all="ignore"):
        if is_by_name:
            with matched_by_name(a, b, partial(scores, row_metric)) as matching:
                found = Difference.of(a, b, matching.same, metric)
        else:
            found = Difference.of(a, b, paired_by_position(a, b, row_metric), metric)
    if found is None:
        raise InputError(
            "The results share no row_id that has an estimate and a weight, so they cannot be "
            "paired. Check that both name their rows alike. To try a model on new rows, use score."
        )
    return Comparison(
        a._family.loss_name if name == "loss" else name,
        found.a.value,
        found.b.value,
        found.value,
        found.error,
        found.bounds,
        found.left_out if is_by_name else a._left_out,
        (found.n_rows, a.n_rows, b.n_rows) if is_by_name else None,
        (found.a.source, found.b.source),
        (found.a.estimate, found.b.estimate),
        found.is_dealt_anew,
        found.unchecked_bias > found.noise,
        tuple((side.value,) * 2 if side.source else side.bounds for side in (found.a, found.b)),
    )
