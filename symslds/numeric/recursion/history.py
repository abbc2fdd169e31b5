"""The exact recursion with what each step started from, for what is read off it afterwards."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symslds.model.mode import Letters, Linear
from symslds.numeric.gains.riccati import informative_sensors
from symslds.numeric.moments import Moments
from symslds.numeric.recursion.coupling import Coupling
from symslds.numeric.recursion.error_step import Coefficients, ErrorStep
from symslds.numeric.recursion.windows import Carried, Recursion, Window
from symslds.numeric.roundoff import Stages
from symslds.support.linalg import Array, Mask, identity, restricted


class Step(NamedTuple):
    """Steps of a filter, as arrays that broadcast. `moments` and `P` are those from before each.

    `needed` is as for `ErrorStep.coefficients`.
    """

    error_step: ErrorStep
    true: Linear[Array]
    own: Linear[Array]
    needed: Mask
    moments: Moments
    P: Array
    K: Array
    P_next: Array

    def coefficients(self, letters: Letters[Array]) -> Coefficients:
        return self.error_step.coefficients(self.true, self.own, letters, self.needed)


class History(NamedTuple):
    """A `window`, its steps as (step, true mode, member, ...), and what is carried at its `end`."""

    window: Window
    step: Step
    end: Carried

    @staticmethod
    def of(recursion: Recursion, state: Carried, steps: range) -> "History":
        problem, error_step = recursion.problem, recursion.error_step
        window, r = Window.of(problem, steps), problem.system.modes.count
        K, P = recursion.gains.advance(state.P, steps, window.models)
        coefficients = error_step.pair_coefficients(steps, window.models, K)
        each = state.moments, *recursion.each_moments(state.moments, window, coefficients)
        moments = [_stacked([M[:r] for M in series]) for series in zip(*each, strict=True)]
        step = Step(
            error_step,
            Linear(*(M[:, :, None] for M in problem.system.modes.during(steps))),
            Linear(*(M[:, None] for M in window.models)),
            error_step.coupling.by_mode[:, None],
            Moments(*(problem.perturbed(M[:-1, :, None]) for M in moments)),
            *(M[:, None] for M in (_stacked([state.P, *P])[:-1], K, P)),
        )
        return History(window, step, Carried(P[-1], Moments(*(M[-1] for M in moments))))


def _stacked(arrays: list[Array]) -> Array:
    return np.array(np.broadcast_arrays(*arrays))


def histories(stages: Stages, coupled: Coupling) -> Iterator[History]:
    state = Recursion(stages.first, coupled).start()
    for problem, steps in stages:
        recursion, state = Recursion(problem, coupled), state.converted(problem)
        for window in recursion.windows(steps):
            yield (history := History.of(recursion, state, window))
            state = history.end


class Innovations(NamedTuple):
    """A Kalman filter's predicted covariance and S, and the `letters` that step its innovation.

    For a sensor that is not `kept`, the letters are 0 and S is that of the identity.
    """

    ahead: Array
    S: Array
    kept: Mask
    letters: Letters[Array]


def innovations(step: Step) -> Innovations:
    problem, kernels, own = step.error_step.problem, step.error_step.kernels, step.own
    ahead = problem.perturbed(kernels.predicted_covariance(step.P, own.A, own.Q))
    S = problem.perturbed(kernels.innovation_covariance(ahead, own.H, own.R, own.M))
    kept = informative_sensors(problem, ahead, S, own)
    # The innovation is Hd times the error under no gain, plus what the filter misreads in y. For
    # a plain Kalman filter that gives the letters `derivation.equations.INNOVATION`.
    seen = Letters(*(own.H @ M for M in step.error_step.gains.letters(0 * step.K, own)))
    letters = seen._replace(K=seen.K - identity(S.shape[-1], S))
    masked = Letters(*(M * kept[..., None] for M in letters))
    return Innovations(ahead, restricted(S, kept), kept, masked)
