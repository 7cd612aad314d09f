"""The examples and the docs' code run, and the reference is complete."""

import doctest
import inspect
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import dacv
from dacv._cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
#: Commands that a page may show and that no test can run: they install dacv, or run the tests.
SETTING_UP = ("pip", "make")


def blocks(page):
    """The language and the content of each fenced block, in order."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def pages_with(*languages):
    """Those that draw a report or start a cluster are slow."""
    for page in PAGES:
        if code := "".join(text for language, text in blocks(page) if language in languages):
            marks = [pytest.mark.slow] if re.search(r"report|Client|--workers", code) else []
            marks += [pytest.mark.tutorial] * (page.name in ("README.md", "tutorial.md"))
            yield pytest.param(page, marks=marks, id=page.relative_to(ROOT).as_posix())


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


def run_commands(script):
    for line in script.replace("\\\n", "").splitlines():
        program, name, *words = shlex.split(line, comments=True)
        if program in SETTING_UP:
            continue
        assert program == "dacv", line
        if "://" in line:  # it names a cluster or a bucket of the reader's, so it is only parsed
            main.commands[name].make_context(name, words)
            continue
        done = CliRunner().invoke(main, [name, *words])
        assert done.exit_code == 0, done.output
        assert "warning" not in done.output.lower()
        print(done.stdout)


def lines(text):
    return [line.rstrip() for line in text.splitlines() if line.strip()]


@pytest.mark.parametrize("page", list(pages_with("python", "sh")))
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    """A `text` block shows lines of the output of the block before it, in their order."""
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": "__main__"}, ""
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
        elif language == "sh":
            run_commands(text)
        elif language == "toml":  # its first line is a comment that names the file
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "text":
            rest = iter(lines(printed))
            assert all(line in rest for line in lines(text)), f"The code printed:\n{printed}"
        else:
            assert language == "pycon"
        printed = capsys.readouterr().out
    plt.close("all")


@pytest.mark.parametrize("page", list(pages_with("pycon")))
def test_a_page_prints_what_it_shows_on_real_data(page, real_data, monkeypatch):
    monkeypatch.chdir(real_data)
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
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
    rows = {"groups": np.arange(240) // 3, "row_id": np.arange(240), "standard_errors": True}
    return dacv.tune(X, y, family="logistic", missing="indicator", audit=2, **rows)


def test_the_reference_names_every_attribute(path):
    best = path.best
    values = (path, best, best.model, best.audit, best.metric("auc"), dacv.compare(path, best))
    names = {name for value in values for name in dir(value) if not name.startswith("_")}
    assert not unnamed(names, "reference.md")


def test_every_stored_field_is_described(path, tmp_path):
    path.save(tmp_path / "path.zarr")
    curve = zarr.open_group(tmp_path / "path.zarr", mode="r")
    best = curve["best"]
    names = {*curve, *curve.attrs, *best, *best.attrs["left_out"]}
    assert not unnamed(names | (best.attrs.keys() - dir(path.best)), "result-format.md")


def test_every_field_of_a_saved_model_is_described(path, tmp_path):
    path.model.save(tmp_path / "model.json")
    model = json.loads((tmp_path / "model.json").read_text())
    names = {*model, *model["quantiles"], *model["quantiles"]["bands"][0]}
    assert not unnamed(names, "result-format.md")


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


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\((docs/[^)#]*\.md)", PAGES[0].read_text()))
    assert listed == {page.relative_to(ROOT).as_posix() for page in PAGES[1:]}
