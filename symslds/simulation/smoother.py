"""The fixed-lag smoother: a Kalman filter for [x_n; x_{n-1}; ...; x_{n-lag}]."""

from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter
from symslds.simulation.linear import LinearFilter
from symslds.simulation.running import FilterOutput
from symslds.simulation.steady_gain import fixed_gains
from symslds.simulation.truth import SampledStep
from symslds.support import limits
from symslds.support.linalg import Array


class Smoother(LinearFilter):
    """The states before step 0 are taken to be x_0."""

    def __init__(self, estimator: NumericFilter, steps: int, lag: int) -> None:
        self.k, self.lag, blocks = len(estimator.x0), lag, lag + 1
        varying = max(map(len, estimator.members.matrices))
        limits.check_memory(4 * varying * (blocks * self.k) ** 2, "the smoother", "use less lag")
        members = _stacked(estimator.members.matrices, lag * self.k)
        x0, P0 = np.tile(estimator.x0, (blocks, 1)), np.tile(estimator.P0, (blocks, blocks))
        fixed = fixed_gains(estimator.gains, members, P0)
        super().__init__(replace(estimator, x0=x0, P0=P0), members, fixed, steps)

    def step(self, state: Any, now: Any, sample: SampledStep) -> tuple[Any, FilterOutput]:
        state, stacked = super().step(state, now, sample)
        assert stacked.claimed is not None
        return state, FilterOutput(stacked.estimate[-self.k :], stacked.claimed[-self.k :])


def _stacked(model: Linear[Array], past: int) -> Linear[Array]:
    def padded(M: Array, rows: int, columns: int) -> Array:
        return np.pad(M, [(0, 0), (0, 0), (0, rows), (0, columns)])

    k = model.A.shape[-1]
    return model._replace(
        A=padded(model.A, past, past) + np.eye(k + past, k=-k),
        b=padded(model.b, past, 0),
        Q=padded(model.Q, past, past),
        H=padded(model.H, 0, past),
        M=padded(model.M, past, 0),
    )
