"""Checkpoints kept beside an output, as NumPy archives."""

import io
import json
import logging
import time
import zipfile
from typing import Any

import numpy as np

from dacv._config import time_setting
from dacv._engine.checkpoint import Checkpoint
from dacv._storage.output import Output

logger = logging.getLogger("dacv")

FORMAT_VERSION = 2


def _job_at(output: Output) -> dict[str, Any] | None:
    found = output.get("checkpoint/job.json")
    try:
        return dict(json.loads(found)) if found else None
    except (ValueError, TypeError):
        return {}


def _changes(earlier: dict[str, Any], job: dict[str, Any]) -> list[str]:
    # A job on single rows with one penalty may have been begun by a release that knew no other.
    later = "what is left out", "the groups that are refitted", "the penalty's terms"
    earlier = dict.fromkeys(later) | earlier
    if earlier.get("format_version") == 1:
        # Only its fits are read, under the same names. They do not depend on what the commands
        # now do by default, nor on the rank at which a sketch starts.
        if ("lams" in job) != ("lams" in earlier):
            return ["lams"]
        route = [earlier["route"][0], *job.get("route", [])[1:]]
        earlier = job | earlier | {"refit": job["refit"], "route": route}
        earlier["format_version"] = FORMAT_VERSION
    changed = [name for name in job if name not in earlier or earlier[name] != job[name]]
    return changed + ["l1_ratio"] * ("l1_ratio" in earlier and "l1_ratio" not in job)


class StoredCheckpoint(Checkpoint):
    """The saved state of one job, or of one model within it."""

    def __init__(self, output: Output, job: bytes, prefix: str = "") -> None:
        self._output, self._job, self._prefix = output, job, prefix
        self._interval = time_setting("checkpoint-interval")
        self._next_save = time.monotonic() + self._interval

    @classmethod
    def open(cls, output: Output, job: dict[str, Any]) -> "StoredCheckpoint":
        """Continue the work found at the output only if `job` describes it exactly."""
        job = json.loads(json.dumps(job | {"format_version": FORMAT_VERSION}))
        earlier = _job_at(output)
        if earlier is None or (changed := _changes(earlier, job)):
            if earlier is not None:
                logger.warning(
                    "Starting afresh: since the checkpoint, %s changed.", ", ".join(changed)
                )
            output.discard("checkpoint")
        return cls(output, json.dumps(job).encode())

    @staticmethod
    def route_begun(output: Output, job: dict[str, Any]) -> str | None:
        """The route on which this job was begun, which is the one that can use its checkpoint."""
        earlier = _job_at(output)
        if not earlier or "route" not in earlier or _changes(earlier, json.loads(json.dumps(job))):
            return None
        return str(earlier["route"][0])

    def within(self, scope: str) -> "StoredCheckpoint":
        return StoredCheckpoint(self._output, self._job, f"{self._prefix}{scope}-")

    def load(self, name: str) -> dict[str, Any] | None:
        content = self._output.get(f"checkpoint/{self._prefix}{name}.npz")
        if content is None:
            return None
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                arrays = dict(archive)
        except (zipfile.BadZipFile, ValueError, EOFError):
            logger.warning("The checkpoint %r is damaged, so that work is done again.", name)
            return None
        logger.info("Continuing from the checkpoint %r.", self._prefix + name)
        return {key: value if value.ndim else value.item() for key, value in arrays.items()}

    def save(self, name: str, arrays: dict[str, Any]) -> None:
        started, content = time.monotonic(), io.BytesIO()
        np.savez(content, **arrays)
        # Not written until now, so that a job that fails at once leaves nothing behind.
        self._output.put("checkpoint/job.json", self._job)
        self._output.put(f"checkpoint/{self._prefix}{name}.npz", content.getvalue())
        # Saving may take a twentieth of the time, however slow the storage is.
        spent = time.monotonic() - started
        self._next_save = time.monotonic() + (self._interval and max(self._interval, 20 * spent))

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save
