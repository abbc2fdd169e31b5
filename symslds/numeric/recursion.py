"""Exact error moments at a cost linear in the steps.

Given the true mode i and the detected member j, [x; e] takes an affine step. So it is enough to
carry its moments given the current mode, and to mix them through the transition matrix.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from symslds.model.chain import came_from
from symslds.model.numeric import NumericFilter, NumericSystem, during
from symslds.numeric.coupling import Coupling, coupling
from symslds.numeric.gains import gains_of
from symslds.numeric.moments import Moments, mixture
from symslds.numeric.problem import Problem
from symslds.numeric.roundoff import Stages
from symslds.numeric.series import Series
from symslds.numeric.step import Coefficients, Stepper
from symslds.support.linalg import Array
from symslds.support.progress import track
from symslds.support.tolerances import SATURATED

# Small models take many steps at once wherever the steps are independent.
_WINDOW_NUMBERS = 2**15


class State(NamedTuple):
    """Each member's covariance, and the moments given the mode of the coming step."""

    P: Array
    moments: Moments


class Errors(NamedTuple):
    """The error's mean and covariance, and the claimed one: (step, ..., copy, row, column)."""

    mean: Array
    cov: Array
    claimed: Array


def step_work(system: NumericSystem, filter: NumericFilter) -> float:
    """Roughly the multiply-adds of one step."""
    z, k = system.x0.shape[-2], filter.size
    members = 1 if filter.traits.averages_modes else filter.members.count
    products = 6 * members + 8 * system.modes.count * members
    return products * (z if system.diagonal else max(z, k) * k * k + 2 * k * k)


def exact_series(stages: Stages, full: bool, negligible: Array, progress: bool = False) -> Series:
    """`full` keeps each step's whole covariance."""
    series, coupled = Series.blank(stages.rest, full, negligible), coupling(stages.first)
    state = (first := Recursion(stages.first, coupled)).start()
    series.put(0, state.moments.me[0], state.moments.Cee[0], first.gains.claimed(state.P)[0])
    for problem, all_steps in stages:
        recursion, converted = Recursion(problem, coupled), problem.arithmetic.converted
        state = State(converted(state.P), Moments(*map(converted, state.moments)))
        windows = recursion.windows(all_steps)
        for steps in track(windows, len(windows), "recursion", progress):
            state, errors = recursion.advance(state, steps)
            series.put(where := slice(steps.start, steps.stop), *errors)
            if not (series.roundoff[where] <= SATURATED).all():
                return series.ended(problem.filter.weights)
    return series.ended(stages.rest.filter.weights)


class Recursion:
    def __init__(self, problem: Problem, coupled: Coupling) -> None:
        self.problem, self.stepper = problem, Stepper(problem, coupled)
        self.gains = gains_of(problem)

    def start(self) -> State:
        return State(self.gains.start(), Moments(*(M[None] for M in self.stepper.start())))

    def windows(self, steps: range) -> list[range]:
        problem = self.problem
        numbers = problem.system.modes.count * problem.members * problem.copies
        entries = problem.system.P0[..., 0, :, :].size
        entries = entries if problem.system.diagonal else max(entries, problem.size**2)
        length = max(1, _WINDOW_NUMBERS // (numbers * entries))
        return [steps[first : first + length] for first in range(0, len(steps), length)]

    def advance(self, state: State, steps: range) -> tuple[State, Errors]:
        problem, system = self.problem, self.problem.system
        r, models = system.modes.count, problem.filter_models(steps)
        probabilities = system.laws[steps.start - 1 : steps.stop - 1]
        detection = during(problem.filter.detection, steps)
        K, P = self.gains.advance(state.P, steps, models)
        used = (probabilities[:, None] @ detection).reshape(len(steps), -1, *(1,) * (P.ndim - 2))
        claimed = np.where(used > 0, used * self.gains.claimed(P), 0.0).sum(axis=1)

        # One more row of weights than modes: the last mixture is the error over all modes.
        onward = came_from(probabilities, during(system.transition, steps))
        weights = problem.probabilities(np.concatenate([onward, probabilities[:, None]], axis=1))
        coefficients = self.stepper.pair_coefficients(steps, models, K)
        moments, means, covariances = state.moments, [], []
        series = [weights, problem.probabilities(detection), *coefficients]
        for mixing, picks, *step in _each_step(len(steps), series):
            before = Moments(*(problem.perturbed(M[:r, None]) for M in moments))
            by_mode = self._over_picks(before, Coefficients(*step), picks)
            moments = mixture(problem, mixing, Moments(*(M[None] for M in by_mode)))
            means.append(moments.me[-1])
            covariances.append(moments.Cee[-1])
        state = State(P[-1], Moments(*(M[:r] for M in moments)))
        return state, Errors(np.array(means), np.array(covariances), claimed)

    def _over_picks(self, moments: Moments, step: Coefficients, detection: Array) -> Moments:
        """Step every pair of a mode and a member, and mix each mode's over the detector's picks."""
        if len(detection) * step.G.size <= _WINDOW_NUMBERS:
            return mixture(self.problem, detection, self.stepper.advance(moments, step))
        parts = (self._one_mode(moments, step, i, row) for i, row in enumerate(detection))
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))

    def _one_mode(self, moments: Moments, step: Coefficients, i: int, picks: Array) -> Moments:
        """Large matrices go a pair at a time: that stays in the cache, and can skip zeros."""

        def of_pair(arrays: Sequence[Array], j: int | np.intp) -> Iterator[Array]:
            return (M[min(i, len(M) - 1), min(j, M.shape[1] - 1)] for M in arrays)

        members = np.flatnonzero(picks)
        steps = [Coefficients(*of_pair(step, j)) for j in members]
        return self.stepper.advance_one_mode(Moments(*of_pair(moments, 0)), steps, picks[members])


def _each_step(count: int, series: Sequence[Array]) -> Iterator[tuple[Array, ...]]:
    return zip(*(s if len(s) == count else repeat(s[0], count) for s in series), strict=True)
