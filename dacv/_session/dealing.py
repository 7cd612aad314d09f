"""Deal rows into folds of equal size within strata, by the seed alone and not by the chunking."""

from collections import Counter
from functools import partial
from itertools import accumulate

import numpy as np

from dacv._engine.tables import Table
from dacv._math.hashing import row_uniforms
from dacv._math.types import Array, Columns, Totals

_ROUNDS = 8
#: Rows and groups without weight are dealt last, so that they take no place from the others.
WEIGHTLESS = 2**62


def shuffled(ranks: Array, count: int, seed: int) -> Array:
    """The images of some of range(count) under a random permutation of it.

    A Feistel network permutes the next power of four, and is applied again to what lands outside.
    """
    half = max(((count - 1).bit_length() + 1) // 2, 2)
    images, outside = ranks.copy(), np.ones(len(ranks), bool)
    while outside.any():
        left, right = np.divmod(images[outside], 2**half)
        for turn in range(_ROUNDS):
            noise = row_uniforms(right, seed * _ROUNDS + turn) * 2**half
            left, right = right, left ^ (noise.astype(np.int64) % 2**half)
        images[outside] = left * 2**half + right
        outside = images >= count
    return images


def _count(rows: Columns) -> Totals:
    strata, counts = np.unique(rows["stratum"][rows["stratum"] >= 0], return_counts=True)
    return {"counts": [Counter(dict(zip(strata.tolist(), counts.tolist(), strict=True)))]}


def _deal(
    n_folds: int, seed: int, places: dict[int, tuple[int, int]], rows: Columns, before: Counter[int]
) -> Columns:
    strata = rows["stratum"]
    fold, order = np.full(len(strata), -1), np.argsort(strata, kind="stable")
    found, firsts = np.unique(strata[order], return_index=True)
    for stratum, at in zip(found.tolist(), np.split(order, firsts[1:]), strict=True):
        if stratum >= 0:
            start, count = places[stratum]
            ranks = before[stratum] + np.arange(len(at))
            fold[at] = (start + shuffled(ranks, count, seed * 2**32 + start)) % n_folds
    return {"fold": fold}


def deal(strata: Table, n_folds: int, seed: int) -> Table:
    """The `fold` of each row, from its `stratum`. Both are -1 for a row that is not dealt."""
    *before, total = accumulate(strata.reduce("folds", _count)["counts"], initial=Counter[int]())
    starts = accumulate((total[stratum] for stratum in sorted(total)), initial=0)
    places = {s: (start, total[s]) for s, start in zip(sorted(total), starts, strict=False)}
    earlier = Table.of(strata.backend, before)
    return strata.map("folds", partial(_deal, n_folds, seed, places), earlier)


def strata_of_rows(by_class: bool, rows: Columns) -> Columns:
    classes = rows["y"].astype(np.int64) if by_class else 0
    return {"stratum": np.where(rows["weight"] > 0, classes, WEIGHTLESS)}


def strata_of_groups(by_class: bool, rows: Columns) -> Columns:
    """For the first row of each: by the commoner class, and then by size, the largest first."""
    classes = np.nan_to_num(rows["mean"]).round().astype(np.int64) if by_class else 0
    strata = 128 * classes + 127 - (2 * np.log2(rows["size"])).astype(np.int64)
    strata = np.where(np.isnan(rows["mean"]), WEIGHTLESS, strata)
    return {"stratum": np.where(rows["row"] == rows["unit"], strata, -1)}
