"""The lasso and the elastic net, against an independent solver and brute-force refits."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoLars

import dacv
from dacv._algorithm import budget
from dacv._math.sparse_gram import weighted_gram
from tests.support.cautions import NO_BETTER_THAN_NULL, OVERFLOW, tolerates
from tests.support.checks import values
from tests.support.draws import slow
from tests.support.inputs import scattered
from tests.support.lasso import fit_net, refit_net
from tests.support.oracle import FAMILIES, Case, draw_response, loss, make_case, terms

LASSO = {"family": "gaussian", "l1_ratio": 1}


def sparse_truth(n, d, family="gaussian", seed=0, count=5):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) + 0.5 * rng.standard_normal((n, 1))
    return X, draw_response(rng, family, X[:, :count] @ np.resize([1.0, -1.0], count))


def by_lars(X, y, lam):
    """Every row's exact leave-one-out prediction, with the whole fit's penalty on the sum."""
    model = LassoLars(alpha=lam * len(y) / (len(y) - 1), max_iter=5000)
    rests = ~np.eye(len(y), dtype=bool)
    return np.array([model.fit(X[rest], y[rest]).predict(X[~rest])[0] for rest in rests])


@pytest.fixture
def tiny_sets(monkeypatch):
    """Working sets that seldom serve, so that the check of all columns has to mend them."""
    monkeypatch.setattr(budget, "_SET_SIZE", (1, 4))


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.usefixtures("tiny_sets", "small_bands")
@pytest.mark.parametrize(("number", "family"), list(enumerate(FAMILIES)))
def test_fits_and_refits_match_an_independent_solver(number, family):
    factors = np.append([0, 3, 0.3], np.ones(57)) if number % 2 else None
    options = {"standardize": number % 3 == 0, "fit_intercept": number != 2}
    case = make_case(family, 50, 60, lam=0.06, extras=True, penalty_factor=factors, **options)
    ratio, X = (1, 0.5, 1)[number % 3], sp.csr_array(case.X) if number > 2 else case.X
    result, theta = dacv.loo(X, case.y, l1_ratio=ratio, **case.kwargs), fit_net(case, ratio)
    coef = theta[case.fit_intercept :] / case.scale
    assert_allclose(result.coef, coef, atol=2e-6)
    assert np.array_equal(result.coef != 0, np.abs(coef) > 1e-7)
    assert 0 < result.n_nonzero == np.count_nonzero(result.coef) < 50
    rows = np.arange(50)[:, None] == np.arange(7)
    refitted = dacv.exact_loo(X, case.y, range(7), l1_ratio=ratio, **case.kwargs)
    assert_allclose(refitted, refit_net(case, ratio, rows.T)[:7], atol=2e-5)


@pytest.mark.parametrize(("family", "ratio"), [("logistic", 1), ("poisson", 0.6)])
def test_a_step_is_the_least_of_the_quadratic_model_without_the_row(family, ratio):
    case = make_case(family, 40, 90, lam=0.03, extras=True, seed=1)
    with pytest.warns(dacv.DacvWarning, match=NO_BETTER_THAN_NULL):
        eta, steps = values(
            dacv.loo(case.X, case.y, l1_ratio=ratio, **case.kwargs), "eta", "eta_loo"
        )
    _, d1, d2 = terms(family, eta, case.y)
    weights = case.w * d2
    lam = case.lam * case.w.sum() / weights.sum()
    model = Case(case.X, eta - d1 / d2, "gaussian", lam, sample_weight=weights, offset=case.o)
    assert_allclose(
        steps[:12], refit_net(model, ratio, np.eye(40, dtype=bool)[:12])[:12], atol=2e-3
    )


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("lam", [0.2, 0.02, 1e-3])
def test_least_squares_is_exact_with_duplicates_and_up_to_saturation(lam):
    X, y = sparse_truth(40, 400)
    result = dacv.loo(np.hstack([X, X[:, :30], -X[:, :3]]), y, lam=lam, **LASSO)
    assert_allclose(result.eta_loo, by_lars(X, y, lam), atol=2e-3 if lam > 0.01 else 0.05)
    rank = np.count_nonzero(LassoLars(alpha=lam, max_iter=5000).fit(X, y).coef_) + 1
    assert result.effective_df == pytest.approx(rank, abs=0.05)
    assert result.leverage.sum().compute() == pytest.approx(rank, abs=0.05)
    assert (result.risk_bounds[1], result.n_uncertified) == (np.inf, 40)


def test_sparse_products_with_some_full_columns_are_the_dense_ones():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 90)) * (
        rng.random((200, 90)) < rng.choice([0.01] * 9 + [0.5], 90)
    )
    weight, centre = rng.random(200), rng.random(90)
    found = weighted_gram(sp.csr_array(X), weight, centre)
    assert_allclose(found, (X - centre).T * weight @ (X - centre), atol=1e-12)
    assert found.flags.c_contiguous


def test_a_word_that_is_active_through_one_row_leaves_with_it():
    rng = np.random.default_rng(0)
    X = sp.random_array((60, 300), density=0.012, rng=rng, format="csr")
    X = sp.hstack([X, rng.standard_normal((60, 1))], format="csr")
    y = 3 * X[:, [300]].toarray()[:, 0] + rng.standard_normal(60)
    result = dacv.loo(X, y, lam=0.008, **LASSO)
    assert result.leverage.max().compute() > 0.999
    assert_allclose(result.eta_loo, by_lars(X.toarray(), y, 0.008), atol=1e-3)


def test_too_few_columns_for_the_steps_are_owned_up_to():
    X, y = sparse_truth(60, 1500, count=3)
    whole = dacv.loo(X, y, lam=0.01, **LASSO)
    with pytest.warns(
        dacv.DacvWarning, match="The steps work on only 70 of the columns.*Raise rank"
    ):
        capped = dacv.loo(X, y, lam=0.01, rank=70, **LASSO)
    exact = np.mean((dacv.exact_loo(X, y, range(60), lam=0.01, **LASSO) - y) ** 2)
    assert abs(whole.risk - exact) < 0.05 * whole.risk_se < abs(capped.risk - exact)
    assert abs(capped.risk - exact) < 3 * capped.sketch_error
    assert abs(capped.known_risk - exact) < 0.2 * whole.risk_se


@tolerates(NO_BETTER_THAN_NULL)
def test_a_biased_step_is_said_to_be_and_refits_mend_it():
    X, y = sparse_truth(50, 100, "logistic", seed=2)
    model = {"family": "logistic", "l1_ratio": 1, "lam": 0.002}
    eta = dacv.exact_loo(X, y, range(50), **model)
    result, exact = dacv.loo(X, y, **model), loss("logistic", eta, y).mean()
    assert abs(result.risk - exact) > 0.25 * result.risk_se > 2 * abs(result.known_risk - exact)
    assert "Biased. Short refits" in result.summary()
    checked = dacv.loo(X, y, refit=4, audit=20, **model)
    assert len(checked.refit_rows) == 4
    assert_allclose(
        checked.eta_loo.compute()[checked.refit_rows], eta[checked.refit_rows], atol=1e-6
    )
    assert_allclose(checked.audit.eta, eta[checked.audit.rows], atol=1e-6)
    assert checked.audit.interval[0] <= exact <= checked.audit.interval[1]


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.usefixtures("tiny_sets")
@pytest.mark.parametrize("kind", ["folds", "groups", "time"])
def test_folds_groups_and_the_future_are_refitted_exactly(kind):
    case, times = make_case("poisson", 90, 40, lam=0.1, extras=True), np.arange(90)
    options = {"folds": {"folds": 3}, "groups": {"groups": scattered(90, 4)}}
    options = options.get(kind, {"time": times, "folds": 3}) | case.kwargs | {"l1_ratio": 0.8}
    result = dacv.loo(case.X, case.y, **options)
    labels = (result.group if kind == "groups" else result.fold).compute()
    held = [labels == label for label in np.unique(labels[labels >= 0])]
    trains = [times < times[rows].min() for rows in held] if kind == "time" else None
    exact = refit_net(case, 0.8, held, trains)
    assert_allclose(result.eta_loo, exact, atol=1e-5)
    assert_allclose(dacv.exact_loo(case.X, case.y, [0, 88], **options), exact[[0, 88]], atol=1e-5)
    assert "Exact. Each row" in result.summary()
    path = dacv.tune(case.X, case.y, lams=[options.pop("lam"), 0.03, 9], **options)
    assert path.risks[1] == pytest.approx(result.risk, rel=1e-3)


def test_a_path_starts_where_the_first_column_enters_and_finds_the_least_risk():
    X, y = sparse_truth(50, 120)
    path, entry = dacv.tune(X, y, **LASSO), np.abs(X.T @ (y - y.mean())).max() / 50
    assert entry < path.lams[-1] < 1.02 * entry
    assert path.n_nonzeros[-1] == 0 < path.n_nonzeros[-2]
    assert path.n_nonzero_1se == path.n_nonzeros[path.lams == path.lam_1se] <= path.best.n_nonzero
    for lam, coef, intercept in zip(path.lams, path.coefs.toarray(), path.intercepts, strict=True):
        twin = LassoLars(alpha=lam).fit(X, y)
        assert_allclose(X @ coef + intercept, twin.predict(X), atol=1e-4)
    fine = dacv.tune(X, y, lams=np.geomspace(0.01, 2, 40), **LASSO)
    assert path.best.risk < fine.risks.min() + 0.2 * path.best.risk_se
    assert path.best.risk == pytest.approx(np.mean((by_lars(X, y, path.lam) - y) ** 2), rel=1e-3)


@pytest.mark.parametrize("n", [200, slow(4000)])
def test_a_column_in_small_units_is_found_behind_a_rise(n):
    X, y = sparse_truth(n, 60 if n < 1000 else 260)
    y, X[:, -1] = y + X[:, -1], X[:, -1] * 1e-5
    path = dacv.tune(X, y, **LASSO)
    assert path.coef[-1] == pytest.approx(1e5, rel=0.3)
    assert path.best.risk < 1.7


@pytest.mark.parametrize("n", [100, slow(3000)])
def test_an_elastic_net_goes_on_while_its_ridge_part_holds_everything_back(n):
    X, y = sparse_truth(n, 10 if n < 1000 else 270)
    path = dacv.tune(X, 1e6 * y, family="gaussian", l1_ratio=0.5)
    assert path.best.risk < 1.4e12


def test_columns_that_are_all_but_collinear_do_not_shorten_the_steps():
    X, y = sparse_truth(50, 12, count=12)
    X = X[:, :1] + 1e-3 * X
    result, design = dacv.loo(X, y, lam=1e-9, **LASSO), np.linalg.qr(np.c_[np.ones(50), X])[0]
    residuals = (y - design @ (design.T @ y)) / (1 - (design**2).sum(axis=1))
    assert result.risk == pytest.approx(np.mean(residuals**2), rel=0.01)


@tolerates(NO_BETTER_THAN_NULL, OVERFLOW)
def test_a_penalty_that_rounding_hides_is_warned_of_and_never_chosen():
    X, y = sparse_truth(30, 80, count=2)
    with pytest.warns(dacv.DacvWarning, match="rounding may make the steps far too short"):
        result = dacv.loo(X, y, lam=1e-10, **LASSO)
    assert result.known_risk > 0.5
    with pytest.warns(dacv.DacvWarning, match="Rounding hides the risk below lam=0.01"):
        assert dacv.tune(X, y, lams=[1e-10, 0.01, 0.2, 9], **LASSO).lam >= 0.01


def test_a_null_model_without_a_standard_error_is_no_obstacle():
    X = sparse_truth(60, 10)[0]
    path = dacv.tune(X, X[:, 0] > np.median(X[:, 0]), family="logistic", l1_ratio=1)
    assert path.best.risk < 0.2
    assert dacv.tune(X, np.ones(60), **LASSO).best.risk == pytest.approx(0)


@tolerates(NO_BETTER_THAN_NULL)
def test_a_useful_column_that_no_penalty_lets_in_is_warned_of():
    X, y = sparse_truth(80, 200, count=1)
    y, X[:, 0] = y + 2 * X[:, 0], 1e-6 * X[:, 0]
    with pytest.warns(dacv.DacvWarning, match="such small units that no penalty lets them in"):
        dacv.tune(X, y, **LASSO)


def test_a_sample_of_rows_is_within_its_error_along_the_curve():
    X, y = sparse_truth(1500, 400, count=200)
    path = dacv.tune(X, y, lams=[0.3, 0.1, 0.01, 0.001], **LASSO)
    whole = np.array([dacv.loo(X, y, lam=lam, **LASSO).risk for lam in path.lams])
    assert (np.abs(path.risks - whole) <= 3 * path.sketch_errors + 1e-4 * whole).all()
    assert np.count_nonzero(path.sketch_errors) >= 2


def test_streamed_columns_give_what_kept_ones_do_in_more_passes(monkeypatch):
    X, y = sparse_truth(80, 50, "logistic")
    kept = dacv.loo(X, y, family="logistic", lam=0.05, l1_ratio=1)
    monkeypatch.setattr(budget, "_SET_SHARE", 0.0)
    streamed = dacv.loo(X, y, family="logistic", lam=0.05, l1_ratio=1)
    assert_allclose(streamed.eta_loo, kept.eta_loo, atol=1e-8)
    assert kept.passes <= 8 < streamed.passes


def test_too_many_active_columns_end_a_path_and_refuse_a_fit(monkeypatch):
    X, y = sparse_truth(200, 100, count=60)
    monkeypatch.setattr(budget, "_MOST_ACTIVE", 20)
    with pytest.raises(dacv.InputError, match="more than 13 active columns"):
        dacv.loo(X, y, lam=0.01, **LASSO)
    with pytest.warns(dacv.DacvWarning) as caught:
        path = dacv.tune(X, y, **LASSO)
    assert any("So the path ends at lam=" in str(each.message) for each in caught)
    assert 0 < path.n_nonzeros.max() < 20
    assert "no room for more active columns" in path.summary()


def test_given_coefficients_are_kept_and_wrong_ones_draw_a_warning():
    X, y = sparse_truth(60, 80)
    twin, own = LassoLars(alpha=0.1).fit(X, y), dacv.loo(X, y, lam=0.1, **LASSO)
    given = dacv.loo(X, y, lam=0.1, coef=twin.coef_, intercept=twin.intercept_, **LASSO)
    assert np.array_equal(given.coef, twin.coef_)
    assert given.risk == pytest.approx(own.risk)
    with pytest.warns(dacv.ConvergenceWarning, match="coef is not the optimum"):
        assert not dacv.loo(X, y, lam=0.2, coef=twin.coef_, intercept=0.0, **LASSO).converged


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("intercept", [True, False])
def test_nothing_to_find_leaves_the_null_model(intercept):
    X, y = sparse_truth(30, 8)
    for columns, lam in ((X, 100.0), (0 * X, 0.1)):
        result = dacv.loo(columns, y, lam=lam, fit_intercept=intercept, **LASSO)
        assert (result.n_nonzero, result.risk) == (0, pytest.approx(result.null_risk))
    assert dacv.tune(0 * X, y, fit_intercept=intercept, **LASSO).best.n_nonzero == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1_ratio": 1.5}, "l1_ratio must be from 0"),
        ({"lam": 0}, "lam must be above 0"),
        ({"family": "multinomial"}, "the multinomial family"),
        ({"y": np.ones((200, 2))}, "several responses"),
        ({"blocks": [0, 1]}, "cannot go with blocks"),
        ({"formula": "~ a + b"}, "cannot go with a formula"),
        ({"approx": "ij"}, "the jackknife"),
        ({"hessian": "sketch"}, "Leave hessian out"),
        ({"groups": np.arange(200) // 2}, "there are 100. Add folds="),
    ],
)
def test_what_an_l1_part_cannot_go_with_is_refused_by_name(options, message):
    table = pd.DataFrame(np.random.default_rng(0).random((200, 2)), columns=["a", "b"])
    with pytest.raises(dacv.InputError, match=message):
        dacv.loo(table, **{"y": np.arange(200) % 3, "lam": 0.1} | LASSO | options)


def test_coefficients_are_those_that_glmnet_publishes(real_data):
    result = dacv.loo(real_data / "glmnet_quickstart.csv", lam=0.1, standardize=True, **LASSO)
    published = [0.15093, 1.32060, 0, 0.67511, 0, -0.81741, 0.52144, 0.00483]
    assert_allclose([result.intercept, *result.coef[:7]], published, atol=1e-4)
