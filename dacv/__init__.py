"""Leave-one-out cross-validation of regularised GLMs from one fit, with bounds.

The names in ``__all__`` are the public interface. Every module whose name starts with an
underscore is private, and may change in any release.
"""

import importlib as _importlib
import typing as _typing

from dacv._errors import ConvergenceWarning, DacvWarning, InputError, RunError
from dacv._version import __version__

if _typing.TYPE_CHECKING:
    from dacv._api.loo import loo
    from dacv._results.reading import load
    from dacv._results.result import Result

__all__ = [
    "ConvergenceWarning",
    "DacvWarning",
    "InputError",
    "Result",
    "RunError",
    "__version__",
    "load",
    "loo",
]

# Imported on first use, so that `dacv --help` does not wait for NumPy and Dask.
_HOMES = {
    "Result": "_results.result",
    "load": "_results.reading",
    "loo": "_api.loo",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'dacv' has no attribute {name!r}")
    globals()[name] = value = getattr(_importlib.import_module(f"dacv.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
