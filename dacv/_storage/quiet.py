"""Hiding another library's warning for a while, and leaving the user's filters as they were."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def ignoring(message: str = "", module: str = "") -> Iterator[None]:
    """Filters belong to the process: two threads that overlapped would restore each other's."""
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, module=module)
        yield
