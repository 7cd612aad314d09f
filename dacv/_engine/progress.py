"""Progress by phase and pass: one live line on a terminal or in a notebook, else log lines."""

import importlib
import logging
import sys
import time
from typing import Any

from dacv._config import setting

logger = logging.getLogger("dacv")

_QUIET_SECONDS = 1.0  # quick jobs show nothing


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def is_interactive() -> bool:
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


class _TerminalLine:
    def __init__(self) -> None:
        from tqdm import tqdm

        self._bar = tqdm(bar_format="{desc}", leave=False, ncols=79, nrows=24)

    def show(self, text: str) -> None:
        self._bar.set_description_str(text)

    def close(self) -> None:
        self._bar.close()


class _NotebookLine:
    """An output that is replaced. Printed lines would all be kept by a notebook run in batch."""

    def __init__(self) -> None:
        display: Any = importlib.import_module("IPython.display").display
        self._output = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, text: str) -> None:
        self._output.update({"text/plain": text}, raw=True)

    def close(self) -> None:
        self.show("")


class Progress:
    """Reports each pass as it starts."""

    def __init__(self, enabled: bool = True) -> None:
        self._started = time.monotonic()
        self._enabled = enabled and bool(setting("progress"))
        self._line: _TerminalLine | _NotebookLine | None = None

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
            self._line = _NotebookLine() if _in_notebook() else _TerminalLine()
        self._line.show(text)

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
