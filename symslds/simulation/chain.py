"""The chain of the modes, and the model averaged over it, worked out apart from the engine's."""

from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, NumericSystem, at
from symslds.support.linalg import Array


class ModeChain(NamedTuple):
    """`prior` is the distribution of S_1, and entry n - 1 of `transition` leads on from S_n."""

    prior: Array  # (r,)
    transition: Array  # (steps or 1, r, r)

    def probabilities(self, steps: int) -> Array:
        """Row n - 1 is the distribution of S_n."""
        rows = np.empty((steps, len(self.prior)))
        rows[0] = self.prior
        for n in range(1, steps):
            rows[n] = rows[n - 1] @ at(self.transition, n)
        return rows

    def long_run(self) -> Array:
        """The share of time spent in each mode.

        A chain that also stays put half the time has the same shares, and is never periodic.
        """
        power = (np.eye(len(self.prior)) + self.transition[0]) / 2
        for _ in range(100):
            power = power @ power
            power /= power.sum(axis=1, keepdims=True)
        return self.prior @ power


def true_chain(system: NumericSystem) -> ModeChain:
    """Only the sampling may use it: with a schedule it gives away the mode."""
    return ModeChain(system.entering(1)[0], system.transition)


def believed_chain(estimator: NumericFilter) -> ModeChain:
    return ModeChain(estimator.prior, estimator.transition)


def average_model(modes: Linear[Array], probabilities: Array) -> Linear[Array]:
    """The modes' matrices weighted by each row of `probabilities`, as a series of one model."""

    def average(M: Array) -> Array:
        # An entry that all modes share is kept as it is, so that it is not rounded.
        shared = (M[:, :1] == M).all(axis=1, keepdims=True)
        if shared.all():
            return M[:, :1]
        weighted = np.einsum("...i,...iab->...ab", probabilities, M)[:, None]
        return np.where(shared, M[:, :1], weighted)

    return Linear(*map(average, modes))
