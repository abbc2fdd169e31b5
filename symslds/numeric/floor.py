"""Rigorous bounds on the known-mode error, E[trace P_n], at any horizon.

Carry one covariance for each history of the last L modes, and merge away the oldest mode at each
step. The Riccati map is monotone and concave in P, so by Jensen's inequality merging by the
arithmetic mean gives an upper bound. It is also monotone and concave in the information P^-1, so
merging by the harmonic mean gives a lower bound.
"""

from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericSystem
from symslds.numeric.moments import variances
from symslds.numeric.paths import step_work
from symslds.numeric.riccati import riccati_step
from symslds.support.linalg import Array, pseudo_inverse, reciprocal


class Bounds(NamedTuple):
    """`memory` is L."""

    lower: Array
    upper: Array
    memory: int


def floor_bounds(system: NumericSystem, gap: float = 1e-3, work: float = 2e8) -> Bounds:
    """Lengthen the memory until the bounds are within `gap` of each other or `work` is spent."""
    r = system.modes.count
    memory = 1
    while True:
        bounds = bounds_with_memory(system, memory)
        with np.errstate(invalid="ignore"):
            close = (bounds.upper - bounds.lower <= gap * bounds.upper).all()
        affordable = [
            longer
            for longer in range(memory + 1, min(2 * memory + 2, system.steps + 1))
            if r**longer * system.steps * step_work(system) <= work
        ]
        if close or r == 1 or not affordable:
            return bounds
        memory = affordable[-1]


def bounds_with_memory(system: NumericSystem, memory: int) -> Bounds:
    r, diagonal, counted = system.modes.count, system.diagonal, system.weights > 0
    # The axes are (lower or upper, history, row, column); the newest mode varies fastest.
    P, chance = np.array([system.P0[None]] * 2), np.ones(1)
    mse = np.empty((system.steps + 1, 2))
    with np.errstate(all="ignore"):
        for step in range(system.steps + 1):
            if step:
                last = np.arange(len(chance)) % r
                chance = chance[:, None] * system.entering(step)[last]
                P = P[:, :, None]
                if step > memory:
                    P, chance = _forget_oldest(P, chance, diagonal)
                P = riccati_step(P, Linear(*system.modes.at(step)), diagonal)[1]
                P = np.where(chance[..., None, None] > 0, P, 0.0).reshape(2, -1, *system.P0.shape)
                chance = chance.ravel()
            mse[step] = variances(P, diagonal)[..., counted] @ system.weights[counted] @ chance
    # After an overflow nothing is known but that the error is not negative.
    lower, upper = np.where(np.isfinite(mse), mse, [0.0, np.inf]).T
    return Bounds(np.minimum(lower, upper), upper, memory)


def _forget_oldest(P: Array, chance: Array, diagonal: bool) -> tuple[Array, Array]:
    r = chance.shape[1]
    chance = chance.reshape(r, -1, r)
    lower, upper = P.reshape(2, r, -1, 1, *P.shape[-2:])
    harmonic, mean, mass = lower[0], upper[0], chance[0]
    for oldest in range(1, r):
        mass = mass + chance[oldest]
        share = (chance[oldest] * reciprocal(mass))[..., None, None]
        mean = (1 - share) * mean + share * upper[oldest]
        harmonic = _harmonic_mean(harmonic, lower[oldest], share, diagonal)
    return np.array([harmonic, mean]), mass


def _harmonic_mean(U: Array, V: Array, share: Array, diagonal: bool) -> Array:
    """((1 - share) U^-1 + share V^-1)^-1, as a parallel sum so that U and V may be singular."""
    between = share * U + (1 - share) * V
    mean = U * reciprocal(between) * V if diagonal else U @ pseudo_inverse(between) @ V
    mean = mean if diagonal else mean / 2 + mean.mT / 2
    return np.where(share <= 0, U, np.where(share >= 1, V, mean))
