"""`dacv.sklearn.loo` on pipelines, searches and glum, against refits of the very estimator."""

import dask.dataframe as dd
import glum
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectFromModel, SelectKBest, VarianceThreshold, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, TargetEncoder

import dacv
import dacv.sklearn
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.fitted import (
    NUMBERS,
    OFFSET,
    ROWS,
    TABLE,
    TIGHT,
    WEIGHT,
    Blind,
    N,
    Y,
    a_glm,
    columns,
)

pytestmark = pytest.mark.usefixtures("one_thread")


def without(row, *arrays):
    return [np.delete(np.asarray(values), row, axis=0) for values in arrays]


def assert_refits(result, refit):
    """`refit(row)` is the row's predictor from the estimator that was fitted without it."""
    assert result.converged
    assert_allclose(np.asarray(result.eta_loo)[ROWS], [refit(row) for row in ROWS], atol=2e-5)


def last_step_refit(model, X, y, weight):
    def refit(row):
        fitted = clone(model).fit(*without(row, X, y, weight))
        return getattr(fitted, "decision_function", fitted.predict)(np.asarray(X)[[row]])[0]

    return refit


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("y", "model", "twin"),
    [
        ("real", lm.LinearRegression(), lambda m: m),
        ("real", lm.RidgeCV([0.3, 3, 30]), lambda m: lm.Ridge(m.alpha_)),
        ("real", GridSearchCV(lm.Ridge(), {"alpha": [2, 9]}, cv=2), lambda m: m.best_estimator_),
        *(
            (
                y,
                lm.LogisticRegressionCV(Cs=[0.1, 1], cv=2, class_weight={0: 2}, **TIGHT),
                lambda m: lm.LogisticRegression(C=np.max(m.C_), class_weight={0: 2}, **TIGHT),
            )
            for y in ("two", "three")
        ),
        ("real", dacv.sklearn.RidgeLOO([0.1]), lambda m: lm.Ridge(0.1 * WEIGHT.sum())),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_models_agree_with_their_own_refits(y, model, twin):
    model = clone(model).fit(NUMBERS, Y[y], sample_weight=WEIGHT)
    result = dacv.sklearn.loo(model, NUMBERS, Y[y], sample_weight=WEIGHT, refit=N)
    assert_refits(result, last_step_refit(twin(model), NUMBERS, Y[y], WEIGHT))
    is_tuned = not isinstance(model, lm.LinearRegression)
    assert (f"chosen by {type(model).__name__}" in result.summary()) == is_tuned


@tolerates(NO_BETTER_THAN_NULL)
def test_a_nested_pipeline_keeps_its_names_and_says_what_was_not_refitted(tmp_path):
    inner = make_pipeline(VarianceThreshold(), lm.LogisticRegression(C=0.5, **TIGHT))
    pipeline = Pipeline([("columns", columns()), ("skip", "passthrough"), ("inner", inner)])
    y = pd.Series(Y["two"], TABLE.index, name="lapsed")
    search = GridSearchCV(pipeline, {"skip": ["passthrough"]}, cv=2).fit(TABLE, y)
    dacv.sklearn.loo(search, TABLE, y, refit=N, output=tmp_path / "r.zarr")
    result, best = dacv.load(tmp_path / "r.zarr"), search.best_estimator_
    assert_refits(result, last_step_refit(inner[-1], best[0].transform(TABLE), y, np.ones(N)))
    assert_allclose(result.eta, search.decision_function(TABLE))
    assert result.feature_names == ["age", "power", "zone_north", "zone_south", "zone_west", "km"]
    assert list(result.to_pandas().row_id) == list(TABLE.index)
    assert "sample_weight" not in result._roles  # or `score` would ask for weights
    for words in ("not refitted", "StandardScaler", "GridSearchCV", "lapsed"):
        assert words in result.summary()
    with pytest.raises(dacv.InputError, match="step 'columns' cannot transform"):
        dacv.sklearn.loo(search, NUMBERS, y)


def test_inputs_may_be_columns_of_a_frame_even_a_lazy_one():
    pipeline = make_pipeline(columns(), lm.Ridge()).fit(TABLE, Y["real"])
    whole = TABLE.reset_index().assign(cost=Y["real"])
    expected = dacv.sklearn.loo(pipeline, TABLE, Y["real"], groups=TABLE.zone)
    for frame in (whole, dd.from_pandas(whole, npartitions=2)):
        result = dacv.sklearn.loo(pipeline, frame, "cost", row_id="policy", groups="zone")
        assert result.risk == pytest.approx(expected.risk)
        assert list(result.to_pandas().index) == list(TABLE.index)


def test_estimators_name_their_rows_and_their_response():
    model, y = dacv.sklearn.RidgeLOO([0.1]), pd.Series(Y["real"], TABLE.index, name="cost")
    assert list(model.fit(NUMBERS, y).result_.to_pandas().row_id) == list(TABLE.index)
    assert "cost" in model.result_.summary()
    assert model.fit(NUMBERS, y, row_id=range(5, N + 5)).result_.to_pandas().index[0] == 5


class Peeking(Blind):
    def fit(self, X, y=None):
        self.centre_ = np.mean(X[y > 0], axis=0)
        return self


class Scores(PLSRegression):
    def fit_transform(self, X, y):
        return self.fit(X, y).transform(X)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (SelectKBest(f_regression, k=2), r"'step' \(SelectKBest\) saw y"),
        (SelectFromModel(lm.Ridge()), "saw y"),
        (Scores(1), "saw y"),
        (make_union(PCA(1), make_pipeline(SelectKBest(f_regression, k=1))), "pipeline__selectk"),
        (make_column_transformer((Blind(), ["km"]), remainder=Peeking()), "remainder.* may have"),
        (FrozenEstimator(SelectKBest(f_regression, k=2).fit(NUMBERS, Y["real"])), "may have"),
        (make_column_transformer((SelectKBest(), []), remainder="passthrough"), None),
        (make_union(Blind(), PCA(1), FunctionTransformer(np.tanh)), None),
    ],
)
def test_steps_that_saw_y_draw_a_warning(step, words):
    pipeline = Pipeline([("step", step), ("model", lm.Ridge())]).fit(NUMBERS, Y["real"])
    if words is None:
        assert not dacv.sklearn.loo(pipeline, NUMBERS, Y["real"]).warnings
        return
    with pytest.warns(dacv.DacvWarning, match=words):
        assert len(dacv.sklearn.loo(pipeline, NUMBERS, Y["real"]).warnings) == 1


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_target_encoder_is_cross_fitted_as_it_was_in_the_fit():
    table, y = TABLE.assign(name=TABLE.index), Y["real"]

    def run(encoder):
        pipeline = make_pipeline(columns((encoder, ["name"])), lm.Ridge()).fit(table, y)
        with pytest.warns(dacv.DacvWarning, match=r"TargetEncoder\) saw y"):
            return pipeline, dacv.sklearn.loo(pipeline, table, y)

    seeded = TargetEncoder(random_state=1)
    if TargetEncoder().random_state == "deprecated":
        seeded = TargetEncoder(cv=KFold(5, shuffle=True, random_state=1))
    pipeline, result = run(seeded)
    seen = clone(pipeline[0]).fit_transform(table, y)
    assert_refits(result, last_step_refit(lm.Ridge(), seen, y, np.ones(N)))
    # Its `transform` gives each row its own y, and so a risk near zero.
    assert run(TargetEncoder())[1].risk == run(TargetEncoder())[1].risk > 0.5


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("real", {}),
        ("real", {"alpha": None, "drop_first": True, "l1_ratio": 1}),
        ("counts", {"family": "poisson", "fit_intercept": False}),
        ("counts", {"family": "poisson", "P2": np.full(4, 3.0)}),
        ("counts", {"family": "poisson", "formula": "age * zone + np.tanh(km)"}),
        ("counts", {"family": "tweedie (1.3)"}),
        ("counts", {"family": "negative.binomial (0.25)"}),
        ("amounts", {"family": "gamma", "l1_ratio": 0.5, "P1": np.zeros(4)}),
        ("two", {"family": "binomial"}),
        ("shares", {"family": "binomial"}),
    ],
)
def test_glum_agrees_with_its_own_refits(y, options):
    y, model = Y[y], a_glm(**options).fit(TABLE, Y[y], WEIGHT, OFFSET)
    result = dacv.sklearn.loo(model, TABLE, y, sample_weight=WEIGHT, offset=OFFSET, refit=N)

    def refit(row):
        alpha = (model.alpha or 0) * WEIGHT.sum() / (WEIGHT.sum() - WEIGHT[row])
        rest = TABLE.drop(TABLE.index[row]), *without(row, y, WEIGHT, OFFSET)
        fitted = a_glm(**options | {"alpha": alpha}).fit(*rest)
        return fitted.linear_predictor(TABLE, OFFSET)[row]

    assert_refits(result, refit)
    assert result.feature_names == model.feature_names_


@pytest.mark.parametrize(
    "model",
    [
        a_glm(family="poisson", scale_predictors=True),
        a_glm(family="poisson", alpha_search=True, alpha=[1, 0.2]),
        glum.GeneralizedLinearRegressorCV(
            family="poisson", alphas=[0.01, 0.1, 9], cv=2, gradient_tol=1e-10
        ),
    ],
)
def test_glums_scales_and_chosen_penalties_give_its_own_optimum(model):
    pipeline = make_pipeline(FunctionTransformer(), model).fit(TABLE, Y["counts"])
    result = dacv.sklearn.loo(pipeline, TABLE, Y["counts"])
    X = pd.get_dummies(TABLE, dtype=float)
    model_keywords = {name: result.settings[name] for name in ("family", "lam", "standardize")}
    assert_allclose(dacv.loo(X, Y["counts"], **model_keywords).coef, model.coef_, atol=1e-6)


@pytest.mark.filterwarnings("ignore:::glum")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l1_ratio": 0.5, "P1": np.array([1.0, 2, 1])}, "P1 and P2"),
        ({"P2": np.eye(3) + 0.1}, "P2"),
        ({"lower_bounds": np.zeros(3)}, "lower_bounds"),
        ({"link": "log"}, "log link"),
        ({"family": "inverse.gaussian"}, "InverseGaussian"),
        ({"family": "binomial", "link": "cloglog"}, "Cloglog"),
    ],
)
def test_glum_models_that_dacv_lacks_are_refused_by_name(options, words):
    y = Y["shares"] * 0.9 + 0.05
    with pytest.raises(dacv.InputError, match=words):
        dacv.sklearn.loo(a_glm(**options).fit(NUMBERS, y), NUMBERS, y)


@tolerates(NO_BETTER_THAN_NULL)
def test_glum_is_not_given_other_columns_or_a_forgotten_offset():
    model = a_glm(family="poisson").fit(NUMBERS, Y["counts"], offset=OFFSET + 1)
    with pytest.raises(dacv.InputError, match="in that order"):
        dacv.sklearn.loo(model, NUMBERS.iloc[:, ::-1], Y["counts"])
    with pytest.warns(dacv.ConvergenceWarning, match="not the optimum"):
        dacv.sklearn.loo(model, NUMBERS, Y["counts"])
