import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import symslds as ss
from tests import reference
from tests.freshness import assert_fresh
from tests.strategies import cases, few_steps

FOLDER = Path(__file__).parents[2] / "generated"


def test_the_modules_are_fresh_and_indexed():
    modules = runpy.run_path(FOLDER / "refresh.py")["modules"]()
    assert_fresh(modules, "python generated/refresh.py")
    assert set(FOLDER.glob("*.py")) == {*modules, FOLDER / "refresh.py"}
    assert all(f"`{path.name}`" in (FOLDER / "README.md").read_text() for path in modules)


def alone(module, call):
    """Run it where symslds, SymPy and SciPy cannot be imported."""
    script = f"""
import sys
sys.modules.update(symslds=None, sympy=None, scipy=None)
from {module} import *
print(({call}).tolist())
"""
    return json.loads(subprocess.check_output([sys.executable, "-B", "-c", script], cwd=FOLDER))


@pytest.mark.parametrize("path", sorted((FOLDER / "models").iterdir()), ids=lambda path: path.stem)
def test_each_module_runs_alone_and_equals_the_engine(path):
    random = np.random.default_rng(0)
    values = {
        name: value * random.uniform(0.7, 1)
        for name, value in ss.load(path).model.parameters.items()
    }
    study = ss.load(path, parameters=values, steps=9)
    (expected,) = ss.compare(study).filters.values()
    assert_allclose(alone(path.stem, f"mse(9, **{values})"), expected.mse, rtol=1e-10)
    if "switching" in path.stem:
        limit = alone(f"{path.stem}_steady", f"steady_mse(**{values})")
        assert limit == pytest.approx(ss.steady_state(study)["skf"].mse)
    if (FOLDER / f"{path.stem}_transient.py").exists():
        transient = alone(f"{path.stem}_transient", f"mse_at(n=range(10), **{values})")
        assert_allclose(transient, expected.mse, rtol=1e-8)


def test_the_general_module_runs_alone():
    call = "error_moments(1, [m := Model(1, 0, 1, 1, 0, 1)], [[1]], [1], 0, 1, [m], [[1]]).mse"
    assert alone("general_recursion", call) == pytest.approx([1, 2 / 3])


@given(cases())
def test_the_general_module_equals_the_sum_over_paths(case):
    case, general = case.floats(), runpy.run_path(FOLDER / "general_recursion.py")
    modes, bank = ([vars(model).values() for model in models] for models in (case.modes, case.bank))
    own = {"tracks": case.T, "own_x0": case.own_x0, "own_P0": case.own_P0}
    own |= {} if isinstance(case.gain, str) else {"gains": [case.gain] * len(bank)}
    found = general["error_moments"](
        few_steps(case), modes, case.Z, case.prior, case.x0, case.P0, bank, case.detection, **own
    )
    bias, cov = reference.brute_force(case, few_steps(case))
    assert_allclose(found.bias[-1], bias, rtol=1e-9, atol=1e-11)
    assert_allclose(found.cov[-1], cov, rtol=1e-9, atol=1e-10)
