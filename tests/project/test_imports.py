"""No module needs itself, however late or conditionally it imports."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

#: Modules beside these folders come after them all.
FLOORS_OF_RESULTS = ["values", "storage", "scoring", "display"]


def imported_by(path, modules):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in modules else node.module


@pytest.fixture(scope="module")
def imports():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "dacv").rglob("*.py")
    }
    return {name: paths.keys() & set(imported_by(path, paths)) for name, path in paths.items()}


def test_there_is_no_import_circle(imports):
    order = list(TopologicalSorter(imports).static_order())  # raises, and names the circle
    assert order.index("dacv._math.families") < order.index("dacv._api.loo") < order.index("dacv")


def test_each_folder_of_results_imports_only_those_before_it(imports):
    def floor(name):
        folder = name.split(".")[2]
        return [*FLOORS_OF_RESULTS, folder].index(folder)

    inside = {name for name in imports if name.startswith("dacv._results.")}
    steps = {(name, other) for name in inside for other in imports[name] & inside}
    assert {floor(name) for name, _ in steps} == set(range(len(FLOORS_OF_RESULTS) + 1))
    assert not {(name, other) for name, other in steps if floor(other) > floor(name)}
