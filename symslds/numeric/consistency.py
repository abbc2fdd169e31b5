"""The expected NIS and NEES, the gain and the predicted covariance, read off one step.

Given the true mode and the member that is picked, the filter's S and P are known matrices. So
E[r' inv(S) r] = trace(inv(S) E[r r']) for each such pair, and likewise for the error e and P.
"""

from typing import NamedTuple

import numpy as np

from symslds.model.mode import Letters
from symslds.numeric.best_linear import StackedStep
from symslds.numeric.gains.riccati import informative_sensors
from symslds.numeric.problem import Problem
from symslds.numeric.recursion.history import History, Step, innovations
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, independent, restricted, right_divide


class Consistency(NamedTuple):
    """Each is doubles, (..., copy, row, column), and has no entries if a filter has no such thing.

    `sensors` counts those that report, which is the NIS of a consistent filter.
    """

    nis: Array
    nees: Array
    sensors: Array
    gain: Array
    predicted_covariance: Array
    innovation_variance: Array

    def natural_sizes(self, least: Array) -> "Consistency":
        """What each entry is small or large beside. `least` is added to the states' variances."""
        variance = np.abs(self.predicted_covariance.diagonal(0, -2, -1))
        state = np.sqrt(variance + least[: variance.shape[-1]])[..., None]
        gain = state / np.sqrt(self.innovation_variance)
        return Consistency(*map(np.ones_like, self))._replace(
            gain=gain,
            predicted_covariance=state * state.mT,
            innovation_variance=self.innovation_variance,
        )

    def mean(self, weights: Array) -> "Consistency":
        """Over the axis before the copies. Where there is a gain, all its cases have the same."""
        weights = weights[..., None, None, None]
        means = (np.where(weights > 0, weights * M, 0.0).sum(axis=-4) for M in self[:3])
        return Consistency(*means, *(M[..., 0, :, :, :] for M in self[3:]))


def normalised_square(problem: Problem, mean: Array, cov: Array, claimed: Array) -> Array:
    """E[v' inv(claimed) v] for the first entries of v. It is NaN if there is no inverse.

    Doubles cannot tell singular from nearly so. They give what comes out, and the copies differ.
    """
    k, variances = claimed.shape[-1], claimed.diagonal(0, -2, -1)
    square = (cov + mean @ mean.mT)[..., :k, :k]
    ratio = right_divide(problem.perturbed(square), problem.perturbed(claimed))
    value = np.nan_to_num(as_doubles(ratio.trace(0, -2, -1)), nan=np.inf, posinf=np.inf)
    regular = variances != 0
    if problem.arithmetic.digits:
        regular = independent(claimed, problem.arithmetic.rank_tolerance * variances)
    return np.where(regular.all(axis=(-2, -1))[..., None], value, np.nan)[..., None, None]


def read_step(step: Step) -> Consistency:
    problem, gains = step.error_step.problem, step.error_step.gains
    k, nothing = len(problem.filter.weights), np.zeros((*step.K.shape[:-2], 0, 0))

    def expected(letters: Letters[Array], claimed: Array) -> Array:
        _, _, J, G, c, _, _, N = step.coefficients(letters)
        _, mean, cov = problem.kernels.propagate_error(*step.moments, J, G, c, N)
        return normalised_square(problem, mean, cov, claimed)

    nees = expected(gains.letters(step.K, step.own), step.P_next[..., :k, :k])
    if not gains.can_double:
        return Consistency(nothing, nees, *[nothing] * 4)
    ahead, S, kept, letters = innovations(step)
    own = [nothing] * 3
    if problem.members == 1:
        now = slice(problem.filter.present, problem.filter.present + k)
        own = [step.K[..., now, :], ahead[..., now, now], S.diagonal(0, -2, -1)[..., None, :]]
    sensors = kept.sum(axis=-1)[..., None, None]
    return Consistency(expected(letters, S), nees, sensors, *map(as_doubles, own))


def read_stacked_step(step: StackedStep) -> Consistency:
    """For `best-linear`. Its gain is of the stacked state, so none is given."""
    _, problem, before, own, true, after = step
    kernels, z = problem.kernels, len(problem.filter.weights)
    ahead = problem.perturbed(kernels.predicted_covariance(before.P, own.A, own.Q))
    S = problem.perturbed(kernels.innovation_covariance(ahead, own.H, own.R, own.M))
    kept = informative_sensors(problem, ahead, S, own)
    spread = kernels.predicted_covariance(before.cov, true.A, true.Q)
    cov = kernels.innovation_covariance(spread, true.H, true.R, true.M)
    mean, both = (
        kernels.innovation_slope(own.A, own.H) @ before.bias,
        kept[..., None] & kept[:, None],
    )
    nis = normalised_square(problem, mean * kept[..., None], cov * both, restricted(S, kept))
    nees = normalised_square(problem, after.bias, after.cov, after.P[..., :z, :z])
    nothing = np.zeros((len(nis), 0, 0))
    return Consistency(nis, nees, kept.sum(axis=-1)[:, None, None], *[nothing] * 3)


def read_history(history: History) -> Consistency:
    """At each of its steps, as a mean over the true modes and the members."""
    pairs = history.window.mixing[:, -1, :, None] * history.window.detection
    weights = as_doubles(pairs).reshape(len(pairs), -1)

    def by_pair(M: Array) -> Array:
        # The steady state's problems have an axis for their one block, which is dropped.
        M = np.broadcast_to(M, (*pairs.shape, *M.shape[3:]))
        return M.reshape(*weights.shape, *M.shape[-3:])

    return Consistency(*map(by_pair, read_step(history.step))).mean(weights)
