"""The file that lists a batch's jobs."""

import difflib
import hashlib
import inspect
import re
import tomllib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dacv
from dacv._errors import InputError
from dacv._storage.locations import Location

_ALIASES = {"out": "output", "target": "y", "weight": "sample_weight", "layer": "matrix"}
_PATHS = ("data", "output", "baseline", "coef")


@dataclass(frozen=True)
class Job:
    """One entry, with the defaults filled in and its paths made absolute."""

    name: str
    output: Location
    options: dict[str, Any]

    def checked_options(self) -> dict[str, Any]:
        known = {"data", "max_risk", "baseline"}
        for function in (dacv.loo, dacv.tune, dacv.open_data):
            known |= inspect.signature(function).parameters.keys() - {"X", "source"}
        for key in self.options.keys() - known:
            hint = "".join(
                f" Did you mean {close!r}?" for close in difflib.get_close_matches(key, known, 1)
            )
            raise InputError(f"{key!r} is not an option of a job.{hint}")
        for key in ("data", "family"):
            if not isinstance(self.options.get(key), str):
                raise InputError(f'The job needs {key} = "...", in its own table or in [defaults].')
        if "lam" in self.options and "lams" in self.options:
            raise InputError("The job has both lam and lams. Keep one.")
        return {"refit": "auto", "audit": "auto"} | self.options | {"output": self.output.url}


def _file_name(name: str) -> str:
    """A name that is safe in a path, and as distinct as the one it stands for."""
    safe = re.sub(r"^[.-]|[^\w.-]", "_", name)[:80]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def read_jobs(path: str, storage_options: dict[str, Any]) -> tuple[list[Job], Location]:
    """The jobs, and where their summary goes."""
    try:
        document = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the jobs in {path}: {error}.") from None
    entries, defaults = (
        document.pop("job", None) or document.pop("jobs", None),
        document.pop("defaults", {}),
    )
    folder, summary = (
        document.pop("output", f"{Path(path).stem}-results"),
        document.pop("summary", None),
    )
    if not (
        isinstance(entries, list) and all(isinstance(table, dict) for table in (*entries, defaults))
    ):
        raise InputError(f"{path} lists no jobs. Start each with a line [[job]].")
    if document:
        raise InputError(f"{path} has {min(document)!r} at its top level. Put it under [defaults].")

    def absolute(value: Any) -> Any:
        is_relative = isinstance(value, str) and "://" not in value
        return str(Path(path).parent / Path(value).expanduser()) if is_relative else value

    def spelled(table: dict[str, Any]) -> dict[str, Any]:
        return {_ALIASES.get(key, key.replace("-", "_")): value for key, value in table.items()}

    defaults = {"storage_options": storage_options} | spelled(defaults)
    results, jobs = Location.of(absolute(str(folder)), defaults["storage_options"]), []
    for number, entry in enumerate(map(spelled, entries), 1):
        # A job that says how to choose its penalty overrides either kind of default.
        inherited = {
            k: v
            for k, v in defaults.items()
            if k not in ("lam", "lams") or not {"lam", "lams"} & entry.keys()
        }
        options = {
            key: absolute(value) if key in _PATHS else value
            for key, value in (inherited | entry).items()
        }
        name = str(options.pop("name", f"job-{number}"))
        output = options.pop("output", (results / f"{_file_name(name)}.zarr").url)
        jobs.append(Job(name, Location.of(str(output), options["storage_options"]), options))
    output, count = Counter(job.output.url for job in jobs).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} jobs would write {Location(output)}. Give each its own name.")
    return jobs, Location.of(
        absolute(summary), results.storage_options
    ) if summary else results / "summary.csv"
