import numpy as np
import pytest
from sklearn import metrics

from dacv._math.families import FAMILIES
from tests.support import oracle


@pytest.fixture(params=oracle.FAMILIES)
def sample(request):
    rng = np.random.default_rng(0)
    z = rng.normal(0, 1.5, 200)
    family = FAMILIES[request.param](**oracle.SHAPES.get(request.param, {}))
    return family, z, oracle.draw_response(rng, request.param, z / 2)


def test_derivatives_are_those_of_the_loss(sample):
    family, z, y = sample
    first, second = family.derivatives(z, y)
    slope = (family.loss(z + 1e-6, y) - family.loss(z - 1e-6, y)) / 2e-6
    bend = (family.derivatives(z + 1e-6, y)[0] - family.derivatives(z - 1e-6, y)[0]) / 2e-6
    np.testing.assert_allclose(first, family.loss_to_objective * slope, atol=1e-6)
    np.testing.assert_allclose(second, bend, atol=1e-6)


def test_nu_bounds_the_third_derivative(sample):
    family, z, y = sample
    third = (family.derivatives(z + 1e-5, y)[1] - family.derivatives(z - 1e-5, y)[1]) / 2e-5
    assert (np.abs(third) <= (family.nu + 1e-6) * family.derivatives(z, y)[1]).all()


def test_loss_is_scikit_learns(sample):
    family, z, y = sample
    powers = {"gaussian": 0, "poisson": 1, "gamma": 2, "tweedie": 1.4}
    if family.name == "logistic":
        expected = metrics.log_loss(y, family.mean(z))
    elif family.name in powers:
        expected = metrics.mean_tweedie_deviance(y, family.mean(z), power=powers[family.name])
    else:
        expected = oracle.loss(family.name, z, y).mean()
    assert family.loss(z, y).mean() == pytest.approx(expected, rel=1e-10)


def test_loss_has_a_limit_at_each_infinity(sample):
    family, z, y = sample
    with np.errstate(all="ignore"):
        for end in (-np.inf, np.inf):
            at_end, far = (
                family.loss(np.full_like(z, end), y),
                family.loss(np.sign(end) * 200 + z, y),
            )
            assert (np.where(far > 10, at_end == np.inf, at_end == 0)).all()
