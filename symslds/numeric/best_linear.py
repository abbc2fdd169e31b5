"""The best affine filter that sees no modes (Costa, 1994).

The stacked state [x; 1] 1{S = i} obeys a linear recursion with white noise, so the Kalman filter
for it is the best linear one. Three choices keep that accurate far from the origin:

- x is centred on its mean;
- the first block is the sum over modes, x itself, so only differences between modes couple it
  to the other blocks;
- those blocks hold only the coordinates that such a difference reaches.

Two worlds run side by side, on the first axis: the one that the filter believes in, which sets
the gains, and the true one. They differ in their start, and in the sources of an error budget.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericSystem
from symslds.numeric import budget
from symslds.numeric.gains.riccati import riccati_step
from symslds.numeric.problem import Problem, pattern
from symslds.numeric.roundoff import Stages
from symslds.numeric.series import Series
from symslds.support import limits
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array, block, closure, identity, zeros
from symslds.support.progress import track
from symslds.support.tolerances import SATURATED

_MOST_STACKED = 2 * limits.DENSE_STATES


class StateMoments(NamedTuple):
    """What is known of the state with no measurement, which the stacked model depends on.

    With u = [(x - mean)[coupled]; 1], `second` is E[u u' 1{S = i}] for each world and mode, and
    `probabilities` are the modes'.
    """

    mean: Array
    second: Array
    probabilities: Array


class StackedError(NamedTuple):
    """The filter's covariance of the stacked state, and its error's true mean and covariance."""

    P: Array
    bias: Array
    cov: Array


def coupled_states(system: NumericSystem) -> Array:
    """The coordinates of x on which the modes differ, and those that they depend on."""
    A, H = (
        M[..., None, :, :] if M.ndim == 4 else M
        for M in (system.modes.matrices.A, system.modes.matrices.H)
    )
    differs = pattern(A - A[:, :1]).any(axis=(0, 1)) | pattern(H - H[:, :1]).any(axis=(0, 1))
    return np.flatnonzero(closure(differs, pattern(A).any(axis=0)))


def stacked_work(system: NumericSystem, key: str) -> float:
    """Roughly the multiply-adds of one step."""
    r, width = system.modes.count, len(coupled_states(system)) + 1
    size = system.x0.shape[-2] + (r - 1) * width
    if size > _MOST_STACKED:
        raise SymsldsError(f"{size:,} stacked states are past the limit of {_MOST_STACKED:,}", key)
    return 14.0 * size**3 + 2.0 * r * r * width * size * (size + width) + 2000 * r


class StackedStep(NamedTuple):
    """Step `n`, from the error `before` it to that `after` it, with its model in each world."""

    n: int
    problem: Problem
    before: StackedError
    believed: Linear[Array]
    true: Linear[Array]
    after: StackedError


def best_linear_series(
    stages: Stages, full: bool, negligible: Array, progress: bool = False, source: str | None = None
) -> Series:
    """With a `source` of the error budget, only the part of the error that comes from it."""
    series, z = Series.blank(stages.rest, full, negligible), stages.rest.size

    def put(step: int, state: StackedError) -> None:
        series.put(step, state.bias[..., :z, :], state.cov[..., :z, :z], state.P[..., :z, :z])

    steps = track(stacked_steps(stages, source), stages.rest.system.steps, "best-linear", progress)
    for step in steps:
        if step.n == 1:
            put(0, step.before)
        put(step.n, step.after)
        if not series.roundoff[step.n] <= SATURATED:
            break
    return series.ended(stages.rest.filter.weights)


def stacked_steps(stages: Stages, source: str | None = None) -> Iterator[StackedStep]:
    coupled = coupled_states(stages.first.system)
    prediction, state = Stacked(stages.first, coupled, source).start()
    for problem, steps in stages:
        stacked, converted = Stacked(problem, coupled, source), problem.arithmetic.converted
        prediction = StateMoments(*map(converted, prediction))
        state = StackedError(*map(converted, state))
        for step in steps:
            prediction, believed, true = stacked.models(prediction, step)
            before, state = state, filtered(problem, state, believed, true)
            yield StackedStep(step, problem, before, believed, true, state)


def filtered(
    problem: Problem, state: StackedError, believed: Linear[Array], true: Linear[Array]
) -> StackedError:
    """The worlds differ only in their noises, so the error takes the filter's own step."""
    K, P = riccati_step(problem, state.P, believed)
    _, cov = riccati_step(problem, state.cov, true, given=K)
    _, G = problem.kernels.kalman_letters(believed.A, believed.H, K)
    return StackedError(P, problem.perturbed(G @ state.bias), cov)


class Stacked:
    """The linear model of [x - mean; then u 1{S = i} for i > 0].

    Any point would serve as that mean. With `holds_mean` it stays where it is.
    """

    holds_mean = False

    def __init__(self, problem: Problem, coupled: Array, source: str | None = None) -> None:
        self.problem, self.coupled = problem, coupled
        self.true = budget.only(source, problem).system
        self.means_count = source in (None, "means_and_offsets")
        self.r, self.z, self.width = problem.system.modes.count, problem.size, len(coupled) + 1
        self.size = self.z + (self.r - 1) * self.width

    def start(self) -> tuple[StateMoments, StackedError]:
        problem, coupled = self.problem, self.coupled
        system, filter, like = problem.system, problem.filter, problem.system.x0
        gap = (system.x0 - filter.x0) * self.means_count
        # Step 0 has no mode; it counts as mode 0.
        second = zeros((2, self.r, problem.copies, self.width, self.width), like)
        for world, (P0, offset, one) in enumerate(
            [(filter.P0, 0 * gap, 1), (self.true.P0, gap, int(self.means_count))]
        ):
            u = block([[offset[:, coupled]], [one * identity(1, like)]])
            second[world, 0] = u @ u.mT
            second[world, 0, :, :-1, :-1] += P0[:, coupled][..., coupled]
        embed = identity(self.size, like)[:, : self.z]
        state = StackedError(
            embed @ filter.P0 @ embed.T, embed @ gap, embed @ self.true.P0 @ embed.T
        )
        return StateMoments(filter.x0[:, coupled], second, identity(self.r, like)[0]), state

    def models(
        self, last: StateMoments, step: int
    ) -> tuple[StateMoments, Linear[Array], Linear[Array]]:
        """The next prediction, and this step's stacked model in each world."""
        problem, coupled, r, z = self.problem, self.coupled, self.r, self.z
        mode, true = self._worlds(step)
        Z = problem.probabilities(problem.system.entering(step))
        probabilities, like = last.probabilities @ Z, mode.A
        mean, second = problem.perturbed(last.mean), problem.perturbed(last.second)

        def average(M: Array) -> Array:
            return np.tensordot(probabilities, M, 1)

        def differences(M: Array, offset: Array, mean: Array) -> Array:
            """[M - M[0] on the coupled columns, each mode's offset about the mean offset]."""
            apart = (M - M[0])[..., coupled]
            shift = apart @ mean + (offset - offset[0])
            return block([[apart, shift - average(shift)]])

        # `F` is what each mode adds to the stacked state, given u, and `own` steps u itself.
        F = zeros((r, problem.copies, self.size, self.width), like)
        F[..., :z, :] = differences(mode.A, mode.b, mean)
        own = zeros((r, problem.copies, self.width, self.width), like)
        own[..., :-1, :] = block([[mode.A[..., coupled], F[..., :z, -1:]]])[..., coupled, :]
        own[..., -1, -1] += 1
        following = average((mode.A[..., coupled] @ mean + mode.b)[..., coupled, :])
        if self.holds_mean:
            own[..., :-1, -1:] += following - mean
        # `lift` takes each mode's process noise to the stacked state.
        lift = zeros((r, 1, self.size, z), like)
        lift[..., :z, :] = identity(z, like)
        blocks = [slice(z + (i - 1) * self.width, z + i * self.width) for i in range(r)]
        for i in range(1, r):
            F[i, :, blocks[i]] = own[i]
            lift[i, :, blocks[i]][:, :-1] = identity(z, like)[coupled]

        expected = np.tensordot(Z, F, 1)
        A = zeros((problem.copies, self.size, self.size), like)
        A[:, :z, :z] = mode.A[0]
        A[..., coupled] += expected[0, ..., :-1]
        for i in range(1, r):
            A[..., blocks[i]] = expected[i] - expected[0]
        noises = np.array([mode.Q, true.Q])
        Q = _weighted_sandwich(probabilities, lift, noises)
        for i in range(r):
            Q += _weighted_sandwich(Z[i], F - expected[i], second[:, i, None])

        second = own @ np.tensordot(Z, second, (0, 1)).swapaxes(0, 1) @ own.mT
        added = noises[..., coupled, :][..., coupled]
        second[..., :-1, :-1] += probabilities[:, None, None, None] * added
        mean = last.mean if self.holds_mean else following

        seen = differences(mode.H, mode.d, mean)
        H = block([[mode.H[0], *(seen[1:] - seen[0])]])
        b, d = 0 * A[..., :1], 0 * H[..., :1]
        believed, real = (
            Linear(A=A, b=b, Q=noise, H=H, d=d, R=average(world.R), M=average(lift @ world.M))
            for noise, world in zip(Q, (mode, true), strict=True)
        )
        return StateMoments(mean, second, probabilities), believed, real

    def moment_map(self, mean: Array, step: int) -> Array:
        """With the `mean` held, the matrix that steps [second, flattened; probabilities].

        It is (world, copy, row, column).
        """
        problem, coupled, r, w = self.problem, self.coupled, self.r, self.width
        mode, true = self._worlds(step)
        A, one = mode.A[..., coupled, :][..., coupled], identity(1, mode.A)
        own = block([[A, A @ mean + mode.b[..., coupled, :] - mean], [None, one]]).swapaxes(0, 1)
        noises = np.array([mode.Q, true.Q])[..., coupled, :][..., coupled]
        noises = block([[noises, None], [None, 0 * one]]).swapaxes(1, 2)
        arrive = problem.probabilities(problem.system.entering(step)).T
        pairs = own[..., :, None, :, None] * own[..., None, :, None, :]
        of_second = arrive[:, None, None, :, None, None] * pairs[..., None, :, :]
        of_noise = arrive[:, None, None, :] * noises[..., None]
        size = r * w * w
        top = of_second.reshape(-1, size, size), of_noise.reshape(2, -1, size, r)
        return block([[*top], [None, arrive]])

    def _worlds(self, step: int) -> Iterator[Linear[Array]]:
        """Every mode's matrices, as they are believed and as they are."""
        shape = self.r, self.problem.copies
        for models in (self.problem.filter.members, self.true.modes):
            yield Linear(*(np.broadcast_to(M, (*shape, *M.shape[2:])) for M in models.at(step)))


def _weighted_sandwich(weights: Array, F: Array, X: Array) -> Array:
    """sum_i weights[i] F_i X_i F_i' for each world, as one product. X is (world, mode, ...)."""

    def side_by_side(M: Array) -> Array:
        return np.moveaxis(M, -4, -2).reshape(*M.shape[:-4], *M.shape[-3:-1], -1)

    return side_by_side(weights[:, None, None, None] * (F @ X)) @ side_by_side(F).mT
