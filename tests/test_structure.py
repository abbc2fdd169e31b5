"""The package's layers, its public names, and what it imports."""

import ast
import doctest
import graphlib
import inspect
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import symslds as ss

PACKAGE = Path(ss.__file__).parent
MAY_IMPORT = {
    "support": "",
    "model": "support",
    "filters": "support model derivation",
    "algebra": "support",
    "derivation": "support model algebra",
    "files": "support model filters",
    "claims": "support model algebra derivation files",
    "closed_forms": "support model filters algebra derivation",
    "codegen": "support model algebra derivation",
    "numeric": "support model",
    "simulation": "support model",
    "report": "support model filters",
    "api": "support model filters algebra derivation files claims closed_forms codegen numeric"
    " simulation report",
    "cli": "support model filters files report api",
}


def layers_imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "symslds" and len(parts) > 1:
                    yield parts[1]


def test_imports_run_one_way():
    assert {p.parent.name for p in PACKAGE.glob("*/__init__.py")} == MAY_IMPORT.keys()
    for layer, allowed in MAY_IMPORT.items():
        for path in (PACKAGE / layer).rglob("*.py"):
            assert set(layers_imported(path)) <= {layer, *allowed.split()}, path


def test_no_files_import_each_other_in_a_circle():
    imports = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imports[name.removesuffix(".__init__")] = [
            (node.module, alias.name)
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        ]
    graph = {
        name: {
            whole if (whole := f"{module}.{part}") in imports else module for module, part in used
        }
        for name, used in imports.items()
        if name != "symslds"  # it imports each public name when that is first used
    }
    assert set(graph) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_only_a_gain_rule_knows_whether_a_filter_has_lines():
    users = {
        path.relative_to(PACKAGE).as_posix()
        for path in (PACKAGE / "numeric").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in ("lines", "gain_rule")
    }
    assert users == {"numeric/gains/__init__.py", "numeric/gains/lines.py"}


def test_no_text_is_ever_evaluated():
    callers = {
        path.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func).rpartition(".")[2] in ("eval", "exec", "parse_expr", "sympify")
    }
    assert callers == {"loading.py"}


def test_numeric_work_imports_neither_sympy_nor_an_extra():
    script = """
import sys
sys.modules.update(sympy=None, numba=None, matplotlib=None)
import symslds as ss
study = ss.load("sticky", steps=5)
print(ss.compare(study, runs=100), ss.steady_state(study), ss.reduce_modes(study, runs=100))
print(ss.compare(study.model, [ss.Kalman(0, ahead=2), ss.Kalman(0, lag=2)], 5, runs=100))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("module", [ss, ss.algebra])
def test_each_public_name_has_its_own_docstring(module):
    for name in module.__all__:
        found = getattr(module, name)
        assert vars(found).get("__doc__") if inspect.isclass(found) else found.__doc__, name


def test_the_example_in_the_algebra_docstring():
    assert doctest.testmod(ss.algebra)[:2] == (0, 4)


def test_there_is_one_version():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    assert project["project"]["version"] == ss.__version__
