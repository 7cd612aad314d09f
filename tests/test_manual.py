"""The examples and the docs' code run, and the reference is complete."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import dacv
from dacv._cli import main
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES}


def run_python(*arguments, folder):
    command, environment = (
        [sys.executable, *map(str, arguments)],
        os.environ | {"MPLBACKEND": "agg"},
    )
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "DacvWarning" not in done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page]], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    run_python("-c", "\n".join(CODE[page]), folder=tmp_path)


def test_the_tutorial_prints_what_it_shows_on_real_data(real_data, monkeypatch):
    monkeypatch.chdir(real_data)
    failed, attempted = doctest.testfile(
        str(ROOT / "docs/tutorial.md"), module_relative=False, encoding="utf-8"
    )
    assert attempted
    assert not failed


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["demo.py"], "sketch, rank"),
        (["bigger_than_memory.py", "0.05"], "AUC"),
        (["embeddings.py"], "suspects had been swapped"),
        (["nightly/run.py"], "skipped"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_an_example_runs(command, expected, tmp_path):
    assert expected in run_python(ROOT / "examples" / command[0], *command[1:], folder=tmp_path)


def test_the_notebook_runs_and_shows_progress(monkeypatch, tmp_path):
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
    text = (ROOT / "docs/reference.md").read_text()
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
    assert not {name for name in names if not re.search(rf"{re.escape(name)}\b", text)}


def test_links_between_pages_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    ]
    assert len(links) > 10
    assert not [link for page, link in links if not (page.parent / link).exists()]
