"""The warnings of one call."""

from dacv._errors import DacvWarning, warn


class Notes:
    """Each is issued at once, and remembered for the result."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._held: list[DacvWarning] | None = None

    def add(self, *warnings: DacvWarning | None) -> None:
        for warning in filter(None, warnings):
            self.texts.append(str(warning))
            if self._held is None:
                warn(warning)
            else:
                self._held.append(warning)

    def held_back(self) -> "Notes":
        """A copy for a trial that may not be the last, whose warnings wait for `release`."""
        trial = Notes()
        trial.texts, trial._held = list(self.texts), []
        return trial

    def release(self) -> None:
        held, self._held = self._held or [], None
        for warning in held:
            warn(warning)
