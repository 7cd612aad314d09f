"""A stored array with its attributes and dimension names, whatever the format that holds it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from dacv._data.arrays.cf import CharacterSource, Encoding, decoded
from dacv._data.arrays.dimensions import Dimensions, needs_turning
from dacv._data.sources import Source


class Variable(ABC):
    """It lives on the driver while its file is open. Only its sources go to workers."""

    #: For messages.
    name: str
    dtype: np.dtype[Any]
    attributes: Mapping[str, Any]
    dimensions: Dimensions

    @abstractmethod
    def stored(self, is_turned: bool) -> Source:
        """The values as they are stored, or the transpose of those."""

    @abstractmethod
    def coordinate(self, dimension: str) -> "Variable | None":
        """The array that labels one of the dimensions."""

    @property
    def encoding(self) -> Encoding:
        return Encoding.of(self.name, self.attributes, self.dtype)

    @property
    def _is_characters(self) -> bool:
        return self.dtype == "S1" and len(self.dimensions) == 2

    def undecoded(self) -> Source:
        """Enough for labels, which may be dates, or equal to a fill value."""
        stored = self.stored(is_turned=False)
        return CharacterSource(stored) if self._is_characters else stored

    def source(self, *responses: Dimensions) -> Source:
        """The decoded values, with their rows along the dimension of a response."""
        if self._is_characters:
            source, dimensions = self.undecoded(), self.dimensions[:1]
        else:
            is_turned = needs_turning(self.dimensions, *responses)
            source = decoded(self.name, self.stored(is_turned), self.encoding)
            dimensions = self.dimensions[::-1] if is_turned else self.dimensions
        source.dimensions = dimensions
        return source

    def column_labels(self, X: Source) -> list[str] | None:
        """For a matrix that `source` gave."""
        dimension = X.dimensions[1] if len(X.dimensions) == 2 else None
        coordinate = self.coordinate(dimension) if dimension else None
        return labels_of(coordinate.undecoded(), X.shape[1]) if coordinate else None


def labels_of(source: Source, count: int) -> list[str] | None:
    """The values as text, if there are that many."""
    if source.shape != (count,):
        return None
    values = np.asarray(source.read(0, count)).tolist()
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]
