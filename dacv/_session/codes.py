"""Columns of whole numbers that look like codes, for which one slope means nothing.

It is a guess from a sample of rows, so it is only a remark in the summary and no warning.
"""

import re
from functools import partial

import numpy as np

from dacv._data.formulas.design import Design
from dacv._data.selections import Features
from dacv._engine.program import Band, Program, scan
from dacv._math import blocks
from dacv._math.hashing import row_uniforms
from dacv._math.types import Array, Totals

_SAMPLE_ROWS = 16384
#: More columns of numbers than this are measurements, such as pixels or genes.
_MOST_COLUMNS = 128
_NAME = re.compile(
    r"\w*code|zip|plz|ids?|key|type|category|cat|region|district|county|state|country|store|site|"
    r"dept|department|subject|patient|cage|group|cluster|brand|make|occupation"
)
#: Without such a name, it takes this many different values, each in this many rows on average.
_MANY_VALUES, _REPEATS = 100, 3


def _sample(columns: Array, rate: float, band: Band) -> Totals:
    at = np.flatnonzero((row_uniforms(band.row, 3) < rate) & (band.weight > 0))
    return {"values": [blocks.dense(blocks.few_columns(band.X[at], columns))] if len(at) else []}


def _looks_like_codes(name: str, values: Array) -> bool:
    if not len(values) or (values % 1).any() or values.min() < 0:
        return False
    distinct, counts = np.unique(values, return_counts=True)
    words = re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())
    if words and _NAME.fullmatch(words[-1]) and words[0] not in ("n", "num", "number", "count"):
        return len(distinct) > 2
    if len(distinct) < _MANY_VALUES or len(values) < _REPEATS * len(distinct):
        return False
    # Codes fill their range evenly, and yet one says nothing of how common the next is. Amounts
    # bunch up, and ages or days have counts that change smoothly.
    quartiles = (np.quantile(values, [0.25, 0.75]) - distinct[0]) / np.ptp(distinct)
    is_even = quartiles[1] - quartiles[0] > 0.35 and quartiles[1] > 0.6
    jumps = np.diff(np.sqrt(counts)) ** 2  # about a half, if the counts differ only by chance
    return bool(is_even and jumps.mean() > 1 and np.median(jumps) > 0.3)


def columns_like_codes(
    features: Features, design: Design | None, n_rows: int
) -> Program[list[str]]:
    """It can share a pass, and asks for none if no column of a table is fitted as a slope."""
    names = [name for name in features.variables if name not in features.encoded]
    if design:
        slopes = (piece for piece in design.pieces if piece.kind in ("plain", "ridge"))
        own = {name for p in slopes for name in (*p.copied, *(n.column for n in p.numbers))}
        names = [name for name in names if name in own]
    if not 0 < len(names) <= _MOST_COLUMNS:
        return []
    places = np.array([features.variables[name][0] for name in names])
    found = yield from scan("scan", partial(_sample, places, _SAMPLE_ROWS / n_rows))
    sample = np.vstack([np.zeros((0, len(names))), *found["values"]])
    return [name for name, own in zip(names, sample.T, strict=True) if _looks_like_codes(name, own)]
