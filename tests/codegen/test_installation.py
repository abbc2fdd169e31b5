"""Generated modules where people put them: small stacks, C++, odd imports, MATLAB's callers."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import symslds as ss
from tests.codegen.targets import octave

SMALL = ss.SLDS(A="a", Q=1, H=1, R=1, x0=0, P0=1, parameters={"a": 1})
WIDE = ss.SLDS(A="a", Q=1, H=np.ones((1, 20)), R=1, x0=np.ones(20), P0=1, parameters={"a": 1})
MAIN = """
#include <stdio.h>
#include "model.h"

static double workspace[MODEL_WORKSPACE], mse[3];
static double bias[3 * MODEL_ENTRIES], variance[3 * MODEL_ENTRIES];

int main(void)
{
    if (model_moments(&model_defaults, 2, mse, bias, variance)) return 1;
    printf("%.17g %.17g", mse[2], model_final_mse_with(&model_defaults, 2, workspace));
    return 0;
}
"""


def dense(states):
    random = np.random.default_rng(0)
    A = np.linalg.qr(random.normal(size=(states, states)))[0].round(3)
    return ss.SLDS(A=A, Q=1, H=np.eye(states)[:3], R=1, x0=np.ones(states), P0=1)


def many_coordinates(states):
    A = [np.linspace(0.1, top, states).round(4) for top in (0.9, 0.5)]
    modes = {name: {"A": list(a)} for name, a in zip("uv", A, strict=True)}
    return ss.SLDS(modes=modes, Q=1, H=1, R=1, x0=np.ones(states), P0=1, transition=[0.9, 0.7])


@pytest.mark.parametrize(
    ("compiler", "model", "spec"),
    [
        (["c++", "-x", "c++"], lambda: dense(100), ss.Kalman(R=2)),
        (["cc", "-std=c99"], lambda: many_coordinates(40), ss.Switching(0.9)),
    ],
    ids=["100 states as C++", "many scalars"],
)
@pytest.mark.slow
def test_c_runs_in_a_small_stack(compiler, model, spec, tmp_path):
    if not shutil.which(compiler[0]) or os.name != "posix":
        pytest.skip("needs a compiler and ulimit")
    ss.generate(model(), spec, "c").save(tmp_path / "model.c")
    (tmp_path / "main.c").write_text(MAIN)
    flags = ["-pedantic", "-Wall", "-Wextra", "-Werror", "-O0"]
    subprocess.run([*compiler, *flags, "main.c", "model.c", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.check_output(["sh", "-c", "ulimit -s 256 && ./a.out"], cwd=tmp_path)
    expected = ss.error_moments(model(), spec, 2).mse[2]
    assert [*map(float, printed.split())] == pytest.approx([expected] * 2)


def python(script, folder):
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_a_numba_module_under_other_names_and_with_no_cache(tmp_path):
    (tmp_path / "package").mkdir()
    ss.generate(SMALL, ss.Kalman(), "numba", steady=True).save(tmp_path / "package" / "model.py")
    call = "; print(round(model.steady_mse(), 6))"
    assert python("import model" + call, tmp_path / "package").stdout == "0.618034\n"
    assert list(tmp_path.glob("package/__pycache__/*.nbi"))
    script = f"""
import importlib.util, sys, numba.core.caching
from package import model{call}
spec = importlib.util.spec_from_file_location("unlisted", "package/model.py")
model = importlib.util.module_from_spec(spec)
spec.loader.exec_module(model){call}

def read_only(self):
    raise PermissionError

for locator in numba.core.caching.CacheImpl._locator_classes:
    locator.ensure_cache_path = read_only
sys.modules["unlisted"] = model
spec.loader.exec_module(model)
"""
    assert python(script, tmp_path).stdout == "0.618034\n" * 2


def test_a_numba_that_cannot_be_imported(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    ss.generate(SMALL, ss.Kalman(), "numba").save(tmp_path / "generated_model.py")
    script = """
import symslds as ss, symslds.api.sweep_jobs, generated_model
symslds.api.sweep_jobs._is_engine_cheaper = lambda job: False
symslds.api.sweep_jobs._repays_compiling = lambda *job: True
model = ss.SLDS(A="a", Q=1, H=1, R=1, x0=0, P0=1)
print(ss.sweep(model, {"a": [1]}, {"kf": ss.Kalman()}, 30, basis="last").mse["kf"])
print(generated_model.final_mse(30, a=[1]))
"""
    done = python(script, tmp_path)
    assert done.stdout == "[0.61803399]\n" * 2
    assert done.stderr.count("needs an older NumPy") == 2


@pytest.mark.parametrize("model", [SMALL, WIDE], ids=["unrolled", "matrices"])
@pytest.mark.slow
def test_a_numba_module_gives_the_same_when_interpreted(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    spec, module = ss.Kalman(R=2, gain="steady"), {"__name__": "interpreted"}
    with pytest.warns(UserWarning, match="will be slow"):
        exec(ss.generate(model, spec, "numba").source, module)
    expected = ss.error_moments(model.with_parameters({"a": 0.5}), spec, 3)
    found = module["moments"](3, a=[0.5, np.nan])
    assert found.variance[0] == pytest.approx(expected.variance)
    assert np.isnan(found.mse[1]).all()


@pytest.mark.parametrize("model", [SMALL, WIDE], ids=["unrolled", "matrices"])
def test_matlab_takes_vectors_and_structs(model):
    code = ss.generate(model, ss.Kalman(R=2), "matlab")
    script = """
    [mse, bias] = model(3, struct('a', [0.5, NaN, 1]));
    printf('%.17g ', size(bias, 1), size(bias, 2), mse(:, end), model(3, 'a', 0.5)(end));
    model(3, 'b', 1)
    """
    done = octave(code, script)
    expected = ss.generate(model, ss.Kalman(R=2)).load().final_mse(3, a=[0.5, np.nan, 1, 0.5])
    assert [*map(float, done.stdout.split())] == pytest.approx([3, 4, *expected], nan_ok=True)
    assert "unknown parameter 'b'; expected some of: a" in done.stderr
