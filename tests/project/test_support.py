"""The suite's own rules and helpers."""

import re
from itertools import combinations
from math import prod

import pytest

from tests.support import ROOT
from tests.support.pairs import covering


@pytest.mark.parametrize("sizes", [(3, 2), (6, 2, 2, 2), (3, 4, 3), (2, 3, 1, 2, 3)])
def test_all_pairs_are_among_the_cases(sizes):
    cases = covering(*sizes)
    for one, other in combinations(range(len(sizes)), 2):
        assert len({(case[one], case[other]) for case in cases}) == sizes[one] * sizes[other]
    assert len(sizes) == 2 or len(cases) <= prod(sizes) / 2


def test_tests_share_code_only_through_support():
    for path in (ROOT / "tests").glob("*/*.py"):
        imported = re.findall(r"^\s*(?:from|import) (tests\S*)", path.read_text("utf-8"), re.M)
        assert not [name for name in imported if not re.match(r"tests\.(support|floors)", name)], (
            path
        )
