"""The examples and the docs' code run, and the reference is complete."""

import doctest
import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import dacv
from dacv._cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def unnamed(names, page):
    text = (ROOT / "docs" / page).read_text()
    return {name for name in names if not re.search(rf"(?<!\w){re.escape(name)}\b", text)}


def run_python(*arguments, folder):
    command, environment = (
        [sys.executable, *map(str, arguments)],
        os.environ | {"MPLBACKEND": "agg"},
    )
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "DacvWarning" not in done.stderr
    return done


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p != TUTORIAL], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks(page, "python"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert set(blocks(page, "text").splitlines()) <= set(printed.splitlines())


@pytest.mark.slow
def test_the_code_and_the_commands_of_the_tutorial_run(tmp_path, monkeypatch):
    run_python("-c", blocks(TUTORIAL, "python"), folder=tmp_path)
    monkeypatch.chdir(tmp_path)
    for line in blocks(TUTORIAL, "sh").replace("\\\n", "").splitlines():
        done = CliRunner().invoke(main, shlex.split(line)[1:])
        assert done.exit_code == 0, done.output
        assert "warning" not in done.output.lower()
    assert "P5000" in Path("expected.csv").read_text()


def test_the_tutorial_prints_what_it_shows_on_real_data(real_data, monkeypatch):
    monkeypatch.chdir(real_data)
    failed, attempted = doctest.testfile(str(TUTORIAL), module_relative=False, encoding="utf-8")
    assert attempted
    assert not failed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["demo.py", "7"], "sketch, rank"),
        (["bigger_than_memory.py", "0.05"], "AUC"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_an_example_with_a_cluster_runs(command, expected, tmp_path):
    done = run_python(ROOT / "examples" / command[0], *command[1:], folder=tmp_path)
    assert expected in done.stdout
    assert "Dashboard:" in done.stdout + done.stderr


@pytest.mark.slow
def test_the_notebook_runs_and_shows_progress(monkeypatch, tmp_path):
    import nbclient
    import nbformat

    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(ROOT / "examples/digits.ipynb", 4)
    shown = []

    class Watcher(nbclient.NotebookClient):
        def process_message(self, message, *arguments):
            shown.append(message["content"].get("data", {}).get("text/plain", ""))
            return super().process_message(message, *arguments)

    Watcher(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any(text.startswith("dacv: fit, pass") for text in shown)
    assert not [out for out in outputs if "dacv: " in str(out) or out.get("name") == "stderr"]
    assert any("Leave-one-out" in output.get("data", {}).get("text/html", "") for output in outputs)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


def test_the_reference_names_every_function_argument_and_flag():
    names = {*dacv.__all__, *dacv.plot.__all__, *dacv.sklearn.__all__}
    for function in (
        dacv.loo,
        dacv.tune,
        dacv.exact_loo,
        dacv.compare,
        dacv.open_data,
        dacv.convert,
    ):
        names |= inspect.signature(function).parameters.keys() - {"options"}
    for name, command in main.commands.items():
        names |= {
            f"dacv {name}",
            *(p.opts[0] for p in command.params if p.opts[0].startswith("--")),
        }
    assert not unnamed(names, "reference.md")


@pytest.fixture(scope="module")
def path():
    """With every optional part that goes with the others."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((240, 3))
    y = X[:, 0] + rng.logistic(size=240) > 0
    X[0, 1] = np.nan
    rows = {"groups": np.arange(240) // 3, "row_id": np.arange(240)}
    return dacv.tune(X, y, family="logistic", missing="indicator", audit=2, **rows)


def test_the_reference_names_every_attribute(path):
    best = path.best
    values = (path, best, best.audit, best.metric("auc"), dacv.compare(path, best))
    names = {name for value in values for name in dir(value) if not name.startswith("_")}
    assert not unnamed(names, "reference.md")


def test_every_stored_field_is_described(path, tmp_path):
    path.save(tmp_path / "path.zarr")
    curve = zarr.open_group(tmp_path / "path.zarr", mode="r")
    best = curve["best"]
    names = {*curve, *curve.attrs, *best, *best.attrs["left_out"]}
    assert not unnamed(names | (best.attrs.keys() - dir(path.best)), "result-format.md")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_a_file_and_its_heading():
    links = [
        (page.parent / path if path else page, anchor)
        for page in PAGES
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    ]
    assert len(links) > 10
    assert not [path for path, _ in links if not path.exists()]
    assert not [(path, anchor) for path, anchor in links if anchor and anchor not in anchors(path)]
