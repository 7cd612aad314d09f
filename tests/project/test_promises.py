"""What was public stays public, what was stored still opens, and imports point down."""

import ast
import inspect
import json
import re
import shutil

import numpy as np
import pytest
import xarray as xr

import dacv
from dacv._cli import main
from tests.support import ROOT
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_same_result

RELEASED = ROOT / "tests/released"
LAYERS = [
    "_math",
    "_storage",
    "_data",
    "_model",
    "_engine",
    "_algorithm",
    "_results",
    "_session",
    "_api",
    "_sklearn",
    "_cli",
]


def public_surface():
    """Every public name, member, argument and flag, one to a line."""

    def arguments(name, value):
        parameters = inspect.signature(value).parameters.values()
        return {f"{name}({p.name})" for p in parameters if p.name != "self"}

    def members(name, kind):
        documented = re.search(r"Attributes\n-+\n(.*?)(\n\n|$)", inspect.getdoc(kind), re.DOTALL)
        headings = re.findall(r"^\w[\w, ]*", documented[1], re.MULTILINE) if documented else []
        lines = {f"{name}.{word}" for word in re.findall(r"\w+", " ".join(headings))}
        for owner in (owner for owner in kind.__mro__ if owner.__module__.startswith("dacv")):
            for member, item in vars(owner).items():
                if not member.startswith(("_", "set_")):  # scikit-learn generates the setters
                    lines.add(f"{name}.{member}")
                    if inspect.isfunction(item):
                        lines |= arguments(f"{name}.{member}", item)
        return lines

    lines = set()
    for module in (dacv, dacv.plot, dacv.sklearn):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            lines.add(name)
            if inspect.isfunction(value) or short.endswith("LOO"):
                lines |= arguments(name, value)
            if inspect.isclass(value):
                lines |= members(name, value)
    for name, command in main.commands.items():
        lines |= {
            f"dacv {name} {flag}" for p in command.params for flag in (*p.opts, *p.secondary_opts)
        }
    return lines


def test_the_public_surface_is_the_recorded_one():
    """A line may be added to the record. None may ever leave it."""
    assert public_surface() == set((RELEASED / "surface.txt").read_text().splitlines())
    assert {path.stem for path in (ROOT / "dacv").iterdir() if path.name[0] != "_"} == {
        "plot",
        "sklearn",
        "py",
    }


def test_imports_point_down():
    for path in (ROOT / "dacv").glob("_*/**/*.py"):
        layer = path.relative_to(ROOT / "dacv").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            names = (
                [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else [node.module]
                if isinstance(node, ast.ImportFrom)
                else []
            )
            for parts in (name.split(".") for name in names):
                if parts[0] == "dacv" and parts[1:2] and parts[1] in LAYERS:
                    assert LAYERS.index(parts[1]) <= LAYERS.index(layer), path
                assert layer != "_math" or parts[0] not in ("dask", "distributed", "zarr"), path


@pytest.fixture
def version_1(tmp_path):
    """Converted data, a result, a tuning and a killed job, as format version 1 stored them."""
    shutil.unpack_archive(RELEASED / "format-1.tar.gz", tmp_path, filter="data")
    return tmp_path


def test_results_of_format_1_open_whole(version_1):
    expected = json.loads((version_1 / "expected.json").read_text())
    result, tuning = dacv.load(version_1 / "result.zarr"), dacv.load(version_1 / "tuning.zarr")
    for opened, name in ((result, "result"), (tuning, "tuning")):
        scalars = opened.to_dict()
        assert {key: scalars[key] for key in expected[name]} == expected[name]
    np.testing.assert_array_equal(result.eta_loo, expected["eta_loo"])
    assert result.feature_names == expected["feature_names"]


def test_a_tuning_of_format_1_has_no_error_on_an_exact_route(version_1):
    tuning = dacv.load(version_1 / "tuning.zarr")
    np.testing.assert_array_equal(tuning.sketch_errors, np.zeros(len(tuning.lams)))
    assert "stopped" not in tuning.summary()


@pytest.mark.parametrize("sample", ["format-1-sparse", "format-2"])
def test_a_killed_tuning_of_sparse_data_with_empty_columns_continues(tmp_path, caplog, sample):
    """With the command's present defaults, and with a sketch that now starts at a lower rank."""
    shutil.unpack_archive(RELEASED / f"{sample}.tar.gz", tmp_path, filter="data")
    options = json.loads((tmp_path / "options.json").read_text()) | {"refit": "auto"}
    stored, fresh = (
        dacv.load(tmp_path / "tuning.zarr"),
        dacv.tune(tmp_path / "data.zarr", **options),
    )
    with caplog.at_level("INFO", "dacv"):
        resumed = dacv.tune(tmp_path / "data.zarr", output=tmp_path / "killed.zarr", **options)
    assert caplog.text.count("-fit'") == len(options["lams"])
    assert "afresh" not in caplog.text
    assert resumed.passes < fresh.passes
    np.testing.assert_allclose(resumed.best.coef, stored.best.coef, atol=1e-4)
    assert np.isnan(stored.sketch_errors).all() == (sample != "format-2")


def test_data_and_checkpoints_of_format_1_are_used(version_1, caplog):
    options = json.loads((version_1 / "expected.json").read_text())["options"]
    with caplog.at_level("INFO", "dacv"):
        resumed = dacv.loo(version_1 / "data.zarr", output=version_1 / "killed.zarr", **options)
    assert "Continuing from the checkpoint 'fit'" in caplog.text
    assert_same_result(resumed, dacv.load(version_1 / "result.zarr"), 1e-6)


def test_results_of_format_3_remember_what_they_left_out(tmp_path):
    shutil.unpack_archive(RELEASED / "format-3-results.tar.gz", tmp_path, filter="data")
    for name, expected in json.loads((tmp_path / "expected.json").read_text()).items():
        stored = dacv.load(tmp_path / f"{name}.zarr")
        result, scalars = getattr(stored, "best", stored), stored.to_dict()
        assert scalars["left_out"].items() >= expected["left_out"].items()
        assert result.metric("loss").se == pytest.approx(expected["risk_se"])
        assert result.to_pandas().filter(["fold", "group"]).to_dict("list") == expected["columns"]


def test_results_of_format_3_remember_their_classes_and_responses(tmp_path):
    shutil.unpack_archive(RELEASED / "format-3-many.tar.gz", tmp_path, filter="data")
    expected = json.loads((tmp_path / "expected.json").read_text())
    for name in ("classes", "responses"):
        stored = dacv.load(tmp_path / f"{name}.zarr")
        result, scalars = getattr(stored, "best", stored), stored.to_dict()
        assert {key: scalars[key] for key in expected[name]} == expected[name]
        assert result.metric("loss").value == pytest.approx(expected[name]["risk"])
        np.testing.assert_allclose(result.predict(np.array(expected["X"]), linear=True), result.eta)
    np.testing.assert_allclose(stored.target_risks.mean(axis=1), stored.risks)
    predictions = xr.open_zarr(tmp_path / "predictions.zarr").prediction
    np.testing.assert_allclose(predictions.sel(target="v"), result.eta[:, 1])


@tolerates(NO_BETTER_THAN_NULL)
def test_data_and_results_of_format_2_remember_their_gaps(tmp_path):
    shutil.unpack_archive(RELEASED / "format-2-gaps.tar.gz", tmp_path, filter="data")
    risks = json.loads((tmp_path / "risks.json").read_text())
    for way, risk in risks.items():
        result = dacv.load(tmp_path / f"{way}.zarr")
        assert result.risk == risk
        np.testing.assert_allclose(result.predict(tmp_path / "data.zarr"), result.eta)
    again = dacv.loo(tmp_path / "data.zarr", family="gaussian", lam=0.1)
    assert again.risk == pytest.approx(risks["indicator"])


def test_results_of_format_5_and_data_of_format_4_remember_their_terms(tmp_path):
    shutil.unpack_archive(RELEASED / "format-5.tar.gz", tmp_path, filter="data")
    expected = json.loads((tmp_path / "expected.json").read_text())
    path, blocks = dacv.load(tmp_path / "tuning.zarr"), dacv.load(tmp_path / "blocks.zarr")
    assert (path.lam, path.covariates_risk) == (expected["lam"], expected["covariates_risk"])
    np.testing.assert_allclose(path.effect("s(age)")["effect"], expected["effect"])
    np.testing.assert_allclose(path.predict(tmp_path / "data.zarr", linear=True), path.best.eta)
    again = dacv.loo(tmp_path / "data.zarr", family="poisson", lam=path.lam)
    assert again.risk == pytest.approx(path.best.risk)
    assert blocks.lam == {1: 0.1, "rest": 0.02}
    np.testing.assert_allclose(blocks.terms()["effective_df"], expected["freedom"])
    lasso = dacv.load(tmp_path / "lasso.zarr")
    assert (lasso.best.l1_ratio, lasso.n_nonzeros.tolist()) == (1, expected["n_nonzeros"])
    np.testing.assert_allclose(lasso.coefs.toarray()[lasso.lams == lasso.lam][0], lasso.coef)


def test_results_of_format_6_and_data_of_format_5_remember_errors_and_spellings(tmp_path):
    shutil.unpack_archive(RELEASED / "format-6.tar.gz", tmp_path, filter="data")
    expected = json.loads((tmp_path / "expected.json").read_text())
    path, data = dacv.load(tmp_path / "tuning.zarr"), tmp_path / "data.zarr"
    again = dacv.loo(data, family="poisson", lam=path.lam)
    for result in (path.best, again):
        table = result.coefficients(base="heaviest")
        assert table["level"].dropna().tolist() == expected["levels"]
        np.testing.assert_allclose(table["se"], expected["se"], rtol=1e-4)
        assert result.dispersion == pytest.approx(expected["dispersion"], rel=1e-4)
    assert path.predict_interval(data).compute()[:5].tolist() == expected["intervals"]
    assert path.best.metric("gini").value == pytest.approx(expected["gini"])


def test_a_model_of_format_2_lists_only_the_columns_that_count(tmp_path):
    shutil.unpack_archive(RELEASED / "model-2.tar.gz", tmp_path, filter="data")
    expected = json.loads((tmp_path / "expected.json").read_text())
    model, row = dacv.load(tmp_path / "model.json"), np.zeros(2**18)
    row[expected["columns"]] = 1, 10, 100
    assert np.flatnonzero(model.coef).tolist() == expected["columns"]
    wanted = expected["intercept"] + np.dot(expected["coef"], [1, 10, 100])
    assert model.predict(row) == pytest.approx([wanted])
