"""The warnings of one call."""

from dacv._errors import DacvWarning, warn


class Notes:
    """Each is issued at once, and remembered for the result."""

    def __init__(self) -> None:
        self.texts: list[str] = []

    def add(self, *warnings: DacvWarning | None) -> None:
        for warning in warnings:
            if warning is not None:
                self.texts.append(str(warning))
                warn(warning)
