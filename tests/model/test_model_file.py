"""A model's file: small, strict, whole or absent, and opened without Dask."""

import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

import dacv
from dacv._storage import files
from tests.support import ROOT
from tests.support.commands import invoke
from tests.support.models import FEATURES, fit, heard

RELEASED = ROOT / "tests/released"
_FRESH = """
import json, sys
import dacv

def imported():
    return sorted({"dask", "distributed", "zarr", "pandas", "pyarrow"} & sys.modules.keys())

row = json.loads(sys.argv[1])
models = [dacv.load(name) for name in ("formula.json", "classes.json")]
found = [float(models[0].predict_interval([row])[0, 1]), str(models[1].predict_label(row)[0])]
models[1].predict_set([0.0] * 10)
models[1].predict(row | {"power": None})
models[1].save("again.json")
before = imported()
import pandas, polars
for model in models:
    model.predict(pandas.DataFrame([row], index=["first"]))
    model.predict(polars.DataFrame([row]))
print(json.dumps([found, before, imported()]))
"""


@pytest.fixture(scope="module")
def model(table):
    return fit(table, "formula").model


def test_a_fresh_process_predicts_without_dask_zarr_or_pandas(table, model, tmp_path):
    classes, row = fit(table, "classes").model, table[[*FEATURES, "years"]].to_dict("records")[0]
    model.save(tmp_path / "formula.json")
    classes.save(tmp_path / "classes.json")
    command = [sys.executable, "-c", _FRESH, json.dumps(row)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert done.stderr == ""
    found, before, after = json.loads(done.stdout)
    assert found == [model.predict_interval(row)[0, 1], classes.predict_label(row)[0]]
    assert (before, after) == ([], ["pandas", "pyarrow"])
    assert (tmp_path / "again.json").read_text() == (tmp_path / "classes.json").read_text()


def test_a_pickle_does_not_grow_with_the_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50_000, 20))
    result = dacv.loo(X, X[:, 0] + rng.normal(size=len(X)), family="gaussian", lam=0.01)
    assert len(pickle.dumps(result.model)) < 6000


def test_a_file_is_replaced_only_on_request_and_never_in_part(model, tmp_path, monkeypatch):
    (path := tmp_path / "model.json").write_text("mine")
    with pytest.raises(dacv.InputError, match=r"already exists.*overwrite=True"):
        model.save(path)
    with monkeypatch.context() as patch:
        patch.setattr(files, "move_file", lambda *_: open(tmp_path / "no/where"))  # noqa: PTH123, SIM115
        with pytest.raises(dacv.RunError, match="Could not write"):
            model.save(path, overwrite=True)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "mine")]
    for place in (path, f"memory://{tmp_path.name}/model.json"):
        model.save(place, overwrite=True)
        np.testing.assert_array_equal(dacv.load(place).coef, model.coef)


def test_a_damaged_or_later_file_is_refused(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    text = path.read_text()
    sound = json.loads(text)
    changes = [
        ({"format_version": 3}, "format version 3, .* Upgrade"),
        ({"dacv_format": "receipt"}, "not a dacv result or model"),
        ({"intercept": float("nan")}, "damaged: .* strict JSON"),
        ({"coef": [None, *sound["coef"][1:]]}, "damaged: 'coef'"),
        ({"coef": sound["coef"][1:]}, "damaged"),
        ({"family": "multinomial"}, "damaged"),
        ({"quantiles": sound["quantiles"] | {"shares": [0, 1]}}, "damaged: 'quantiles'"),
        ({"design": sound["design"] | {"pieces": sound["design"]["pieces"][1:]}}, "damaged"),
    ]
    cases = [(json.dumps(sound | change), message) for change, message in changes]
    for key in sound.keys() - {"dacv_format", "dacv_version"}:
        cases.append((json.dumps({k: v for k, v in sound.items() if k != key}), f"'{key}' is miss"))
    for damaged, message in [*cases, (text[:500], "damaged"), ("", "damaged"), ("a,b", "not a")]:
        path.write_text(damaged)
        with pytest.raises(dacv.InputError, match=message):
            dacv.load(path)
    with pytest.raises(dacv.InputError, match=r"Cannot read .*absent\.json"):
        dacv.load(tmp_path / "absent.json")


def test_a_command_that_needs_the_rows_says_so_of_a_model(model, tmp_path):
    model.save(tmp_path / "model.json")
    done = invoke("coefficients", tmp_path / "model.json")
    assert done.exit_code == 2
    assert "is a saved model" in done.stderr


@pytest.mark.parametrize("sample", sorted(path.name for path in RELEASED.glob("format-*")))
def test_results_of_earlier_releases_give_models(sample, tmp_path):
    shutil.unpack_archive(RELEASED / sample, tmp_path, filter="data")
    for root in tmp_path.glob("*.zarr/zarr.json"):
        if json.loads(root.read_text())["attributes"].get("dacv_format") in ("result", "tuning"):
            result = getattr(stored := dacv.load(root.parent), "best", stored)
            result.model.save(tmp_path / "model.json", overwrite=True)
            X = np.random.default_rng(0).normal(size=(5, result._n_inputs))
            X = tmp_path / "data.zarr" if result._design else X
            expected, cautions = heard(result.predict, X)
            found, own = heard(dacv.load(tmp_path / "model.json").predict, X)
            np.testing.assert_allclose(found, expected)
            assert own == cautions


def test_a_model_of_format_1_gives_the_answers_that_it_gave(tmp_path):
    shutil.unpack_archive(RELEASED / "model-1.tar.gz", tmp_path, filter="data")
    expected = json.loads((tmp_path / "expected.json").read_text())
    for name, answers in expected["answers"].items():
        pickled = pickle.loads((tmp_path / f"{name}.pickle").read_bytes())
        for model in (dacv.load(tmp_path / f"{name}.json"), pickled):
            for method, values in answers.items():
                np.testing.assert_allclose(getattr(model, method)(expected["rows"]), values)
