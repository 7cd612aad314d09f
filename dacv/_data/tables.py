"""From the named columns of a table to X and its per-row inputs, whatever the table came from."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dacv._data.containers import listed, match_name, plain
from dacv._data.options import ReadOptions
from dacv._data.sources import is_missing
from dacv._errors import DacvWarning, InputError
from dacv._math.types import Array, Block

MAX_LEVELS = 100_000


def _level(value: Any) -> str:
    """One spelling for a category, whatever its spaces, letter case or numeric type."""
    if is_missing(value):
        return "(missing)"
    text = plain(str(value))
    return text.removesuffix(".0") if text.removesuffix(".0").lstrip("-").isdecimal() else text


@dataclass
class Layout:
    """The part that each column of a table plays, by position."""

    names: list[str]
    roles: dict[str, int]
    numeric: list[int]
    #: The sorted levels of each column that is one-hot encoded, once `learn_levels` has run.
    levels: dict[int, list[str]] = field(default_factory=dict)
    #: The spellings seen of each level of each of those columns.
    _spellings: dict[tuple[int, str], set[str]] = field(default_factory=dict)

    @classmethod
    def choose(
        cls, description: str, names: list[str], text: dict[int, Any], options: ReadOptions
    ) -> Self:
        """`text` holds an example value of each column that is not numeric."""
        repeats = Counter(names)

        def position(name: str, option: str) -> int:
            found = match_name(name, repeats)
            if found is None:
                raise InputError(
                    f"{description} has no column {name!r}. Its columns are {listed(names)}. "
                    f"Name one with {option}= (--{option.replace('_', '-')})."
                )
            if repeats[found] > 1:
                raise InputError(
                    f"{description} has several columns called {found!r}. Rename them."
                )
            return names.index(found)

        wanted = {role: v for role, v in options.per_row.items() if isinstance(v, str)}
        if options.per_row.get("y", "") is None and (match_name("y", repeats) or options.needs_y):
            wanted["y"] = "y"
        roles = {role: position(name, role) for role, name in wanted.items()}
        unused = {*roles.values(), *(position(name, "drop") for name in options.drop)}
        if model := options.model:
            needed = set(map(model.column_of, model.features))
            spelling = {plain(name): name for name in needed.difference(names)}
            names = [n if n in needed else spelling.get(plain(n), n) for n in names]
            encoded = {i for i, name in enumerate(names) if name in model.encoded}
            if needed.intersection(names):
                unused |= {i for i, name in enumerate(names) if name not in needed}
        elif isinstance(options.one_hot, bool):
            encoded = set(text) if options.one_hot else set()
        else:
            encoded = {position(name, "one_hot") for name in options.one_hot}

        numeric = [i for i in range(len(names)) if i not in unused and i not in encoded]
        if refused := [f"{names[i]!r} (such as {str(text[i])!r})" for i in numeric if i in text]:
            raise InputError(
                f"{description} has columns that are not numbers: {', '.join(refused[:10])}. "
                "Encode them with --one-hot, or leave them out with --drop; in Python, pass "
                "one_hot= or drop= to dacv.open_data."
            )
        if not numeric and not encoded - unused:
            raise InputError(f"{description} has no columns left for X. Check the options.")
        return cls(names, roles, numeric, {i: [] for i in sorted(encoded - unused)})

    def learn_levels(self, position: int, values: Iterable[Any]) -> None:
        levels = set(self.levels[position])
        for value in set(values):
            levels.add(level := _level(value))
            if isinstance(value, str) and not is_missing(value):
                self._spellings.setdefault((position, level), set()).add(" ".join(value.split()))
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"Column {self.names[position]!r} has over {MAX_LEVELS:,} different values, too "
                "many to encode. If it is an identifier, leave it out with --drop."
            )
        self.levels[position] = sorted(levels)

    @property
    def warnings(self) -> list[DacvWarning]:
        merged = {at: seen for (at, _), seen in sorted(self._spellings.items()) if len(seen) > 1}
        return [
            DacvWarning(
                f"In column {self.names[at]!r}, values such as {listed(sorted(seen))} are taken "
                "as one level. If they differ in meaning, recode them."
            )
            for at, seen in merged.items()
        ]

    @property
    def encoded(self) -> list[str]:
        return [self.names[i] for i in self.levels]

    @property
    def feature_names(self) -> list[str]:
        encoded = (f"{self.names[i]}={v}" for i, levels in self.levels.items() for v in levels)
        return [*(self.names[i] for i in self.numeric), *encoded]

    def matrix(self, numbers: Array, categories: list[Array]) -> Block:
        """X, from the numeric columns and the values of those to encode."""
        if not self.levels:
            return numbers
        height = len(numbers)
        pieces = [sp.csr_array(numbers)]
        for levels, values in zip(self.levels.values(), categories, strict=True):
            code = {level: index for index, level in enumerate(levels)}
            items = values.tolist()
            codes = {value: code[_level(value)] for value in set(items)}
            indices = np.array([codes[value] for value in items], np.int32)
            arrays = np.ones(height), indices, np.arange(height + 1)
            pieces.append(sp.csr_array(arrays, shape=(height, len(levels))))
        X = sp.hstack(pieces, format="csr")
        filled = len(self.numeric) + len(self.levels)
        return X if X.shape[1] > 10 * filled else X.toarray()
