"""Fewer cases than a full product of options, with every pair of values still among them."""

from itertools import combinations, product

import pytest


def covering(*sizes):
    """Tuples of indices, in which each value of each option meets each value of every other."""
    cases = {case: set(combinations(enumerate(case), 2)) for case in product(*map(range, sizes))}
    unmet, chosen = set().union(*cases.values()), []
    while unmet:
        chosen.append(max(cases, key=lambda case: len(cases[case] & unmet)))
        unmet -= cases[chosen[-1]]
    return chosen


def all_pairs(**options):
    """Like one `parametrize` for each option. It saves nothing unless there are three or more."""
    axes = [list(values) for values in options.values()]
    cases = [
        tuple(values[index] for values, index in zip(axes, case, strict=True))
        for case in covering(*map(len, axes))
    ]
    return pytest.mark.parametrize(tuple(options), cases)
