"""The examples that need no cluster give what was planted in their data."""

import runpy
import sys

import anndata
import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT
from tests.support.commands import commands_in_this_process

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    return lambda name: runpy.run_path(ROOT / "examples" / name, run_name="__main__")


def test_claims_become_a_rating_table_and_predictions(run):
    run("claims.py")
    ratio = pd.read_csv("rating.csv", index_col="feature").ratio
    assert ratio["area=city"] / ratio["area=country"] == pytest.approx(1.6, rel=0.1)
    assert np.log(ratio["age"]) == pytest.approx(-0.02, rel=0.1)

    renewals, expected = (
        pd.read_csv(name, dtype={"policy": str}, index_col="policy")
        for name in ("simulated-renewals.csv", "expected.csv")
    )
    by_hand = renewals.years * ratio["age"] ** renewals.age * ("area=" + renewals.area).map(ratio)
    base = (expected.claims / by_hand).to_numpy()
    np.testing.assert_allclose(base, base[0], equal_nan=False)
    assert expected.claims.sum() == pytest.approx(renewals.claims.sum(), rel=0.1)


def test_mislabelled_cells_are_marked_in_obs(run, capsys):
    run("single_cell.py")
    assert "over 6 groups" in capsys.readouterr().out
    obs = anndata.read_h5ad("checked.h5ad").obs
    assert obs.index[obs.suspect].tolist() == ["cell0", "cell1", "cell2"]
    assert (obs.likeliest.astype(str) != obs.cell_type.astype(str))[obs.suspect].all()


def test_swapped_labels_are_found_among_embeddings(run, capsys):
    run("embeddings.py")
    assert "suspects had been swapped" in capsys.readouterr().out


def test_the_second_night_of_a_batch_finds_nothing_new(run, capsys, monkeypatch):
    codes = commands_in_this_process(monkeypatch)
    run("nightly/run.py")
    printed = capsys.readouterr()
    assert (codes, "skipped" in printed.out, "Warning" in printed.err) == ([0, 0], True, False)
