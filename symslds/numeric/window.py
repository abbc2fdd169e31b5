"""Consecutive steps that a recursion takes in one call, and what comes of them."""

from typing import NamedTuple

import numpy as np

from symslds.model.chain import came_from
from symslds.model.mode import Linear
from symslds.model.numeric import during
from symslds.numeric.moments import Moments
from symslds.numeric.problem import Problem
from symslds.support.linalg import Array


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
    """The members' covariances after a window; and at each step their gains, and the claim."""

    P: Array
    K: Array
    claimed: Array


class MomentSteps(NamedTuple):
    """The moments after a window, given the next mode; and the error's at each step."""

    moments: Moments
    mean: Array
    cov: Array
