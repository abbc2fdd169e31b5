"""The package's layers, its public names, and what it imports."""

import ast
import doctest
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
