"""What the report and the summaries say, and that their plots can be read."""

import itertools
import re
import shutil
from html import unescape

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dacv
import dacv.plot
from dacv._results.display import risk_plots
from dacv._results.display.report import render_report
from dacv._results.storage.history import Run
from tests.support import ROOT
from tests.support.browser import chromium
from tests.support.cautions import NO_BETTER_THAN_NULL

N = 300
RNG = np.random.default_rng(0)
AWKWARD = "<b>$\\x$ 馬力\u202e"
LONG = "bonus_malus_level_" * 8
CLAIMS = pd.DataFrame(RNG.normal(size=(N, 3)) * [1000, 1, 0.01], columns=[LONG, AWKWARD, "tiny"])
CLAIMS["years"] = RNG.uniform(0.2, 1, N)
CLAIMS["claims"] = RNG.poisson(CLAIMS.years * np.exp(1 + CLAIMS[LONG] / 1000 - CLAIMS[AWKWARD] / 3))
CLAIMS["policy"] = [f"{i:04}-{AWKWARD[:-1]}" for i in range(N)]
INTERNAL = ("coef_given", "has_offset", "first_index", "prediction_loo", "None", "nan", "False")


@pytest.fixture(scope="module")
def path():
    roles = {"exposure": "years", "row_id": "policy"}
    lams = np.logspace(-4, 4, 17)
    return dacv.tune(CLAIMS, "claims", family="poisson", standardize=True, lams=lams, **roles)


@pytest.fixture(scope="module")
def runs():
    return [
        Run(
            time=f"2026-03-0{day}T02:30:00+00:00",
            n_rows=100 * day,
            risk=risk,
            risk_se=0.1,
            null_risk=2.0,
            lam=0.1,
            passes=3,
            missed_gate=risk > 1.5,
            measure="",
            result="",
        )
        for day, risk in enumerate([1.0, np.inf, 1.8], 1)
    ]


@pytest.fixture(scope="module")
def page(path, runs):
    return render_report(path, runs)


def words(page):
    body = page.partition("<body>")[2].replace("<wbr>", "")
    return " ".join(unescape(re.sub("<[^>]*>", " ", body)).split())


def drawn(plot, *arguments):
    ax = plot(*arguments, Figure((5, 4), layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    return ax


@pytest.mark.slow
def test_every_view_gives_the_baseline_and_the_response(path, page):
    result = path.best
    for text in (path.summary(), path._repr_html_(), page):
        assert f"{result.null_risk:.5g}" in text
        assert f"{1 - result.risk / result.null_risk:.1%}" in text
        assert all(name in text for name in ("claims", "years", "intercept and exposure only"))


@pytest.mark.slow
def test_the_report_leads_with_the_verdict_and_lists_by_name(path, page):
    text = words(page)
    assert text.index("predicts new rows better than a baseline") < 200
    assert not [name for name in INTERNAL if re.search(rf"\b{name}\b", text)]
    # By the raw coefficients, the order would be the reverse.
    assert text.index(LONG) < text.index("\\u202e") < text.index("tiny")
    assert f"{np.exp(path.best.coef[1]):.4g}" in text
    for listing in (path.best.worst_rows(), path.best.influential_rows()):
        assert all(CLAIMS.policy[row] in text for row in listing["row"])
    assert "2026-03-03 02:30 300 1.8 10.0% missed" in text


@pytest.mark.slow
def test_a_useless_model_is_called_so_and_its_warning_is_on_top():
    with pytest.warns(dacv.DacvWarning, match=NO_BETTER_THAN_NULL):
        noise = dacv.loo(RNG.normal(size=(40, 20)), np.arange(40.0), family="gaussian", lam=1e-3)
    top = words(render_report(noise)).partition("What drives")[0]
    assert "no better than a baseline" in top
    assert noise.warnings[0] in top


def test_the_tuning_plot_shows_the_valley(path):
    low, high = drawn(dacv.plot.tuning, path).get_ylim()
    risk, error = path.best.risk, path.best.risk_se
    assert low < risk - error < risk + error < high < path.risks.max()
    assert error > (high - low) / 8


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_and_legends_overlap_nothing(path):
    ax = drawn(dacv.plot.influence, path)
    assert len(ax.texts) == 5
    assert ax.texts[0].get_text() == CLAIMS.policy[path.best.influential_rows()["row"][0]]
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    boxes += [part.get_window_extent() for part in (ax.get_legend(), ax.xaxis.label)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_the_history_marks_missed_gates(runs):
    lines = {line.get_label(): line for line in drawn(risk_plots.history, runs, "deviance").lines}
    assert lines["missed a gate"].get_xydata()[-1].tolist() == [2, 1.8]
    assert lines["no features"].get_ydata().tolist() == [2, 2, 2]


@pytest.mark.slow
def test_the_report_fits_a_phone_and_keeps_names_as_text(page, tmp_path):
    (tmp_path / "r.html").write_text(page, "utf-8")
    with chromium() as browser:
        phone = {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": True}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        browser.get((tmp_path / "r.html").as_uri())
        ask = browser.execute_script
        assert ask("return document.documentElement.scrollWidth") == 375
        assert ask("return document.querySelectorAll('td b').length") == 0
        assert ask("return [...document.images].map(image => image.naturalWidth > 0)") == [True] * 7


@pytest.mark.slow
def test_a_result_of_the_first_release_renders_without_what_it_lacks(tmp_path):
    shutil.unpack_archive(ROOT / "tests/released/format-1.tar.gz", tmp_path, filter="data")
    old = dacv.load(tmp_path / "tuning.zarr")
    text = words(render_report(old))
    assert f"{old.best.risk:.5g}" in text
    assert "no ranking of importance" in text
    for name in (*INTERNAL, "baseline", "null", "History"):
        assert not re.search(rf"\b{name}\b", text + old.summary())


@pytest.mark.slow
def test_a_clear_gain_is_not_called_luck(tmp_path):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(4000, 1))
    result = dacv.loo(x, 0.13 * x[:, 0] + rng.normal(size=4000), family="gaussian", lam=1e-3)
    assert result.null_risk - result.risk < 2 * result.risk_se
    result.report(tmp_path / "r.html")
    assert "model predicts new rows better than" in words((tmp_path / "r.html").read_text("utf-8"))
    for name, message in (("r.html", "already exists"), ("r.pdf", "is HTML")):
        with pytest.raises(dacv.InputError, match=message):
            result.report(tmp_path / name)


def test_effects_are_drawn_with_their_intervals(tmp_path):
    table = CLAIMS.assign(age=CLAIMS[LONG], fuel=np.resize(["gas", "diesel", "electric"], N))
    formula = "claims ~ s(age, k=5) + fuel"
    result = dacv.loo(table, formula=formula, family="poisson", exposure="years", lam=1e-3)
    smooth, levels = dacv.plot.effects(result, ["s(age)", "fuel"], Figure().subplots(2))
    curve, fuel = result.effect("s(age)"), result.effect("fuel")
    edge = pd.DataFrame(smooth.collections[0].get_paths()[0].vertices).groupby(0)[1]
    np.testing.assert_allclose(edge.agg(["min", "max"]), curve[["lower", "upper"]])
    bars = np.array(levels.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(bars, fuel[["lower", "upper"]])

    text, gas = words(render_report(result)), result.coefficients().loc["fuel=gas"]
    assert f"fuel=gas {gas.coef:.4g} {gas.lower:.4g} to {gas.upper:.4g}" in text
    assert f"Gini index is {result.metric('gini').value:.3f}" in text


@pytest.mark.slow
def test_many_classes_lead_and_their_labels_break_only_between_words(tmp_path):
    names = np.array([f"balance_not_updated_after_cheque_or_deposit_{n}" for n in range(4)])
    codes = np.arange(N) % 4
    vectors = np.random.default_rng(0).normal(size=(N, 20)) + 2 * np.eye(4, 20)[codes]
    table = pd.DataFrame({"emb": list(vectors), "intent": names[codes]})
    dacv.tune(table, "intent", family="multinomial").report(tmp_path / "r.html")
    with chromium() as browser:
        phone = {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": True}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        browser.get((tmp_path / "r.html").as_uri())
        assert browser.find_element("tag name", "h2").text == "Classes"
        assert "emb[" not in browser.find_element("tag name", "body").text
        # Each word of a label is a node of text, which has a rectangle for each line that it is on.
        lines = browser.execute_script(
            """return [...document.querySelectorAll('td.long')].flatMap(cell =>
                [...cell.childNodes].filter(node => node.data?.endsWith('_')).map(node => {
                    const range = new Range(); range.selectNode(node);
                    return range.getClientRects().length}))"""
        )
        assert set(lines) == {1}
        assert browser.execute_script("return document.documentElement.scrollWidth") == 375


def test_a_tuning_answers_for_its_best_result(path):
    best, new = path.best, CLAIMS[:5]
    ends = [each.predict_interval(new, 0.8, exposure="years") for each in (path, best, path.model)]
    np.testing.assert_allclose(ends[:2], [ends[2]] * 2)
    assert path.dispersion == best.dispersion
    with pytest.raises(dacv.InputError, match="no factor"):
        path.coefficients(base="heaviest")
    with pytest.raises(dacv.InputError, match="predict_interval"):
        path.predict_set(new)
