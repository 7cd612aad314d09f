"""`dacv predict` with labels, intervals and sets, from a result or from a model's file."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dacv
from tests.support import ROOT
from tests.support.commands import invoke


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 200))
    frame = pd.DataFrame({"x": x, "w": rng.uniform(1, 4, 200), "u": x + noise, "v": noise - x})
    frame["label"] = np.array(["=low", 'a "b", c', "high"])[np.digitize(frame.u, [-0.5, 0.5])]
    frame.assign(x=frame.x.mask(frame.index == 1)).head(20).to_csv("new.csv", index_label="id")
    return frame


def outputs(result, *flags):
    """As a table and as a store. A result and its model's file must give the same."""
    result.save("result.zarr")
    result.model.save("model.json")
    done = invoke("predict", "result.zarr", "new.csv", *flags)
    assert (done.exit_code, done.stderr) == (0, "")
    assert invoke("predict", "model.json", "new.csv", *flags).stdout == done.stdout
    invoke("predict", "model.json", "new.csv", *flags, "--out", "p.zarr")
    return pd.read_csv(io.StringIO(done.stdout)), xr.open_zarr("p.zarr")


@pytest.mark.parametrize("y", ["u", ["u", "v"]])
def test_intervals_follow_the_predictions_and_use_the_fits_weights(table, y):
    X = table[["x", "w", *np.atleast_1d(y)]]
    path = dacv.tune(X, y, family="gaussian", sample_weight="w", missing="drop")
    text, store = outputs(path, "--interval", "--confidence-level", 0.8, "--row-id", "id")
    ends = path.predict_interval("new.csv", 0.8).compute()
    each = [""] if y == "u" else ["[u]", "[v]"]
    assert list(text) == ["id", *(a + b for a in ("prediction", "lower", "upper") for b in each)]
    for at, name in enumerate(("lower", "upper")):
        assert_allclose(text.filter(like=name).squeeze(), ends[..., at])
        assert_allclose(store[name], ends[..., at])
    assert np.isnan(ends[1]).all()
    assert (store.format_version, store.confidence_level) == (3, 0.8)


@pytest.mark.parametrize(
    "how", [{"family": "multinomial"}, {"family": "logistic", "positive": "high"}]
)
def test_labels_and_sets_stay_text_and_follow_the_predictions(table, how):
    result = dacv.loo(table[["x", "label"]], "label", lam=0.01, missing="drop", **how)
    (text, store), model = outputs(result, "--set"), result.model
    labels, sets = model.predict_label("new.csv"), result.predict_set("new.csv").compute()
    assert list(text)[-sets.shape[1] - 1 :] == ["label", *(f"in_set[{c}]" for c in model.classes)]
    assert store.label.values.tolist() == [label or "" for label in labels]
    assert text.label.fillna("").tolist() == [(v or "").replace("=", "'=") for v in labels]
    assert_array_equal(text.filter(like="in_set"), sets)
    assert_array_equal(store.in_set.sel({"class": list(model.classes)}), sets)
    assert "label" not in invoke("predict", "model.json", "new.csv", "--linear").stdout


def test_flags_that_do_not_suit_the_model_are_refused(table):
    dacv.loo(table[["x"]], table.u, family="gaussian", lam=0.1).model.save("model.json")
    for flags, message in [
        (["--set"], "use --interval and not --set"),
        (["--confidence-level", 0.8], "needs --interval or --set"),
        (["--interval", "--confidence-level", 90], "between 0 and 1"),
    ]:
        done = invoke("predict", "model.json", "new.csv", *flags)
        assert (done.exit_code, done.stdout, message in done.stderr) == (2, "", True)
    assert invoke("report", "model.json").exit_code == 2


def test_predictions_of_format_3_are_written_as_they_were(tmp_path):
    shutil.unpack_archive(ROOT / "tests/released/predictions-3.tar.gz", tmp_path, filter="data")
    for name, flag in (("classes", "--set"), ("responses", "--interval")):
        again = tmp_path / f"{name}-again.zarr"
        invoke("predict", tmp_path / f"{name}.json", tmp_path / "new.csv", flag, "--out", again)
        xr.testing.assert_allclose(xr.open_zarr(again), xr.open_zarr(tmp_path / f"{name}.zarr"))
