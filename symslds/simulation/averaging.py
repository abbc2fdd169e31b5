"""The model of an `average` filter, worked out apart from the engine's."""

from dataclasses import replace

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import Models, NumericFilter, NumericSystem
from symslds.support.linalg import Array


def mode_probabilities(system: NumericSystem) -> Array:
    """Row n - 1 is the distribution of the mode at step n."""
    rows = [system.entering(1)[0]]
    for n in range(2, system.steps + 1):
        rows.append(rows[-1] @ system.entering(n))
    return np.array(rows)


def long_run_probabilities(system: NumericSystem) -> Array:
    """The share of time spent in each mode.

    A chain that also stays put half the time has the same shares, and is never periodic.
    """
    power = (np.eye(system.modes.count) + system.transition[0]) / 2
    for _ in range(100):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return system.entering(1)[0] @ power


def average_model(modes: Linear[Array], probabilities: Array) -> Linear[Array]:
    """The modes' matrices weighted by each row of `probabilities`, as a series of one model."""

    def average(M: Array) -> Array:
        # An entry that all modes share is kept as it is, so that it is not rounded.
        shared = (M[:, :1] == M).all(axis=1, keepdims=True)
        if shared.all():
            return M[:, :1]
        weighted = (probabilities[:, :, None, None] * M).sum(axis=1, keepdims=True)
        return np.where(shared, M[:, :1], weighted)

    return Linear._make(map(average, modes))


def as_run(system: NumericSystem, estimator: NumericFilter) -> NumericFilter:
    """The filter with the models that it steps with."""
    if estimator.kind != "average":
        return estimator
    model = average_model(system.modes.matrices, mode_probabilities(system))
    return replace(estimator, members=Models(model, 1), gains=estimator.gains[:1])
