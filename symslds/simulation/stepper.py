"""Step an experiment with NumPy."""

from typing import Any

import numpy as np

from symslds.model.numeric import at
from symslds.simulation.arrays import map_arrays
from symslds.simulation.experiment import Experiment, Record
from symslds.simulation.program import LANES
from symslds.support.linalg import Array

# The size of NumPy's largest temporary array. Larger ones fall out of the processor's cache.
_BLOCK_NUMBERS = 2**18


class NumpyStepper:
    """Holds the state of some runs, and gives their records for up to `window` steps at a time."""

    def __init__(self, experiment: Experiment, state: Any, runs: int, window: int) -> None:
        self.experiment, self.runs, self.window = experiment, runs, window
        size = max(1, _BLOCK_NUMBERS // experiment.numbers)
        size = size // LANES * LANES or size
        self.blocks = [slice(first, first + size) for first in range(0, runs, size)]
        state = map_arrays(lambda M: np.broadcast_to(M, (*M.shape[:-1], runs)), state)
        self.states = [map_arrays(lambda M, b=b: M[..., b], state) for b in self.blocks]
        self.record: Record | None = None

    def advance(self, steps: range, draws: Array) -> Record:
        """The record's arrays are (steps, rows, runs), and the next call overwrites them."""
        for t, n in enumerate(steps):
            now = map_arrays(lambda series, n=n: at(series, n), self.experiment.series)
            for b, block in enumerate(self.blocks):
                self.states[b], record = self.experiment.step(
                    self.states[b], now, draws[t, :, block]
                )
                self._keep(record, t, block)
        return map_arrays(lambda M: M[: len(steps)], self.record)

    def _keep(self, record: Record, t: int, block: slice) -> None:
        if self.record is None:
            self.record = map_arrays(lambda M: np.empty((self.window, len(M), self.runs)), record)
        map_arrays(lambda kept, M: np.copyto(kept[t, :, block], M), self.record, record)
