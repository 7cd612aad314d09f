"""The best that is known of a result's exact risk, and the whole error of that figure.

Whatever quotes a risk, or decides by one, takes it from here.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

from dacv._results.values.audit import Audit
from dacv._results.values.record import Record

#: The standard errors that an audit's 95% interval spans.
_INTERVAL_WIDTH = 4.0


@dataclass(frozen=True)
class KnownRisk:
    """A mean of the rows' estimated losses, moved by the bias that refits have measured."""

    estimate: float
    value: float
    #: The standard errors from the luck of the sample, and from approximating the exact refits.
    sampling: float
    approximation: float
    bounds: tuple[float, float]
    #: How refits measured it, as in "the audited risk". None if they did not.
    source: Literal["audited", "corrected"] | None = None

    @classmethod
    def of(cls, record: Record, audit: Audit | None) -> Self:
        risk = record.risk
        plain = cls(risk, risk, record.risk_se, record.sketch_error, record.risk_bounds)
        if audit:
            error = (audit.interval[1] - audit.interval[0]) / _INTERVAL_WIDTH
            # An audit that could set no limit has measured nothing, and must not open every gate.
            if math.isfinite(error):
                return replace(plain, value=audit.risk, approximation=error, source="audited")
        if record.correction is not None:
            value, error = risk + record.correction, record.correction_error or 0.0
            return replace(plain, value=value, approximation=error, source="corrected")
        return plain

    @property
    def error(self) -> float:
        return math.hypot(self.sampling, self.approximation)

    @property
    def bias(self) -> float:
        """How far the value lies above the estimate."""
        return self.value - self.estimate if self.source else 0.0

    def like(self, estimate: float, sampling: float) -> Self:
        """For the mean loss of some of the rows, or a multiple of the loss.

        Refits measure the bias of all the rows together, so each is taken to share it in
        proportion to its loss.
        """
        if not (0 < self.estimate < math.inf and math.isfinite(estimate)):
            return type(self).unmeasured(estimate, sampling)
        share = estimate / self.estimate
        least, greatest = (end * share if math.isfinite(end) else end for end in self.bounds)
        value, error = estimate + share * self.bias, share * self.approximation
        return type(self)(estimate, value, sampling, error, (least, greatest), self.source)

    @classmethod
    def unmeasured(cls, estimate: float, sampling: float) -> Self:
        """For a metric of which refits say nothing."""
        return cls(estimate, estimate, sampling, 0.0, (-math.inf, math.inf))


def unchecked_bias(a: KnownRisk, b: KnownRisk) -> float:
    """If refits measured only one of two risks, the part of its bias that the other may share.

    Without it, a model that was audited would differ from the same model that was not.
    """
    if bool(a.source) == bool(b.source):
        return 0.0
    bias, other = (a.bias, b) if a.source else (b.bias, a)
    room = other.bounds[1] - other.estimate if bias > 0 else other.estimate - other.bounds[0]
    return min(abs(bias), room) if room > 0 else 0.0
