"""The gain rule of the built-in filters: the Riccati recursion, and fixed gains."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from symslds.model.long_series import unperturbed
from symslds.model.mode import Letters, Linear
from symslds.model.numeric import of_mode
from symslds.model.program_builder import Recorded
from symslds.numeric.gains.rule import Gains, Inputs
from symslds.numeric.moments import variances
from symslds.numeric.problem import Problem, pattern
from symslds.numeric.series import OVERFLOW
from symslds.numeric.settling import Distribution, relative_gap
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask, closure, independent, restricted, zeros
from symslds.support.tolerances import RANK_TOLERANCE


class Innovation(NamedTuple):
    """The innovation's covariance S, and the filter's H and M that go with it."""

    S: Array
    H: Array
    M: Array


def innovation(problem: Problem, ahead: Array, model: Linear[Array]) -> Innovation:
    """Without the sensors that get no gain."""
    S = problem.perturbed(problem.kernels.innovation_covariance(ahead, model.H, model.R, model.M))
    # The divisions of diagonals and of a tape themselves pass over a sensor that is off.
    if not problem.has_singular_noise or problem.system.diagonal or isinstance(S, Recorded):
        return Innovation(S, model.H, model.M)
    kept = informative_sensors(problem, ahead, S, model)
    return Innovation(restricted(S, kept), model.H * kept[..., None], model.M * kept[..., None, :])


def informative_sensors(problem: Problem, ahead: Array, S: Array, model: Linear[Array]) -> Mask:
    """The sensors that get a gain.

    S is singular only if R is. Sensors are then taken in order, and one whose innovation the
    earlier ones determine is left out. Unlike a pseudo-inverse, that does not depend on units.
    """
    noise = model.R.diagonal(0, -2, -1)
    given = problem.arithmetic.converted(np.array(RANK_TOLERANCE))
    # The sum of the magnitudes of S's terms, to which its round-off is proportional.
    size = (np.abs(model.H) @ np.sqrt(np.abs(variances(ahead, False)))[..., None])[..., 0] ** 2
    least = (problem.arithmetic.rank_tolerance + given**2) * size + 16 * given * noise
    return independent(S, np.where(independent(model.R, given * noise), -np.inf, least))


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
        if predictions := problem.filter.predictions:
            K = K * (np.arange(K.shape[-2]) >= predictions)[:, None]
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


class RiccatiGains(Gains):
    """A steady gain must have been replaced by its matrix.

    `fixed` marks the members that have such a matrix. Both it and their gains are `inputs`.
    """

    can_double = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        rules = problem.filter.gains[: problem.members]
        fixed = np.array([not isinstance(rule, str) for rule in rules])
        self.fixed, self.inputs = fixed.reshape(-1, *(1,) * problem.filter.P0.ndim), {}
        if matrices := [rule for rule in rules if not isinstance(rule, str)]:
            none = zeros(matrices[0].shape, matrices[0])
            series = np.broadcast_arrays(*(none if isinstance(r, str) else r for r in rules))
            self.inputs = {"given": np.stack(series, axis=1), "fixed": self.fixed[None]}

    def start(self) -> Array:
        P0 = self.problem.filter.P0
        return np.broadcast_to(P0, (self.problem.members, *P0.shape))

    def first_error(self) -> tuple[None, Array]:
        return None, self.problem.filter.x0

    def step(self, P: Array, model: Linear[Array], inputs: Inputs) -> tuple[Array, Array]:
        return riccati_step(self.problem, P, model, **inputs)

    def advance(self, P: Array, steps: range, models: Linear[Array]) -> tuple[Array, Array]:
        gains, covariances = [], []
        for model, inputs in self.each_step(steps, models):
            K, P = self.step(P, model, inputs)
            if P.dtype != object and not P.max() < OVERFLOW:
                P = np.where(self._sets_a_gain, P, np.clip(P, -(OVERFLOW**1.5), OVERFLOW**1.5))
            gains.append(K)
            covariances.append(P)
        return np.array(gains), np.array(covariances)

    def letters(self, K: Array, model: Linear[Array]) -> Letters[Array]:
        B, F = self.problem.kernels.kalman_letters(model.A, model.H, K)
        J0, c0 = (zeros(M.shape[-2:], self.problem.filter.P0) for M in (model.A, model.b))
        return Letters(K, B, F, J0, c0)

    def relative_gap(self, old: Array, new: Array) -> float:
        diagonal = self.problem.system.diagonal
        return relative_gap(*(Distribution.of_filter(P, diagonal) for P in (old, new)))

    def uses_sensors(self, member: int) -> bool:
        filter = self.problem.filter
        gain, H = filter.gains[member], of_mode(unperturbed(filter.members.matrices.H), member)
        return bool(((H if isinstance(gain, str) else gain) != 0).any())

    def claimed(self, P: Array) -> Array:
        """With inf for what was held short of overflow."""
        P = as_doubles(P)
        if not P.max() < OVERFLOW:
            P = np.where(self._sets_a_gain | (np.abs(P) < OVERFLOW), P, np.inf)
        return super().claimed(P)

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
