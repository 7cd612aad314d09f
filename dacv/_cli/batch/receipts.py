"""A receipt beside each result says what it was computed from, so that it is not done twice."""

import json
import logging
from contextlib import suppress
from typing import Any

import dacv
from dacv._cli.cluster import Runner
from dacv._cli.evaluate import evaluate
from dacv._data.options import PER_ROW_INPUTS
from dacv._errors import InputError
from dacv._results.loading import as_result
from dacv._results.result import Result
from dacv._results.storage.files import new_text_file
from dacv._results.storage.history import digest, read_json, stamp_of
from dacv._results.storage.writing import RESULT_KINDS
from dacv._results.values.columns import rows_left_in_store
from dacv._storage.locations import Location
from dacv._storage.output import stored_kind
from dacv._storage.paths import for_people

logger = logging.getLogger("dacv")

_CHANGE_MARKS = ("size", "mtime", "created", "ETag", "etag", "LastModified", "updated")
_MAY_BE_FILES = ("data", "coef", "penalty_factor", "blocks", "row_id", *PER_ROW_INPUTS)
_WITHOUT_EFFECT = ("storage_options", "overwrite", "scratch", "warm_start")


def _fingerprint(options: dict[str, Any]) -> str:
    """Of the settings, and of the size and time of every file that they name."""
    files = []
    for key in _MAY_BE_FILES:
        if isinstance(options.get(key), str):
            fs, path = Location.of(options[key], options["storage_options"]).filesystem()
            found = fs.find(path, detail=True)
            if key == "data" and not found:  # a pattern stands for the files that match it
                for match in fs.glob(path):
                    found |= fs.find(match, detail=True)
            for name, facts in sorted(found.items()):
                facts = fs.info(name) if facts.get("islink") else facts
                files.append([name, *(facts.get(mark) for mark in _CHANGE_MARKS)])
    settings = {k: v for k, v in options.items() if k not in _WITHOUT_EFFECT}
    # Paths are spelled as in a UTF-8 locale, so that a timer and a terminal agree on what is done.
    text = json.dumps([dacv.__version__, settings, files], default=str, ensure_ascii=False)
    return digest(json.loads(for_people(text)))


def stored_result(output: Location) -> Result | None:
    with suppress(InputError), rows_left_in_store():  # there is none yet, or it is damaged
        if stored_kind(output) in RESULT_KINDS:
            return as_result(output.url, output.storage_options)
    return None


def _start(options: dict[str, Any], output: Location) -> Result | None:
    """The result that a fit will replace, and can start from."""
    if "lam" not in options:
        logger.info("warm_start needs a lam: a tuning starts each fit from its neighbour's")
        return None
    return stored_result(output)


def run_unless_done(
    options: dict[str, Any], output: Location, overwrite: bool, runner: Runner
) -> tuple[Any, bool]:
    """The job's result, and whether it had to be computed."""
    place, fingerprint = output.with_ending(".receipt.json"), _fingerprint(options)
    receipt = read_json(place) or {}
    is_ours = receipt.get("result") == stamp_of(output)
    if is_ours and receipt["job"] == fingerprint and not overwrite:
        with suppress(InputError):  # a damaged result is computed again
            return dacv.load(output.url, storage_options=output.storage_options), False

    # A result that this batch did not write is the user's, and is replaced only on request.
    replace = overwrite or is_ours or options.get("overwrite", False)
    options = options | {"overwrite": replace}
    earlier = _start(options, output) if options.pop("warm_start", False) else None
    outcome = evaluate(options, runner, earlier)
    with new_text_file(place, overwrite=True) as file:
        json.dump({"format_version": 1, "job": fingerprint, "result": stamp_of(output)}, file)
    return outcome, True
