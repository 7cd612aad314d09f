"""The examples that need no cluster give what was planted in their data."""

import re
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


def test_claims_become_a_rating_table_and_predictions(run, capsys):
    run("claims.py")
    printed = capsys.readouterr().out
    assert "Model a is better" in printed
    ratio = pd.read_csv("rating.csv", index_col=["term", "value"]).ratio
    assert ratio["fuel"]["diesel"] / ratio["fuel"]["gasoline"] == pytest.approx(1.2, rel=0.05)
    assert ratio["s(ageph)"]["18.0"] / ratio["s(ageph)"]["55.0"] == pytest.approx(2, rel=0.15)

    renewals, expected = (
        pd.read_csv(name, index_col="id") for name in ("simulated-renewals.csv", "expected.csv")
    )
    by_hand = renewals.expo * renewals.fuel.map(ratio["fuel"])
    by_hand *= renewals.coverage.map(ratio["coverage"])
    for term in ("s(ageph)", "s(bm)", "s(power)", "re(postcode)"):
        column = renewals[term.partition("(")[2][:-1]]
        by_hand *= np.interp(column, ratio[term].index.astype(float), ratio[term])
    base_rate = float(re.search(r"The base rate is ([\d.]+)", printed)[1])
    np.testing.assert_allclose(base_rate * by_hand, expected.claims, rtol=2e-3, equal_nan=False)
    assert expected.claims.sum() == pytest.approx(renewals.nclaims.sum(), rel=0.1)


def test_covariates_keep_their_effects_among_genotypes(run, capsys):
    run("genotypes.py")
    lines = dict(
        line.split()[:: len(line.split()) - 1]
        for line in capsys.readouterr().out.splitlines()
        if len(line.split()) > 1
    )
    assert float(lines["male"]) == pytest.approx(0.8, abs=0.15)
    assert float(lines["age"]) == pytest.approx(0.06, abs=0.015)
    assert float(lines["chr1"]) > 3 * max(float(lines[f"chr{n}"]) for n in (2, 3, 4))


def test_mislabelled_cells_are_marked_in_obs(run, capsys):
    run("single_cell.py")
    assert "over 6 groups" in capsys.readouterr().out
    obs = anndata.read_h5ad("checked.h5ad").obs
    assert obs.index[obs.suspect].tolist() == ["cell0", "cell1", "cell2"]
    assert (obs.likeliest.astype(str) != obs.cell_type.astype(str))[obs.suspect].all()


def test_swapped_labels_are_found_among_embeddings(run, capsys):
    run("embeddings.py")
    found = re.search(r"(\d+) of these suspects had been swapped", capsys.readouterr().out)
    assert int(found[1]) >= 8


def test_the_second_night_of_a_batch_finds_nothing_new(run, capsys, monkeypatch):
    codes = commands_in_this_process(monkeypatch)
    run("nightly/run.py")
    printed = capsys.readouterr()
    assert (codes, "skipped" in printed.out, "Warning" in printed.err) == ([0, 0], True, False)


def test_the_short_list_of_markers_starts_with_the_causes(run, capsys):
    causes = {f"snp{at}" for at in run("markers.py")["CAUSAL"]}
    assert "Model a is better" in capsys.readouterr().out
    markers = pd.read_csv("markers.csv")["feature"]
    assert set(markers[:6]) == causes
    assert len(markers) < 20
