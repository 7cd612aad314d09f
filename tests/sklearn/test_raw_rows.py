"""Fitted models: inputs by name, glum's formulas and scales, and new rows that are still raw."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model as lm
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

import dacv
import dacv.sklearn
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.fitted import (
    NUMBERS,
    OFFSET,
    TABLE,
    TIGHT,
    WEIGHT,
    Blind,
    N,
    Y,
    a_glm,
    columns,
)

YEARS = np.exp(OFFSET + 1)
WHOLE = TABLE.assign(
    y=Y["counts"], cost=Y["amounts"], w=WEIGHT, site=np.arange(N) % 20, years=YEARS, shift=OFFSET
)
NEW = WHOLE[:9].assign(age=lambda rows: rows.age + 1)
pytestmark = [tolerates(NO_BETTER_THAN_NULL), pytest.mark.usefixtures("one_thread")]


def poisson():
    return lm.PoissonRegressor(alpha=0.1, **TIGHT)


def fitted(model, X, y, weight):
    name = f"{model.steps[-1][0]}__" if hasattr(model, "steps") else ""
    return model.fit(X, y, **{f"{name}sample_weight": weight})


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (poisson(), NUMBERS),
        (poisson(), NUMBERS.to_numpy()),
        (make_pipeline(columns(), poisson()), TABLE),
        (make_pipeline(Blind(), poisson()), NUMBERS),
        (a_glm(family="poisson"), TABLE),
        (a_glm(family="poisson"), NUMBERS.to_numpy()),
    ],
)
def test_every_input_may_be_a_name_and_is_then_no_feature(model, X):
    fitted(model, X, WHOLE.y, WEIGHT)
    frame = WHOLE[[*getattr(X, "columns", NUMBERS.columns), "y", "w", "site"]]
    for role in ("groups", "time"):
        values = {"sample_weight": WEIGHT, role: WHOLE.site, "folds": 3}
        expected = dacv.sklearn.loo(model, X, WHOLE.y, **values)
        names = {"sample_weight": "w", "row_id": "policy", role: "site", "folds": 3}
        result = dacv.sklearn.loo(model, frame, "y", **names)
        assert result.risk == pytest.approx(expected.risk)
        assert list(result.to_pandas().index) == list(TABLE.index)


def test_offsets_and_exposures_may_be_names():
    expected = dacv.loo(NUMBERS, WHOLE.y, family="poisson", lam=0.1, exposure=YEARS)
    model = a_glm(family="poisson").fit(NUMBERS, WHOLE.y, offset=np.log(YEARS))
    frame = WHOLE.assign(shift=np.log(YEARS))
    for names in ({"exposure": "years"}, {"offset": "shift"}):
        assert dacv.sklearn.loo(model, frame, "y", **names).risk == pytest.approx(expected.risk)


@pytest.mark.parametrize("power", [1, 1.5])
def test_a_model_of_rates_is_a_model_of_totals_with_an_exposure(power):
    model = make_pipeline(columns(), lm.TweedieRegressor(power=power, alpha=0.1, **TIGHT))
    fitted(model, TABLE, WHOLE.y / YEARS, WEIGHT * YEARS ** (2 - power))
    result = dacv.sklearn.loo(model, WHOLE, "y", exposure="years", sample_weight="w")
    assert result.converged
    expected = model.predict(NEW[TABLE.columns]) * NEW.years
    assert_allclose(result.predict(NEW, exposure="years"), expected)
    with pytest.raises(dacv.InputError, match="no log link"):
        dacv.sklearn.loo(lm.Ridge().fit(NUMBERS, WHOLE.y), WHOLE, "y", exposure="years")


def test_the_left_side_of_a_glum_formula_is_the_response(tmp_path):
    model, logs = a_glm(formula="np.log(cost) ~ age + km").fit(WHOLE), np.log(WHOLE.cost)
    expected = dacv.loo(WHOLE[["age", "km"]], logs, family="gaussian", lam=0.1)
    for y in (None, "cost", WHOLE.cost, logs):
        result = dacv.sklearn.loo(model, WHOLE, y)
        assert result.risk == pytest.approx(expected.risk)
    loss = expected.score(NEW[["age", "km"]], np.log(NEW.cost)).value
    assert result.score(NEW).value == result.score(NEW, "cost").value == pytest.approx(loss)
    for X, y in ((WHOLE, "w"), (WHOLE, WEIGHT), (TABLE, WHOLE.cost)):
        with pytest.raises(dacv.InputError, match=r"log\(cost\)"):
            dacv.sklearn.loo(model, X, y)
    result.save(tmp_path / "r.zarr")
    loaded = dacv.load(tmp_path / "r.zarr")
    assert_allclose(loaded.predict(NEW), model.predict(NEW))
    with pytest.raises(dacv.InputError, match="transforms the response"):
        loaded.score(NEW, "cost")


def test_glums_columns_of_small_spread():
    X, y = NUMBERS.assign(age=NUMBERS.age * 1e-8, one=0.1), Y["real"]
    result = dacv.sklearn.loo(a_glm(scale_predictors=True).fit(X, y), X, y)
    # Left as it is, the column is too small to matter.
    rest = dacv.loo(X[["power", "km"]], y, family="gaussian", lam=0.1, standardize=True)
    assert result.risk == pytest.approx(rest.risk)
    X = NUMBERS.assign(age=NUMBERS.age * 1e-3).to_numpy(np.float32)
    with pytest.raises(dacv.InputError, match="'_col_0' on one scale"):
        dacv.sklearn.loo(a_glm(gradient_tol=1e-4).fit(X, y), X, y)


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (make_pipeline(StandardScaler(), lm.Ridge()), NUMBERS),
        (make_pipeline(FunctionTransformer(lambda X: np.tanh(X.to_numpy())), lm.Ridge()), NUMBERS),
        (make_pipeline(columns(), lm.Ridge()), TABLE),
        (a_glm(), TABLE),
        (a_glm(formula="age * zone + np.tanh(km)"), TABLE),
    ],
)
def test_raw_rows_are_transformed_until_the_result_is_stored(model, X, tmp_path):
    result = dacv.sklearn.loo(model.fit(X, WHOLE.cost), WHOLE, "cost")
    expected = model.predict(NEW[X.columns])
    model.fit(X[:30], WHOLE.cost[:30])  # which must not reach the result
    assert_allclose(result.predict(NEW.iloc[:, ::-1]), expected)
    assert_allclose(result.model.predict(NEW), expected)
    assert_allclose(result.model.predict(NEW.iloc[0].to_dict()), expected[:1])
    assert_allclose(result.predict_interval(NEW), result.model.predict_interval(NEW))
    score = result.score(NEW, metric="squared_error").value
    assert score == pytest.approx(np.mean((expected - NEW.cost) ** 2))

    result.save(tmp_path / "r.zarr")
    result.model.save(tmp_path / "m.json")
    NEW[X.columns].to_parquet(tmp_path / "new.parquet")
    stored = [dacv.load(tmp_path / name) for name in ("r.zarr", "m.json")]
    stored += [pickle.loads(pickle.dumps(each)) for each in (result, result.model)]
    # Rows that have the names of transformed ones must still be taken, so they draw a warning.
    is_mistakable = set(result.feature_names or ()) <= set(X.columns)
    expected = (
        (pytest.warns, dacv.DacvWarning) if is_mistakable else (pytest.raises, dacv.InputError)
    )
    told = partial(*expected, match="own predict")
    for each in stored:
        for ask in (each.predict, each.predict_interval):
            with told():
                ask(NEW[X.columns])
    with told():
        stored[0].score(NEW[X.columns], NEW.cost)
    with told():
        result.predict(tmp_path / "new.parquet")


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_rows_that_may_be_raw_or_transformed_are_taken_as_transformed_with_a_warning(output):
    X = NUMBERS if output == "pandas" else NUMBERS.to_numpy()
    model = make_pipeline(StandardScaler().set_output(transform=output), lm.Ridge())
    result = dacv.sklearn.loo(model.fit(X, Y["real"]), X, Y["real"])
    for ask in (result.predict, result.model.predict, lambda X: result.score(X, Y["real"])):
        with pytest.warns(dacv.DacvWarning, match="If they are raw, the answers are wrong"):
            ask(X)
    with pytest.warns(dacv.DacvWarning, match="raw or transformed"):
        assert_allclose(result.predict(model[:-1].transform(X)), model.predict(X))


@pytest.mark.parametrize("formula", ["age * power", "km + power + age"])
def test_a_glum_formula_warns_of_an_array_that_happens_to_fit(formula):
    result = dacv.sklearn.loo(a_glm(formula=formula).fit(NUMBERS, Y["real"]), NUMBERS, Y["real"])
    with pytest.warns(dacv.DacvWarning, match="glum model's own predict"):
        result.model.predict(np.ones((2, result.n_features)))


def test_arrays_and_documents_are_told_by_their_width():
    X, y = NUMBERS.to_numpy(), Y["real"]
    texts = [
        f"{zone} {'old' if age > 0 else 'new'}"
        for zone, age in zip(TABLE.zone, TABLE.age, strict=True)
    ]
    for step, rows in ((PolynomialFeatures(), X), (CountVectorizer(), texts)):
        model = make_pipeline(step, lm.Ridge(tol=1e-12)).fit(rows, y)
        result = dacv.sklearn.loo(model, rows, y)
        assert_allclose(result.predict(rows[:3]), model.predict(rows[:3]))
        assert_allclose(result.model.predict(rows[:3]), model.predict(rows[:3]))
        with pytest.warns(dacv.DacvWarning, match="last step of a pipeline"):
            assert_allclose(result.predict(step.transform(rows)), model.predict(rows))


def test_an_estimators_formula_cannot_seem_to_name_another_response():
    X, logs = WHOLE[["age", "km", "cost"]], np.log(WHOLE.cost)
    with pytest.raises(dacv.InputError, match="plain column"):
        dacv.sklearn.RidgeLOO([0.1], formula="log(cost) ~ age").fit(X, WHOLE.cost)
    with pytest.warns(dacv.DacvWarning, match="y has other values"):
        dacv.sklearn.RidgeLOO([0.1], formula="cost ~ age").fit(X, logs)
    model = dacv.sklearn.RidgeLOO([0.1], formula="y ~ .").fit(X, X.cost)
    assert model.result_.feature_names == ["age", "km"]
    # Without y, a column that is merely called y must not take the response's place.
    model = dacv.sklearn.RidgeLOO([0.1], formula="cost ~ age")
    assert_allclose(model.fit(X.assign(y=logs), None).result_.y, X.cost)


@pytest.mark.filterwarnings("error::FutureWarning:dacv")
@pytest.mark.skipif(not hasattr(lm.LogisticRegression(), "alpha"), reason="needs scikit-learn 1.10")
def test_the_penalties_of_scikit_learn_1_10():
    for model, y, lam, l1_ratio in [
        (lm.LogisticRegression(alpha=3, **TIGHT), "two", 3 / N, 0),
        (lm.LogisticRegression(alpha=0, **TIGHT), "two", 0, 0),
        (lm.LogisticRegression(alpha=2, l1_ratio=0.4, **TIGHT), "two", 2 / N, 0.4),
        (lm.LogisticRegressionCV(alphas=[4], scoring="accuracy", **TIGHT), "three", 4 / N, 0),
        (lm.GammaRegressor(alpha=0.05, l1_ratio=0.5, **TIGHT), "amounts", 0.05, 0.5),
    ]:
        result = dacv.sklearn.loo(model.fit(NUMBERS, Y[y]), NUMBERS, Y[y])
        assert (result.lam, result.l1_ratio) == pytest.approx((lam, l1_ratio))
        assert result.converged


def test_several_responses_may_be_names():
    model = lm.Ridge().fit(NUMBERS, WHOLE[["y", "cost"]])
    result = dacv.sklearn.loo(model, WHOLE, ["y", "cost"])
    assert_allclose(result.eta, model.predict(NUMBERS))
