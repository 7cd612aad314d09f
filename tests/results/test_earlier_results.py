"""What earlier results lack reads as absent, and what later ones hold stays readable."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import dacv
from dacv._results.storage import history
from dacv._storage.locations import Location
from tests.support import ROOT

WITHOUT_NAMES = [
    "format-1",
    "format-1-sparse",
    "format-2",
    "format-2-gaps",
    "format-3-results",
    "format-3-many",
]


def unpack(sample, folder):
    shutil.unpack_archive(ROOT / f"tests/released/{sample}.tar.gz", folder, filter="data")


def assert_absent(outcome):
    result, scalars = getattr(outcome, "best", outcome), outcome.to_dict()
    assert result.null_risk is scalars["null_risk"] is scalars["explained"] is None
    assert scalars["roles"] is None
    assert "row_id" not in result.to_pandas()
    assert result.to_pandas().index.name == "row"
    table = result.coefficients()
    np.testing.assert_array_equal(table.coef, outcome.coef.T.ravel())
    assert table.standardized.isna().all()
    assert "null" not in outcome.summary()


@pytest.mark.parametrize("sample", WITHOUT_NAMES)
def test_stores_open_with_the_later_names_absent(sample, tmp_path):
    unpack(sample, tmp_path)
    paths = [path for path in tmp_path.glob("*.zarr") if path.stem not in ("data", "predictions")]
    for path in paths:
        assert_absent(stored := dacv.load(path))
    stored.save(tmp_path / "again")
    assert_absent(dacv.load(tmp_path / "again"))


@pytest.mark.parametrize("name", ["format-1", "format-3"])
def test_pickles_load_and_gain_the_later_methods(name, tmp_path):
    unpack("pickles", tmp_path)
    old = pickle.loads((tmp_path / f"{name}.pickle").read_bytes())
    result, X, y = old["result"], old["X"], old["y"]
    assert_absent(result)
    assert_absent(old["tuning"])
    assert result.metric("loss").value == pytest.approx(old["metric"].value)
    assert old["comparison"].to_dict()["n_shared"] is None
    then, now = old["comparison"], dacv.compare(result, old["tuning"])
    assert (then.risk_a, now.risk_a) == pytest.approx((result.risk, result.known_risk))
    assert (now.summary() == then.summary()) == (result.audit is None)
    groups = None if result.group is None else result.group.compute()
    with pytest.warns(dacv.DacvWarning, match="too good"):
        found = result.score(X, y, offset=old["offset"], groups=groups)
    assert found.value == pytest.approx(result.train_risk)
    with pytest.warns(dacv.DacvWarning, match="fitted with an offset"):
        result.score(X, y, groups=groups)


def test_a_tuning_of_format_4_remembers_its_corrections_and_its_history(tmp_path):
    unpack("format-4", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    tuning = dacv.load(tmp_path / "labels.zarr")
    assert tuning.to_dict().items() >= expected.items()
    assert tuning.best.known_risk == pytest.approx(np.nanmin(tuning.corrected_risks))
    assert "Newton step is biased" in tuning.summary()
    runs = history._read(Location.of(tmp_path / "labels.zarr", None))
    assert [(run.n_rows, run.had_own_baseline) for run in runs] == [(114, False), (120, True)]


def test_a_history_of_format_1_is_read(tmp_path):
    shutil.copy(ROOT / "tests/released/history-1.json", tmp_path / "first.zarr.history.json")
    (run,) = history._read(Location.of(tmp_path / "first.zarr", None))
    assert (run.n_rows, run.lam, run.had_own_baseline) == (120, 0.1, False)


def test_results_of_format_3_remember_their_columns_names_and_baseline(tmp_path):
    unpack("format-3-named", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    table = pd.read_csv(tmp_path / "claims.csv", dtype={"policy": str})
    asked, kept = dacv.load(tmp_path / "asked.zarr").best, dacv.load(tmp_path / "kept.zarr")
    assert asked.to_dict().items() >= expected.items()
    assert asked.to_pandas().index.equals(pd.Index(table.policy))
    assert kept.to_pandas().row_id.tolist() == table.policy[10:].tolist()
    age = asked.coefficients().loc["age"]
    assert age.standardized == pytest.approx(age.coef * table.age.std(ddof=0))
    with pytest.warns(dacv.DacvWarning, match="too good"):
        assert asked.score(table.drop(columns="policy")).value == pytest.approx(asked.train_risk)
    assert dacv.compare(asked, kept).to_dict()["n_shared"] == len(table) - 10
