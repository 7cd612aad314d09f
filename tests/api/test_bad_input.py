import numpy as np
import pytest
import scipy.sparse as sp

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.oracle import make_case

CASE = make_case()
X, Y = CASE.X, CASE.y


def changed(array, position, value):
    array = np.array(array, dtype=object if isinstance(value, str | None) else float)
    array[position] = value
    return array


BAD = [
    ({"X": changed(X, (57, 3), np.nan)}, "X is NaN or missing at row 57 .* column 3"),
    ({"X": changed(X, (57, 3), -np.inf).astype("f4")}, "X is infinite at row 57"),
    ({"X": sp.csr_array(changed(X, (57, 3), np.nan))}, "at row 57 .* column 3"),
    ({"X": changed(X, (7, 0), np.nan), "sample_weight": changed(np.ones(80), 7, 0)}, "row 7"),
    ({"X": changed(X, (57, 3), "tall")}, "row 57 holds 'tall'"),
    ({"X": changed(X, (57, 3), 1e200)}, "Column 3 of X holds values too large or too small"),
    ({"X": X * 1e-170}, "too small to square"),
    ({"sample_weight": np.full(80, 1e-170)}, "weights are too small"),
    ({"X": X[:, 0]}, "reshape"),
    ({"X": X[:0], "y": Y[:0]}, "empty"),
    ({"X": X + 1j}, "complex"),
    ({"X": X[:1], "y": Y[:1], "family": "gaussian"}, "at least two rows"),
    ({"y": changed(Y, 61, np.nan)}, "y is missing or infinite at row 61"),
    ({"y": changed(Y, 61, None)}, "row 61"),
    ({"y": changed(Y, 61, np.inf), "family": "gaussian"}, "y is inf at row 61"),
    ({"y": Y[:-1]}, "X has 80 rows but y has 79"),
    ({"sample_weight": np.ones((len(Y), 2))}, "one value per row"),
    ({"y": None}, "y"),
    ({"y": np.ones(80)}, "only one class"),
    ({"y": np.arange(80) % 3}, "3 classes"),
    ({"y": changed(Y, 9, -2), "family": "poisson"}, "y is -2 at row 9 .* zero or positive"),
    ({"y": 0 * Y, "family": "poisson"}, "zero in every row"),
    ({"family": "gamma"}, "strictly positive"),
    ({"sample_weight": changed(np.ones(80), 4, -1)}, "sample_weight is -1 at row 4"),
    ({"sample_weight": np.zeros(80)}, "positive weight"),
    ({"sample_weight": Y}, "Only one class has positive weight"),
    ({"offset": np.ones(3)}, "offset has 3"),
    ({"offset": changed(Y, 2, np.nan)}, "offset is NaN or missing at row 2"),
    ({"offset": 3000 * Y, "family": "poisson"}, "logarithm of an exposure"),
    *[({"lam": lam}, "lam must be") for lam in (-1, np.nan, np.inf, "0.1", None, [0.1], True)],
    ({"lam": 0, "hessian": "sketch"}, "lam=0 needs"),
    ({"family": "binomial"}, "family must be one of gaussian, logistic"),
    ({"family": "tweedie"}, "needs power"),
    ({"family": "negative_binomial", "size": -1}, "positive size"),
    ({"power": 1.5}, "does not apply"),
    ({"positive": 7}, "7 is not in y"),
    ({"hessian": "exact"}, "hessian must be one of"),
    ({"approx": "newton"}, "approx must be one of"),
    ({"rank": 0}, "rank must be"),
    ({"seed": -1}, "seed must be"),
    ({"standardize": "no"}, 'True, False or "numeric"'),
    ({"coef": np.ones(12)}, "without intercept"),
    ({"intercept": 1.0}, "without coef"),
    ({"coef": np.ones(13), "intercept": 0}, "12 columns"),
    ({"coef": np.full(12, np.nan), "intercept": 0}, "NaN"),
    ({"coef": np.full(12, 900.0), "intercept": 0, "family": "poisson"}, "overflows"),
    ({"X": "nowhere.zarr"}, "does not exist"),
]


@pytest.mark.usefixtures("small_bands")
@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named_and_leaves_nothing(tmp_path, change, message):
    arguments = {"X": X, "y": Y, "family": "logistic", "lam": 0.1} | change
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(**arguments, output=tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


def test_errors_on_workers_arrive_as_they_are(client):
    with pytest.raises(ValueError, match="row 57"):
        dacv.loo(changed(X, (57, 3), np.nan), Y, family="logistic", lam=0.1)


@tolerates(NO_BETTER_THAN_NULL)
def test_a_fit_that_stops_early_warns_at_the_callers_line():
    with pytest.warns(dacv.ConvergenceWarning, match="did not converge") as caught:
        result = dacv.loo(X, Y, family="logistic", lam=1e-3, max_iter=1)
    assert not result.converged
    assert caught[0].filename == __file__


def test_coefficients_for_another_penalty_warn():
    fit = {"coef": CASE.coef, "intercept": CASE.intercept}
    with pytest.warns(dacv.ConvergenceWarning, match="not the optimum"):
        dacv.loo(X, Y, family="logistic", lam=10 * CASE.lam, **fit)
