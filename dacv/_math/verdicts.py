"""What an interval says about an estimate of a risk, and when a difference of risks is clear."""

import math

from scipy.special import ndtr, stdtrit


def student_margin(freedom: float) -> float:
    """The standard errors that make a difference clear: two, or Student's equal of two."""
    return float(stdtrit(max(freedom, 1), ndtr(2))) if freedom < math.inf else 2.0


def margin_in_words(margin: float) -> str:
    return f"{'two' if margin < 2.05 else f'{margin:.2g}'} standard errors"


def is_within_error(risk: float, standard_error: float, interval: tuple[float, float]) -> bool:
    """Whether the approximation is shown to matter less than the luck of the sample."""
    return max(interval[1] - risk, risk - interval[0]) <= standard_error < math.inf


def is_biased(
    risk: float, standard_error: float, audited: float, interval: tuple[float, float]
) -> bool:
    """Whether the estimate is off by a standard error, and surely by half of one."""
    least = max(interval[0] - risk, risk - interval[1])
    return abs(audited - risk) > standard_error and least > standard_error / 2
