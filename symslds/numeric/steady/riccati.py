"""The one steady Riccati solver: compose the recursion with itself, doubling the steps each time.

Unlike a solver of the algebraic equation, this follows the recursion from the filter's own P0. So
it also serves where no stabilising solution exists, as with a constant bias or an unobservable
state, and it runs in any arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.numeric.gains.riccati import RiccatiGains, innovation
from symslds.numeric.problem import Problem
from symslds.numeric.steady.attempts import Attempt
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.gains import CycleStep, Doubling, NeverSettles, Restart, Settled
from symslds.numeric.steady.verdicts import most_doublings
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import (
    Array,
    Mask,
    deviations,
    identity,
    reciprocal,
    right_divide,
    solve,
    symmetrised,
)
from symslds.support.tolerances import ACCURACY, CONVERGED, FORGOTTEN


class RiccatiMap(NamedTuple):
    """Some steps of the recursion, which take the covariance `start` to `end`.

    From start + D they end at end + F D (I + Y D)^-1 F'. F is the product of the closed-loop
    matrices, and Y the information that the measurements hold about the state at the start.
    """

    start: Array
    end: Array
    F: Array
    Y: Array

    def restarted(self, problem: Problem, P: Array) -> tuple[RiccatiMap, Restart]:
        """The same steps from another covariance.

        Let the score be the sum of F' A' H' S^-1 times each innovation, with F up to the step
        before. The restarted filter's estimate and score are then linear in the first one's.
        """
        D, I = P - self.start, identity(P.shape[-1], P)
        unseen = self.Y.diagonal(0, -2, -1)[..., None] == 0
        scale = np.where(unseen, 1 / deviations(D), deviations(self.Y))
        U = solve(problem.perturbed(I + self.Y @ D) / scale * scale.mT, I) * scale / scale.mT
        U = problem.perturbed(U)
        pull = self.F @ problem.perturbed(D @ U)
        end = problem.perturbed(symmetrised(self.end + pull @ self.F.mT))
        return RiccatiMap(P, end, self.F @ U.mT, U @ self.Y), Restart(pull, U)

    def then(self, problem: Problem, later: RiccatiMap) -> RiccatiMap:
        """`later` must start where this ends."""
        Y = symmetrised(self.Y + self.F.mT @ later.Y @ self.F)
        F = later.F @ self.F
        return RiccatiMap(self.start, later.end, problem.perturbed(F), problem.perturbed(Y))

    def forgets(self) -> Mask:
        """For each block, whether the end no longer depends on the start."""
        return (np.abs(as_doubles(self.F)) <= FORGOTTEN).all(axis=(0, -3, -2, -1))


class RiccatiInLongRun:
    """The `LongRunGains` of a Kalman filter.

    One model's gains are followed exactly as they change. Those of a filter that switches between
    models are held once they have settled, or else as the `attempt` says.
    """

    def __init__(self, attempt: Attempt, finest: Array) -> None:
        self.attempt, self.cycle, self.finest = attempt, (cycle := attempt.cycle), finest
        self.problem = problem = cycle.in_long_run()
        self.gains, self.most_cycles = RiccatiGains(problem), cycle.affordable(len(finest))
        adapts = not self.gains.fixed.all()
        self.holds = adapts and problem.members > 1
        self.scores = problem.size if adapts and not self.holds else 0
        # The measurements see all that they can within `size` cycles.
        early = min(problem.size + 1, int(self.most_cycles)) if attempt.early else 0
        self.least_cycles = max(early, _rank_settles_after(cycle))

    @property
    def wait(self) -> float:
        return self.least_cycles + (self.settled.cycles if self.holds else 0)

    def first_covariance(self) -> Array:
        """The covariance after the `least_cycles` from P0."""
        first = self.attempt.early or self.cycle
        with first.problem.arithmetic.context():
            _, P = _advance(first, RiccatiGains(first.problem).start(), self.least_cycles)
        return self.problem.arithmetic.converted(P)

    @cached_property
    def settled(self) -> Settled:
        own = gain_scale(self.problem, self.finest)
        covariances = (later.P for later in self.doublings(self.first_covariance()))
        pairs = islice(pairwise((P, self._gains(P, 1)) for P in covariances), self.attempt.freeze)
        calm, cycles = 0, math.inf
        for doubling, ((_, last), (P, K)) in enumerate(pairs, 1):  # noqa: B007
            change, size = np.abs(K - last), np.abs(K)
            # A gain that decays like 1/n halves each time, so it never passes this test.
            has_vanished = np.maximum(size, change) <= CONVERGED * ACCURACY * own
            has_vanished &= 2**doubling <= self.most_cycles
            calm = calm + 1 if ((change <= CONVERGED * size) | has_vanished).all() else 0
            if calm >= 2 and 2**doubling > self.problem.size:
                cycles = 2**doubling
                break
        # Doubling sees one phase of a gain that cycles, as a seasonal model's may. But a gain that
        # is the same for 2k + 2 cycles in a row is the same for ever.
        K = self._gains(P, 2 * self.problem.size + 2)
        allowed = ACCURACY * (
            (np.abs(K) * reciprocal(own)).max(axis=(0, -2, -1), keepdims=True) + CONVERGED
        )
        if (np.abs(K - K[0]) * reciprocal(own) > allowed).any():
            if self.holds:
                raise NeverSettles
            cycles = math.inf
        return Settled(P, cycles)

    def _gains(self, P: Array, cycles: int) -> Array:
        """(cycle, step, member, block, row, column), in doubles and without the shadows."""
        K, _ = _advance(self.cycle, P, cycles)
        return as_doubles(K[..., 0, :, :]).reshape(cycles, -1, *K.shape[1:-3], *K.shape[-2:])

    def steps(self, P: Array, held: bool) -> Iterator[CycleStep]:
        for step, _ in self._cycle_from(self.settled.P if held else self._reference(P)):
            yield step._replace(to_score=None) if held or not self.scores else step

    def doublings(self, P: Array) -> Iterator[Doubling]:
        problem = self.problem
        *_, (_, span) = self._cycle_from(self._reference(P))
        for _ in range(most_doublings(problem)):
            (actual, first), (later, again) = (span.restarted(problem, X) for X in (P, span.end))
            doubling = Doubling(actual.end, span.forgets())
            if self.scores:
                # The score of a later span counts from the start of the earlier one.
                first, again = (r._replace(U=span.F.mT @ r.U) for r in (first, again))
                doubling = doubling._replace(first=first, again=again)
            yield doubling
            span = span.then(problem, later)

    def _cycle_from(self, P: Array) -> Iterator[tuple[CycleStep, RiccatiMap]]:
        """Each step of a cycle from P, and the map of the steps so far."""
        problem, gains, kernels = self.problem, self.gains, self.problem.kernels
        steps, span = range(1, self.cycle.length + 1), None
        for model, inputs in gains.each_step(steps, problem.filter_models(steps)):
            K, end = gains.step(P, model, inputs)
            S, H, _ = innovation(problem, kernels.predicted_covariance(P, model.A, model.Q), model)
            letters = gains.letters(K, model)
            # A fixed gain does not respond to the covariance.
            slope = kernels.innovation_slope(model.A, H) * ~gains.fixed
            weight = right_divide(slope.mT, S)
            one = RiccatiMap(P, end, letters.F, weight @ slope)
            weight = span.F.mT @ weight if span else weight
            to_score = letters._replace(K=-weight, B=weight @ H, F=weight @ slope)
            span, P = span.then(problem, one) if span else one, end
            yield CycleStep(model, letters, to_score), span

    def _reference(self, P: Array) -> Array:
        """The covariance that a map is built from. Only round-off depends on it.

        From zero nothing is ever subtracted. But F then overflows if an unstable state has no
        process noise, and for that the filter's own covariance P serves.
        """
        if not self.attempt.from_zero:
            return P
        return _advance(self.cycle, 0 * P, _rank_settles_after(self.cycle))[1]


def _rank_settles_after(cycle: Cycle) -> int:
    """Cycles after which the same noise-free sensors are left out at each step, from any start."""
    problem = cycle.problem
    return -(-(problem.size + 1) // cycle.length) if problem.has_noise_free_sensors else 0


def _advance(cycle: Cycle, P: Array, cycles: int) -> tuple[Array, Array]:
    """The gains of so many ordinary cycles, and the covariance after them."""
    if not cycles:
        return P[:0], P
    problem, steps = cycle.in_long_run(cycles), range(1, cycles * cycle.length + 1)
    K, covariances = RiccatiGains(problem).advance(P, steps, problem.filter_models(steps))
    return K, covariances[-1]


def gain_scale(problem: Problem, finest: Array) -> Array:
    """(member, block, entry, sensor): a gain that would move each state by its own scale."""
    model = Linear(*(M[0] for M in problem.filter_models(range(1, 2))))
    H, R = (as_doubles(M[..., 0, :, :]) for M in (model.H, model.R))
    spread = R.diagonal(0, -2, -1) + (H**2 @ finest[..., None])[..., 0]
    return np.sqrt(finest[..., None] / np.where(spread > 0, spread, np.inf)[..., None, :])
