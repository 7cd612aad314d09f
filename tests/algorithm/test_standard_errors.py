"""Standard errors, against dense algebra and brute-force refits."""

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats
from scipy.special import softmax

import dacv
from dacv._data.formulas.expansion import Expanded
from dacv._data.selections import Features
from dacv._session import standard_errors
from dacv._session.penalties import Penalties
from tests.support import oracle
from tests.support.cautions import NO_BETTER_THAN_NULL, ROUGH_SKETCH, tolerates

pytestmark = tolerates(NO_BETTER_THAN_NULL, ROUGH_SKETCH)
VARIANCES = {
    "gaussian": lambda mean: 1 + 0 * mean,
    "poisson": lambda mean: mean,
    "gamma": lambda mean: mean**2,
}


def drawn(family, n, d, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * rng.uniform(0.5, 2, d) + rng.standard_normal(d)
    z = 0.7 * (X - X.mean(axis=0)) @ rng.standard_normal(d) / np.sqrt(d)
    y = {
        "gaussian": z + rng.standard_normal(n) * (1 + np.abs(X[:, 0])),
        "logistic": 1.0 * (3 * z + rng.logistic(size=n) > 0),
        "poisson": 1.0 * rng.poisson(np.exp(z + 1) * rng.gamma(2, 0.5, n)),
        "gamma": np.exp(z) * rng.gamma(3, 1 / 3, n),
    }
    return X, y[family], rng


def sandwich(case, groups=None):
    """Of the intercept and the coefficients, with each step from its own Hessian."""
    Z, w, P = case.design, case.w, np.diag(case.penalty)
    _, d1, d2 = (w * each for each in oracle.terms(case.family, case.eta, case.y))
    H, J, eta = Z.T @ (d2[:, None] * Z) + P, 0, case.eta.copy()
    groups = np.arange(len(w)) if groups is None else groups
    for own in (groups == g for g in np.unique(groups)):
        move = np.linalg.solve(H - Z[own].T @ (d2[own, None] * Z[own]), Z[own].T @ d1[own])
        J, eta[own] = J + np.outer(H @ move, H @ move), eta[own] + Z[own] @ move
    dispersion = w[w > 0].mean()
    if case.family != "logistic":
        mean = eta if case.family == "gaussian" else np.exp(eta)
        dispersion = np.mean((w * (case.y - mean) ** 2 / VARIANCES[case.family](mean))[w > 0])
    to_user = np.diag(1 / case.scale)
    if case.fit_intercept:
        first = np.append(1, -case.centre / case.scale)
        to_user = np.vstack([first, np.column_stack([0 * case.scale, to_user])])
    root = to_user @ np.linalg.inv(H)
    return root @ (J + dispersion * P) @ root.T


def errors(result):
    return result.coefficients()["se"].to_numpy()


def test_without_a_penalty_the_errors_are_hc3():
    X, y, _ = drawn("gaussian", 80, 4)
    Z = np.column_stack([np.ones(80), X])
    rows = np.linalg.pinv(Z)
    scaled = (y - Z @ rows @ y) / (1 - np.diag(Z @ rows))
    table = dacv.loo(X, y, family="gaussian", lam=0, standard_errors=True).coefficients()
    np.testing.assert_allclose(table["se"], np.sqrt(rows**2 @ scaled**2)[1:], rtol=1e-9)
    np.testing.assert_allclose(table["upper"] - table["coef"], 1.959964 * table["se"], rtol=1e-6)


@pytest.mark.parametrize("count", [12, 100])
def test_over_groups_they_are_the_cluster_jackknife_with_students_margin(count):
    X, y, rng = drawn("gaussian", 400, 3)
    groups = rng.permutation(np.arange(400) % count)
    Z, y = np.column_stack([np.ones(400), X]), y + rng.standard_normal(count)[groups]
    fits = [np.linalg.lstsq(Z[groups != g], y[groups != g])[0] for g in range(-1, count)]
    expected = np.linalg.norm(fits[1:] - fits[0], axis=0)[1:]
    with dask.config.set({"dacv.band-size": "2kB"}):
        result = dacv.loo(X, y, family="gaussian", lam=0, groups=groups, standard_errors=True)
    table = result.coefficients()
    np.testing.assert_allclose(table["se"], expected, rtol=1e-8)
    margin = stats.t.ppf(0.975, count - 1)
    np.testing.assert_allclose(table["coef"] - table["lower"], margin * expected, rtol=1e-8)
    assert f"over {count} groups" in result.summary()


@pytest.mark.parametrize(
    ("family", "hessian", "shape", "options", "rtol"),
    [
        ("gamma", "full", (150, 6), {"standardize": True}, 1e-5),
        ("logistic", "gram", (40, 70), {}, 1e-5),
        ("gaussian", "gram", (40, 70), {"fit_intercept": False}, 1e-5),
        ("poisson", "gram", (40, 70), {"penalty_factor": np.arange(70) / 30}, 1e-5),
        ("gaussian", "sketch", (200, 30), {"penalty_factor": np.arange(30) / 15}, 0.02),
    ],
)
def test_every_route_gives_the_penalised_sandwich(family, hessian, shape, options, rtol):
    X, y, rng = drawn(family, *shape)
    weight = rng.uniform(0.5, 6, len(y)) * (np.arange(len(y)) > 1)
    options = options | {"sample_weight": weight, "offset": 0.1 * rng.standard_normal(len(y))}
    case = oracle.Case(X, y, family, 0.5, **options)
    rank = {"rank": 12} if hessian == "sketch" else {}
    result = dacv.loo(
        X, y, family=family, lam=0.5, hessian=hessian, standard_errors=True, **options, **rank
    )
    expected = np.sqrt(np.diag(sandwich(case)))
    np.testing.assert_allclose(errors(result), expected[-shape[1] :], rtol=rtol)
    if case.fit_intercept:
        assert result._covariance.errors(np.array(0)) == pytest.approx(expected[0], rel=rtol)


def test_a_sketch_serves_a_list_and_refuses_every_column_of_a_wide_x():
    X, y, _ = drawn("gaussian", 150, 300)
    X[:, 1:40] = 0.0
    options = {"family": "gaussian", "lam": 3.0, "hessian": "sketch", "rank": 40}
    with pytest.raises(dacv.InputError, match=r"300 columns. List those.*standard_errors=\[0\]"):
        dacv.loo(X, y, standard_errors=True, **options)
    found = errors(dacv.loo(sp.csr_array(X), y, standard_errors=[0, 77, -1], **options))
    expected = np.sqrt(np.diag(sandwich(oracle.Case(X, y, "gaussian", 3.0))))[1:]
    assert np.flatnonzero(np.isfinite(found)).tolist() == [0, 77, 299]
    np.testing.assert_allclose(found[[0, 77, -1]], expected[[0, 77, -1]], rtol=0.03)


def test_each_response_has_the_errors_that_it_has_alone():
    X, y, rng = drawn("gaussian", 90, 4)
    Y, groups = np.column_stack([y, 5 * rng.standard_normal(90)]), np.arange(90) // 3
    for more in ({}, {"groups": groups}):
        options = {"family": "gaussian", "lam": 0.2, "standard_errors": True} | more
        alone = np.column_stack([errors(dacv.loo(X, own, **options)) for own in Y.T])
        np.testing.assert_allclose(errors(dacv.loo(X, Y, **options)), alone.ravel(), rtol=1e-8)


@pytest.mark.parametrize(("hessian", "rtol"), [("full", 1e-5), ("gram", 1e-5), ("sketch", 0.03)])
def test_classes_have_the_sandwich_of_their_joint_hessian(hessian, rtol):
    n, d, rng = 60, 70 if hessian == "gram" else 5, np.random.default_rng(1)
    X = rng.standard_normal((n, d))
    y = (2 * X[:, :3] + rng.gumbel(size=(n, 3))).argmax(axis=1)
    result = dacv.loo(X, y, family="multinomial", lam=0.3, hessian=hessian, standard_errors=True)
    Z, chances = np.column_stack([np.ones(n), X]), softmax(result.eta.compute(), axis=1)
    P = np.kron(np.diag([0] + [0.3 * n] * d), np.eye(3) - 1 / 3)
    own = [
        np.kron(np.outer(z, z), np.diag(p) - np.outer(p, p))
        for z, p in zip(Z, chances, strict=True)
    ]
    H, slopes = sum(own) + P, chances - np.eye(3)[y]
    # Each coordinate's sum over the classes is held at zero.
    held = H + np.kron(np.eye(d + 1), np.ones((3, 3)))
    moves = np.array(
        [np.linalg.solve(held - h, np.kron(z, s)) for h, z, s in zip(own, Z, slopes, strict=True)]
    )
    inverse = np.linalg.inv(held)
    expected = np.sqrt(np.diag(moves.T @ moves + inverse @ P @ inverse))[3:]
    np.testing.assert_allclose(errors(result), expected, rtol=rtol)


@pytest.fixture(scope="module")
def policies():
    rng, n = np.random.default_rng(2), 900
    frame = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, n),
            "fuel": rng.choice(["Diesel", "LPG", "Petrol"], n, p=[0.3, 0.1, 0.6]),
            "zone": rng.integers(0, 150, n),
            "years": rng.uniform(0.2, 1, n),
        }
    )
    z = np.sin(frame.age / 15) + 0.4 * (frame.fuel == "LPG") + rng.normal(0, 0.4, 150)[frame.zone]
    return frame.assign(claims=rng.poisson(4 * frame.years * np.exp(z)))


FORMULA = "claims ~ s(age, k=6) + fuel + (1|zone)"
LAMS = {"s(age)": 1e-2, "linear(age)": 1e-2, "re(zone)": 5e-3}


def case_of(result, frame):
    """The oracle takes the design and each column's penalty as given."""
    data = dacv.open_data(frame, formula=FORMULA, exposure="years")
    features = Features(data.X.shape[1], data.feature_names, data.encoded)
    X = Expanded.of(result._design, features, data.X).read(0, len(frame)).toarray()
    penalties = Penalties.of(None, features, result._design)
    factors = penalties.factors * penalties.weights(np.array(list(LAMS.values())))
    offset = np.log(frame.years.to_numpy())
    return X, oracle.Case(
        X, frame.claims.to_numpy(), "poisson", 1.0, offset=offset, penalty_factor=factors
    )


@pytest.mark.parametrize("draws", ["rows", "groups", "levels"])
def test_a_formula_has_the_errors_of_its_curves_and_of_its_levels_against_a_base(policies, draws):
    groups = {"rows": None, "groups": np.arange(900) % 90, "levels": policies.zone.to_numpy()}[
        draws
    ]
    options = {"family": "poisson", "exposure": "years", "groups": groups}
    result = dacv.loo(policies, formula=FORMULA, lam=LAMS, **options)
    X, case = case_of(result, policies)
    np.testing.assert_allclose(case.eta, result.eta.compute(), atol=1e-5)
    table, covariance = result.coefficients(), sandwich(case, groups)[1:, 1:]
    is_zone = (table["term"] == "re(zone)").to_numpy()
    if draws == "levels":  # no other group says anything of a zone, so its rows do
        covariance[np.ix_(is_zone, is_zone)] = sandwich(case)[1:, 1:][np.ix_(is_zone, is_zone)]
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(covariance)), rtol=1e-4)

    own, curve = (table["term"] == "s(age)").to_numpy(), result.effect("s(age)")
    basis = X[policies.age.argmin(), own]
    assert curve["se"][0] == pytest.approx(np.sqrt(basis @ covariance[own][:, own] @ basis), 1e-4)

    rated = result.coefficients(base="heaviest")
    for term in ("fuel", "re(zone)"):
        lines = rated[rated["term"] == term]
        picks = np.array([table.index == name for name in lines.index], float)
        contrasts = picks - picks[lines["weight"].argmax()]
        np.testing.assert_allclose(lines["coef"], contrasts @ result.coef, atol=1e-12)
        expected = np.sqrt(np.diag(contrasts @ covariance @ contrasts.T))
        np.testing.assert_allclose(lines["se"], expected, rtol=1e-4)


def test_a_large_factor_says_when_it_lacks_the_errors_against_a_base(policies):
    result = dacv.loo(policies, formula=FORMULA, lam=LAMS, family="poisson", exposure="years")
    lightest = policies.groupby("zone")["years"].sum().idxmin()
    with pytest.warns(dacv.DacvWarning, match="only against its heaviest level"):
        rated = result.coefficients(base={"zone": lightest})
    assert rated["se"][rated["term"] == "re(zone)"].notna().sum() == 2


def test_going_forwards_the_draws_are_runs_of_time():
    X, y, rng = drawn("poisson", 320, 3)
    time = rng.permutation(320)
    result = dacv.loo(X, y, family="poisson", lam=0.05, time=time, folds=3, standard_errors=True)
    expected = np.sqrt(np.diag(sandwich(oracle.Case(X, y, "poisson", 0.05), time // 10)))
    np.testing.assert_allclose(errors(result), expected[1:], rtol=2e-3)
    assert "over 32 runs of time" in result.summary()


def test_folds_of_rows_give_the_errors_of_single_rows():
    X, y, _ = drawn("logistic", 200, 4)
    options = {"family": "logistic", "lam": 0.02, "standard_errors": True}
    found = errors(dacv.loo(X, y, folds=3, **options))
    np.testing.assert_allclose(found, errors(dacv.loo(X, y, **options)), rtol=1e-4)


def test_very_many_groups_share_pools_at_a_small_cost_in_precision(monkeypatch):
    X, y, rng = drawn("gaussian", 6000, 8)
    groups = np.arange(6000) // 3
    X, y = X[groups * 3], y + 3 * rng.standard_normal(2000)[groups]
    options = {"family": "gaussian", "lam": 1e-3, "groups": groups, "standard_errors": True}
    exact = errors(dacv.loo(X, y, **options))
    monkeypatch.setattr(standard_errors, "_POOLED_VALUES", 1)
    ratios = errors(dacv.loo(X, y, **options)) / exact
    assert 1e-3 < np.abs(ratios - 1).max() < 0.1


def test_the_errors_take_one_pass_and_are_stored(tmp_path):
    X, y, _ = drawn("poisson", 100, 5)
    plain = dacv.loo(X, y, family="poisson", lam=0.1)
    out = tmp_path / "a.zarr"
    result = dacv.loo(X, y, family="poisson", lam=0.1, standard_errors=True, output=out)
    assert "se" not in plain.coefficients()
    assert result.passes == plain.passes + 1
    pd.testing.assert_frame_equal(dacv.load(out).coefficients(), result.coefficients())


def test_a_cluster_gives_the_same_errors(policies, client):
    options = {"formula": FORMULA, "lam": LAMS, "family": "poisson", "groups": np.arange(900) % 90}
    found = errors(dacv.loo(policies, **options))
    with dask.config.set(scheduler="threads"):
        np.testing.assert_allclose(found, errors(dacv.loo(policies, **options)), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard_errors": True, "l1_ratio": 1}, "same rows chose the columns"),
        ({"standard_errors": ["age"]}, "standard_errors names 'age'"),
        ({"standard_errors": 2.5}, "True, False or a list"),
    ],
)
def test_errors_that_cannot_be_given_are_refused(options, message):
    with pytest.raises(dacv.InputError, match=message):
        dacv.tune(*drawn("gaussian", 30, 3)[:2], family="gaussian", **options)


def test_levels_of_one_group_each_do_not_bring_row_errors_to_the_common_ones():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(43), 30)
    region = np.array([*"a" * 20, *"b" * 20, *"cde"])[groups]
    frame = pd.DataFrame(
        {"region": region, "y": rng.normal(size=43)[groups] + rng.normal(size=1290)}
    )
    options = {"one_hot": True, "groups": groups, "lam": 1e-4, "standard_errors": True}
    table = dacv.loo(frame, family="gaussian", **options).coefficients({"region": "a"})
    assert table["se"]["region=b"] == pytest.approx(np.sqrt(2 / 20), rel=0.3)


def test_one_impossible_count_does_not_inflate_the_other_errors():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=2000), "g": rng.integers(0, 20, 2000)})
    frame["y"] = rng.poisson(np.exp(-0.5 * frame.x))
    options = {"formula": "y ~ x + (1|g)", "family": "poisson", "lam": 0.1}
    before = errors(dacv.loo(frame, **options))
    frame.loc[0, ["x", "y"]] = 40, 1
    result = dacv.loo(frame, **options)
    np.testing.assert_allclose(errors(result)[1:], before[1:], rtol=0.1)
    assert result.dispersion > 1000
    assert "but for a few rows" in result.summary()
    assert "overdispersed" not in result.summary()


def test_a_free_column_of_one_short_span_of_time_has_no_error():
    X, y, _ = drawn("gaussian", 240, 1)
    frame = pd.DataFrame({"x": X[:, 0], "y": y, "t": np.arange(240) // 20})
    frame["sale"] = 1.0 * (frame.t == 1)
    with pytest.warns(dacv.DacvWarning, match="no standard error for 'sale'"):
        result = dacv.loo(frame, formula="y ~ x + sale", family="gaussian", time="t", folds=2)
    assert np.isnan(errors(result)).tolist() == [False, True]
