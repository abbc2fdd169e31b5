"""A filter's true error after 1, 2, 4, 8, ... cycles."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from symslds.model import chain
from symslds.model.mode import Letters, Linear
from symslds.model.numeric import at
from symslds.numeric.moments import Moments, mixture
from symslds.numeric.problem import Problem
from symslds.numeric.recursion.coupling import Coupling
from symslds.numeric.recursion.error_step import ErrorStep
from symslds.numeric.recursion.windows import Carried, Recursion
from symslds.numeric.steady.attempts import Attempt
from symslds.numeric.steady.columns import ColumnMaker
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.gains import CycleStep, LongRunGains, Restart
from symslds.numeric.steady.iterated import stable_limit
from symslds.numeric.steady.spans import AffineSpan, JumpSpan, PairStep
from symslds.numeric.steady.verdicts import clip_overflow
from symslds.support.linalg import Array, Mask, block, identity, zeros
from symslds.support.tolerances import CONVERGED

# Multiply-adds of one doubling: past the first, a stable error is solved for by iteration; past
# the second, an error that is not stable is followed step by step.
_WORTH_ITERATING, _MOST_WORK = 1e8, 2e9


class Milestone(NamedTuple):
    """What is carried after some cycles, and the `probabilities` of the coming mode there.

    The last two say, for each block, whether the error and the claim have forgotten the start.
    """

    carried: Carried
    overall: Moments
    probabilities: Array
    error_forgets: Mask
    claim_forgets: Mask


class LongRun:
    """One filter on so many `blocks`. Ordinary steps open the run, until doubling can take over."""

    def __init__(self, attempt: Attempt, gains: LongRunGains, blocks: int) -> None:
        self.cycle, self.early = (cycle := attempt.cycle), attempt.early
        self.problem, self.gains, self.blocks = cycle.in_long_run(), gains, blocks
        self.most_cycles = cycle.affordable(blocks)
        self.coupled = _coupling_in_long_run(cycle, self.problem)
        self.z = int(self.coupled.carried.sum())

    @property
    def work(self) -> float:
        """Roughly the multiply-adds of one doubling of one block."""
        problem, inputs = self.problem, self.z + self.problem.size + 1
        of_error = self.span.work(problem.system.modes.count, inputs, inputs + self.gains.scores)
        return of_error + 20.0 * problem.members * problem.size**3

    @cached_property
    def span(self) -> Any:
        """AffineSpan where the modes differ only in their noise, and the chain settles in time."""
        model = self.problem.system.modes.matrices
        alike = all(M.shape[1] == 1 for M in (model.A, model.b, model.H, model.d))
        mixed = self._cycles_to_mix() <= self.most_cycles
        return AffineSpan if alike and self.problem.members == 1 and mixed else JumpSpan

    @cached_property
    def opening(self) -> float:
        """The cycles before the long run begins; inf if the gains never settle."""
        return max(
            self.gains.wait,
            self._cycles_to_mix() if self.span is AffineSpan else 0,
            self._cycles_to_mix(believed=True) if self.problem.filter.traits.averages_modes else 0,
        )

    @property
    def skips_opening(self) -> bool:
        """Then a limit is right only if it does not depend on the start."""
        return self.opening > max(self.most_cycles, self.gains.least_cycles)

    def milestones(self) -> Iterator[Milestone]:
        return self.milestones_from(*self._after_opening())

    def columns(self, milestone: Milestone, maker: ColumnMaker) -> Array:
        used = self.problem.system.distributions[-1] @ self.problem.filter.detection[-1]
        used = used.reshape(-1, 1, 1, 1, 1)
        claimed = np.where(used > 0, used * clip_overflow(milestone.carried.P), 0.0).sum(axis=0)
        return maker.values(milestone.overall.me, milestone.overall.Cee, claimed)

    def milestones_from(self, carried: Carried, probabilities: Array) -> Iterator[Milestone]:
        found = self._doubled(carried, probabilities)
        if self.span is JumpSpan and self.work > _WORTH_ITERATING:
            if (limit := self._iterated(carried.P)) is not None:
                found = limit
            elif self.work > _MOST_WORK:
                found = self._stepped(carried, probabilities)
        # Only the estimate that is updated can be doubled. Predictions are made from it afresh.
        filter = self.problem.filter
        cycles = math.ceil(filter.predictions / len(filter.weights) / self.cycle.length)
        return (self._after(each, cycles) for each in found) if cycles else found

    def _doubled(self, carried: Carried, probabilities: Array) -> Iterator[Milestone]:
        problem, gains, same = self.problem, self.gains, self._correction(None)
        steps = enumerate(gains.steps(carried.P, gains.holds), start=1)
        spans = (self.span.of_step(self._pair_step(n, step)) for n, step in steps)
        span = reduce(lambda first, later: first.then(problem, later, same), spans)

        overall = self._overall(carried.moments, probabilities)
        weights = problem.probabilities(probabilities)
        start = self.span.of_state(overall, carried.moments, weights, gains.scores)
        mixed, forgot = self.cycle.doublings_to_mix(), np.zeros(self.blocks, dtype=bool)
        Z = self.cycle.transition()
        for doubling, later in enumerate(gains.doublings(carried.P)):
            end = start.then(problem, span, self._correction(later.first))
            overall, by_mode = end.moments(self.z, problem.size)
            yield Milestone(
                Carried(later.P, by_mode), overall, probabilities @ Z, forgot, later.forgets
            )
            # The later half of the next span then starts from a settled chain.
            forgot = span.forgets() & (doubling >= mixed)
            span, Z = span.then(problem, span, self._correction(later.again)), chain.rescaled(Z @ Z)

    def _iterated(self, P: Array) -> Iterator[Milestone] | None:
        """None unless the error is stable under the gains that the filter settles on."""
        cycle, problem = self.cycle, self.problem
        gains_cycle = cycle.repeats > 1 or (
            cycle.length > 1 and problem.filter.traits.averages_modes
        )
        if cycle.period > 1 or gains_cycle or problem.arithmetic.digits:
            return None
        if math.isinf(self.gains.settled.cycles):
            return None
        step = self._pair_step(1, next(self.gains.steps(P, held=True)))
        step = step._replace(M=problem.perturbed(step.M), N=problem.perturbed(step.N))
        if not (by_mode := stable_limit(step, self.z)):
            return None
        overall, yes = self._overall(by_mode, step.probabilities), np.ones(self.blocks, dtype=bool)
        return (
            Milestone(Carried(later.P, by_mode), overall, step.probabilities, yes, later.forgets)
            for later in self.gains.doublings(P)
        )

    def _stepped(self, carried: Carried, probabilities: Array) -> Iterator[Milestone]:
        never, done = np.zeros(self.blocks, dtype=bool), 0
        last = Milestone(carried, carried.moments, probabilities, never, never)
        while done <= 8 * self.most_cycles and done < 2**14:
            yield (last := self._after(last, max(done, 1)))
            done += max(done, 1)

    def _after(self, earlier: Milestone, cycles: int) -> Milestone:
        """So many ordinary cycles later."""
        problem = self.cycle.in_long_run(cycles, earlier.probabilities)
        carried, probabilities = _run(problem, self.coupled, earlier.carried)
        overall = self._overall(carried.moments, probabilities)
        return earlier._replace(carried=carried, overall=overall, probabilities=probabilities)

    def _after_opening(self) -> tuple[Carried, Array]:
        """What is carried, and the probabilities of the coming mode."""
        length, least = self.cycle.length, self.gains.least_cycles
        # An average can differ from the truth on its way, even where it does not in the end.
        coupled = Coupling(self.cycle.coupling().by_mode, self.coupled.carried)
        steps = length * (least if self.skips_opening else int(self.opening))
        problem = self.cycle.from_start(max(1, steps))
        if not steps:
            return Recursion(problem, coupled).start(), problem.system.distributions[0]
        first = (self.early or self.cycle).from_start(max(1, length * least))
        with first.arithmetic.context():
            carried, _ = _run(first, coupled, Recursion(first, coupled).start())
        return _run(problem, coupled, carried.converted(problem), first.system.steps)

    def _pair_step(self, n: int, step: CycleStep) -> PairStep:
        """The constant 1 and the score take the same step as the error, with other letters."""
        problem, system, like = self.problem, self.problem.system, self.problem.filter.P0
        one = Letters(*(zeros((1, M.shape[-1]), like) for M in step.letters))
        rows = [step.letters, one._replace(c0=identity(1, like)), *filter(None, [step.to_score])]
        letters = Letters(*(block([[M] for M in column]) for column in zip(*rows, strict=True)))
        true, needed = Linear(*(M[:, None] for M in system.modes.at(n))), self.coupled.by_mode
        needed = needed.any(axis=0, keepdims=True) if self.span is AffineSpan else needed
        A, b, J, G, c, Nxx, Nex, Nee = ErrorStep(problem, self.coupled).coefficients(
            true, step.model, letters, needed[:, None]
        )
        M, N = block([[A, None, b], [J, G, c]]), block([[Nxx, Nex.mT], [Nex, Nee]])
        stack = system.modes.count, problem.members, self.blocks, problem.copies
        possible = self.cycle.possible_modes()[:, None]
        return PairStep(
            M=np.broadcast_to(M, (*stack, *M.shape[-2:])),
            N=np.broadcast_to(N, (*stack, *N.shape[-2:])),
            detection=problem.probabilities(at(problem.filter.detection, n)),
            transition=problem.probabilities(at(system.transition, n) * possible),
            probabilities=problem.probabilities(system.distributions[n - 1]),
        )

    def _correction(self, restart: Restart | None) -> Array:
        """The matrix by which a restart changes a span's outputs [x; e; 1; score]."""
        inputs, like = self.z + self.problem.size + 1, self.problem.filter.P0
        size = inputs + self.gains.scores
        C = zeros((self.blocks, self.problem.copies, size, size), like) + identity(size, like)
        if restart:
            C[..., inputs:, inputs:] = restart.U[0]
            C[..., self.z : inputs - 1, inputs:] = -restart.pull[0]
        return C

    def _overall(self, by_mode: Moments, probabilities: Array) -> Moments:
        weights = self.problem.probabilities(probabilities[None])
        mixed = mixture(self.problem, weights, Moments(*(M[None] for M in by_mode)))
        return Moments(*(M[0] for M in mixed))

    def _cycles_to_mix(self, believed: bool = False) -> float:
        doublings = self.cycle.doublings_to_mix(believed, CONVERGED**2)
        return 0 if doublings < 0 else 2**doublings


def _coupling_in_long_run(cycle: Cycle, problem: Problem) -> Coupling:
    """A settled average counts as the one model that it is."""
    coupled, filter = cycle.coupling(problem), problem.filter
    if not filter.traits.averages_modes:
        return coupled
    models = problem.filter_models(range(1, cycle.length + 1))
    average = replace(filter, members=replace(filter.members, count=1, matrices=models))
    return Coupling(cycle.coupling(replace(problem, filter=average)).by_mode, coupled.carried)


def _run(
    problem: Problem, coupled: Coupling, carried: Carried, done: int = 0
) -> tuple[Carried, Array]:
    """Take the steps after step `done`. Also returns the coming mode's probabilities."""
    recursion, system = Recursion(problem, coupled), problem.system
    for steps in recursion.windows(range(done + 1, system.steps + 1)):
        carried, _ = recursion.advance(carried, steps)
    return carried, system.distributions[-1] @ system.transition[-1]
