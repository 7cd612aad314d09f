"""Tests that repeat one check on many random problems. The quick suite takes the first few."""

import pytest


def slow(*values):
    """One case of a parametrised test, which `make test-quick` leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def first_quick(values, count):
    values = list(values)
    return [*values[:count], *map(slow, values[count:])]
