"""Any warning of dacv's fails a test, unless the test names it.

Use `pytest.warns` where the warning is certain, and these where only some cases draw it.
"""

import warnings
from contextlib import contextmanager

import pytest

import dacv

NO_BETTER_THAN_NULL = "The model is no better than the null model"
NOT_CONVERGED = "The fit at lam=.* did not converge"
NOT_THE_OPTIMUM = "coef is not the optimum"
ROUGH_SKETCH = "At rank .* the risk's error from sketching"
SEPARABLE = "The classes are separable"
OVERFLOW = "The estimated loss of some rows overflows"
SMALLEST_LAM = ".* best lam, .* it is the smallest tried"
LARGEST_LAM = "The best lam, .* it is the largest tried"
MANY_PENALTIES = "The .* penalties were tuned on the same rows"
SMALL_K = "The smooth .* k may be what limits it"
COPIES = ".* exact copies"
LOOKS_LIKE_DATES = "Column .* looks like dates"


def tolerates(*starts):
    """A mark for a test that may draw the warnings which start with these patterns."""
    return pytest.mark.filterwarnings(*(f"ignore:{start}:dacv.DacvWarning" for start in starts))


@contextmanager
def tolerating(*starts):
    """The same for a block, as in a fixture or a helper."""
    with warnings.catch_warnings():
        for start in starts:
            warnings.filterwarnings("ignore", start, dacv.DacvWarning)
        yield
