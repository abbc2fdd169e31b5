"""The gains that do not depend on the path, and the covariances that the members claim."""

from dataclasses import replace

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, NumericSystem, at, of_mode
from symslds.numeric.kernels import kernels_for
from symslds.numeric.riccati import observed, riccati_limit
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array

_NEAR_OVERFLOW = 1e200


def member_model(models: Linear[Array], j: int) -> Linear[Array]:
    return Linear(*(M[min(j, len(M) - 1)] for M in models))


def long_run_model(system: NumericSystem, estimator: NumericFilter, j: int) -> Linear[Array]:
    members = estimator.members
    if members.laws is not None:
        law = chain.long_run_laws(system.transition[0], system.laws[0]).mean(axis=0)
        members = replace(members, laws=law[None])
    return member_model(members.at(1), j)


class Gains:
    """Runs each member's covariance recursion, one step for each call of `advance`."""

    def __init__(self, system: NumericSystem, estimator: NumericFilter) -> None:
        self.kernels = kernels_for(system.diagonal)
        self.estimator, self.diagonal = estimator, system.diagonal
        self.P = np.broadcast_to(estimator.P0, (estimator.members.count, *estimator.P0.shape))
        self.overflowed = np.zeros(self.P.shape, dtype=bool)
        self.fixed: dict[int, Array] = {}
        for j, gain in enumerate(estimator.gains):
            if not isinstance(gain, str):
                self.fixed[j] = gain
            elif gain == "steady":
                model = long_run_model(system, estimator, j)
                limit = riccati_limit(model, estimator.P0, system.diagonal)
                if limit is None:
                    problem = "the Riccati recursion does not settle, so there is no 'steady' gain"
                    raise SymsldsError(problem, dotted(estimator.key, "gain"))
                self.fixed[j] = limit.K[None]

    def advance(self, step: int, models: Linear[Array]) -> tuple[Array, Array]:
        """The gains (members, k, m), and the claimed covariances after the update."""
        kernels = self.kernels
        ahead = kernels.predicted_covariance(self.P, models.A, models.Q)
        if len(self.fixed) == len(ahead):
            K = np.array([at(gain, step) for gain in self.fixed.values()])
        else:
            K = kernels.optimal_gain(ahead, models.H, models.R)
            for j, gain in self.fixed.items():
                K[j] = at(gain, step)
        self.P = kernels.updated_covariance(ahead, K, models.H, models.R)
        if not self.P.max() < _NEAR_OVERFLOW:
            self._drop_what_no_gain_needs()
        return K, self.P

    def claimed(self, P: Array) -> Array:
        return np.where(self.overflowed, np.inf, P) if self.overflowed.any() else P

    def _drop_what_no_gain_needs(self) -> None:
        A, _, _, H, _, _ = self.estimator.members.matrices
        averaged = self.estimator.members.laws is not None
        for j, P in enumerate(self.P):
            if not P.max() < _NEAR_OVERFLOW:
                own = [np.abs(M).sum(axis=1) if averaged else of_mode(M, j)[:, 0] for M in (A, H)]
                needless = (j in self.fixed) | (observed(own[0], own[1], self.diagonal) == 0)
                if self.diagonal:
                    needless &= ~(P < _NEAR_OVERFLOW)
                self.overflowed[j] |= needless
                P[needless] = 0.0
