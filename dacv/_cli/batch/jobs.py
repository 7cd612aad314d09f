"""The file that lists a batch's jobs."""

import difflib
import hashlib
import inspect
import logging
import re
import tomllib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dacv
from dacv._data.files.text import open_text
from dacv._errors import DacvWarning, InputError
from dacv._storage.locations import Location
from dacv._storage.paths import for_system

logger = logging.getLogger("dacv")

#: A file system allows a name 255 bytes, of which this leaves enough for every ending.
_NAME_BYTES = 220
_ALIASES = {"out": "output", "target": "y", "weight": "sample_weight", "layer": "matrix"}
_PATHS = ("data", "output", "baseline", "coef", "scratch", "penalty_factor", "blocks")


@dataclass(frozen=True)
class Job:
    """One entry, with the defaults filled in and its paths made absolute."""

    name: str
    output: Location
    options: dict[str, Any]

    def checked_options(self) -> dict[str, Any]:
        known = {"data", "max_risk", "baseline", "one_hot_column", "warm_start"}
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
        if not isinstance(warm_start := self.options.get("warm_start", False), bool):
            raise InputError(f"warm_start must be true or false, not {warm_start!r}.")
        if warm_start and "coef" in self.options:
            raise InputError(
                "The job has both coef, which is not fitted, and warm_start. Keep one."
            )
        return {"refit": "auto", "audit": "auto"} | self.options | {"output": self.output.url}


def _file_name(name: str, is_local: bool) -> str:
    """A name that is safe in a path, and as distinct as the one it stands for."""
    safe = re.sub(r"^[.-]|[^\w.-]", "_", name)[:80]
    mark = f"-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    chosen = safe if safe == name else safe + mark
    if is_local and len(chosen.encode()) > _NAME_BYTES:
        return safe.encode()[: _NAME_BYTES - len(mark)].decode(errors="ignore") + mark
    return chosen


def _text_of(path: str) -> str:
    if not Path(path).is_file():  # a pipe can be read only once, so its encoding is not guessed
        return Path(path).read_text("utf-8-sig")
    guesses: list[DacvWarning] = []
    try:
        with open_text(Location.of(Path(path).absolute(), None), None, guesses) as text:
            content = "".join(iter(lambda: text.read(2**20), ""))
    except InputError as error:  # its advice is for data, and names flags that a batch lacks
        Path(path).open("rb").close()  # a refusal is the better message
        raise ValueError("it is not text. Save it as UTF-8") from error
    if guesses:
        logger.warning(
            "%s is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8.",
            path,
        )
    return content


def read_jobs(path: str, storage_options: dict[str, Any]) -> tuple[list[Job], Location]:
    """The jobs, and where their summary goes."""
    try:
        document = tomllib.loads(_text_of(path))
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
        if not isinstance(value, str) or "://" in value:
            return value
        return str(Path(path).parent / Path(for_system(value)).expanduser())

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
        if not name.strip():
            raise InputError(
                f"Job {number} of {path} has an empty name. Give it one, or leave `name` out."
            )
        output = options.pop("output", (results / f"{_file_name(name, results.is_local)}.zarr").url)
        jobs.append(Job(name, Location.of(str(output), options["storage_options"]), options))
    output, count = Counter(job.output.url for job in jobs).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} jobs would write {Location(output)}. Give each its own name.")
    return jobs, Location.of(
        absolute(summary), results.storage_options
    ) if summary else results / "summary.csv"
