"""The long run of a filter's lines. They cannot be doubled, so they are stepped until they repeat.

Gains that have stopped moving show nothing, since something else that is carried may yet move
them. The lines have settled only once all that is carried, and can reach a gain, has come back.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import repeat

import numpy as np

from symslds.numeric.gains.lines import LinesGains
from symslds.numeric.roundoff import seconds as decimal_seconds
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.gains import CycleStep, Doubling, NeverSettles, Settled
from symslds.numeric.steady.verdicts import most_doublings
from symslds.support import limits
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import ACCURACY, CONVERGED, SETTLED

# Cycles that are taken in one call.
_WINDOW = 64
# A value that still moves is moved this many times as far, to see whether it can reach a gain.
_HUGE = 10**100


class LongerCycle(Exception):
    """The lines repeat, but only after so many of the cycles that they were given."""

    def __init__(self, cycles: int) -> None:
        self.cycles = cycles


class LinesInLongRun:
    """The `LongRunGains` of a filter given as equations. Settling may take a share of `seconds`."""

    SHARE_OF_TIME = 1 / 8
    scores, holds, least_cycles = 0, True, 0

    def __init__(self, cycle: Cycle, seconds: float) -> None:
        self.cycle, self.problem = cycle, (problem := cycle.in_long_run())
        self.gains, digits = LinesGains(problem), problem.arithmetic.digits
        self.tolerance = CONVERGED**2 if digits else CONVERGED
        loop = self.gains.program.only([])
        count, work = len(loop.instructions), loop.operations(range(len(loop.instructions)))
        each = 2e-6 * (count + 10) + 1e-9 * work * problem.copies
        if digits:
            each = 4 * decimal_seconds(work + 30 * count, digits, problem.copies)
        self.most_cycles = max(
            _WINDOW, self.SHARE_OF_TIME * seconds / (each * problem.members * cycle.length)
        )

    @property
    def wait(self) -> float:
        return self.settled.cycles

    def steps(self, P: Array, held: bool) -> Iterator[CycleStep]:
        steps = range(1, self.cycle.length + 1)
        models = self.problem.filter_models(steps)
        gains, _ = self.gains.advance(self.settled.P, steps, models)
        for K, (model, _) in zip(gains, self.gains.each_step(steps, models), strict=True):
            yield CycleStep(model, self.gains.letters(K, model))

    def doublings(self, P: Array) -> Iterator[Doubling]:
        return repeat(
            Doubling(self.settled.P, np.ones(1, dtype=bool)), most_doublings(self.problem)
        )

    @cached_property
    def settled(self) -> Settled:
        """By Brent's method: P is kept at each power of two, and looked for until the next.

        An entry of the claim that has not settled with the gains is NaN.
        """
        P, done, reprieves = self.gains.start(), 0, 2
        while done < self.most_cycles and np.isfinite(as_doubles(self._gains_at(P))).all():
            earlier, span = P, max(done, 4)
            P, best = self._search(earlier, span)
            done += span
            for period in (period for period in range(1, best + 1) if best % period == 0):
                if (point := self._fixed_point(earlier, P, period, span)) is None:
                    continue
                if period > 1:
                    raise LongerCycle(period)
                # A claim that no gain depends on may be slower, or unbounded. It gets a while.
                has_claim = not np.isnan(self.gains.claimed(point)).any()
                if has_claim or not reprieves or done >= self.most_cycles:
                    return Settled(point, done)
                reprieves -= 1
                break
        raise NeverSettles

    def _search(self, start: Array, cycles: int) -> tuple[Array, int]:
        """P so many cycles after `start`; and the first cycle in which most of it has come back."""
        counts = []
        for _, ends in self._windows(start, cycles):
            counts += self._equal(ends, start).reshape(len(ends), -1).sum(axis=1).tolist()
        return ends[-1], 1 + int(np.argmax(counts[: limits.CYCLE_STEPS // self.cycle.length]))

    def _fixed_point(self, earlier: Array, P: Array, period: int, span: int) -> Array | None:
        """The point that returns after each `period`, if P has reached one since `earlier`."""
        earlier = self._after(earlier, span % period)
        vanishes = self._equal(0 * P, P, earlier) & ~self._equal(P, earlier)
        moves = ~vanishes & ~self._equal(P, earlier)
        point = P * ~vanishes

        # What still moves must make no difference to the gains, nor to the rest, however large.
        probe = np.where(moves, P + (P - earlier) * _HUGE, point)
        trials = (self._windows(X, period) for X in (earlier, P, probe))
        for (earlier_K, _), (K, _), (probed_K, ends) in zip(*trials, strict=True):
            if not self._equal(probed_K, K, earlier_K).all():
                return None
            returns = self._equal(ends[-1], point, earlier)
        is_claim = np.arange(P.shape[-2])[:, None] < len(self.problem.filter.weights)
        if not (returns | moves | is_claim).all():
            return None

        # Doubles would hide a slow drift, unless a push dies away or not one bit has changed.
        if not self.problem.arithmetic.digits:
            push = 1 + ACCURACY * np.random.default_rng(0).uniform(-1, 1, P.shape)
            pushed = self._after(P * push, 2 * span // period * period)
            is_attracted = self._equal(pushed, P, P * (SETTLED / self.tolerance))
            is_exact = (earlier == P)[..., :1, :, :]
            if not (is_attracted | is_exact | vanishes | moves | is_claim).all():
                return None
        unknown = self.problem.arithmetic.converted(np.array(np.nan))
        return np.where(is_claim & (moves | ~returns), unknown, point)

    def _equal(self, X: Array, Y: Array, also: Array | int = 0) -> Mask:
        """By entry, beside the size of Y and of `also`, and allowing for Y's round-off."""
        change, size = (as_doubles(M[..., :1, :, :]) for M in (abs(X - Y), abs(Y) + np.abs(also)))
        noise = np.abs(as_doubles(Y - Y[..., :1, :, :])).max(axis=-3, keepdims=True)
        return change <= self.tolerance * size + noise

    def _gains_at(self, P: Array) -> Array:
        return next(self._windows(P, 1))[0]

    def _after(self, P: Array, cycles: int) -> Array:
        for _, ends in self._windows(P, cycles):
            P = ends[-1]
        return P

    def _windows(self, P: Array, cycles: int) -> Iterator[tuple[Array, Array]]:
        """For some cycles at a time: K at each step, and P at the end of each cycle."""
        length = self.cycle.length
        window = max(1, _WINDOW // length)
        gains = LinesGains(problem := self.cycle.in_long_run(window))
        for done in range(0, cycles, window):
            steps = range(1, min(window, cycles - done) * length + 1)
            K, each = gains.advance(P, steps, problem.filter_models(steps))
            yield K, each[length - 1 :: length]
            P = each[-1]
