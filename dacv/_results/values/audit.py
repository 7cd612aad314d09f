"""What an audit found."""

from dataclasses import dataclass, field

from dacv._math.types import Array


@dataclass(frozen=True, eq=False)
class Audit:
    """Exact leave-one-out risk, estimated by refitting a random sample of rows or groups.

    Attributes
    ----------
    risk : float
        The result's risk, corrected by what the refits found.
    interval : tuple of float
        A 95% confidence interval for the exact leave-one-out risk of these data. It covers the
        error of the approximation; ``Result.risk_se`` covers the luck of the sample.
    rows : numpy.ndarray
        The distinct rows that were refitted, in order: with groups, all the rows of each.
    eta : numpy.ndarray
        Their exact leave-one-out predictors.
    """

    risk: float
    interval: tuple[float, float]
    rows: Array = field(repr=False)
    eta: Array = field(repr=False)
