"""What people look at: HTML views, tables, plots, the report and the dashboard's names."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from dask.utils import key_split
from distributed import get_task_stream
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dacv
import dacv.plot
from tests.support.browser import chromium
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.commands import invoke
from tests.support.oracle import make_case

HOSTILE = '<img src=x onerror="document.title=1"><script>document.title=1</script>$\\x$'
CASE = make_case(n=200, d=3)
PLOTS = [getattr(dacv.plot, name) for name in dacv.plot.__all__ if name != "path"]


@pytest.fixture(scope="module")
def path():
    frame = pd.DataFrame(CASE.X, columns=[HOSTILE, "b", "c"])
    return dacv.tune(frame, np.where(CASE.y > 0, HOSTILE, "0"), family="logistic", audit=8)


def drawn(plot, subject):
    ax = plot(subject, Figure().subplots())
    ax.figure.draw_without_rendering()
    return {line.get_label(): np.array(line.get_xydata()) for line in ax.lines}, ax


def test_html_views_show_the_risk_and_escape_names(path):
    for subject in (path, path.best, dacv.compare(path, path)):
        assert f"{path.best.risk:.5g}" in subject._repr_html_()
        assert "<script" not in subject._repr_html_()
    assert "&lt;script" in path._repr_html_()


def test_conversions(path):
    frame, dataset = path.best.to_pandas(), path.best.to_xarray()
    assert_allclose(frame.prediction_loo, path.best.prediction_loo)
    assert_allclose(dataset.loss, frame.loss)
    assert dataset.coef.sel(feature="b") == path.best.coef[1]
    assert path.to_pandas().risk.idxmin() == path.to_xarray().risk.idxmin() == path.lam


def test_plots_draw_the_results_own_numbers(path):
    result = path.best
    assert_allclose(
        drawn(dacv.plot.tuning, path)[0]["leave-one-out ± 1 s.e."].T, [path.lams, path.risks]
    )
    eta = np.asarray(result.eta)[result.audit.rows]
    assert_allclose(
        drawn(dacv.plot.predictions, result)[0]["exact refits (audit)"].T,
        [eta, result.audit.eta - eta],
    )
    assert drawn(dacv.plot.influence, result)[1].texts[0].get_text() == str(
        result.influential_rows()["row"][0]
    )
    bins = drawn(dacv.plot.calibration, result)[1].containers[1].lines[0].get_xydata()
    assert_allclose(
        bins.mean(axis=0), [float(result.prediction_loo.mean()), CASE.y.mean()], atol=0.01
    )

    centred = CASE.X - np.average(
        CASE.X, axis=0, weights=(d2 := 0.25 / np.cosh(np.asarray(result.eta) / 2) ** 2)
    )
    eigenvalues = np.linalg.eigvalsh(centred.T @ (d2[:, None] * centred))[::-1] / 200
    assert_allclose(drawn(dacv.plot.spectrum, result)[0]["leading eigenvalues"][:, 1], eigenvalues)


@tolerates(NO_BETTER_THAN_NULL)
@pytest.mark.parametrize(
    "plot", [plot for plot in PLOTS if plot.__name__ not in ("tuning", "confusion", "effects")]
)
@pytest.mark.parametrize("shape", [(30_000, 2), (40, 35)])
def test_plots_draw_few_marks_and_bear_infinite_bounds(plot, shape):
    case = make_case("poisson", *shape, lam=0.01, extras=True)
    ax = drawn(plot, dacv.loo(case.X, case.y, **case.kwargs))[1]
    assert 0 < sum(len(line.get_xydata()) for line in ax.lines) < 4000
    assert np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all()


@pytest.mark.slow
def test_a_browser_opens_the_report(path, tmp_path):
    path.save(tmp_path / "t.zarr")
    assert [invoke("report", tmp_path / "t.zarr").exit_code for _ in "12"] == [0, 2]
    with chromium(width=500) as browser:
        browser.get((tmp_path / "t.html").as_uri())
        ask, text = browser.execute_script, browser.find_element("tag name", "body").text
        assert browser.title.startswith("Leave-one-out log loss")
        assert ask("return [...document.images].map(image => image.naturalWidth > 0)") == [True] * 7
        assert (
            ask("return document.scripts.length + performance.getEntriesByType('resource').length")
            == 0
        )
        assert ask("return document.documentElement.scrollWidth <= innerWidth")
    assert HOSTILE in text
    assert f"{path.best.risk:.5g}" in text


def test_tasks_and_spans_are_named_after_phases(client):
    def counts(dask_scheduler):
        by_name = dask_scheduler.extensions["spans"].spans_search_by_name
        return Counter(name[-1] for name, spans in by_name.items() for _ in spans)

    case, before = make_case(n=300, d=60), client.run_on_scheduler(counts)
    with get_task_stream(client) as stream:
        dacv.loo(case.X, case.y, hessian="sketch", rank=10, **case.kwargs)
    phases = {"scan", "fit", "hessian", "estimates", "probes"}
    assert {f"dacv-{phase}" for phase in phases} <= {key_split(task["key"]) for task in stream.data}
    spans = client.run_on_scheduler(counts) - before
    assert {f"dacv {phase}" for phase in phases} <= set(spans)


def test_the_tuning_curve_shows_no_penalty():
    path = dacv.tune(CASE.X, CASE.y, family="logistic", lams=[0, 0.1, 1])
    assert drawn(dacv.plot.tuning, path)[1].get_xlim()[0] <= 0
