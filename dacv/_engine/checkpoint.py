"""Where a program leaves its state, so that a job that is killed can continue."""

from dataclasses import MISSING, dataclass, fields
from typing import Any, Self, TypeVar

import numpy as np

from dacv._engine.program import Program
from dacv._math.types import Array


def no_rows() -> Array:
    return np.zeros(0, int)


def no_values() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Saved:
    """A value whose fields are arrays, numbers or None. A field added later needs a default."""

    def to_arrays(self) -> dict[str, Any]:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        needed = (f for f in fields(cls) if f.default is MISSING and f.default_factory is MISSING)
        return cls(**dict.fromkeys(entry.name for entry in needed) | arrays)


S = TypeVar("S", bound=Saved)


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

    def remember(self, name: str, kind: type[S], step: Program[S]) -> Program[S]:
        """What the step gave last time, or else what it gives now."""
        if saved := self.load(name):
            return kind.from_arrays(saved)
        value = yield from step
        self.save(name, value.to_arrays())
        return value


def as_section(arrays: dict[str, Any], name: str) -> dict[str, Any]:
    """The arrays, renamed to share a checkpoint with others."""
    return {f"{name}.{key}": value for key, value in arrays.items()}


def section(arrays: dict[str, Any], name: str) -> dict[str, Any]:
    return {k.partition(".")[2]: v for k, v in arrays.items() if k.startswith(f"{name}.")}
