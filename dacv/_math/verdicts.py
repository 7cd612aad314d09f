"""What an interval for the exact risk says about an estimate of it."""

import math


def is_within_error(risk: float, standard_error: float, interval: tuple[float, float]) -> bool:
    """Whether the approximation is shown to matter less than the luck of the sample."""
    return max(interval[1] - risk, risk - interval[0]) <= standard_error < math.inf


def is_biased(
    risk: float, standard_error: float, audited: float, interval: tuple[float, float]
) -> bool:
    """Whether the estimate is off by a standard error, and surely by half of one."""
    least = max(interval[0] - risk, risk - interval[1])
    return abs(audited - risk) > standard_error and least > standard_error / 2
