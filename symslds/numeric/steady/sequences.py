"""A filter's true error after 1, 2, 4, 8, ... cycles."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import at
from symslds.numeric.coupling import Coupling, coupling
from symslds.numeric.gains import Gains
from symslds.numeric.moments import Moments, mixture
from symslds.numeric.problem import Problem
from symslds.numeric.recursion import Recursion, State, step_work
from symslds.numeric.roundoff import seconds
from symslds.numeric.steady import riccati
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.spans import AffineSpan, JumpSpan, PairStep
from symslds.numeric.steady.verdicts import most_doublings
from symslds.numeric.step import Stepper
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask, block, identity, zeros
from symslds.support.tolerances import ACCURACY, CONVERGED

# Multiply-adds of one doubling: past the first, a stable error is solved for by iteration; past
# the second, an error that is not stable is followed step by step.
_WORTH_ITERATING, _MOST_WORK = 1e8, 2e9


class Sample(NamedTuple):
    """The state after some cycles, and the moments over all modes there.

    The last two say, for each block, whether the error and the claim have forgotten the start.
    """

    state: State
    overall: Moments
    error_forgets: Mask
    claim_forgets: Mask


class LongRun:
    """One filter on one cycle.

    A filter with one model is followed exactly, with its changing gains. For one that switches
    between models, the gains are frozen once they have settled, or else after 2^`freeze` cycles.
    `from_zero` and `early` are those of an `Attempt`.
    """

    def __init__(
        self,
        cycle: Cycle,
        finest: Array,
        from_zero: bool,
        freeze: int,
        share_of_time: float = 1.0,
        early: Cycle | None = None,
    ) -> None:
        self.cycle, self.finest, self.from_zero, self.freeze = cycle, finest, from_zero, freeze
        self.problem = problem = cycle.in_long_run()
        self.share_of_time, self.early = share_of_time, early
        self.scores = problem.size if self.adapts and problem.members == 1 else 0
        self.freezes = self.adapts and problem.members > 1
        self.coupled = _coupling(cycle, problem)
        # An average can differ from the truth on its way, even where it does not in the end.
        self.first_coupled = Coupling(_coupling(cycle, cycle.problem).by_mode, self.coupled.carried)
        self.z = int(self.coupled.carried.sum())

    @property
    def adapts(self) -> bool:
        """Whether a gain follows the Riccati recursion."""
        return not Gains(self.problem).fixed.all()

    @property
    def work(self) -> float:
        """Roughly the multiply-adds of one doubling of one block."""
        inputs = self.z + self.problem.size + 1
        of_error = self.span.work(self.problem.system.modes.count, inputs, inputs + self.scores)
        return of_error + 20.0 * self.problem.members * self.problem.size**3

    @property
    def early_work(self) -> float:
        """Roughly the multiply-adds of the early cycles of one block."""
        problem = self.problem
        return (problem.size + 1) * self.cycle.length * step_work(problem.system, problem.filter)

    @property
    def least_cycles(self) -> int:
        """The ordinary cycles that are always taken. Measurements see all that they can by then."""
        early = min(self.problem.size + 1, int(self._most_cycles)) if self.early else 0
        return max(early, riccati.rank_settles_after(self.cycle))

    @cached_property
    def span(self) -> Any:
        """AffineSpan where the modes differ only in their noise, and the chain settles in time."""
        model = self.problem.system.modes.matrices
        alike = all(M.shape[1] == 1 for M in (model.A, model.b, model.H, model.d))
        mixed = self._cycles(self.cycle.doublings_to_mix(least=CONVERGED**2)) <= self._most_cycles
        return AffineSpan if alike and self.problem.members == 1 and mixed else JumpSpan

    @cached_property
    def opening(self) -> float:
        """The cycles before the long run begins; inf if the gains never settle."""
        cycle, needed = self.cycle, [float(self.least_cycles)]
        if self.span is AffineSpan:
            needed.append(self._cycles(cycle.doublings_to_mix(least=CONVERGED**2)))
        if self.problem.filter.traits.averages_modes:
            needed.append(self._cycles(cycle.doublings_to_mix(True, CONVERGED**2)))
        if self.freezes:
            needed.append(needed[0] + self.frozen[1])
        return max(needed)

    @property
    def skips_opening(self) -> bool:
        """Then a limit is right only if it does not depend on the start."""
        return self.opening > max(self._most_cycles, self.least_cycles)

    @cached_property
    def frozen(self) -> tuple[Array, float]:
        """Each member's covariance once its gains have settled, and the cycles that that takes."""
        cycle, problem = self.cycle, self.problem
        gains, steps = Gains(problem), range(1, cycle.length + 1)
        models, own = problem.filter_models(steps), riccati.gain_scale(problem, self.finest)
        first = riccati.first_covariance(cycle, self.early, self.least_cycles)
        covariances = (P for P, _ in riccati.doublings(cycle, first, self.from_zero))
        pairs = ((P, gains.advance(P, steps, models)[0][..., 0, :, :]) for P in covariances)
        calm = 0
        for doubling, ((_, last), (P, K)) in enumerate(islice(pairwise(pairs), self.freeze), 1):
            change, size = (np.abs(as_doubles(M)) for M in (K - last, K))
            # A gain that decays like 1/n halves each time, so it never passes this test.
            settled = (change <= CONVERGED * size) | (
                np.maximum(size, change) <= CONVERGED * ACCURACY * own
            ) & (2**doubling <= self._most_cycles)
            calm = calm + 1 if settled.all() else 0
            if calm >= 2 and 2**doubling > problem.size:
                return P, 2**doubling
        return P, math.inf

    def samples(self) -> Iterator[Sample]:
        return self._sampled(*self._after_opening())

    def _sampled(self, state: State, probabilities: Array) -> Iterator[Sample]:
        if self.span is JumpSpan and self.work > _WORTH_ITERATING:
            if (limit := self._iterated(state.P)) is not None:
                return limit
            if self.work > _MOST_WORK:
                return self._stepped(state, probabilities)
        return self._doubled(state, probabilities)

    def _doubled(self, state: State, probabilities: Array) -> Iterator[Sample]:
        problem = self.problem
        reference = riccati.reference_start(self.cycle, state.P, self.from_zero)
        steps = riccati.filter_steps(problem, reference)
        giving_gains = riccati.filter_steps(problem, self.frozen[0]) if self.freezes else None
        for n, step in enumerate(steps, start=1):
            used = next(giving_gains) if giving_gains else step
            one = self.span.of_step(self._pair_step(n, used.model, used.K, used.to_score))
            if n == 1:
                span, own = one, step.map
            else:
                span = span.then(problem, one, self._correction(own.F, None))
                own = own.then(problem, step.map)

        start = self._start_of_span(state, probabilities)
        mixed, forgot = self.cycle.doublings_to_mix(), np.zeros(len(self.finest), dtype=bool)
        for doubling in range(most_doublings(problem)):
            actual = own.restarted(problem, state.P)
            end = start.then(problem, span, self._correction(own.F, actual))
            overall, by_mode = end.moments(self.z, problem.size)
            yield Sample(State(actual.map.end, by_mode), overall, forgot, own.forgets())
            # The later half of the next span then starts from a settled chain.
            forgot = span.forgets() & (doubling >= mixed)
            later = own.restarted(problem, own.end)
            span = span.then(problem, span, self._correction(own.F, later))
            own = own.then(problem, later.map)

    def _start_of_span(self, state: State, probabilities: Array) -> Any:
        overall = self._overall(state.moments, probabilities)
        weights = self.problem.probabilities(probabilities)
        return self.span.of_state(overall, state.moments, weights, self.scores)

    def _iterated(self, P: Array) -> Iterator[Sample] | None:
        """None unless the error is stable under the gains that the filter settles on."""
        if self.cycle.period > 1 or self.problem.arithmetic.digits or math.isinf(self.frozen[1]):
            return None
        if self.cycle.length > 1 and self.problem.filter.traits.averages_modes:
            return None
        last = next(riccati.filter_steps(self.problem, self.frozen[0]))
        if not (limit := self._stable_limit(self._pair_step(1, last.model, last.K, last.to_score))):
            return None
        by_mode, overall = limit
        return (
            Sample(State(later, by_mode), overall, np.ones_like(forgets), forgets)
            for later, forgets in riccati.doublings(self.cycle, P, self.from_zero)
        )

    def _stable_limit(self, step: PairStep) -> tuple[Moments, Moments] | None:
        """The moments given the mode, and over all modes."""
        # SciPy would double the start-up of a small job.
        from symslds.numeric.steady.iterated import stable_limit

        step = step._replace(M=self.problem.perturbed(step.M), N=self.problem.perturbed(step.N))
        by_mode = stable_limit(step, self.z)
        return by_mode and (by_mode, self._overall(by_mode, step.probabilities))

    def _stepped(self, state: State, probabilities: Array) -> Iterator[Sample]:
        never, done = np.zeros(len(self.finest), dtype=bool), 0
        for doubling in range(15):
            if done > 8 * self._most_cycles:
                return
            problem = self.cycle.in_long_run(2**doubling - done, probabilities)
            state, probabilities = _run(problem, self.coupled, state)
            done = 2**doubling
            yield Sample(state, self._overall(state.moments, probabilities), never, never)

    def _after_opening(self) -> tuple[State, Array]:
        """The state, and the probabilities of the coming mode."""
        length, coupled = self.cycle.length, self.first_coupled
        steps = length * (self.least_cycles if self.skips_opening else int(self.opening))
        problem = self.cycle.from_start(max(1, steps))
        if not steps:
            return Recursion(problem, coupled).start(), problem.system.distributions[0]
        first = (self.early or self.cycle).from_start(max(1, length * self.least_cycles))
        with first.arithmetic.context():
            state, _ = _run(first, coupled, Recursion(first, coupled).start())
        converted = problem.arithmetic.converted
        state = State(converted(state.P), Moments(*map(converted, state.moments)))
        return _run(problem, coupled, state, first.system.steps)

    def _pair_step(
        self, n: int, model: Linear[Array], K: Array, to_score: Array | None
    ) -> PairStep:
        problem, system, k = self.problem, self.problem.system, self.problem.size
        true = Linear(*(M[:, None] for M in system.modes.at(n)))
        own, stepper = Linear(*(M[None] for M in model)), Stepper(problem, self.coupled)
        given, z = (*true, own.A, own.b, own.H, own.d), system.x0.shape[-2]
        if stepper.own:
            letters = stepper.own.letters(K[None])
            F, c, N = problem.kernels.general_joint_step(*given, stepper.T, *letters)
        else:
            F, c, N = problem.kernels.joint_step(*given, K[None], stepper.T)
        # From [x; e; innovation] to [x; e; 1; score], with x only where it reaches the error.
        carried = self.coupled.carried
        needed = self.coupled.by_mode[:, carried]
        needed = needed.any(axis=0, keepdims=True) if self.span is AffineSpan else needed
        of_x = identity(z, F)[carried] * needed.reshape(len(needed), 1, 1, 1, -1, 1)
        rows: list[list[Any]] = [[of_x, None], [None, identity(k, F)], [zeros((1, z), F), None]]
        if to_score is not None:
            score = to_score[:1, ..., : self.scores, :]
            rows = [*([*row, None] for row in rows), [None, None, score]]
        out = block(rows)
        M = out @ block([[F[..., np.append(carried, np.ones(k, dtype=bool))], c]])
        M[..., self.z + k, -1] += 1
        N = out @ N @ out.mT
        stack = system.modes.count, problem.members, len(self.finest), problem.copies
        possible = self.cycle.possible_modes()[:, None]
        return PairStep(
            M=np.broadcast_to(M, (*stack, *M.shape[-2:])),
            N=np.broadcast_to(N, (*stack, *N.shape[-2:])),
            detection=problem.probabilities(at(problem.filter.detection, n)),
            transition=problem.probabilities(at(system.transition, n) * possible),
            probabilities=problem.probabilities(system.distributions[n - 1]),
        )

    def _correction(self, F: Array, restarted: riccati.Restarted | None) -> Array:
        """What a later span's outputs become when it is restarted, after steps with this F."""
        k, inputs = self.problem.size, self.z + self.problem.size + 1
        shape = len(self.finest), self.problem.copies, inputs + self.scores, inputs + self.scores
        C = zeros(shape, F) + identity(shape[-1], F)
        if self.scores:
            C[..., inputs:, inputs:] = F[0].mT if restarted is None else F[0].mT @ restarted.U[0]
            if restarted is not None:
                C[..., self.z : self.z + k, inputs:] = -restarted.pull[0]
        return C

    def _overall(self, by_mode: Moments, probabilities: Array) -> Moments:
        weights = self.problem.probabilities(probabilities[None])
        return Moments(
            *(M[0] for M in mixture(self.problem, weights, Moments(*(M[None] for M in by_mode))))
        )

    @cached_property
    def _most_cycles(self) -> float:
        """As many as can be taken step by step in a few seconds."""
        problem = self.problem
        work = step_work(problem.system, problem.filter) * len(self.finest)
        steps = 2e10 / (work + 5e6)
        if digits := problem.arithmetic.digits:
            steps = min(steps, 10 / seconds(work, digits, problem.copies))
        return steps / self.cycle.length

    @staticmethod
    def _cycles(doublings: float) -> float:
        return 0 if doublings < 0 else 2**doublings


def _coupling(cycle: Cycle, problem: Problem) -> Coupling:
    """For every mode that can ever occur. A settled average counts as the one model that it is."""
    system, filter = (
        replace(problem.system, distributions=cycle.possible_modes()[None]),
        problem.filter,
    )
    coupled = coupling(replace(problem, system=system))
    if not filter.traits.averages_modes or problem is cycle.problem:
        return coupled
    average = replace(
        filter.members, count=1, matrices=problem.filter_models(range(1, cycle.length + 1))
    )
    by_mode = coupling(
        replace(problem, system=system, filter=replace(filter, members=average))
    ).by_mode
    return Coupling(by_mode, coupled.carried)


def _run(problem: Problem, coupled: Coupling, state: State, done: int = 0) -> tuple[State, Array]:
    """The state after the steps that follow step `done`, and the coming mode's probabilities."""
    recursion, system = Recursion(problem, coupled), problem.system
    for steps in recursion.windows(range(done + 1, system.steps + 1)):
        state, _ = recursion.advance(state, steps)
    return state, system.distributions[-1] @ system.transition[-1]
