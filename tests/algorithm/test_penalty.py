"""The penalty's own algebra, which a fit can get wrong and still converge."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dacv._algorithm.model.penalty import Ridge


@pytest.mark.parametrize(("free", "outputs"), [([0], 1), ([0, 2, 5], 2)])
def test_a_ridge_agrees_with_its_definition(free, outputs):
    ridge, fractions = Ridge(0.7, 6, np.array(free)), np.array([1, 0.25])
    theta, step = np.random.default_rng(0).normal(size=(2, 6 * outputs, 1))
    is_penalised = np.repeat(~np.isin(np.arange(6), free), outputs)[:, None]
    assert ridge.value(theta) == pytest.approx(0.35 * np.sum(is_penalised * theta**2))
    assert_allclose(ridge.gradient(theta), 0.7 * is_penalised * theta)
    changes = [ridge.value(theta + t * step) - ridge.value(theta) for t in fractions]
    assert_allclose(ridge.change(theta, step, fractions)[:, 0], changes)
