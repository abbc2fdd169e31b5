"""A filter's own covariance recursion, and the one way in which the engine forms a gain."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import during
from symslds.numeric.coupling import closure, pattern
from symslds.numeric.moments import variances
from symslds.numeric.own_gains import OwnGains
from symslds.numeric.problem import Problem
from symslds.numeric.series import OVERFLOW
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask, independent, restricted, zeros
from symslds.support.tolerances import RANK_TOLERANCE


class Innovation(NamedTuple):
    """The innovation's covariance S, and the filter's H and M that go with it."""

    S: Array
    H: Array
    M: Array


def innovation(problem: Problem, ahead: Array, model: Linear[Array]) -> Innovation:
    """Without the sensors that get no gain.

    S is singular only if R is. Sensors are then taken in order, and one whose innovation the
    earlier ones determine is left out. Unlike a pseudo-inverse, that does not depend on units.
    """
    S = problem.perturbed(problem.kernels.innovation_covariance(ahead, model.H, model.R, model.M))
    if not problem.has_singular_noise or problem.system.diagonal:
        return Innovation(S, model.H, model.M)
    noise = model.R.diagonal(0, -2, -1)
    given = problem.arithmetic.converted(np.array(RANK_TOLERANCE))
    # The sum of the magnitudes of S's terms, to which its round-off is proportional.
    size = (np.abs(model.H) @ np.sqrt(np.abs(variances(ahead, False)))[..., None])[..., 0] ** 2
    least = (problem.arithmetic.rank_tolerance + given**2) * size + 16 * given * noise
    kept = independent(S, np.where(independent(model.R, given * noise), -np.inf, least))
    return Innovation(restricted(S, kept), model.H * kept[..., None], model.M * kept[..., None, :])


def riccati_step(
    problem: Problem, P: Array, model: Linear[Array], given: Array | None = None, fixed: Mask = True
) -> tuple[Array, Array]:
    """The gain, and the covariance after the update. Where `fixed`, a `given` gain is used."""
    kernels = problem.kernels
    ahead = problem.perturbed(kernels.predicted_covariance(P, model.A, model.Q))
    if given is not None and np.all(fixed):
        K = given
    else:
        K = kernels.kalman_gain(ahead, *innovation(problem, ahead, model))
        K = K if given is None else np.where(fixed, given, K)
    K = problem.perturbed(K)
    P = kernels.updated_covariance(ahead, K, model.H, model.R, model.M)
    if problem.has_noise_free_sensors:
        P = P * _still_uncertain(problem, ahead, K, P, model)
    return K, problem.perturbed(P)


def _still_uncertain(
    problem: Problem, ahead: Array, K: Array, P: Array, model: Linear[Array]
) -> Mask:
    """False for the entries of P that belong to a state which the update has fixed exactly.

    Left as round-off, such a variance would pass for a real one and draw a full gain.
    """
    diagonal, tolerance = problem.system.diagonal, problem.arithmetic.rank_tolerance
    from_noise = problem.kernels.updated_covariance(0 * ahead, K, model.H, model.R, 0 * model.M)
    least = tolerance * variances(ahead, diagonal)
    exact = (variances(P, diagonal) < least) & (
        variances(from_noise, diagonal) <= tolerance * least
    )
    return ~exact[..., None] if diagonal else ~(exact[..., :, None] | exact[..., None, :])


class Gains:
    """The gains of a filter's members. A steady gain must have been replaced by its matrix."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rules = problem, problem.filter.gains[: problem.members]
        self.fixed = np.array([not isinstance(rule, str) for rule in self.rules])
        self.given = None
        if matrices := [rule for rule in self.rules if not isinstance(rule, str)]:
            none = zeros(matrices[0].shape, matrices[0])
            series = (none if isinstance(rule, str) else rule for rule in self.rules)
            self.given = np.stack(np.broadcast_arrays(*series), axis=1)
        self.fixed = self.fixed.reshape(-1, *(1,) * problem.filter.P0.ndim)

    def start(self) -> Array:
        P0 = self.problem.filter.P0
        return np.broadcast_to(P0, (self.problem.members, *P0.shape))

    def advance(self, P: Array, steps: range, models: Linear[Array]) -> tuple[Array, Array]:
        """The gains and covariances at these steps, (step, member, ...), from the last P."""
        given = None if self.given is None else during(self.given, steps)
        fixed, gains, covariances = self.fixed if not self.fixed.all() else True, [], []
        for t in range(len(steps)):
            if t == 0 or any(len(M) > 1 for M in models):
                model = Linear(*(M[t % len(M)] for M in models))
            gain = None if given is None else given[t % len(given)]
            K, P = riccati_step(self.problem, P, model, gain, fixed)
            if P.dtype != object and not P.max() < OVERFLOW:
                P = np.where(self._sets_a_gain, P, np.clip(P, -(OVERFLOW**1.5), OVERFLOW**1.5))
            gains.append(K)
            covariances.append(P)
        return np.array(gains), np.array(covariances)

    def claimed(self, P: Array) -> Array:
        """The members' covariances as doubles, with inf for what was held short of overflow."""
        P = as_doubles(P)
        if P.max() < OVERFLOW:
            return P
        return np.where(self._sets_a_gain | (np.abs(P) < OVERFLOW), P, np.inf)

    @cached_property
    def _sets_a_gain(self) -> Mask:
        """The entries of each member's P that a gain can depend on.

        The others may grow without bound. They are held short of overflow, where 0 * inf would
        spoil the rest.
        """
        problem, bank = self.problem, self.problem.filter.members
        A: Mask = pattern(bank.matrices.A) | np.zeros((bank.count, 1, 1), dtype=bool)
        H: Mask = pattern(bank.matrices.H) | np.zeros((bank.count, 1, 1), dtype=bool)
        if problem.filter.traits.averages_modes:
            A, H = A.any(axis=0)[None], H.any(axis=0)[None]
        if problem.system.diagonal:
            matters = H
        else:
            seen = np.array([closure(h.any(axis=0), a) for a, h in zip(A, H, strict=True)])
            matters = seen[:, :, None] | seen[:, None, :]
        return matters.reshape(*self.fixed.shape[:-2], *matters.shape[1:]) & ~self.fixed


def gains_of(problem: Problem) -> Gains | OwnGains:
    return OwnGains(problem) if problem.filter.equations else Gains(problem)
