"""The columns of X that a user means by a name, a position or a collection of them."""

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from dacv._data.names import listed, plain
from dacv._errors import InputError
from dacv._math.types import Array


class Features:
    """The columns of X. A column of a table stands for all the features that were made from it."""

    def __init__(
        self, count: int, names: list[str] | None, encoded: list[str], numbers: Array | None = None
    ) -> None:
        """`numbers` are what messages call the columns, if they are only some of the user's."""
        self.count, self.names, self.encoded, self._numbers = count, names or [], encoded, numbers

    @cached_property
    def variables(self) -> dict[str, Array]:
        """The positions of each table column's features, in the order of X."""
        found: dict[str, list[int]] = defaultdict(list)
        prefixes = sorted((f"{name}=" for name in self.encoded), key=len, reverse=True)
        for place, name in enumerate(self.names):
            found[next((p[:-1] for p in prefixes if name.startswith(p)), name)].append(place)
        return {name: np.array(places) for name, places in found.items()}

    @cached_property
    def categories(self) -> dict[str, Array]:
        """Those of the `variables` that were one-hot encoded."""
        return {name: self.variables[name] for name in self.encoded if name in self.variables}

    @cached_property
    def _by_name(self) -> dict[str, Any]:
        lists: dict[str, list[int]] = defaultdict(list)
        for place, name in enumerate(self.names):
            if name.endswith("]") and name.rpartition("[")[2][:-1].isdecimal():
                lists[name.rpartition("[")[0]].append(place)
        return lists | {name: [place] for place, name in enumerate(self.names)} | self.variables

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for name in self._by_name:
            found[plain(name)].append(name)
        return found

    def spelling(self, name: str) -> str | None:
        """The name as X has it, or the only one that differs in spaces and letter case."""
        close = [name] if name in self._by_name else self._spellings.get(plain(name), [])
        if len(close) > 1:
            raise InputError(f"{name!r} could mean {listed(close)}. Spell it exactly.")
        return close[0] if close else None

    def name_of(self, place: int) -> str:
        if self.names:
            return self.names[place]
        return f"column {place if self._numbers is None else self._numbers[place]}"

    def select(self, wanted: Any, option: str) -> Array:
        """Positions. `option` is the argument that asked for them."""
        if isinstance(wanted, str):
            return self._named(wanted, option)
        if isinstance(wanted, slice):
            return np.arange(*wanted.indices(self.count))
        if isinstance(wanted, int | np.integer) and not isinstance(wanted, bool):
            if not -self.count <= wanted < self.count:
                raise InputError(
                    f"{option} has the position {wanted}, and X has {self.count:,} columns. "
                    "Count them from 0."
                )
            return np.array([wanted % self.count])
        if not np.iterable(wanted):
            raise InputError(f"{option} must give columns by name or position, not as {wanted!r}.")
        if isinstance(wanted, range):
            wanted = np.arange(wanted.start, wanted.stop, wanted.step)
        if isinstance(wanted, np.ndarray) and wanted.ndim == 1:  # it may have millions
            if wanted.dtype == bool and len(wanted) == self.count:
                return np.flatnonzero(wanted)
            if wanted.dtype.kind in "iu" and ((wanted >= 0) & (wanted < self.count)).all():
                return wanted.astype(int, copy=False)
        each = list(wanted)
        if len(each) == self.count and all(isinstance(one, bool | np.bool_) for one in each):
            return np.flatnonzero(each)
        return np.concatenate([np.zeros(0, int), *(self.select(one, option) for one in each)])

    def _named(self, name: str, option: str) -> Array:
        if (found := self.spelling(name)) is not None:
            return np.asarray(self._by_name[found])
        if name.isdecimal() and not self.names:  # the keys of JSON and TOML are all text
            return self.select(int(name), option)
        known = f"Its columns are {listed(self.variables)}."
        raise InputError(
            f"{option} names {name!r}, which is no column of X. "
            + (known if self.names else "Its columns have no names, so give their positions.")
        )
