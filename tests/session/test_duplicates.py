"""Copies among the rows draw a warning when they matter, and chance repeats never do."""

from functools import reduce
from operator import add

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit

import dacv
from dacv._algorithm.model import repeats as sampling
from dacv._algorithm.model.repeats import Repeats
from dacv._engine.program import Band
from dacv._session import duplicates
from tests.support.cautions import (
    COPIES,
    LARGEST_LAM,
    NO_BETTER_THAN_NULL,
    tolerates,
    tolerating,
)

FAMILIES = ["gaussian", "logistic", "poisson"]


def draw(rng, family, z):
    if family == "gaussian":
        return z + rng.normal(size=len(z))
    return rng.binomial(1, expit(z)) if family == "logistic" else rng.poisson(np.exp(z))


def with_copies(family, n, d, copies):
    """X, y, and the original of each row."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)).astype("f4").astype("f8")
    y = draw(rng, family, 0.7 * X @ rng.normal(size=d) / np.sqrt(d))
    original = rng.permutation(np.r_[:n, :copies])
    return X[original], y[original], original


def one_hot(rng, n, levels):
    return sp.hstack(
        [sp.eye_array(count, format="csr")[rng.integers(count, size=n)] for count in levels],
        format="csr",
    )


def warns(*data, **options):
    with tolerating(COPIES, NO_BETTER_THAN_NULL):
        return any("exact copies" in text for text in dacv.loo(*data, **options).warnings)


def sample(X, height, unit=None):
    n = X.shape[0]
    bands = (
        Band(X[top : top + height], rows, 0.0 * rows, 1.0 + 0 * rows, 0.0 * rows, unit=unit)
        for top in range(0, n, height)
        for rows in [np.arange(top, min(top + height, n))]
    )
    return reduce(add, (Repeats.of_band(band, n) for band in bands))


@pytest.fixture
def findings(monkeypatch):
    found, find = [], duplicates.find_copies

    def record(*arguments):
        found.append(find(*arguments))
        return found[-1]

    monkeypatch.setattr(duplicates, "find_copies", record)
    return found


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("hessian", "tolerance"), [("full", 0.1), ("sketch", 0.5)])
def test_the_hidden_risk_is_that_of_leaving_copies_out_together(
    family, hessian, tolerance, findings
):
    X, y, original = with_copies(family, 300, 200, 60)
    model = {"family": family, "lam": 0.2}
    with pytest.warns(dacv.DacvWarning, match="About 17% .* sample_weight, .* groups="):
        result = dacv.loo(X, y, hessian=hessian, **model)
    _, first, counts = np.unique(original, return_index=True, return_counts=True)
    merged = dacv.loo(X[first], y[first], sample_weight=counts, refit=300, **model)
    assert findings[0].hidden == pytest.approx(merged.risk - result.risk, rel=tolerance)
    assert not [warning for warning in merged.warnings if "the null model" not in warning]


@pytest.mark.parametrize("family", FAMILIES)
def test_data_entered_twice_warns_although_it_shows_little_optimism(family):
    X, y, _ = with_copies(family, 150, 300, 150)
    assert warns(X, y, family=family, lam=1e-3)


def test_tuning_warns():
    X, y, _ = with_copies("gaussian", 150, 100, 30)
    with tolerating(COPIES, LARGEST_LAM):
        tuning = dacv.tune(X, y, family="gaussian", lams=[0.1, 1.0])
    assert sum("exact copies" in text for text in tuning.best.warnings) == 1


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("n", "d", "copies"), [(400, 200, 2), (3000, 5, 600)])
def test_copies_that_cannot_matter_are_silent(family, n, d, copies):
    assert not warns(*with_copies(family, n, d, copies)[:2], family=family, lam=0.2)


def test_rows_of_zero_weight_or_another_offset_are_no_copies():
    X, y, original = with_copies("gaussian", 150, 100, 50)
    is_first = np.isin(np.arange(200), np.unique(original, return_index=True)[1]) * 1.0
    model = {"family": "gaussian", "lam": 0.1}
    assert warns(X, y, **model)
    assert not warns(X, y, sample_weight=is_first, **model)
    assert not warns(X, y, offset=is_first, **model)


def test_copies_within_a_unit_do_not_count(monkeypatch, findings):
    X, y, original = with_copies("gaussian", 150, 100, 50)
    for unit, share in ((original, None), (np.where(original < 20, -original - 1, range(200)), 30)):
        repeats = sample(X, 200, unit)
        with monkeypatch.context() as patch:
            patch.setattr(Repeats, "of_band", lambda *_, repeats=repeats: repeats)
            assert warns(X, y, family="gaussian", lam=0.1) == bool(share)
        assert not share or findings[-1].share == pytest.approx(share / 200)


@pytest.mark.parametrize("levels", [(4, 5), (40,), (300,), (50, 50), (12, 12, 12)])
@pytest.mark.parametrize(
    ("family", "signal", "base"),
    [
        ("logistic", 0.3, 0),
        ("logistic", 3, 0),
        ("logistic", 30, 0),
        ("poisson", 0.3, -3),
        ("poisson", 2, -3),
    ],
)
def test_chance_repeats_are_silent(levels, family, signal, base):
    rng = np.random.default_rng(1)
    X = one_hot(rng, 1500, levels)
    y = draw(rng, family, base + signal * X @ rng.normal(size=X.shape[1]) / np.sqrt(len(levels)))
    assert not warns(X, y, family=family, lam=1e-4)
    assert not warns(2 * X, y, family=family, lam=1e-2), "not indicators, so y alone decides"


def test_copies_among_categories_show_in_a_continuous_response():
    rng = np.random.default_rng(2)
    X = one_hot(rng, 600, (100, 100))
    y, rows = draw(rng, "gaussian", X @ rng.normal(size=200)), np.r_[:600, :150]
    assert not warns(X, y, family="gaussian", lam=1e-3)
    assert warns(X[rows], y[rows], family="gaussian", lam=1e-3)


def test_the_sample_ignores_chunking_and_storage(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 300)
    rng = np.random.default_rng(3)
    X = rng.normal(size=(200, 40)).astype("f4") * (rng.random((200, 40)) < 0.3)  # has -0.0
    X = X[rng.integers(200, size=1500)]
    expected = sample(X, 1500)
    assert 150 < expected.count.sum() < 450
    assert expected.count.max() > sampling.ROWS_PER_CELL
    for cell in np.unique(expected.cell):
        own = expected.cell == cell
        assert expected.count[own].sum() == (X[expected.row[own][0]] == X).all(axis=1).sum()
    for form, height in ((X, 7), (X.astype("f8"), 100), (sp.csr_array(X, dtype="f8"), 333)):
        np.testing.assert_equal(vars(sample(form, height)), vars(expected))


def test_the_sample_is_bounded_when_all_rows_pass_the_screen(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 50)
    monkeypatch.setattr(sampling, "_is_drawn", lambda hashes, _: np.ones(len(hashes), bool))
    X = np.tile(np.random.default_rng(4).normal(size=(300, 20)), (12, 1))
    assert len(sample(X, 500).row) == 100 * sampling.ROWS_PER_CELL
    np.testing.assert_equal(vars(sample(X, 500)), vars(sample(X, 3600)))


def test_the_share_is_estimated_from_a_sample(monkeypatch, findings, small_bands):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 1000)
    X, y, _ = with_copies("gaussian", 3000, 20, 1000)
    for form in (X, X.astype("f4"), sp.csr_array(X)):
        dacv.loo(form, y, family="gaussian", lam=0.1)
    assert findings[0].share == pytest.approx(0.25, abs=0.03)
    assert len({found.share for found in findings}) == 1


def sparse_set(path):
    stored = np.load(path)
    parts = (stored["data"], stored["indices"], stored["indptr"])
    return sp.csr_array(parts, shape=tuple(stored["shape"])), stored["y"]


def test_duplicated_text_warns(real_data):
    X, y = sparse_set(real_data / "rcv1_binary.npz")
    rows = np.r_[:1500, :300]
    assert not warns(X[:1500], y[:1500], family="logistic", lam=1e-4)
    assert warns(X[rows], y[rows], family="logistic", lam=1e-4)


def test_real_categories_are_silent(real_data):
    assert not warns(*sparse_set(real_data / "bemtpl97.npz"), family="poisson", lam=1e-4)
    calendar = {"drop": ["casual", "registered", "day", "temp", "atemp", "hum", "windspeed"]}
    assert not warns(
        real_data / "bikeshare.csv", "bikers", family="poisson", lam=0.1, one_hot=True, **calendar
    )
