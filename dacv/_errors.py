"""The errors and warnings that users see."""

import importlib
import sys
import warnings
from pathlib import Path
from types import FrameType, ModuleType

#: Modules whose decorators stand between dacv's functions and their callers.
_WRAPPERS = ("contextlib", "numpy._core._ufunc_config")


class InputError(ValueError):
    """The data or the settings cannot be used; the message names the cause and the remedy."""


class RunError(RuntimeError):
    """Valid work could not be finished, because the cluster or the storage failed."""


class DacvWarning(UserWarning):
    """A result was produced, but something about it or its data needs attention."""


class ConvergenceWarning(DacvWarning):
    """A fit stopped short of the optimum."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


def warn(warning: DacvWarning) -> None:
    """Issue a warning that points at the user's line, however deep it arose."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals["__name__"] in _WRAPPERS
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"sklearn": "scikit-learn"}.get(top := module.partition(".")[0], top)
        raise MissingExtraError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a clone of dacv.'
        ) from error
