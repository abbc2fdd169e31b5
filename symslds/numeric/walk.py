"""Exact moments along given paths of true and detected modes: (14) and (17), many paths at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, NumericSystem, at
from symslds.numeric.gains import Gains
from symslds.numeric.moments import Moments, variances
from symslds.numeric.series import Series
from symslds.numeric.step import Stepper
from symslds.support import limits
from symslds.support.linalg import Array
from symslds.support.tally import NOTHING, Tally

Indices = NDArray[np.intp]


class Branches(NamedTuple):
    """Paths one step longer: the path that each extends, its true mode, its pick and its chance."""

    parent: Indices
    mode: Indices
    member: Indices
    chance: Array

    def take(self, which: Indices | slice) -> Branches:
        return Branches(
            self.parent[which], self.mode[which], self.member[which], self.chance[which]
        )


@dataclass(frozen=True)
class Paths:
    """Each path's last mode, chance, moments, and the covariance that the filter claims on it."""

    mode: Indices
    chance: Array
    moments: Moments
    P: Array


def pair_chances(system: NumericSystem, estimator: NumericFilter, step: int) -> Array:
    """[h, i, j] = P(true mode i and pick j at this step | mode h before it)."""
    return system.entering(step)[:, :, None] * at(estimator.detection, step)


def branch(chances: Array, mode: Indices, chance: Array) -> Branches:
    """Every possible next step of every path."""
    parent, i, j = np.nonzero((chances > 0)[mode])
    return Branches(parent, i, j, chance[parent] * chances[mode[parent], i, j])


def _gather(matrix: Array, which: Indices) -> Array:
    return matrix if len(matrix) == 1 else matrix[which]


class Walker:
    """Extends paths, and pools their moments step by step."""

    def __init__(self, system: NumericSystem, estimator: NumericFilter, full: bool) -> None:
        self.system, self.estimator, self.full = system, estimator, full
        self.stepper = Stepper(system, estimator)
        self.gains = Gains(system, estimator)
        self.schedule: list[tuple[Array, Array]] = []
        if not estimator.path_gain:
            size = system.steps * estimator.members.count * estimator.P0.size
            limits.check_memory(2 * size, "the gains of every step", "use method exact")
        # Such a filter's claim is the truth, so its Riccati recursion is all there is to run.
        true = (system.x0, system.P0, *system.modes.matrices)
        own = (estimator.x0, estimator.P0, *estimator.members.matrices)
        self.matched = estimator.kind == "known-mode" and all(map(np.array_equal, true, own))
        self.batch = max(1, 2**18 // system.P0.size)
        self.errors = [NOTHING] * (system.steps + 1)
        self.sums = Series.blank(system.steps, len(estimator.x0), full)

    def root(self) -> Paths:
        start = Moments(*(M[None] for M in self.stepper.start()))
        return Paths(np.zeros(1, dtype=np.intp), np.ones(1), start, self.estimator.P0[None])

    def extend(self, paths: Paths, branches: Branches, step: int) -> Paths:
        parent, mode, member, chance = branches
        own = Linear(*(_gather(M, member) for M in self.estimator.members.at(step)))
        K, P = self._gain(_gather(paths.P, parent), own, member, step)
        if self.matched:
            return Paths(mode, chance, paths.moments._replace(Cee=P), P)
        true = Linear(*(_gather(M, mode) for M in self.system.modes.at(step)))
        coefficients = self.stepper.coefficients(true, own, K, self.stepper.needed[mode])
        before = Moments(*(_gather(M, parent) for M in paths.moments))
        return Paths(mode, chance, self.stepper.advance(before, coefficients), P)

    def _gain(
        self, P: Array, own: Linear[Array], member: Indices, step: int
    ) -> tuple[Array, Array]:
        if not self.estimator.path_gain:
            if step > len(self.schedule):
                K, claimed = self.gains.advance(step, self.estimator.members.at(step))
                self.schedule.append((K, self.gains.claimed(claimed)))
            K, claimed = self.schedule[step - 1]
            return _gather(K, member), _gather(claimed, member)
        kernels = self.stepper.kernels
        ahead = kernels.predicted_covariance(P, own.A, own.Q)
        K = kernels.optimal_gain(ahead, own.H, own.R)
        for j, fixed in self.gains.fixed.items():
            K = np.where((member == j)[:, None, None], at(fixed, step), K)
        return K, kernels.updated_covariance(ahead, K, own.H, own.R)

    def squared_error(self, paths: Paths) -> Array:
        """Each path's MSE."""
        moments, counted = paths.moments, self.estimator.weights > 0
        squares = moments.me[..., 0] ** 2 + variances(moments.Cee, self.system.diagonal)
        return np.broadcast_to(
            squares[:, counted] @ self.estimator.weights[counted], paths.chance.shape
        )

    def record(self, step: int, paths: Paths, weights: Array) -> None:
        """Add to the sums over paths, (16) and (19)."""
        diagonal = self.system.diagonal

        def total(C: Array) -> Array:
            C = C[0] * weights.sum() if len(C) == 1 else np.tensordot(weights, C, 1)
            return C if self.full else variances(C, diagonal)

        means = np.broadcast_to(paths.moments.me[..., 0].T, (len(self.estimator.x0), len(weights)))
        between = Tally.of(means, self.full, weights)
        first = self.errors[step] is NOTHING
        self.errors[step] += Tally(
            between.mass, between.mean, between.scatter + total(paths.moments.Cee)
        )
        claimed = (
            self.sums.claimed.variance if self.sums.claimed.cov is None else self.sums.claimed.cov
        )
        claimed[step] = total(paths.P) + (0.0 if first else claimed[step])

    def series(self, scale: float = 1.0) -> Series:
        """The pooled moments, with weights times `scale`. Paths left out count as no error."""
        series = self.sums
        claimed = (
            series.claimed.variance if series.claimed.cov is None else series.claimed.cov
        ) * scale
        for step, tally in enumerate(self.errors):
            missing = 1 / scale - tally.mass
            if missing * scale > 1e-12:
                tally += Tally(missing, np.zeros_like(tally.mean), np.zeros_like(tally.scatter))
            series.bias[step] = tally.mean
            for spread, C in ((series.true, tally.spread), (series.claimed, claimed[step])):
                spread.put(step, C if self.full else C[:, None], diagonal=not self.full)
        return series
