"""Gains that do not depend on the data, worked out once for all runs.

These are the textbook equations, typed here on purpose: a witness must not share the derivation.
"""

from dataclasses import dataclass

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import Models, NumericFilter, NumericSystem, at
from symslds.simulation.averaging import (
    average_model,
    long_run_probabilities,
    mode_probabilities,
)
from symslds.support import limits
from symslds.support.linalg import Array


@dataclass(frozen=True)
class Schedule:
    """A linear filter. `K` is (steps, members, k, m) and `claimed` (steps, members, entries).

    The estimate is its state or, with `readout`, `readout` times its state plus `centre`.
    """

    models: Models
    start: Array
    K: Array
    claimed: Array
    readout: Array | None = None
    centre: Array | None = None


def covariance_step(P: Array, model: Linear[Array], K: Array | None = None) -> tuple[Array, Array]:
    P = model.A @ P @ model.A.T + model.Q
    if K is None:
        K = _optimal_gain(P @ model.H.T, model.H @ P @ model.H.T + model.R)
    B = np.eye(len(P)) - K @ model.H
    return K, B @ P @ B.T + K @ model.R @ K.T


def _optimal_gain(cross: Array, S: Array) -> Array:
    """A sensor whose innovation is determined by earlier ones gets no gain."""
    rest, used = S.copy(), []
    for i in range(len(S)):
        if rest[i, i] > 1e-13 * S[i, i]:
            used.append(i)
            rest -= np.outer(rest[i], rest[i] / rest[i, i])
    K = np.zeros_like(cross)
    K[:, used] = np.linalg.solve(S[np.ix_(used, used)], cross[:, used].T).T
    return K


def model_at(models: Models, step: int) -> Linear[Array]:
    return Linear._make(at(M, step) for M in models.matrices)


def _member(models: Linear[Array], j: int) -> Linear[Array]:
    return Linear(*(at(M, j + 1) for M in models))


def given_gains(system: NumericSystem, estimator: NumericFilter) -> list[Array | None]:
    """Each member's fixed or steady gain, as a series."""
    models = model_at(estimator.members, 1)
    if estimator.kind == "average":
        average = average_model(system.modes.matrices, long_run_probabilities(system)[None])
        models = model_at(Models(average, 1), 1)
    gains: list[Array | None] = []
    for j, gain in enumerate(estimator.gains):
        if not isinstance(gain, str):
            gains.append(gain)
        else:
            gains.append(
                _steady_gain(_member(models, j), estimator.P0)[None] if gain == "steady" else None
            )
    return gains


def _steady_gain(model: Linear[Array], P: Array) -> Array:
    for _ in range(2000):
        last = P
        K, P = covariance_step(P, model)
        if np.allclose(P, last, rtol=1e-13, atol=0) or np.abs(P).max() > 1e200:
            return K

    from scipy.linalg import solve_discrete_are

    try:
        ahead = solve_discrete_are(model.A.T, model.H.T, model.Q, model.R)
    except (np.linalg.LinAlgError, ValueError):
        return K
    return covariance_step(ahead, model._replace(A=np.eye(len(P)), Q=0 * P))[0]


def bank_schedule(system: NumericSystem, estimator: NumericFilter) -> Schedule:
    """Each member runs its own covariance recursion, whatever is detected."""
    J, k, m = estimator.members.count, len(estimator.x0), system.modes.matrices.H.shape[2]
    limits.check_memory(system.steps * J * k * (m + 1), "a filter's gains", "use fewer steps")
    K, claimed = np.empty((system.steps, J, k, m)), np.empty((system.steps, J, k))
    for j, given in enumerate(given_gains(system, estimator)):
        P = estimator.P0
        for n in range(1, system.steps + 1):
            model = _member(model_at(estimator.members, n), j)
            K[n - 1, j], P = covariance_step(P, model, None if given is None else at(given, n))
            claimed[n - 1, j] = P.diagonal()
    return Schedule(estimator.members, estimator.x0, K, claimed)


def best_linear_schedule(system: NumericSystem, estimator: NumericFilter) -> Schedule:
    """The Kalman filter for [x - E x; 1] 1{S = i}, stacked over i, as Costa (1994) writes it."""
    r, z = system.modes.count, len(system.x0)
    size = r * (z + 1)
    limits.check_memory(2 * system.steps * size**2, "simulating best-linear", "use fewer steps")
    pad = np.eye(z + 1, z)
    readout = np.tile(pad.T, r)
    second = np.zeros((r, z + 1, z + 1))
    second[0] = pad @ estimator.P0 @ pad.T
    second[0, z, z] = 1
    P = np.zeros((size, size))
    P[:z, :z] = estimator.P0
    start, centre = np.eye(size)[:, z : z + 1], estimator.x0
    rows, probabilities = [], mode_probabilities(system)
    for n in range(1, system.steps + 1):
        A, b, Q, H, d, R = (
            np.broadcast_to(M, (r, *M.shape[1:])) for M in model_at(system.modes, n)
        )
        Z, law = system.entering(n), probabilities[n - 1]
        moved = A @ centre + b
        centre = np.tensordot(law, moved, 1)
        F = pad @ np.concatenate([A, moved - centre], axis=2)
        F[:, z, z] = 1
        big = np.block([[Z[i, k] * F[k] for i in range(r)] for k in range(r)])
        before = _block_diagonal(second)
        second = F @ np.tensordot(Z.T, second, 1) @ F.mT + law[:, None, None] * (pad @ Q @ pad.T)
        seen = H @ centre + d
        offset = np.tensordot(law, seen, 1)
        model = Linear(
            A=big,
            b=np.zeros((size, 1)),
            Q=_block_diagonal(second) - big @ before @ big.T,
            H=np.hstack(list(np.concatenate([H, seen - offset], axis=2))),
            d=offset,
            R=np.tensordot(law, R, 1),
        )
        K, P = covariance_step(P, model)
        rows.append((*model._replace(Q=model.b), K, (readout @ P @ readout.T).diagonal(), centre))
    *matrices, K, claimed, centres = (
        np.array(column)[:, None] for column in zip(*rows, strict=True)
    )
    return Schedule(Models(Linear(*matrices), 1), start, K, claimed, readout, centres[:, 0])


def _block_diagonal(blocks: Array) -> Array:
    r, size, _ = blocks.shape
    return np.einsum("ij,iab->iajb", np.eye(r), blocks).reshape(r * size, r * size)
