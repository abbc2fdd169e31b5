"""Any filter, run on [x_n; x_{n-1}; ...]: to smooth with a fixed lag, or to use late readings.

Each block is followed by its outputs, if some have a weight. The states before step 0 are x_0.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter
from symslds.simulation.factors import Factors
from symslds.simulation.running import FilterOutput, RunningFilter
from symslds.simulation.truth import SampledStep
from symslds.support import limits
from symslds.support.linalg import Array


class StackedFilter(RunningFilter):
    """`run` makes the running filter for the stacked model."""

    def __init__(
        self, estimator: NumericFilter, lag: int, run: Callable[[NumericFilter], RunningFilter]
    ) -> None:
        scored = scored_entries(estimator)
        stack = Stack(scored, max((lag, *estimator.delay)))
        models, drive = stack.models(estimator.members.matrices, estimator.delay), estimator.drive
        stacked = replace(
            estimator,
            members=replace(estimator.members, matrices=models),
            gains=tuple(K if isinstance(K, str) else stack.present @ K for K in estimator.gains),
            drive=drive and (stack.present @ drive[0], drive[1]),
            weights=np.pad(estimator.weights, (0, len(stack.every) - len(scored))),
            **stack.start(estimator.x0, estimator.P0),
        )
        self.inner = inner = run(stacked)
        self.start, self.series, self.notes = inner.start, inner.series, inner.notes
        self.backward = inner.backward
        self.numbers, self.operations = inner.numbers, inner.operations
        self.lag, self.shown = lag, slice(lag * len(scored), (lag + 1) * len(scored))
        self.first = inner.first and self._shown_part(inner.first)

    def step(self, state: Any, now: Any, sample: SampledStep) -> tuple[Any, FilterOutput]:
        state, whole = self.inner.step(state, now, sample)
        return state, self._shown_part(whole)

    def _shown_part(self, whole: FilterOutput) -> FilterOutput:
        assert whole.claimed is not None
        estimate, claimed = whole.estimate[self.shown], whole.claimed[self.shown]
        P = whole.P and Factors(whole.P.L[self.shown], whole.P.D)
        return whole._replace(estimate=estimate, claimed=claimed, P=P)


def scored_entries(estimator: NumericFilter) -> Array:
    """The matrix from a filter's states to those and the outputs that have a weight."""
    states = np.eye(len(estimator.x0))
    return states if estimator.outputs is None else np.vstack([states, estimator.outputs])


class Stack:
    """The blocks `block` x_n, ..., `block` x_{n - past}, each of which begins with the state."""

    def __init__(self, block: Array, past: int) -> None:
        self.height = len(block)
        self.present = np.pad(block, [(0, past * self.height), (0, 0)])
        self.every = np.tile(block, (past + 1, 1))

    def start(self, x0: Array, P0: Array) -> dict[str, Any]:
        return {"x0": self.every @ x0, "P0": self.every @ P0 @ self.every.T}

    def models(self, model: Linear[Array], delay: tuple[int, ...]) -> Linear[Array]:
        V, (size, k) = self.present, self.present.shape
        count = max(M.shape[0] * M.shape[1] for M in model)
        limits.check_memory(4 * count * size**2, "the past states", "use less lag or delay")
        H = np.zeros((*model.H.shape[:-1], size))
        for sensor in range(H.shape[-2]):
            first = delay[sensor] * self.height if delay else 0
            H[..., sensor, first : first + k] = model.H[..., sensor, :]
        A = V @ model.A @ np.eye(k, size) + np.eye(size, k=-self.height)
        return model._replace(A=A, b=V @ model.b, Q=V @ model.Q @ V.T, H=H, M=V @ model.M)
