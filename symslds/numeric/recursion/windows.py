"""The exact recursion in NumPy, a window of consecutive steps at a time.

Given the true mode i and the detected member j, [x; e] takes an affine step. So it is enough to
carry its moments given the current mode, and to mix them through the transition matrix.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from symslds.model.chain import came_from
from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, NumericSystem, during
from symslds.numeric.moments import Moments, mixture
from symslds.numeric.problem import Problem
from symslds.numeric.recursion.coupling import Coupling
from symslds.numeric.recursion.error_step import Coefficients, ErrorStep
from symslds.support.linalg import Array

# Small models take many steps at once wherever the steps are independent.
_WINDOW_NUMBERS = 2**15


class Carried(NamedTuple):
    """Each member's P, and the moments given the mode of the coming step."""

    P: Array
    moments: Moments

    def converted(self, problem: Problem) -> "Carried":
        """In this problem's arithmetic."""
        converted = problem.arithmetic.converted
        return Carried(converted(self.P), Moments(*map(converted, self.moments)))


class ErrorSteps(NamedTuple):
    """The error's mean and covariance, and the claimed one: (step, ..., copy, row, column)."""

    mean: Array
    cov: Array
    claimed: Array


class Window(NamedTuple):
    """The first axis of each array is the step, and may have length 1 if nothing changes.

    `models` are the filter's. `detection` is (step, true mode, member), and `used` (step, member)
    is the probability that a member is picked. `mixing` (step, mode + 1, mode) has a row of weights
    for the moments given each next mode, and a last one for those over all modes.
    """

    steps: range
    models: Linear[Array]
    detection: Array
    used: Array
    mixing: Array

    @staticmethod
    def of(problem: Problem, steps: range) -> "Window":
        distributions = problem.system.distributions[steps.start - 1 : steps.stop - 1]
        detection = during(problem.filter.detection, steps)
        onward = came_from(distributions, during(problem.system.transition, steps))
        return Window(
            steps=steps,
            models=problem.filter_models(steps),
            detection=problem.probabilities(detection),
            used=(distributions[:, None] @ detection)[:, 0],
            mixing=problem.probabilities(np.concatenate([onward, distributions[:, None]], axis=1)),
        )


class GainSteps(NamedTuple):
    """The members' P after a window; and at each step their K, and the claim."""

    P: Array
    K: Array
    claimed: Array


class MomentSteps(NamedTuple):
    """The moments after a window, given the next mode; and the error's at each step."""

    moments: Moments
    mean: Array
    cov: Array


def step_work(system: NumericSystem, filter: NumericFilter) -> float:
    """Roughly the multiply-adds of one step."""
    z, k = system.x0.shape[-2], filter.size
    members = 1 if filter.traits.averages_modes else filter.members.count
    products = 6 * members + 8 * system.modes.count * members
    return products * (z if system.diagonal else max(z, k) * k * k + 2 * k * k)


class Recursion:
    def __init__(self, problem: Problem, coupled: Coupling) -> None:
        self.problem, self.error_step = problem, ErrorStep(problem, coupled)
        self.gains = self.error_step.gains

    def start(self) -> Carried:
        return Carried(self.gains.start(), Moments(*(M[None] for M in self.error_step.start())))

    def window_length(self, numbers: int = _WINDOW_NUMBERS) -> int:
        """The steps whose covariances have about so many `numbers`."""
        problem = self.problem
        matrices = problem.system.modes.count * problem.members * problem.copies
        entries = problem.system.P0[..., 0, :, :].size
        entries = entries if problem.system.diagonal else max(entries, problem.size**2)
        return max(1, numbers // (matrices * entries))

    def windows(self, steps: range, length: int | None = None) -> list[range]:
        length = length or self.window_length()
        return [steps[first : first + length] for first in range(0, len(steps), length)]

    def advance(self, state: Carried, steps: range) -> tuple[Carried, ErrorSteps]:
        window = Window.of(self.problem, steps)
        gains = self.advance_gains(state.P, window)
        coefficients = self.error_step.pair_coefficients(steps, window.models, gains.K)
        after = self.advance_moments(state.moments, window, coefficients)
        return Carried(gains.P, after.moments), ErrorSteps(after.mean, after.cov, gains.claimed)

    def advance_gains(self, P: Array, window: Window) -> GainSteps:
        K, P = self.gains.advance(P, window.steps, window.models)
        used = window.used.reshape(*window.used.shape, *(1,) * (P.ndim - 2))
        return GainSteps(
            P[-1], K, np.where(used > 0, used * self.gains.claimed(P), 0.0).sum(axis=1)
        )

    def advance_moments(
        self, moments: Moments, window: Window, coefficients: Coefficients
    ) -> MomentSteps:
        means, covariances = [], []
        for after in self.each_moments(moments, window, coefficients):
            means.append(after.me[-1])
            covariances.append(after.Cee[-1])
        by_mode = Moments(*(M[: self.problem.system.modes.count] for M in after))
        return MomentSteps(by_mode, np.array(means), np.array(covariances))

    def each_moments(
        self, moments: Moments, window: Window, coefficients: Coefficients
    ) -> Iterator[Moments]:
        """After each step: the moments given each next mode, and last those over all modes."""
        problem, r = self.problem, self.problem.system.modes.count
        series = [window.mixing, window.detection, *coefficients]
        for mixing, picks, *step in _each_step(len(window.steps), series):
            before = Moments(*(problem.perturbed(M[:r, None]) for M in moments))
            by_mode = self._over_picks(before, Coefficients(*step), picks)
            moments = mixture(problem, mixing, Moments(*(M[None] for M in by_mode)))
            yield moments

    def _over_picks(self, moments: Moments, step: Coefficients, detection: Array) -> Moments:
        """Step every pair of a mode and a member, and mix each mode's over the detector's picks."""
        if len(detection) * step.G.size <= _WINDOW_NUMBERS:
            return mixture(self.problem, detection, self.error_step.advance(moments, step))
        parts = (self._one_mode(moments, step, i, row) for i, row in enumerate(detection))
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))

    def _one_mode(self, moments: Moments, step: Coefficients, i: int, picks: Array) -> Moments:
        """Large matrices go a pair at a time: that stays in the cache, and can skip zeros."""

        def of_pair(arrays: Sequence[Array], j: int | np.intp) -> Iterator[Array]:
            return (M[min(i, len(M) - 1), min(j, M.shape[1] - 1)] for M in arrays)

        members = np.flatnonzero(picks)
        steps = [Coefficients(*of_pair(step, j)) for j in members]
        return self.error_step.advance_one_mode(
            Moments(*of_pair(moments, 0)), steps, picks[members]
        )


def _each_step(count: int, series: Sequence[Array]) -> Iterator[tuple[Array, ...]]:
    return zip(*(s if len(s) == count else repeat(s[0], count) for s in series), strict=True)
