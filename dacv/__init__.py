"""Leave-one-out cross-validation of regularised GLMs from one fit, with bounds.

The names in ``__all__`` are the public interface, with those of ``dacv.plot`` and
``dacv.sklearn``. Every module whose name starts with an underscore is private.
"""

import importlib as _importlib
import typing as _typing

from dacv._errors import ConvergenceWarning, DacvWarning, InputError, RunError
from dacv._version import __version__

if _typing.TYPE_CHECKING:
    from dacv._api.compare import Comparison, compare
    from dacv._api.data import convert, open_data
    from dacv._api.exact import exact_loo
    from dacv._api.load import load
    from dacv._api.loo import loo
    from dacv._api.tune import tune
    from dacv._model.fitted import FittedModel
    from dacv._results.result import Result
    from dacv._results.scoring.metrics import Metric
    from dacv._results.tuning import Tuning
    from dacv._results.values.audit import Audit

__all__ = [
    "Audit",
    "Comparison",
    "ConvergenceWarning",
    "DacvWarning",
    "FittedModel",
    "InputError",
    "Metric",
    "Result",
    "RunError",
    "Tuning",
    "__version__",
    "compare",
    "convert",
    "exact_loo",
    "load",
    "loo",
    "open_data",
    "tune",
]

# Imported on first use, so that `dacv --help` does not wait for NumPy and Dask.
_HOMES = {
    "Audit": "_results.values.audit",
    "Comparison": "_api.compare",
    "FittedModel": "_model.fitted",
    "Metric": "_results.scoring.metrics",
    "Result": "_results.result",
    "Tuning": "_results.tuning",
    "compare": "_api.compare",
    "convert": "_api.data",
    "exact_loo": "_api.exact",
    "load": "_api.load",
    "loo": "_api.loo",
    "open_data": "_api.data",
    "tune": "_api.tune",
}


def __getattr__(name: str) -> object:
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f"dacv.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'dacv' has no attribute {name!r}")
    globals()[name] = value = getattr(_importlib.import_module(f"dacv.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
