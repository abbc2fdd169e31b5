"""Filters that run on sampled measurements."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, at, during
from symslds.simulation import mixing
from symslds.simulation.kalman import aligned
from symslds.simulation.lanes import IMPOSSIBLE
from symslds.simulation.schedule import Schedule, model_at
from symslds.simulation.world import Indices, Samples, draw, shift, times
from symslds.support.linalg import Array

_KINDS = {"imm": mixing.IMM, "gpb1": mixing.GPB1, "gpb2": mixing.GPB2}


class Output(NamedTuple):
    estimates: Array  # (steps, k, runs)
    claimed: Array  # (steps, k): the claimed variances, summed over the runs
    picks: Indices  # (steps, runs): the member used, or found likeliest


def _detect(estimator: NumericFilter, steps: range, samples: Samples) -> Indices:
    """The paper's detector: it errs at random, whatever the noise."""
    if estimator.members.count == 1:
        return np.zeros_like(samples.modes)
    rows = zip(steps, samples.modes, samples.luck, strict=True)
    return np.array([draw(at(estimator.detection, n), modes, luck) for n, modes, luck in rows])


class LinearFilter:
    """One estimate, with gains from a schedule."""

    def __init__(self, estimator: NumericFilter, schedule: Schedule, runs: int) -> None:
        self.estimator, self.schedule = estimator, schedule
        self.x = np.repeat(schedule.start, runs, axis=1)

    def advance(self, steps: range, samples: Samples) -> Output:
        plan = self.schedule
        picks = (
            _detect(self.estimator, steps, samples) if plan.readout is None else 0 * samples.modes
        )
        estimates, claimed = [], []
        for n, y, pick in zip(steps, samples.y, picks, strict=True):
            A, b, _, H, d, _ = model_at(plan.models, n)
            x = shift(times(A, pick, self.x), b, pick)
            self.x = x + times(plan.K[n - 1], pick, y - shift(times(H, pick, x), d, pick))
            if plan.readout is None or plan.centre is None:
                estimates.append(self.x)
            else:
                estimates.append(plan.readout @ self.x + plan.centre[n - 1])
            counts = np.bincount(pick, minlength=plan.models.count)
            claimed.append(counts[counts > 0] @ plan.claimed[n - 1, counts > 0])
        return Output(np.array(estimates), np.array(claimed), picks)


class MixingFilter:
    """A filter with a covariance for each run: IMM, GPB, known-mode, or one with path gains."""

    def __init__(
        self, estimator: NumericFilter, gains: list[Array | None], runs: int, compiled: bool
    ) -> None:
        self.estimator = estimator
        self.kind = _KINDS.get(estimator.kind, mixing.TOLD)
        self.run_steps: Callable[..., Any] = mixing.run_steps
        self.runs = self.width = runs
        if compiled:
            from symslds.simulation import compiled as with_numba

            self.run_steps, self.width = with_numba.run_steps, with_numba.LANES
        J, x, P = estimator.members.count, estimator.x0, estimator.P0
        starts = (np.array([x] * J), np.array([P] * J), np.zeros(J), x, P)
        self.beliefs = mixing.Belief(
            *(self._in_blocks(np.repeat(M[..., None], runs, -1)) for M in starts)
        )
        m, k = estimator.members.matrices.H.shape[2:]
        self.room = mixing.make_room(J, k, m, self.width)
        optimal = np.full((1, k, m), np.nan)
        series = np.broadcast_arrays(*(optimal if gain is None else gain for gain in gains))
        self.fixed_gains = np.stack(series, axis=1)

    def _in_blocks(self, array: Array) -> Array:
        """Split the last axis, padding the last block with zeros, and put the block first."""
        whole, rest = divmod(self.runs, self.width)
        *shape, _ = array.shape
        blocks = aligned(whole + bool(rest), *shape, self.width)
        split = array[..., : self.runs - rest].reshape(*shape, whole, self.width)
        blocks[:whole] = np.moveaxis(split, -2, 0)
        blocks[whole:, ..., :rest] = array[..., self.runs - rest :]
        return blocks

    def advance(self, steps: range, samples: Samples) -> Output:
        estimates, claimed, weights = self.filter(steps, samples)
        picks, best = np.zeros_like(samples.modes), weights[:, 0]
        for j in range(1, weights.shape[1]):
            picks += (weights[:, j] > best) * (j - picks)
            best = np.maximum(best, weights[:, j])
        return Output(estimates, claimed, picks)

    def filter(self, steps: range, samples: Samples) -> tuple[Array, Array, Array]:
        """The estimates, the claimed variances summed over runs, and the members' weights."""
        estimator, J = self.estimator, self.estimator.members.count
        told = np.zeros((len(steps), 0, samples.y.shape[2]))
        chances = np.ones((len(steps), J, J))
        if self.kind == mixing.TOLD:
            told = (_detect(estimator, steps, samples)[:, None] == np.arange(J)[:, None]).astype(
                float
            )
        else:
            chances[:] = [
                at(estimator.transition, n - 1) if n > 1 else [estimator.prior] * J for n in steps
            ]
        log_transition = np.log(chances, out=np.full_like(chances, IMPOSSIBLE), where=chances > 0)
        # Far above the round-off in a residual, and the same for every member.
        floor = 1e-18 * np.einsum("tml,tml->tl", samples.y, samples.y) + 1e-200
        models = Linear(*(_own_copy(during(M, steps)) for M in estimator.members.matrices))
        gains = _own_copy(during(self.fixed_gains, steps))

        y, floor, told = map(self._in_blocks, (samples.y[:, :, None], floor, told))
        inputs = mixing.Inputs(y, floor, told, models, log_transition, gains)
        k = len(estimator.x0)
        found = tuple(np.empty((len(steps), size, len(y), self.width)) for size in (k, k, J))
        self.run_steps(found, self.kind, self.beliefs, inputs, self.room)
        estimates, claimed, weights = (M.reshape(*M.shape[:2], -1)[..., : self.runs] for M in found)
        return estimates, claimed.sum(axis=2), weights


def _own_copy(array: Array) -> Array:
    """Contiguous and writable, so that Numba sees one type and compiles once."""
    return np.array(array, order="C")
