import warnings
from contextlib import contextmanager

import dacv


@contextmanager
def ignoring_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dacv.DacvWarning)
        yield
