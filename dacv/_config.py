"""Settings of the machinery, kept in Dask's configuration under `dacv`."""

from typing import Any

import dask.config
from dask.utils import parse_bytes, parse_timedelta

from dacv._errors import InputError

DEFAULTS = {
    "band-size": None,
    "checkpoint-interval": "2s",
    "keep": "auto",
    "memory-limit": None,
    "progress": True,
    "retries": 4,
    "wait": "60s",
}
dask.config.update_defaults({"dacv": DEFAULTS})


def setting(name: str) -> Any:
    return dask.config.get(f"dacv.{name}", DEFAULTS[name])


def size_setting(name: str) -> int | None:
    try:
        return None if setting(name) is None else int(parse_bytes(setting(name)))
    except ValueError as error:
        raise InputError(f"{name} must be a size such as 4GB, not {setting(name)!r}.") from error


def time_setting(name: str) -> float:
    try:
        return float(parse_timedelta(setting(name)))
    except (ValueError, KeyError, IndexError) as error:
        raise InputError(f"{name} must be a time such as 90s, not {setting(name)!r}.") from error
