"""From the text of a formula to its columns, and back to predictions for new rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import dacv
from dacv._data.formulas.parsing import parse_formula
from dacv._data.formulas.splines import Spline
from tests.support.cautions import MANY_PENALTIES, NO_BETTER_THAN_NULL, SMALL_K, tolerates
from tests.support.checks import assert_same_result, values
from tests.support.oracle import Case

MODEL = "y ~ s(x) + z + f + (1|g)"
LAMS = {"s(x)": 1e-4, "linear(x)": 1e-3, "re(g)": 0.01}


def table(n=600, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(0, 6, n), "z": rng.uniform(1, 3, n)})
    frame["f"] = rng.choice(["a", "b", "c"], n, p=[0.5, 0.3, 0.2])
    frame["e"] = rng.choice(["no", "yes"], n)
    frame["g"] = 1000 + 7 * (rng.permutation(n) % 80)
    effects = np.random.default_rng(1).normal(0, 0.5, 80)[(frame["g"] - 1000) // 7]
    signal = np.sin(frame["x"]) + 0.5 * frame["z"] + (frame["f"] == "b") + effects
    return frame.assign(y=signal + 0.3 * rng.normal(size=n))


def fit(frame, formula=MODEL, lam=LAMS, **options):
    return dacv.loo(frame, formula=formula, lam=lam, **{"family": "gaussian"} | options)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a*b - a:b + b:a:c", ["a", "b", "b:a:c"]),
        ("(a + b + c)^2 - b:c", ["a", "b", "c", "a:b", "a:c"]),
        ("a/b + log(x) + C(k, base='u v')", ["a", "a:b", "log(x)", "C(k)"]),
        ("(1|a/b) + (0 + x|g) + re(h)", ["re(a)", "re(a:b)", "re(x|g)", "re(h)"]),
        ("(x||g) + `odd ~ name` + a.b", ["re(g)", "re(x|g)", "odd ~ name", "a.b"]),
        ("s(sqrt(x), by=f, k=5) + te(a, b, k=c(4, 6))", ["s(sqrt(x), by=f)", "te(a, b)"]),
        ("ridge(a, b) + ridge(.) + offset(log(t)) - 1", ["ridge(a, b)", "ridge(.)"]),
    ],
)
def test_terms_are_read_as_in_r(text, names):
    formula = parse_formula(f"y ~ {text}")
    assert [term.name for term in formula.terms] == names
    assert formula.has_intercept == (not text.endswith("- 1"))


def dummies(frame, *names, skip=1):
    return pd.get_dummies(frame[list(names)].astype(str).agg(":".join, axis=1)).iloc[:, skip:]


@pytest.mark.parametrize(
    ("text", "columns", "count"),
    [
        ("f*e", lambda t: [dummies(t, "f", "e")], 5),
        ("f:e", lambda t: [dummies(t, "f", "e")], 5),
        ("f + f:e", lambda t: [dummies(t, "f", "e")], 5),
        ("x*f", lambda t: [dummies(t, "f"), dummies(t, "f", skip=0).mul(t["x"], axis=0)], 5),
        ("x:f", lambda t: [dummies(t, "f", skip=0).mul(t["x"], axis=0)], 3),
        ("0 + f + e", lambda t: [dummies(t, "f"), dummies(t, "e")], 4),
        ("log(z):x + log1p(x)", lambda t: [np.log(t["z"]) * t["x"], np.log1p(t["x"])], 2),
        (". - g - x", lambda t: [t["z"], dummies(t, "f"), dummies(t, "e")], 4),
        ("C(g)", lambda t: [dummies(t, "g")], 79),
    ],
)
def test_plain_terms_are_ordinary_least_squares(text, columns, count):
    frame = table()
    result = dacv.loo(frame, formula=f"y ~ {text}", family="gaussian")
    case = Case(
        pd.concat(columns(frame), axis=1).to_numpy(float), frame["y"].to_numpy(), "gaussian", 0
    )
    assert result.n_features == count
    assert_allclose(result.eta_loo, case.approximate()[0], atol=1e-8)
    assert_allclose(result.predict(frame), case.eta, atol=1e-8)


def test_random_effects_and_ridges_are_penalties_on_their_columns():
    frame = table()
    lams = {"re(g)": 0.01, "re(z|g)": 0.2, "re(f:e)": 0.05, "ridge(.)": 0.3}
    formula = "y ~ (z||g) + (1|f:e) + ridge(.) + offset(z)"
    result = fit(frame, formula, lams, standardize=True, refit=3)
    levels, x = dummies(frame, "g", skip=0), frame["x"] / frame["x"].std(ddof=0)
    X = pd.concat(
        [levels, levels.mul(frame["z"], axis=0), dummies(frame, "f", "e", skip=0), x], axis=1
    )
    factors = np.repeat(list(lams.values()), [80, 80, 6, 1])
    y, offset = frame["y"].to_numpy(), frame["z"].to_numpy()
    case = Case(X.to_numpy(float), y, "gaussian", 1.0, offset=offset, penalty_factor=factors)
    assert_allclose(result.eta_loo, case.approximate()[0], atol=1e-6)
    assert_allclose(result.predict(frame), case.eta, atol=1e-8)
    assert_allclose(result.effect("(1|g)")["effect"], case.coef[:80], atol=1e-8)
    assert result.effect("re(g)")["g"].tolist() == sorted(frame["g"].unique())


@pytest.mark.parametrize("period", [None, 7.0])
def test_a_splines_weights_are_its_integrated_squared_second_derivative(period):
    spline = Spline.over(np.sort(np.random.default_rng(0).uniform(1, 2.5, 300) ** 2), 9, period)
    x = np.linspace(*spline.ends, 20001)
    bends = np.diff(spline(x), 2, axis=0)
    integrals = bends.T @ bends
    assert_allclose(
        integrals / integrals[-1, -1], np.diag(spline.roughness / spline.roughness[-1]), atol=1e-3
    )
    beyond = spline(x[-1] + np.array([-1e-6, 0, 1, 2]))
    if period:
        assert_allclose(beyond, spline(x[-1] - period + np.array([-1e-6, 0, 1, 2])), atol=1e-9)
    else:
        assert_allclose(
            np.diff(beyond, axis=0) * [[1e6], [1], [1]], [beyond[3] - beyond[2]] * 3, 1e-3
        )


@tolerates(SMALL_K)
def test_a_tuned_smooth_is_scipys_smoothing_spline():
    frame = table(300).sort_values("x")
    frame["y"] = np.sin(frame["x"]) + 0.2 * np.random.default_rng(0).normal(size=300)
    curve = dacv.tune(frame, formula="y ~ s(x, k=30)", family="gaussian")
    expected, effect = make_smoothing_spline(frame["x"], frame["y"]), curve.effect("s(x, k=30)")
    assert_allclose(effect["effect"] + curve.intercept, expected(effect["x"]), atol=0.03)
    assert curve.intercept == pytest.approx(frame["y"].mean())
    assert effect["weight"].sum() == 300


@tolerates(MANY_PENALTIES, SMALL_K)
@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("te(x, z, k=c(8, 4))", lambda t: np.sin(t["x"]) * t["z"]),
        ("s(x) + s(z) + ti(x, z, k=c(8, 4))", lambda t: np.sin(t["x"]) * t["z"]),
        ("f + s(x, by=f)", lambda t: np.where(t["f"] == "a", np.sin(t["x"]), t["x"] / 3)),
        ("s(x, period=3) + s(z)", lambda t: np.cos(2 * np.pi * t["x"] / 3)),
    ],
)
def test_smooths_find_the_truth_on_fresh_rows(text, truth):
    frame, fresh = table(1500), table(500, 5).query("0.1 < x < 5.9 and 1.1 < z < 2.9")
    frame["y"] = truth(frame) + 0.3 * np.random.default_rng(3).normal(size=1500)
    path = dacv.tune(frame, formula=f"y ~ {text}", family="gaussian")
    assert np.mean((np.asarray(path.predict(fresh)) - truth(fresh)) ** 2) < 0.004
    if "period" in text:
        assert path.terms()["effective_df"]["s(z)"] < 2


def test_a_smooth_that_k_limits_draws_a_warning():
    frame = table().assign(y=lambda t: np.sin(2 * t["x"]) + t["z"] / 100)
    with pytest.warns(dacv.DacvWarning, match=r"s\(x\) uses even its roughest shape along x, so k"):
        dacv.tune(frame, formula="y ~ s(x, k=7)", family="gaussian")


def test_each_margin_of_a_surface_can_be_limited_by_k():
    frame = table(2000)
    frame["y"] = np.sin(2 * frame["x"]) * frame["z"] + np.random.default_rng(0).normal(0, 0.3, 2000)
    with pytest.warns(dacv.DacvWarning, match="roughest shape along x, so k"):
        dacv.tune(frame, formula="y ~ te(x, z)", family="gaussian")


def test_a_stray_value_under_a_smooth_is_named():
    frame = table()
    frame.loc[0, "x"] = 999999
    with pytest.warns(dacv.DacvWarning, match=r"In s\(x\), x reaches 999999"):
        fit(frame)


@pytest.mark.parametrize("text", ["y ~ f:b", "y ~ b:z", "y ~ b - 1"])
def test_a_boolean_is_a_factor(text, tmp_path):
    frame = table().assign(b=lambda frame: frame["e"] == "yes")
    frame.to_csv(tmp_path / "t.csv", index=False)
    expected = fit(frame, text.replace("b", "e"), None).risk
    for source in (frame, frame[["y", "b", *(c for c in "fz" if c in text)]], tmp_path / "t.csv"):
        result = fit(source, text, None)
        assert result.risk == pytest.approx(expected)
        assert_allclose(result.predict(frame).compute(), result.eta.compute())


def test_categories_keep_their_order_and_a_gap_is_never_the_base():
    frame = table()
    frame["f"] = pd.Categorical(frame["f"].where(frame.index > 9), ["c", "a", "b"])
    effect = fit(frame, "y ~ f", None, missing="indicator").effect("f")
    assert (effect["f"].tolist(), effect["effect"][0]) == (["c", "a", "b", "(missing)"], 0)


def test_an_exposure_for_new_rows_leaves_the_formulas_offset_in_place():
    frame = table().assign(y=lambda frame: np.round(frame["y"].clip(0)), years=1.0)
    result = fit(frame, "y ~ x + offset(z)", None, family="poisson", exposure="years")
    assert_allclose(result.predict(frame, exposure=2).compute(), 2 * np.exp(result.eta.compute()))
    result = fit(frame, "y ~ x + offset(z)", None, family="poisson")
    with pytest.warns(dacv.DacvWarning, match="both an offset and an exposure"):
        assert result.score(table(seed=1).assign(y=1), exposure=1).value == pytest.approx(
            result.score(table(seed=1).assign(y=1)).value
        )


def test_effects_add_up_to_the_predictor_and_a_base_can_be_chosen():
    frame = (
        table().round({"x": 1, "z": 1}).assign(years=lambda t: t["z"], y=lambda t: np.exp(t["y"]))
    )
    formula = "y ~ s(x) + log(z) + C(f, base='B') + (1|g) + offset(log(years))"
    result = fit(frame, formula, family="poisson")
    total = result.intercept + np.log(frame["years"])
    for term in result.terms().index:
        effect = result.effect(term).set_index(column := result.effect(term).columns[0])
        total += frame[column].map(effect["effect"])
        assert_allclose(effect["weight"], frame.groupby(column)["years"].sum())
    assert_allclose(result.eta, total, atol=1e-9)
    assert_allclose(result.predict(frame, linear=True), total, atol=1e-9)
    assert result.effect("f")["effect"].eq(0).tolist() == [False, True, False]


def test_new_levels_get_the_mean_and_smooths_go_on_straight():
    frame = table()
    result, row = fit(frame), frame.iloc[[0]]
    by_level = result.predict(pd.concat([row.assign(f=level) for level in "abc"])).compute()
    with pytest.warns(dacv.DacvWarning, match="In f, 1 row has a level .* such as 'new'"):
        found = result.predict(row.assign(f="new"))
    assert_allclose(found, by_level @ frame["f"].value_counts(normalize=True).sort_index())

    own = result.effect("re(g)").set_index("g")["effect"][row["g"]]
    for level in (5, "other"):
        with pytest.warns(dacv.DacvWarning, match=rf"re\(g\), 1 row .* such as '{level}'"):
            found = result.predict(row.assign(g=level))
        assert_allclose(found, result.eta[:1] - own.to_numpy())
    assert_allclose(result.predict(row.astype({"g": "category"})), result.eta[:1])

    with pytest.warns(dacv.DacvWarning, match=r"s\(x\), 3 rows have a value beyond"):
        far = result.predict(pd.concat([row.assign(x=x) for x in (7, 8, 9)])).compute()
    assert np.diff(far, 2) == pytest.approx(0, abs=1e-9)
    with pytest.warns(dacv.DacvWarning, match="never saw"):
        assert result.score(frame.assign(g=frame["g"] + 1)).value > 1.5 * result.risk
    with pytest.raises(dacv.InputError, match="lacks: 'z'"):
        result.predict(frame.drop(columns="z"))


@pytest.mark.usefixtures("small_bands")
def test_every_form_of_a_table_gives_one_model(tmp_path):
    frame = table().assign(unused=[[{}]] * 600)
    expected, plain = fit(frame), frame.drop(columns="unused")
    plain.to_csv(tmp_path / "t.csv", index=False)
    plain.to_parquet(tmp_path / "t.parquet", row_group_size=100)
    dacv.convert(tmp_path / "t.csv", tmp_path / "all.zarr", y="y", one_hot=[True, "g"])
    for source in (
        tmp_path / "t.csv",
        tmp_path / "t.parquet",
        tmp_path / "all.zarr",
        dd.from_pandas(plain, npartitions=4),
        dacv.open_data(plain, y="y", one_hot=True),
        plain.astype({"g": str, "f": "category"}),
    ):
        result = fit(source)
        assert_same_result(result, expected)
        assert_allclose(expected.predict(source), expected.eta, atol=1e-9)
    dacv.convert(frame, tmp_path / "own.zarr", formula=MODEL)
    assert_same_result(dacv.loo(tmp_path / "own.zarr", family="gaussian", lam=LAMS), expected)
    assert fit(frame[::-1]).risk == pytest.approx(expected.risk, rel=1e-9)


def test_a_wide_sparse_ridge_stays_sparse():
    X = sp.random(300, 400, 0.02, random_state=0)
    frame = pd.DataFrame.sparse.from_spmatrix(X).fillna(0).rename(columns="w{}".format)
    frame = frame.astype(pd.SparseDtype(float, 0)).assign(x=table(300)["x"])
    y = X @ np.ones(400) + frame["x"].to_numpy()
    result = dacv.loo(frame, y, formula="~ x + ridge(.)", family="gaussian", lam=0.01)
    factors, X = np.append(0, np.ones(400)), np.column_stack([frame["x"], X.toarray()])
    assert_allclose(
        result.eta_loo, Case(X, y, "gaussian", 0.01, penalty_factor=factors).approximate()[0]
    )


def test_a_column_can_be_in_a_term_and_say_what_is_left_out():
    frame = table()
    by_name, by_value = fit(frame, groups="g"), fit(frame, groups=frame["g"].to_numpy())
    assert_same_result(by_name, by_value)
    assert by_name.risk > 2 * fit(frame).risk
    assert_same_result(*(fit(frame, time=t, folds=2) for t in ("x", frame["x"].to_numpy())))


def test_missing_values_are_dropped_or_marked():
    frame = table()
    gappy = frame.assign(x=frame["x"].mask(frame.index % 10 == 3))
    with pytest.raises(dacv.InputError, match=r"term s\(x\), 'x' is missing at row 3"):
        fit(gappy)
    dropped = fit(gappy, missing="drop")
    assert dropped.risk == pytest.approx(fit(gappy.dropna()).risk)
    assert_allclose(dropped.predict(gappy), values(dropped, "eta")[0], atol=1e-9)
    filled = gappy.assign(m=1.0 * gappy["x"].isna()).fillna(gappy["x"].mean())
    marked = fit(gappy, missing="indicator")
    assert marked.risk == pytest.approx(fit(filled, MODEL + " + m").risk, rel=1e-3)
    assert_allclose(marked.predict(gappy), marked.eta, atol=1e-9)


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize(
    ("name", "column", "is_code"),
    [
        ("StoreID", lambda rng: rng.integers(1, 9, 4000), True),
        (
            "area",
            lambda rng: rng.choice(np.arange(1000, 9000, 40), 4000, p=rng.dirichlet([1] * 200)),
            True,
        ),
        ("day", lambda rng: rng.integers(1, 366, 4000), False),
        ("price", lambda rng: 10 * rng.geometric(0.02, 4000), False),
        ("paid", lambda rng: rng.integers(0, 9, 4000), False),
    ],
)
def test_the_summary_points_out_codes_that_were_fitted_as_a_slope(name, column, is_code):
    frame = table(4000)[["x", "y"]].assign(**{name: column(np.random.default_rng(0))})
    for options in ({"y": "y"}, {"formula": "y ~ ."}):
        text = dacv.loo(frame, family="gaussian", lam=0.1, **options).summary()
        assert (f"whole numbers in '{name}' look like codes" in text) == is_code
    assert "codes" not in fit(frame, f"y ~ x + (1|{name})", 0.1).summary()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + s(age)", r"term s\(age\), there is no column 'age'"),
        ("y ~ exp(x)", r"at 'exp\(x\)': exp\(\) is not a function"),
        ("y ~ __import__('os').system('true')", r"__import__\(\) is not a function"),
        ("y ~ s(f)", r"term s\(f\), 'f' holds text"),
        ("y ~ log(f)", r"term log\(f\), 'f' holds text"),
        ("y ~ s(few)", r"term s\(few\), 'few' has too few different values, 3"),
        ("y ~ s(g, k=90)", "too few different values, 80, for k=90. Lower k to 80"),
        ("y ~ log(few)", r"term log\(few\), 'few' is 0 at row 0 .* log1p"),
        ("y ~ s(x, bs='cr')", r"s\(\) takes k, by, period"),
        ("y ~ s(x, k=2)", "k must be a whole number from 4"),
        ("y ~ s(x, z)", "For two, use te"),
        ("y ~ s(x) + s(x, k=5)", "two different settings"),
        ("y ~ s(x):f", "cannot be in an interaction"),
        ("y ~ (1 + x|g)", "no correlation"),
        ("y ~ C(f, base='d')", "has no level 'd'"),
        ("y ~ x^2", "For a curve, use s"),
        ("y ~ x z", "at 'z'"),
        ("y ~ (x + ", "at its end"),
        ("y ~ " + "(" * 999, "nested too deeply"),
        ("log(y) ~ x", "the response must be a plain column"),
        ("y ~ x + s(y)", "'y' is the response"),
        ("y ~ 1", "has no terms"),
        ("x + z", "has no tilde"),
        ("y ~ f + few + C(few)", "'few', 'few=1', 'few=2' are collinear"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_formula_is_refused_at_its_term(formula, message):
    with pytest.raises(dacv.InputError, match=message):
        fit(table().assign(few=np.arange(600) % 3), formula, 0.1)


def test_by_is_a_factor_with_or_without_c():
    assert (
        parse_formula("y ~ s(x, by=C(g), k=5)").terms == parse_formula("y ~ s(x, by=g, k=5)").terms
    )


def test_a_level_that_arrives_late_is_explained_for_forward_validation():
    rows = table().assign(day=np.arange(600), month=np.arange(600) // 200)
    with pytest.raises(dacv.InputError, match=r"Forward validation first .* write \(1\|g\)"):
        dacv.loo(rows, formula="y ~ z + C(month)", family="gaussian", time="day", folds=3)


@pytest.mark.parametrize(("term", "has_units"), [("s(x)", False), ("ridge(z)", True)])
def test_an_unsettled_search_offers_only_remedies_that_apply(term, has_units, monkeypatch):
    monkeypatch.setattr("dacv._algorithm.tuning.descent.MOST_EVALUATIONS", 0)
    with pytest.warns(dacv.DacvWarning) as caught:
        dacv.tune(table(), formula=f"y ~ {term} + (1|g)", family="gaussian")
    (said,) = (str(each.message) for each in caught if "did not settle" in str(each.message))
    assert ("standardize" in said, "max_iter" in said) == (has_units, False)
