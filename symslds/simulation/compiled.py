"""Compile a kernel with Numba, and keep the machine code for the next time.

The module is named by a hash of its whole text, so no change to the simulator can meet stale code.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from symslds.simulation.arrays import map_arrays
from symslds.simulation.experiment import Record
from symslds.simulation.program import LANES, StepCode, flatten
from symslds.support import machine_code
from symslds.support.linalg import Array

_ENDING = """

step = jit(step)
advance = entry_point(advance)
"""


class CompiledStepper:
    """As `NumpyStepper`, with the same results but for round-off."""

    def __init__(self, kernel: StepCode, state: Any, runs: int, window: int) -> None:
        self.kernel, self.function = kernel, _load(kernel)
        self.state = flatten(state, runs)[kernel.carried]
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


def is_compiled(kernel: StepCode) -> bool:
    return machine_code.is_stored("simulation", _source(kernel))


def _source(kernel: StepCode) -> str:
    fixed = Path(__file__).with_name("numba_module.py").read_text(encoding="utf-8")
    return f"{fixed}\n\n{kernel.text}{_ENDING}"


def _load(kernel: StepCode) -> Callable[..., None]:
    return machine_code.imported("simulation", _source(kernel)).advance


def _aligned_zeros(size: int) -> Array:
    """They start on a cache line, so that no vector of lanes straddles two."""
    zeros = np.zeros(size + 8)
    return zeros[-zeros.ctypes.data % 64 // 8 :]
