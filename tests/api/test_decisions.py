"""What is decided from a risk: the figure that is quoted, comparisons, and the gates."""

import json
from copy import copy
from dataclasses import replace
from itertools import combinations

import dask
import numpy as np
import pandas as pd
import pytest

import dacv
from benchmarks import decisions
from dacv._cli.gates import Gates
from dacv._data.arrays.zarr_arrays import ZarrSource
from dacv._results.display.report import render_report
from dacv._results.scoring import pairing
from dacv._results.scoring.promise import Promise, Trial
from dacv._results.values.known import KnownRisk
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.commands import invoke
from tests.support.inputs import write_store

MODEL = {"family": "gaussian", "lam": 0.01}


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=rows)
    return pd.DataFrame({"id": range(rows), "a": a, "y": a + rng.normal(size=rows)})


def fit(rows, **options):
    return dacv.loo(rows, "y", row_id="id", **MODEL | options)


def missed(result, baseline=None, max_risk=None):
    return " ".join(Gates(max_risk, baseline).misses(result))


@pytest.fixture(scope="module")
def plain():
    return fit(table(400))


def loosened(result, **changes):
    """As if its bounds proved nothing."""
    result = copy(result)
    result.risk_bounds = (0.0, np.inf)
    result._record = replace(result._record, risk_bounds=result.risk_bounds, **changes)
    return result


def measured(result, source, bias, error=0.03):
    """As if refits had found this bias."""
    if source == "corrected":
        return loosened(result, correction=bias, correction_error=error)
    result, risk = loosened(result, correction=9.0, correction_error=9.0), result.risk + bias
    result.audit = dacv.Audit(risk, (risk - 2 * error, risk + 2 * error), np.arange(2), np.zeros(2))
    return result


@pytest.mark.parametrize("source", ["audited", "corrected"])
def test_every_decision_takes_the_best_known_risk(plain, source, tmp_path):
    result, risk = measured(plain, source, 0.5), plain.risk + 0.5
    error = np.hypot(plain.risk_se, 0.03)
    assert (result.risk, result.known_risk, result.known_risk_se) == pytest.approx(
        (plain.risk, risk, error)
    )
    assert result.summary().splitlines()[1].split()[:3] == [source, "risk", f"{risk:.5g}"]
    assert f"<b>{risk:.5g}</b><span>± {error:.2g} " in render_report(result)
    assert f"The {source} risk" in missed(result, max_risk=risk - 0.01)
    assert not missed(measured(plain, source, -0.2), max_risk=plain.risk - 0.1)

    other = measured(plain, source, 0.0, 0.04)
    for metric in (None, "squared_error", "deviance"):
        found = dacv.compare(result, other, metric=metric)
        assert (found.risk_a, found.difference, found.difference_se) == pytest.approx(
            (risk, 0.5, 0.05)
        )
    assert dacv.compare(result, other, metric="absolute_error").difference == 0
    assert f"The {source} risk" in missed(result, other)
    assert not missed(other, result)

    result.save(tmp_path / "r.zarr")
    plain.save(tmp_path / "plain.zarr")
    new = table(400, seed=1).drop(columns="id")
    new.assign(y=new.a + 1.25 * (new.y - new.a)).to_csv(tmp_path / "new.csv", index=False)
    done = invoke("score", tmp_path / "r.zarr", tmp_path / "new.csv", "--gate", "--json")
    found = json.loads(done.stdout)
    assert (found["promised_risk"], found["promised_risk_se"]) == pytest.approx((risk, error))
    assert done.exit_code == 0
    assert invoke("score", tmp_path / "plain.zarr", tmp_path / "new.csv", "--gate").exit_code == 3


def test_a_measured_result_does_not_differ_from_itself(plain):
    audited, unaudited = measured(plain, "audited", 0.5), loosened(plain)
    found = dacv.compare(audited, audited)
    assert (found.difference, found.difference_se) == (0, 0)
    assert "Audit both" in dacv.compare(audited, unaudited).summary().replace("\n", " ")
    grown = measured(fit(table(400)), "audited", 0.5)
    assert not missed(grown, loosened(fit(table(400)[:200])))
    # Tight bounds leave no room for the same bias.
    assert "Model b is better" in dacv.compare(audited, plain).summary()
    assert missed(audited, plain)


def test_the_whole_error_has_the_sketchs_and_is_never_made_infinite_by_an_audit(plain):
    assert (plain.known_risk, plain.known_risk_se) == (plain.risk, plain.risk_se)
    sketched = loosened(plain, sketch_error=0.1)
    assert sketched.known_risk_se == pytest.approx(np.hypot(plain.risk_se, 0.1))
    sketched.audit = dacv.Audit(plain.risk, (0, np.inf), np.arange(2), np.zeros(2))
    assert sketched.known_risk_se == pytest.approx(np.hypot(plain.risk_se, 0.1))


@pytest.mark.parametrize("grouped", [False, True])
def test_folds_that_were_dealt_differently_widen_the_error(grouped):
    rows = table(120)
    options = {"folds": 4} | ({"groups": "site"} if grouped else {})
    rows = rows.assign(site=rows.id // 3) if grouped else rows
    a, b = fit(rows, **options), fit(rows[::-1], **options)
    gaps = (a.to_pandas().loss - b.to_pandas().loss).sort_index()
    found = dacv.compare(a, b)
    draws = gaps.groupby(gaps.index // (3 if grouped else 1)).mean()
    assert found.difference_se == pytest.approx(2**0.5 * 7 / 6 * draws.sem())
    assert "dealt differently" in found.summary()
    # Where the models truly differ, the dealing is a small part of the error.
    null = fit(rows[::-1], **options | {"lam": 1e3})
    gaps = (a.to_pandas().loss - null.to_pandas().loss).sort_index()
    draws = gaps.groupby(gaps.index // (3 if grouped else 1)).mean()
    assert 1 < dacv.compare(a, null).difference_se / draws.sem() < 1.1


def test_two_folds_do_not_call_a_model_better_than_itself():
    rng, scores = np.random.default_rng(0), []
    X = rng.normal(size=(200, 10))
    y = X[:, 0] + rng.normal(size=200)
    orders = [rng.permutation(200) for _ in range(20)]
    results = [dacv.loo(X[at], y[at], row_id=at, folds=2, **MODEL) for at in orders]
    for a, b in combinations(results, 2):
        found = dacv.compare(a, b)
        scores.append(found.difference / found.difference_se)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1


def test_rounding_makes_no_model_better(plain):
    found = replace(dacv.compare(plain, plain), difference=1e-12, difference_se=1e-13)
    assert "no more than rounding" in found.summary()


def test_few_blocks_widen_the_margin_only_by_their_share_of_the_error():
    rows = table(800)
    model = fit(rows, time=rows.id.to_numpy(), folds=3)
    promise = Promise.of(model)
    assert promise.sampling == pytest.approx(max(model.risk_se, model.to_pandas().loss.sem()))

    def margin(share):
        found = KnownRisk.unmeasured(1.0, share * promise.sampling)
        return Trial(promise, found, 200, None).margin

    assert [margin(0), margin(1), margin(5)] == pytest.approx([4.53, 2.37, 2.02], abs=0.01)


@pytest.mark.parametrize("kind", ["rows", "groups", "folds", "time"])
def test_a_baseline_judges_new_and_revised_rows(kind, monkeypatch):
    monkeypatch.setattr(pairing, "_MOST_HELD", 128)

    def run(rows):
        ids = rows.id.to_numpy()
        options = {
            "groups": {"groups": ids // 4},
            "folds": {"folds": 3},
            "time": {"time": ids, "folds": 5},
        }
        return fit(rows, **options.get(kind, {}))

    def noisier(where):
        return rows.assign(y=rows.y.where(~where, rows.a + 3 * (rows.y - rows.a)))

    rows = table(480)
    baseline, grown = run(rows[:400]), run(rows)
    assert not missed(grown, baseline)
    assert "on the 80 new rows" in missed(run(noisier(rows.id >= 400)), baseline)
    spoiled = run(noisier(rows.id % 2 == 0)[:400])
    assert "with a revised response" in missed(spoiled, baseline)
    assert not missed(grown, spoiled)


def test_a_few_revisions_for_the_worse_do_not_fail_a_table(plain):
    rows = table(400)
    best_predicted = plain.to_pandas().loss.nsmallest(10).index
    rows.loc[best_predicted, "y"] += 1.5
    assert not missed(fit(rows), plain)


@tolerates(NO_BETTER_THAN_NULL)
def test_a_baseline_that_shares_no_row_still_judges(plain):
    later = table(100, seed=1).assign(id=range(400, 500))
    assert not missed(fit(later), plain)
    assert "100 new rows" in missed(fit(later.assign(y=3 * later.y)), plain)
    later.loc[0, "y"] = 1e3  # and one wild row cannot hide in the error that it causes
    assert "100 new rows" in missed(fit(later), plain)


def test_another_response_is_no_revision(plain):
    other = dacv.loo(table(400), "a", row_id="id", **MODEL)
    with pytest.raises(dacv.InputError, match="the response is 'a', and the baseline's is 'y'"):
        missed(other, plain)


def night(folder, rows, gates):
    rows.to_csv(folder / "d.csv", index=False)
    (folder / "jobs.toml").write_text(
        "[[job]]\ndata = 'd.csv'\nrow_id = 'id'\nfamily = 'gaussian'\nlam = 0.01\n"
        f"output = 'r.zarr'\n{gates}"
    )
    return invoke("batch", folder / "jobs.toml").exit_code


def test_a_bad_night_is_held_back_and_the_repaired_table_passes(tmp_path):
    rows = table(220)
    broken = rows.assign(y=rows.y.where(rows.id < 200, 100 * rows.y))
    nights = (rows[:200], broken, broken, rows)
    assert [night(tmp_path, each, "baseline = 'r.zarr'") for each in nights] == [0, 3, 3, 0]
    assert dacv.load(tmp_path / "r.zarr.baseline.zarr").n_rows == 220


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("baseline = 'r.zarr'\nmax_risk = 2", "max_risk = 2"),
        ("baseline = 'other.zarr'", "max_risk = 2e6"),
        ("", "max_risk = 2"),
    ],
)
def test_a_result_that_misses_a_gate_is_not_taken_for_the_first_baseline(
    plain, tmp_path, first, second
):
    plain.save(tmp_path / "other.zarr")
    rows = table(400)
    assert night(tmp_path, rows.assign(y=100 * rows.y), first) == (3 if first else 0)
    night(tmp_path, rows.assign(y=1e4 * rows.y), f"baseline = 'r.zarr'\n{second}")
    assert not (tmp_path / "r.zarr.baseline.zarr").exists()


def test_the_simulation_runs_and_sees_its_faults():
    false, caught = decisions.rates("gaussian", "folds", runs=2)
    assert np.mean(list(false.values())) < 0.2
    assert np.mean(list(caught.values())) > 0.8


def test_per_target_counts_every_block_and_advises_only_what_it_allows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 100))
    Y = X[:, :2] @ [[3, 0], [0, 3]] + rng.normal(size=(60, 2))
    each = {"family": "gaussian", "lams": [0.5], "per_target": True}
    forward = dacv.tune(X[:, :5], Y, time=np.arange(60), folds=3, **each).best
    assert forward.effective_df == pytest.approx(forward.leverage.sum().compute())
    verdict = loosened(dacv.tune(X, Y, **each).best).to_dict()["verdict"]
    assert "there is no audit" in verdict
    assert "refit=" not in verdict


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_classes_with_gaps_read_x_as_often_as_they_say(missing, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(90, 3)), np.arange(90.0) % 3
    X[:, 0] += y
    X[0, 1] = np.nan
    if missing == "drop":
        y[:2] = 7, np.nan  # a class that goes with its only row
    store, counts, read = write_store(tmp_path / "d.zarr", X, y=y), [], ZarrSource.read

    def counting(source, start, stop):
        counts.append((stop - start) * (len(source.shape) == 2))
        return read(source, start, stop)

    monkeypatch.setattr(ZarrSource, "read", counting)
    with dask.config.set({"dacv.keep": False}):
        result = dacv.loo(store, family="multinomial", lam=0.1, missing=missing)
    assert (sum(counts), result.classes.tolist()) == (90 * result.passes, [0, 1, 2])


def test_no_rows_have_the_shape_of_some():
    X, labels = np.random.default_rng(0).normal(size=(30, 2)), np.arange(30) % 3
    cases = {"poisson": labels, "gaussian": X + 1, "multinomial": labels}
    shapes = [dacv.exact_loo(X, y, [], family=name, lam=1).shape for name, y in cases.items()]
    assert shapes == [(0,), (0, 2), (0, 3)]


def test_only_a_model_whose_approximation_leaves_the_sign_open_is_to_be_audited(plain):
    found = dacv.compare(plain, plain)
    found = replace(found, difference=-1.0, difference_bounds=(-2, 9), _sources=("audited", None))
    assert "audit" not in replace(found, _ranges=((1, 1), (1.9, 2.1)))._verdict()
    assert "so audit b before" in replace(found, _ranges=((1, 1), (0.5, 3)))._verdict()
