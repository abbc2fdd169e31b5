"""Run a generated module of any target behind one interface."""

import ctypes
import re
import shutil
import subprocess
import tempfile
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

from symslds.codegen.targets.table import TARGETS

FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O1", "-shared", "-fPIC"]


def load(code, entries=1):
    if code.target == "jax":
        pytest.importorskip("jax").config.update("jax_enable_x64", True)
    if code.target == "matlab":
        return InOctave(code)
    return Compiled(code, entries) if code.target == "c" else code.load()


def unroll_up_to(operations, target, monkeypatch):
    style = replace(TARGETS[target].style, unroll=operations)
    monkeypatch.setitem(TARGETS, target, replace(TARGETS[target], style=style))


def octave(code, script):
    """Run a script beside the module, saved as model.m."""
    # Octave allows these, and MATLAB does not.
    assert not re.search(r"[$#\"]|!=|\bend(if|for|function)\b|[-+*]=", code.source)
    if not shutil.which("octave-cli"):
        pytest.skip("needs GNU Octave")
    with tempfile.TemporaryDirectory() as folder:
        code.save(Path(folder) / "model.m")
        command = ["octave-cli", "--norc", "--no-history", "--eval", script]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)


class InOctave:
    def __init__(self, code):
        self.code, self.names = code, [p.name for p in code._module.parameters]
        self.run = cache(partial(octave, code))  # mse and final_mse make the same call
        self.fields = re.findall(r"'(\w+)'", re.search(r"(?s)names = {.*?}", code.source)[0])

    def _call(self, outputs, *steps, **parameters):
        pairs = [f"'{self.fields[self.names.index(k)]}', {float(v)}" for k, v in parameters.items()]
        call = f"[{', '.join(outputs)}] = model({', '.join([*map(str, steps), *pairs])});"
        done = self.run(f"{call} printf('%.17g ', {', '.join(outputs)})")
        if done.returncode:
            raise ValueError(done.stderr)
        assert "warning" not in done.stderr, done.stderr
        return np.array(done.stdout.replace("NA", "nan").split(), dtype=float)

    def mse(self, steps, **parameters):
        return self._call(["m"], steps, **parameters)

    def final_mse(self, steps, **parameters):
        return self.mse(steps, **parameters)[-1]

    def moments(self, steps, **parameters):
        mse, rest = np.split(self._call(["m", "b", "v"], steps, **parameters), [steps + 1])
        return mse, *rest.reshape(2, -1, steps + 1).transpose(0, 2, 1)

    def mse_at(self, **parameters):
        return self._call(["m"], **parameters).item()

    steady_mse = mse_at


class Compiled:
    def __init__(self, code, entries):
        if not shutil.which("cc"):
            pytest.skip("needs a C compiler")
        self.names, self.entries = [p.name for p in code._module.parameters], entries
        with tempfile.TemporaryDirectory() as folder:
            source, _ = code.save(Path(folder) / "model.c")
            done = subprocess.run(
                ["cc", *FLAGS, source, "-o", f"{source}.so", "-lm"], capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr[:2000]
            self.library = ctypes.CDLL(f"{source}.so")

    def _call(self, function, parameters, *arguments, result=ctypes.c_double):
        kind = ctypes.c_double * max(len(self.names), 1)
        values = kind(*kind.in_dll(self.library, "model_defaults"))
        for name, value in parameters.items():
            values[self.names.index(name)] = value
        call = getattr(self.library, f"model_{function}")
        call.restype = result
        return call(
            values,
            *(
                a.ctypes.data_as(ctypes.c_void_p) if isinstance(a, np.ndarray) else a
                for a in arguments
            ),
        )

    def _series(self, function, steps, parameters, *outputs):
        if self._call(function, parameters, steps, *outputs, result=ctypes.c_int):
            raise ValueError("steps")
        return outputs

    def mse(self, steps, **parameters):
        return self._series("mse", steps, parameters, np.empty(steps + 1))[0]

    def moments(self, steps, **parameters):
        return self._series(
            "moments",
            steps,
            parameters,
            np.empty(steps + 1),
            *np.empty((2, steps + 1, self.entries)),
        )

    def final_mse(self, steps, **parameters):
        return self._call("final_mse", parameters, steps)

    def steady_mse(self, **parameters):
        return self._call("steady_mse", parameters)

    def mse_at(self, **parameters):
        return self._call("mse_at", parameters)
