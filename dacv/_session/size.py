"""Estimating the negative binomial's size, by turns with the fit, from the left-out predictions."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.special import betaln

from dacv._errors import ConvergenceWarning
from dacv._math.types import Array
from dacv._results.result import Result
from dacv._results.storage.reading import result_in
from dacv._results.tuning import Tuning
from dacv._results.values.misses import of_sample
from dacv._session.session import Session

T = TypeVar("T", Result, Tuning)

#: A size has settled when the next would change a typical row's variance by under this share.
_SETTLED = 0.02
_MOST_TURNS = 8
#: At this many times the mean count, the family is the Poisson to within a thousandth.
_LEAST_SIZE, _MOST_OVER_MEAN = 1e-4, 1e3


def _likeliest(most: float, z: Array, y: Array, weight: Array) -> float:
    from scipy.optimize import minimize_scalar  # slow to import, and few jobs need it

    z = z.clip(-300, 300)

    def misfit(log_size: float) -> float:
        size, odds = np.exp(log_size), z - log_size
        ways = -betaln(size, y + 1) - np.log(size + y)
        return -float(weight @ (ways - size * np.logaddexp(0, odds) - y * np.logaddexp(0, -odds)))

    return float(np.exp(minimize_scalar(misfit, bounds=np.log([_LEAST_SIZE, most])).x))


def with_any_size(session: Session, work: Callable[[Session], T]) -> T:
    """What `work` gives, at the size that its own predictions make likeliest if that was asked."""
    if not session.request.model.estimates_size:
        return work(session)
    y = session.responses.y
    most = max(_MOST_OVER_MEAN * y.mean, 1.0)
    # The model explains some of the spread of y, so the first size is too small if anything.
    size = 1 / max((y.scatter / y.weight - y.mean) / max(y.mean**2, 1e-300), 1 / most)
    for _ in range(_MOST_TURNS):
        # Rounded, so that a job that was killed comes by the same sizes and finds its checkpoints.
        trial = session.with_size(last := float(f"{max(size, _LEAST_SIZE):.3g}"))
        result = result_in(outcome := work(trial))
        size = of_sample(result._rows, partial(_likeliest, most))
        if abs(np.log1p(y.mean / size) - np.log1p(y.mean / last)) < _SETTLED:
            break
    else:
        unsettled = ConvergenceWarning(
            f"The size had not settled after {_MOST_TURNS} fits: the last, with {last:g}, "
            f"suggests {size:.3g}. Give size as a number."
        )
        trial.notes.add(unsettled)
        result.warnings.append(str(unsettled))
    trial.notes.release()
    return outcome
