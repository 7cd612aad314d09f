import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import dacv
import dacv.sklearn
from dacv.sklearn import LogisticRegressionLOO, PoissonRegressorLOO, RidgeLOO
from tests.support.cautions import (
    LARGEST_LAM,
    NO_BETTER_THAN_NULL,
    SEPARABLE,
    SMALLEST_LAM,
    tolerates,
)
from tests.support.oracle import make_case

ESTIMATORS = {
    "logistic": LogisticRegressionLOO,
    "gaussian": RidgeLOO,
    "poisson": PoissonRegressorLOO,
}
REPEATS = (
    "A weighted row is left out whole, and its repeats one by one, so another lam may be best."
)
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": REPEATS,
    "check_sample_weight_equivalence_on_sparse_data": REPEATS,
}


@pytest.mark.slow
@tolerates(  # the checks' data is tiny, and often noise or separable
    NO_BETTER_THAN_NULL,
    LARGEST_LAM,
    SMALLEST_LAM,
    SEPARABLE,
    "The class .* has only one row",
    "The search could not go below",
)
@parametrize_with_checks(
    [*(kind() for kind in ESTIMATORS.values()), dacv.sklearn.ElasticNetLOO()],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("family", ESTIMATORS)
def test_estimators_are_scikit_learns_at_the_tuned_penalty(family):
    case = make_case(family, 200, 20)
    model = ESTIMATORS[family]().fit(case.X, case.y)
    lam = dacv.tune(case.X, case.y, family=family).lam
    twin = {
        "logistic": lm.LogisticRegression(C=1 / (200 * lam), tol=1e-12),
        "gaussian": lm.Ridge(200 * lam),
        "poisson": lm.PoissonRegressor(alpha=lam, tol=1e-12),
    }[family].fit(case.X, case.y)
    assert model.lam_ == model.result_.lam == lam
    assert_allclose(model.coef_, twin.coef_, atol=1e-6, strict=True)
    assert model.score(case.X, case.y) == pytest.approx(twin.score(case.X, case.y), abs=1e-6)

    method = "predict_proba" if family == "logistic" else "predict"
    for X in (sp.csr_matrix(case.X), da.from_array(case.X, 60)):
        other = pickle.loads(
            pickle.dumps(
                clone(model).fit(X, da.from_array(case.y) if isinstance(X, da.Array) else case.y)
            )
        )
        for name in {method, "predict"}:
            predicted = getattr(other, name)(X)
            assert isinstance(predicted, da.Array) == isinstance(X, da.Array)
            assert_allclose(predicted, getattr(twin, name)(case.X), atol=1e-5)
        assert_allclose(other.result_.eta_loo, model.result_.eta_loo, atol=1e-8)


def test_in_a_pipeline_and_a_search():
    case = make_case(n=200)
    words = np.where(case.y > 0, "sick", "well")
    pipeline = make_pipeline(StandardScaler(), LogisticRegressionLOO(class_weight="balanced"))
    search = GridSearchCV(
        pipeline, {"logisticregressionloo__fit_intercept": [True, False]}, cv=2, error_score="raise"
    )
    assert set(search.fit(case.X, words).predict(case.X)) == {"sick", "well"}
    best = search.best_estimator_[-1].result_
    assert float((best.sample_weight * best.y).sum()) == pytest.approx(100)


TIGHT = {"tol": 1e-12, "max_iter": 5000}
MODELS = [
    ("logistic", lm.LogisticRegression(C=0.3, **TIGHT)),
    ("logistic", lm.LogisticRegression(C=np.inf, **TIGHT)),
    ("logistic", lm.LogisticRegression(class_weight={0: 3, 1: 0.5}, **TIGHT)),
    ("logistic", lm.LogisticRegression(class_weight="balanced", **TIGHT)),
    ("logistic", lm.LogisticRegression(solver="liblinear", fit_intercept=False, **TIGHT)),
    ("gaussian", lm.Ridge(7.0)),
    ("gaussian", lm.TweedieRegressor(power=0, alpha=0.2, **TIGHT)),
    ("poisson", lm.PoissonRegressor(alpha=0.2, **TIGHT)),
    ("poisson", lm.TweedieRegressor(power=1, alpha=0.2, fit_intercept=False, **TIGHT)),
    ("gamma", lm.GammaRegressor(alpha=0.2, **TIGHT)),
    ("tweedie", lm.TweedieRegressor(power=1.4, alpha=0.2, **TIGHT)),
]


@pytest.mark.filterwarnings("ignore:Setting penalty=None")
@pytest.mark.parametrize(("family", "model"), MODELS, ids=lambda value: str(value)[:40])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_fitted_models_penalty_and_weights_are_translated(family, model, weighted):
    case = make_case(family, 150, 6, extras=True)
    weight = case.w if weighted else None
    result = dacv.sklearn.loo(
        clone(model).fit(case.X, case.y, weight), case.X, case.y, sample_weight=weight
    )
    # Only under the right objective is scikit-learn's optimum also dacv's.
    names = {"family", "lam", "fit_intercept", "power"} & result.settings.keys()
    again = dacv.loo(
        case.X, case.y, sample_weight=result.sample_weight, **{k: result.settings[k] for k in names}
    )
    assert result.family == family
    assert_allclose(result.eta_loo, again.eta_loo, atol=1e-5)


def test_a_fitted_ridge_agrees_with_scikit_learns_own_refits():
    case, model = make_case("gaussian"), lm.Ridge(7.0)
    result = dacv.sklearn.loo(model.fit(case.X, case.y), case.X, case.y)
    assert_allclose(result.eta_loo, cross_val_predict(model, case.X, case.y, cv=LeaveOneOut()))


@pytest.mark.filterwarnings("ignore:::sklearn")
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lm.LogisticRegression(solver="liblinear"), "penalises the intercept"),
        (lm.Ridge(positive=True), "constrained"),
        (lm.TweedieRegressor(power=0, link="log"), "link"),
        (lm.LassoLars(), "pass a LogisticRegression"),
        (lm.ElasticNet(positive=True), "constrained"),
        (lm.SGDClassifier(), "SGDClassifier: pass a"),
        (lm.LinearRegression(positive=True), "constrained"),
        (lm.LogisticRegressionCV(Cs=2, cv=2, refit=False), "refit=True"),
        (GridSearchCV(lm.Ridge(), {"alpha": [1]}, cv=2, refit=False), "refit=True"),
        (make_pipeline(StandardScaler(), "passthrough"), "last step"),
    ],
)
def test_models_that_cannot_be_represented_are_refused(model, message):
    case = make_case()
    with pytest.raises(dacv.InputError, match=message):
        dacv.sklearn.loo(model.fit(case.X, case.y), case.X, case.y)


def test_the_result_keeps_the_names_of_columns_and_classes():
    case = make_case(d=3)
    frame, words = pd.DataFrame(case.X, columns=list("abc")), np.where(case.y > 0, "yes", "no")
    model = LogisticRegressionLOO([0.1]).fit(frame, words)
    assert (model.result_.feature_names, model.result_.positive) == (list("abc"), "yes")
    assert_allclose(model.result_.predict(frame[list("cba")]), model.predict_proba(frame)[:, 1])


@tolerates(NO_BETTER_THAN_NULL)
def test_weights_may_be_lazy_or_a_column():
    case = make_case(extras=True)
    model = lm.LogisticRegression(class_weight="balanced", **TIGHT).fit(case.X, case.y, case.w)
    risks = [
        dacv.sklearn.loo(model, case.X, case.y, sample_weight=weight).risk
        for weight in (case.w, case.w[:, None], da.from_array(case.w, 7))
    ]
    assert len(set(risks)) == 1
    with pytest.raises(dacv.InputError, match="one weight for each row"):
        dacv.sklearn.loo(model, case.X, case.y, sample_weight=case.w[1:])
