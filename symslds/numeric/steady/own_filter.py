"""The long run of a filter given as equations: step its lines until they settle, then double."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.numeric.own_gains import OwnGains
from symslds.numeric.recursion import State
from symslds.numeric.steady.sequences import LongRun, Sample
from symslds.numeric.steady.verdicts import most_doublings
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import CONVERGED

# The lines may take this many times as long to settle as the opening steps of an error may.
_PATIENCE = 16
_WINDOW = 256


class Settled(NamedTuple):
    """What the lines carry at the end of a cycle, and the cycles until then; inf if never.

    An entry of the claim that has not settled is NaN.
    """

    P: Array
    cycles: float


class OwnLongRun(LongRun):
    """Lines may be anything, so no map of them can be doubled, as the Riccati recursion's is."""

    @property
    def adapts(self) -> bool:
        return False

    @cached_property
    def opening(self) -> float:
        return max(super().opening, self.settled.cycles)

    @cached_property
    def settled(self) -> Settled:
        gains, cycle = OwnGains(self.problem), self.cycle
        converged = CONVERGED**2 if self.problem.arithmetic.digits else CONVERGED
        patience = 1 if self.problem.arithmetic.digits else _PATIENCE
        most = max(64, patience * self._most_cycles * self.share_of_time)
        P, done, calm, last = gains.start(), 0, 0, None
        while done < most:
            P = self._advanced(P, max(done, 1))
            done += max(done, 1)
            steps = range(1, cycle.length + 1)
            now = P, gains.advance(P, steps, self.problem.filter_models(steps))[0]
            if not np.isfinite(as_doubles(now[1])).all():
                break
            if last:
                (steady, vanishing), of_gains = (
                    _converged(*pair, converged) for pair in zip(last, now, strict=True)
                )
                calm = calm + 1 if np.logical_or(*of_gains).all() else 0
                # What no gain depends on, such as an unbounded claim, gets only a little longer.
                if calm >= (2 if (steady | vanishing).all() else 4) and done > 2 * len(P[0].T):
                    claim = np.arange(P.shape[-2])[:, None] < gains.k**2
                    P = np.where(claim & ~steady & ~vanishing, np.nan, P * ~vanishing)
                    return Settled(self.problem.arithmetic.converted(P), done)
            last = now
        return Settled(P, math.inf)

    def samples(self) -> Iterator[Sample]:
        if math.isinf(self.settled.cycles):
            return iter(())
        state, probabilities = self._after_opening()
        return self._sampled(State(self.settled.P, state.moments), probabilities)

    def _doubled(self, state: State, probabilities: Array) -> Iterator[Sample]:
        problem, same = self.problem, self._correction(self.problem.filter.P0, None)
        first, *later = map(self.span.of_step, self._pair_steps(state.P))
        span = first
        for step in later:
            span = span.then(problem, step, same)
        start = self._start_of_span(state, probabilities)
        mixed, forgot = self.cycle.doublings_to_mix(), np.zeros(1, dtype=bool)
        for doubling in range(most_doublings(problem)):
            overall, by_mode = start.then(problem, span, same).moments(self.z, problem.size)
            yield Sample(State(state.P, by_mode), overall, forgot, np.ones_like(forgot))
            forgot = span.forgets() & (doubling >= mixed)
            span = span.then(problem, span, same)

    def _iterated(self, P: Array) -> Iterator[Sample] | None:
        if self.cycle.period > 1 or self.problem.arithmetic.digits:
            return None
        if not (limit := self._stable_limit(next(self._pair_steps(P)))):
            return None
        yes = np.ones(1, dtype=bool)
        return iter([Sample(State(P, limit[0]), limit[1], yes, yes)] * 2)

    def _pair_steps(self, P: Array) -> Iterator:
        steps = range(1, self.cycle.length + 1)
        models = self.problem.filter_models(steps)
        for n, K in enumerate(OwnGains(self.problem).advance(P, steps, models)[0], start=1):
            yield self._pair_step(n, Linear(*(M[(n - 1) % len(M)] for M in models)), K, None)

    def _advanced(self, P: Array, cycles: int) -> Array:
        problem = self.cycle.in_long_run(min(cycles, _WINDOW))
        gains, steps = OwnGains(problem), range(1, problem.system.steps + 1)
        for _ in range(max(1, cycles // _WINDOW)):
            P = gains.advance(P, steps, problem.filter_models(steps))[1][-1]
        return P


def _converged(before: Array, now: Array, tolerance: float) -> tuple[Mask, Mask]:
    """After twice the steps: the entries that have stopped moving, and those that fall to zero."""
    size, change = (np.abs(as_doubles(M[..., :1, :, :])) for M in (now, now - before))
    noise = np.abs(as_doubles(now - now[..., :1, :, :])).max(axis=-3, keepdims=True)
    return change <= tolerance * size + noise, size < tolerance * change
