"""Progress by phase and pass: one live line on a terminal or in a notebook, else log lines."""

import logging
import sys
import time
from typing import Any

from dacv._config import setting

logger = logging.getLogger("dacv")

_QUIET_SECONDS = 1.0  # quick jobs show nothing


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Reports each pass as it starts."""

    def __init__(self, enabled: bool = True) -> None:
        self._started = time.monotonic()
        self._enabled = enabled and bool(setting("progress"))
        self._line: Any = None

    def start_pass(self, phase: str, number: int) -> None:
        if not self._enabled:
            return
        elapsed = time.monotonic() - self._started
        if not is_interactive():
            logger.info("pass %d: %s (%.1f s)", number, phase, elapsed)
        elif elapsed > _QUIET_SECONDS:
            self._show(f"dacv: {phase}, pass {number}, {elapsed:.0f} s")

    def _show(self, text: str) -> None:
        if self._line is None:
            from tqdm import tqdm

            # A notebook paints standard error as a failure.
            stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
            self._line = tqdm(
                desc=text, bar_format="{desc}", leave=False, file=stream, ncols=79, nrows=24
            )
        self._line.set_description_str(text)

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
