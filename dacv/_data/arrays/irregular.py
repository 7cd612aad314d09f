"""Opening arrays whose chunks differ in size, without turning on Zarr's switch for other code."""

import threading
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import zarr

T = TypeVar("T")

_SWITCH = "array.rectilinear_chunks"
#: Zarr's own thread runs each call in the context of its caller.
_is_allowed = ContextVar("dacv_opens_irregular_chunks", default=False)
_lock = threading.Lock()


def _setting(get: Callable[..., Any], key: str, *args: Any, **keywords: Any) -> Any:
    return (key == _SWITCH and _is_allowed.get()) or get(key, *args, **keywords)


def with_any_chunks(read_metadata: Callable[[], T]) -> T:
    """Only opening needs the switch: an open array can be read, and sent to workers, without it.

    `zarr.config.set` would reach every thread, even as a context manager. So once Zarr has refused
    an array, its look-up of settings is wrapped, to answer otherwise within this call alone.
    """
    try:
        return read_metadata()
    except ValueError as error:
        if _SWITCH not in str(error):
            raise
    config: Any = zarr.config
    with _lock:
        if getattr(config.get, "func", None) is not _setting:
            config.get = partial(_setting, config.get)
    token = _is_allowed.set(True)
    try:
        return read_metadata()
    finally:
        _is_allowed.reset(token)
