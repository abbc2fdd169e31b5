"""Take the exact recursion to the last step: compiled if that is far, and no further than it moves.

Once the gains have settled, those of the last window are used again; once the moments have too,
its results are.
"""

from collections.abc import Iterator

import numpy as np

from symslds.numeric.recursion.compiled.steps import (
    CompiledGains,
    CompiledMoments,
    worth_compiling,
)
from symslds.numeric.recursion.coupling import coupling
from symslds.numeric.recursion.error_step import Coefficients
from symslds.numeric.recursion.windows import (
    Carried,
    GainSteps,
    MomentSteps,
    Recursion,
    Window,
    step_work,
)
from symslds.numeric.roundoff import Stages, untrusted
from symslds.numeric.series import Series
from symslds.numeric.settling import Distribution, Drift, relative_gap, repetition
from symslds.support.linalg import Array
from symslds.support.progress import track
from symslds.support.tolerances import ACCURACY, PERTURBATION, SATURATED, SETTLED

# Fewer steps are over before it could be shown that they have settled.
_LEAST_STEPS_TO_SETTLE = 1_500
# Settling is noticed only between windows, so they are kept short.
_WINDOW, _COMPILED_WINDOW = 128, 1024
# A compiled window has about so many entries of covariances, or fewer.
_COMPILED_NUMBERS = 2**19


def exact_series(
    stages: Stages, full: bool, negligible: Array, progress: bool = False, may_settle: bool = True
) -> Series:
    """`full` keeps each step's whole covariance."""
    series, coupled = Series.blank(stages.rest, full, negligible), coupling(stages.first)
    state = (first := Recursion(stages.first, coupled)).start()
    series.put(0, state.moments.me[0], state.moments.Cee[0], first.gains.claimed(state.P)[0])
    for problem, steps in stages:
        run = _Run(Recursion(problem, coupled), state.converted(problem), steps, full, may_settle)
        for roundoff in run.fill(series, progress):
            if run.held and untrusted(roundoff).any():
                # The error may be too sensitive to the gains for them to be held.
                return exact_series(stages, full, negligible, progress, may_settle=False)
            if not (roundoff <= SATURATED).all():
                return series.ended(problem.filter.weights)
        state = run.state
    return series.ended(stages.rest.filter.weights)


class _Run:
    """The steps that are taken in one arithmetic.

    `held` are the gains of a window once they have settled, and `error` bounds the relative error
    that holding them makes in the filter's covariance.
    """

    def __init__(
        self, recursion: Recursion, state: Carried, steps: range, full: bool, may_settle: bool
    ) -> None:
        self.recursion, self.problem, self.state = recursion, (problem := recursion.problem), state
        self.held: GainSteps | None = None
        self.error = 0.0
        self._held_coefficients: Coefficients | None = None
        self._earlier_gains: Array | None = None

        compiles = worth_compiling(problem, len(steps), step_work(problem.system, problem.filter))
        length = min(_WINDOW, recursion.window_length())
        if compiles:
            length = min(_COMPILED_WINDOW, recursion.window_length(_COMPILED_NUMBERS))
        self.drift: Drift | None = None
        may_settle &= len(steps) >= _LEAST_STEPS_TO_SETTLE and problem.arithmetic.digits is None
        if may_settle and (repeats := repetition(problem)):
            length = repeats.period * max(1, length // repeats.period)
            self.drift = Drift(repeats.first, steps[-1], recursion.gains.relative_gap)
        self.windows = recursion.windows(steps, length)

        self._compiled_gains: CompiledGains | None = None
        self._compiled_moments: CompiledMoments | None = None
        if compiles:
            first = Window.of(problem, self.windows[0])
            self._compiled_gains = CompiledGains(recursion.gains, full, first)
            K = recursion.advance_gains(state.P, Window.of(problem, steps[:1])).K
            self._compiled_moments = CompiledMoments(
                recursion.error_step, full, first, state.moments, K
            )

    def fill(self, series: Series, progress: bool) -> Iterator[Array]:
        """Put each window's results in the `series`, and yield their round-off."""
        for steps in track(self.windows, len(self.windows), "recursion", progress):
            before, window = self.state, Window.of(self.problem, steps)
            gains = self._gains(before.P, window)
            after = self._moments(window, gains.K)
            self.state = Carried(gains.P, after.moments)
            series.put(
                where := slice(steps.start, steps.stop), after.mean, after.cov, gains.claimed
            )
            series.roundoff[where] += self.error
            yield series.roundoff[where]
            if not (self.drift and self.drift.is_due(steps)):
                continue
            if not self.held:
                self._hold_if_settled(self.drift, window, before.P, gains)
                continue
            moments = (before.moments, after.moments)
            old, new = (Distribution.of_moments(M, series.diagonal) for M in moments)
            if (error := self.drift.bound(steps, old, new)) <= SETTLED:
                _repeat(series, steps, error)
                yield series.roundoff[steps.stop :]
                return

    def _gains(self, P: Array, window: Window) -> GainSteps:
        if held := self.held:
            count = len(window.steps)
            return GainSteps(held.P, held.K[:count], held.claimed[:count])
        if self._compiled_gains and (gains := self._compiled_gains.advance(P, window)):
            return gains
        return self.recursion.advance_gains(P, window)

    def _moments(self, window: Window, K: Array) -> MomentSteps:
        recursion, moments = self.recursion, self.state.moments
        if self._compiled_moments and (after := self._compiled_moments.advance(moments, window, K)):
            return after
        coefficients = self._held_coefficients
        if coefficients is None or window.steps == self.windows[-1]:
            coefficients = recursion.error_step.pair_coefficients(window.steps, window.models, K)
            self._held_coefficients = coefficients if self.held else None
        return recursion.advance_moments(moments, window, coefficients)

    def _hold_if_settled(
        self, drift: Drift, window: Window, before: Array, gains: GainSteps
    ) -> None:
        """The shadows' gains are moved as far as the gains still might, to show the effect."""
        error, earlier = drift.bound(window.steps, before, gains.P), self._earlier_gains
        self._earlier_gains = gains.K.copy() if error <= SETTLED else None
        if self._earlier_gains is None or earlier is None:
            return
        # A gain that is small beside the covariance may still be moving, so two settled windows
        # are compared.
        reach = error * np.abs(gains.K) + drift.spans * np.abs(gains.K - earlier)
        signs = np.random.default_rng(0).choice([-1, 1], gains.K.shape[1:])
        signs[:, 0] = 0
        held = GainSteps(gains.P, gains.K + PERTURBATION / 8 * signs * reach, gains.claimed.copy())
        if self.recursion.gains.can_double or self._comes_back(gains.P, window):
            self.held, self.error = held, error
            self.drift = Drift(window.steps.stop, drift.last, relative_gap)
        else:
            self.drift = None

    def _comes_back(self, P: Array, window: Window) -> bool:
        """Whether a small push to P dies away, in as many steps as have been taken so far."""
        pushed = P * (1 + ACCURACY * np.random.default_rng(0).uniform(-1, 1, P.shape))
        for _ in range(window.steps.stop // len(window.steps)):
            pushed = self._gains(pushed, window).P
            if self.recursion.gains.relative_gap(P, pushed) <= SETTLED:
                return True
        return False


def _repeat(series: Series, steps: range, error: float) -> None:
    """Fill all later steps by repeating these, which is right to this relative `error`."""
    covariances = (C for C in (series.cov, series.claimed_cov) if C is not None)
    results = series.bias, series.variance, series.claimed_variance, series.roundoff, *covariances
    for values in results:
        later = values[steps.stop :]
        later[:] = np.resize(values[steps.start : steps.stop], later.shape)
    series.roundoff[steps.stop :] += error
