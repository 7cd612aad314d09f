"""Scores on rows that the model was fitted to, and other ways to misread a stored model."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.commands import invoke


def table(seed, n=120, first=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    frame.index = [str(first + row) for row in range(n)]
    return frame.assign(y=np.digitize(frame.a + rng.normal(size=n), [-0.5, 0.5]))


def said(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **keywords)
    return " ".join(str(w.message) for w in caught if w.category is dacv.DacvWarning)


@pytest.mark.parametrize("family", ["gaussian", "multinomial"])
def test_kept_names_tell_fitted_rows_from_new_ones_in_the_same_places(family):
    old = table(0).sort_values("y").set_axis(table(0).index)
    model = dacv.loo(old, "y", family=family, lam=0.01)
    mixed = pd.concat([old[70:], table(1, first=500)]).sample(frac=1, random_state=0)
    assert "fitted to 50 of these 170 rows" in said(model.score, mixed)
    assert not said(model.score, table(1).assign(y=old.y))
    assert not said(model.score, old.assign(y=old.y.where(old.b < 1.5, 1)))
    assert "120 of these 200 rows" in said(model.score, pd.concat([old, table(1, 80)]))


def test_new_rows_of_few_kinds_do_not_pass_for_fitted_ones():
    old, *others = ((table(seed) > 1).astype(float) for seed in range(13))
    model = dacv.loo(old.assign(y=old.a * old.b), "y", family="gaussian", lam=0.01)
    assert not any(said(model.score, new[:20]) for new in others)


@pytest.mark.parametrize("forward", [{}, {"time": np.arange(120), "folds": 3}])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bare_arrays_are_known_by_their_loss_whatever_the_metric(forward, dtype):
    (X, y), new = ((t[["a", "b"]].to_numpy(dtype), t.y.to_numpy() > 0) for t in map(table, (0, 1)))
    model = dacv.loo(X, y, family="logistic", lam=0.01, **forward)
    for metric in ("loss", "brier", "auc"):
        assert "too good" in said(model.score, X[::-1], y[::-1], metric=metric)
        assert not said(model.score, *new, metric=metric)


def test_the_path_of_the_fit_is_warned_of_once_it_has_grown(tmp_path):
    table(0).to_csv(path := tmp_path / "d.csv", index=False)
    with pytest.warns(dacv.DacvWarning, match="at the edge"):
        tuning = dacv.tune(path, "y", family="gaussian", lams=[0.01, 0.1])
    pd.concat([table(0), table(1)]).to_csv(path, index=False)
    assert "d.csv. If that still holds the same rows" in said(tuning.score, path)
    pd.testing.assert_frame_equal(tuning.coefficients(), tuning.best.coefficients())
    assert tuning.null_risk == pytest.approx(table(0).y.var() * 120 / 119)


def test_a_model_of_groups_asks_for_those_of_new_rows():
    groups = np.arange(120) // 4
    model = dacv.loo(table(0), "y", family="gaussian", lam=0.01, groups=groups)
    assert "validated by groups" in said(model.score, table(1))
    assert not said(model.score, table(1), groups=groups)


@tolerates(NO_BETTER_THAN_NULL)
def test_codes_in_place_of_the_labels_are_not_all_the_rest_in_silence():
    old, new = (t.assign(y=np.array(["cat", "dog", "eel"])[t.y]) for t in map(table, (0, 1)))
    model = dacv.loo(old, "y", family="logistic", lam=0.01, positive="dog")
    assert "no row counts as positive" in said(model.score, new.assign(y=new.y == "dog"))
    assert not said(model.score, new)


def test_one_number_is_the_exposure_or_the_offset_of_every_row():
    old, new = table(0).assign(years=np.linspace(1, 2, 120)), table(1).assign(years=7.0)
    model = dacv.loo(old, "y", family="poisson", lam=0.01, exposure="years")
    rate = np.exp(new[["a", "b"]].to_numpy() @ model.coef + model.intercept)
    expected = model.score(new.assign(years=2.0)).value
    for given in ({"exposure": 2}, {"offset": np.log(2)}):
        np.testing.assert_allclose(model.predict(new, **given).compute(), 2 * rate)
        assert model.score(new, **given).value == pytest.approx(expected)
    with pytest.raises(dacv.InputError, match="must be positive"):
        model.score(new, exposure=0)


@pytest.mark.parametrize("ids", [np.arange(120) * 7, np.array([f"p{n}" for n in range(120)])])
def test_listings_have_the_ids_that_were_asked_for(ids):
    kept = dacv.loo(table(0), "y", family="multinomial", lam=0.01)
    asked = dacv.loo(table(0), "y", family="multinomial", lam=0.01, row_id=ids)
    for name in ("worst_rows", "influential_rows"):
        plain, named = getattr(kept, name)(5), getattr(asked, name)(5)
        assert named.dtype.names == (*plain.dtype.names, "row_id")
        assert named["row_id"].tolist() == ids[plain["row"]].tolist()
        np.testing.assert_allclose(named["prediction_loo"], plain["prediction_loo"])
    assert len(asked.worst_rows(0)) == 0


def test_rows_in_another_order_with_the_same_responses_are_not_paired_in_silence():
    a, b, renamed = (
        dacv.loo(rows, "y", family="gaussian", lam=0.01)
        for rows in (
            table(0).sort_values(["y", "a"]),
            table(0).sort_values(["y", "b"]),
            table(0, first=500).sort_values(["y", "a"]),
        )
    )
    assert "paired by position" in said(dacv.compare, a, b)
    assert not said(dacv.compare, a, renamed)


def test_the_gate_keeps_the_error_of_many_rows_in_few_groups(tmp_path):
    dacv.loo(table(0), "y", family="gaussian", lam=0.01, output=tmp_path / "r.zarr")
    new = pd.concat([table(1, 6).assign(site=range(6))] * 200)
    new.to_csv(tmp_path / "new.csv", index=False)
    done = invoke("score", tmp_path / "r.zarr", tmp_path / "new.csv", "--groups", "site", "--json")
    found = json.loads(done.stdout)
    errors = found["risk_se"], found["promised_risk_se"]
    assert found["difference_se"] == pytest.approx(np.hypot(*errors))


def test_a_job_is_held_against_its_last_result_that_passed(tmp_path):
    def night(rows=None, lam=0.01, row_id="row_id = 'id'"):
        if rows:
            table(0, 400)[:rows].to_csv(tmp_path / "d.csv", index_label="id")
        (tmp_path / "jobs.toml").write_text(
            "[[job]]\ndata = 'd.csv'\ny = 'y'\nfamily = 'gaussian'\noutput = 'r.zarr'\n"
            f"baseline = 'r.zarr'\nlam = {lam}\n{row_id}"
        )
        job = json.loads(invoke("batch", tmp_path / "jobs.toml", "--json").stdout)["jobs"][0]
        return job["status"], job["message"]

    copy = tmp_path / "r.zarr.baseline.zarr"
    assert night(300) == ("done", "There was no earlier result to hold this one against.")
    assert [night(), night(320)] == [("skipped", ""), ("done", "")]
    for rows in (340, None, 360):  # neither a retry nor another bad night passes
        status, message = night(rows, lam=1e3)
        assert status == "missed gate"
        assert "320 rows in common" in message
    assert dacv.load(copy).n_rows == 320
    copy.rename(tmp_path / "removed")
    assert night(lam=1e3)[0] == "skipped"
    assert dacv.load(copy).n_rows == 360
    status, message = night(380, row_id="drop = 'id'")
    assert (status, "To accept this result" in message) == ("bad input", True)
