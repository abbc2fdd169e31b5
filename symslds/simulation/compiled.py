"""Compile a kernel with Numba, and keep the machine code for the next time.

The module is named by a hash of its whole text, so no change to the simulator can meet stale code.
"""

import atexit
import contextlib
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from symslds.simulation.arrays import map_arrays
from symslds.simulation.experiment import Record
from symslds.simulation.program import LANES, Kernel, flattened
from symslds.support.linalg import Array

_KEPT_KERNELS = 100
_ENDING = """

step = jit(step)
advance = entry_point(advance)
"""
_loading = Lock()


class CompiledStepper:
    """As `NumpyStepper`, with the same results but for round-off."""

    def __init__(self, kernel: Kernel, state: Any, runs: int, window: int) -> None:
        self.kernel, self.function = kernel, _loaded(kernel)
        self.state = flattened(state, runs)[kernel.carried]
        # Copies are writable, whatever an executor sent, so Numba sees one type and compiles once.
        self.work, self.tape = _aligned_zeros(kernel.rows * LANES), kernel.tape.copy()
        self.record = np.empty((window, kernel.outputs, runs))

    def advance(self, steps: range, draws: Array) -> Record:
        kernel, (_, drawn, runs) = self.kernel, draws.shape
        varying = kernel.varying[steps.start - 1 : steps.stop - 1].copy()
        self.function(
            self.work,
            self.state.reshape(-1),
            (kernel.fixed.copy(), varying, self.tape),
            draws.reshape(-1),
            self.record.reshape(-1),
            (LANES, runs, len(self.state), drawn, kernel.outputs),
        )
        return map_arrays(lambda part: self.record[: len(steps), part], kernel.layout)


def is_compiled(kernel: Kernel) -> bool:
    name = _name(_source(kernel))
    return name in sys.modules or os.path.isdir(_cache_folder() / name)


def _source(kernel: Kernel) -> str:
    fixed = Path(__file__).with_name("numba_module.py").read_text(encoding="utf-8")
    return f"{fixed}\n\n{kernel.text}{_ENDING}"


def _name(source: str) -> str:
    return "symslds_simulation_" + hashlib.sha256(source.encode()).hexdigest()[:32]


def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home, "symslds")


def _loaded(kernel: Kernel) -> Callable[..., None]:
    source = _source(kernel)
    name = _name(source)
    with _loading:
        if name not in sys.modules:
            try:
                path = _stored(_cache_folder() / name, source)
            except OSError:
                temporary = tempfile.mkdtemp(prefix="symslds-")
                atexit.register(shutil.rmtree, temporary, ignore_errors=True)
                path = _stored(Path(temporary, name), source)
            spec = importlib.util.spec_from_file_location(name, path)
            assert spec
            assert spec.loader
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            sys.modules[name] = module
        return sys.modules[name].advance


def _stored(folder: Path, source: str) -> Path:
    """Numba recompiles a file whose date has changed, so one that is right is left alone."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "step.py"
    with tempfile.TemporaryDirectory(dir=folder) as draft:
        if not (path.exists() and path.read_bytes() == source.encode()):
            Path(draft, path.name).write_bytes(source.encode())
            Path(draft, path.name).replace(path)
    with contextlib.suppress(OSError):
        others = sorted(folder.parent.glob("symslds_simulation_*"), key=os.path.getmtime)
        for unused in others[:-_KEPT_KERNELS]:
            shutil.rmtree(unused)
    return path


def _aligned_zeros(size: int) -> Array:
    """They start on a cache line, so that no vector of lanes straddles two."""
    zeros = np.zeros(size + 8)
    return zeros[-zeros.ctypes.data % 64 // 8 :]
