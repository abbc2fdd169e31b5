"""The Markov chain of the modes, in numbers."""

import math

import numpy as np
from numpy.typing import NDArray

from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array


def reachable(Z: Array) -> NDArray[np.bool_]:
    """[i, j] is true if mode j can follow mode i after any number of steps, 0 included."""
    reach = (Z > 0) | np.eye(len(Z), dtype=bool)
    for _ in range(len(Z).bit_length()):
        reach = reach.astype(float) @ reach > 0
    return reach


def communicating_classes(Z: Array) -> list[list[int]]:
    """The sets of modes of which each can follow every other."""
    reach = reachable(Z)
    classes = {tuple(np.flatnonzero(row).tolist()) for row in reach & reach.T}
    return [list(modes) for modes in sorted(classes)]


def closed_classes(Z: Array) -> list[list[int]]:
    """The sets of modes that the chain never leaves and keeps returning to."""
    return [modes for modes in communicating_classes(Z) if is_closed(Z, modes)]


def is_closed(Z: Array, modes: list[int]) -> bool:
    """Whether the chain never leaves these modes."""
    return not (np.delete(Z[modes], modes, axis=1) > 0).any()


def stationary_distribution(Z: Array, key: str) -> Array:
    classes = closed_classes(Z)
    if len(classes) > 1:
        raise SymsldsError(
            "missing, and this chain has no unique stationary distribution to assume", key
        )
    return _class_law(Z, classes[0])


def _class_law(Z: Array, modes: list[int]) -> Array:
    # Grassmann, Taksar and Heyman's elimination never subtracts, so rare modes stay accurate.
    P = Z[np.ix_(modes, modes)]
    for k in range(len(P) - 1, 0, -1):
        P[:k, k] /= P[k, :k].sum()
        P[:k, :k] += np.outer(P[:k, k], P[k, :k])
    mass = np.ones(len(P))
    for k in range(1, len(P)):
        mass[k] = mass[:k] @ P[:k, k]
    distribution = np.zeros(len(Z))
    distribution[modes] = mass / mass.sum()
    return distribution


def long_run_distributions(Z: Array, prior: Array) -> Array:
    """The distributions that the chain settles into, as rows: one row unless it is periodic."""
    period = math.lcm(*(_period(Z[np.ix_(modes, modes)]) for modes in closed_classes(Z)))
    power = np.linalg.matrix_power(Z, period)
    for _ in range(80):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    distributions = [prior @ power]
    while len(distributions) < period and not np.allclose(
        distributions[-1] @ Z, distributions[0], rtol=1e-12, atol=0
    ):
        distributions.append(distributions[-1] @ Z)
    return np.array(distributions)


def _period(Z: Array) -> int:
    walks = np.eye(len(Z))
    period = 0
    for length in range(1, len(Z) + 1):
        walks = (walks @ Z > 0).astype(float)
        if walks.trace() and (period := math.gcd(period, length)) == 1:
            break
    return period


def mode_distributions(transitions: Array, prior: Array, steps: int) -> Array:
    """Row n - 1 is the distribution of S_n."""
    distributions = np.empty((steps, len(prior)))
    distributions[0] = prior
    for n in range(1, steps):
        distributions[n] = distributions[n - 1] @ transitions[min(n, len(transitions)) - 1]
        if (
            len(transitions) == 1
            and n % 16 == 1
            and (distributions[n] == distributions[n - 1]).all()
        ):
            distributions[n:] = distributions[n]
            break
    return distributions


def rescaled(rows: Array, otherwise: Array | float = 1.0) -> Array:
    """Rows that sum to 1. One with no mass is taken from `otherwise`; by default it is uniform."""
    rows = np.where(rows.any(axis=-1, keepdims=True), np.maximum(rows, 0.0), otherwise)
    return rows / rows.sum(axis=-1, keepdims=True)


def came_from(distribution: Array, Z: Array) -> Array:
    """[..., k, i] = P(S_n = i | S_{n+1} = k); a row of zeros for a mode k that cannot occur."""
    joint = (distribution[..., :, None] * Z).mT
    following = joint.sum(axis=-1, keepdims=True)
    return joint / np.where(following > 0, following, 1.0)
