"""Where a program leaves its state, so that a job that is killed can continue."""

from typing import Any


class Checkpoint:
    """Remembers nothing. A job with an output is given one that does."""

    def load(self, name: str) -> dict[str, Any] | None:
        return None

    def save(self, name: str, arrays: dict[str, Any]) -> None:
        """Store arrays and numbers under a name, replacing what was there."""

    def is_due(self) -> bool:
        """Whether enough work has been done since the last save to be worth another."""
        return False

    def within(self, scope: str) -> "Checkpoint":
        return self


def as_section(arrays: dict[str, Any], name: str) -> dict[str, Any]:
    """The arrays, renamed to share a checkpoint with others."""
    return {f"{name}.{key}": value for key, value in arrays.items()}


def section(arrays: dict[str, Any], name: str) -> dict[str, Any]:
    return {k.partition(".")[2]: v for k, v in arrays.items() if k.startswith(f"{name}.")}
