"""Results whose rows have names: their tables and stores, pairs that overlap, and clusters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn import metrics

import dacv
from dacv._results.scoring import pairing
from dacv._results.scoring.listings import names_of_rows
from tests.support import oracle
from tests.support.inputs import write_store

MODEL = {"family": "gaussian", "lam": 0.05}


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((120, 3)), columns=["u", "v", "y"])
    return table.assign(y=table.y + table.u + table.v, id=[f"{7 * i:04}" for i in range(120)])


def fit(table, **options):
    return dacv.loo(table, "y", **{"row_id": "id"} | MODEL | options)


def test_names_that_are_asked_for_index_every_output(table, tmp_path):
    result = fit(table, output=tmp_path / "fit.zarr")
    for each in (result, dacv.load(tmp_path / "fit.zarr")):
        assert each.feature_names == ["u", "v"]
        pd.testing.assert_series_equal(each.to_pandas().y, table.set_index("id").y)
        assert each.to_xarray().y.sel(row="0014") == table.y[2]
        assert names_of_rows(each, [5, 0, 5]) == ["0035", "0000", "0035"]
    stored = xr.open_zarr(tmp_path / "fit.zarr")
    assert stored.y.coords["row_id"].to_numpy().tolist() == table.id.tolist()


def test_names_that_are_only_kept_are_a_column(table):
    frame = table.set_index("id")[table.u.to_numpy() > 0]
    result = fit(frame, row_id=None)
    assert result.to_pandas().index.equals(pd.RangeIndex(len(frame)))
    assert result.to_pandas().row_id.tolist() == frame.index.tolist()
    assert "row_id" in result.to_xarray().data_vars
    assert "row_id" not in fit(frame, row_id=False).to_pandas()


def test_names_stay_with_their_rows_on_a_cluster(table, client, monkeypatch):
    monkeypatch.setattr("dacv._results.values.columns._MOST_ROWS_HELD", 10)
    table.loc[4, "u"] = np.nan
    frame = fit(table, missing="drop", hessian="gram").to_pandas()
    assert frame.index.tolist() == table.id.tolist()
    assert_allclose(frame.y, table.y.where(table.index != 4))


def test_score_streams_a_store_on_a_cluster_with_groups_as_draws(tmp_path, cluster, small_bands):
    case = oracle.make_case("logistic", 300, 4, extras=True)
    groups = np.arange(300) % 17
    model = dacv.loo(case.X, case.y, **case.kwargs)
    columns = {"y": case.y, "sample_weight": case.w, "offset": case.o}
    store = write_store(tmp_path / "new.zarr", case.X, **columns)

    def score(**options):
        with pytest.warns(dacv.DacvWarning, match="too good"):
            return model.score(store, **options)

    with cluster.as_current():
        found = score(groups=groups)
    assert found.value == pytest.approx(case.risk(case.eta))
    assert found.se == pytest.approx(case.error_by(groups, case.eta), rel=1e-4)
    own = score(metric=lambda y, p: np.abs(y - p))
    assert own.value == pytest.approx(score(metric="absolute_error").value)
    auc = metrics.roc_auc_score(case.y, case.eta, sample_weight=case.w)
    assert score(metric="auc", groups=groups).value == pytest.approx(auc)


@pytest.mark.parametrize("most_held", [2**19, 16])
@pytest.mark.parametrize("kinds", [(str, str), (int, int), (int, str)])
def test_overlapping_results_are_paired_by_name(table, kinds, most_held, monkeypatch):
    monkeypatch.setattr(pairing, "_MOST_HELD", most_held)
    monkeypatch.setattr("dacv._results.values.columns.CHUNK_ROWS", 32)
    table = table.assign(id=np.arange(120) * 1000, w=np.arange(120) % 3)
    a = fit(table[:100].astype({"id": kinds[0]}), sample_weight="w")
    b = fit(table[:29:-1].astype({"id": kinds[1]}), sample_weight="w", drop="v")
    ours, theirs = a.loss.compute()[30:], b.loss.compute()[::-1][:70]
    weight, found = table.w[30:100].to_numpy(), dacv.compare(a, b)
    assert_allclose([found.risk_a, found.risk_b], np.average([ours, theirs], 1, weight))
    gaps = (weight * (ours - theirs - found.difference))[weight > 0]
    assert found.difference_se == pytest.approx(gaps.std(ddof=1) * len(gaps) ** 0.5 / weight.sum())
    assert found.difference_bounds[0] <= found.difference <= found.difference_bounds[1]
    assert found.to_dict()["n_shared"] == 70
    assert "70 shared, of 100 in a and 90 in b" in found.summary()


def test_shared_groups_are_the_draws(table):
    table["site"] = np.arange(120) // 10
    a, b = fit(table[:80], groups="site"), fit(table[30:], groups="site", drop="v")
    gaps = (a.to_pandas().loss - b.to_pandas().loss).dropna().to_numpy().reshape(5, 10).mean(axis=1)
    found = dacv.compare(a, b)
    assert found.difference_se == pytest.approx(gaps.std(ddof=1) / 5**0.5)
    assert "over 5 groups" in found.summary()
    with pytest.raises(dacv.InputError, match="different groups for the same row_id"):
        dacv.compare(a, fit(table.assign(site=table.site % 4), groups="site"))


def test_names_pair_rows_even_where_the_responses_are_in_step(table):
    table["y"] = np.sign(table.y)
    swapped = table.copy()
    swapped[table.y > 0] = table[table.y > 0][::-1].to_numpy()
    assert dacv.compare(fit(table), fit(swapped)).difference_se == pytest.approx(0, abs=1e-12)


def test_pairs_that_would_mislead_are_refused(table):
    a = fit(table[:60])
    others = {
        "share no row_id": fit(table[60:]),
        "Rows 3 and 120 of b have the same row_id, '0021'": fit(pd.concat([table, table[3:4]])),
        "different responses for the same row_id, such as '0035'": fit(
            table.assign(y=table.y.where(table.index != 5, 0))
        ),
        "different weights": fit(table, sample_weight=1 + np.arange(120) % 2),
        "different questions": fit(table, folds=3),
        "60 and 120 rows.*row_id=": fit(table.drop(columns="id"), row_id=None),
    }
    for message, b in others.items():
        with pytest.raises(dacv.InputError, match=message):
            dacv.compare(a, b)
