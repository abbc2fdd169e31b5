"""The linear map that steps the second moments of a jump system: its radius and its fixed point.

Only large maps need SciPy. It is imported where it is used, as it would slow a small job's start.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from symslds.model import chain
from symslds.support.linalg import Array, Mask, correlation
from symslds.support.tolerances import ACCURACY, CONVERGED, MARGINAL_RADIUS

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

# Unknowns up to which the map is written out as a matrix.
DENSE_UNKNOWNS = 600


class Undecided(Exception):
    """An iteration did not converge, or the numbers overflowed."""


@dataclass(frozen=True)
class MomentMap:
    """X_k <- sum_j picks[k, j] F_kj (sum_i arrive[k, i] X_i) F_kj', for a stack X of r matrices."""

    F: Array
    picks: Array
    arrive: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.F), *self.F.shape[2:]

    @property
    def unknowns(self) -> int:
        return int(np.prod(self.shape))

    def __call__(self, X: Array) -> Array:
        mixed = np.tensordot(self.arrive, X, 1)
        result = np.zeros(self.shape)
        for k, j in zip(*np.nonzero(self.picks), strict=True):
            result[k] += self.picks[k, j] * (self.F[k, j] @ mixed[k] @ self.F[k, j].T)
        return result

    def matrix(self) -> Array:
        each = np.einsum("kj,kjac,kjbd->kabcd", self.picks, self.F, self.F)
        return np.einsum("ki,kabcd->kabicd", self.arrive, each).reshape(self.unknowns, -1)

    def pattern(self) -> Array:
        return np.abs(self.F[self.picks > 0]).sum(axis=0)

    def on(self, coordinates: Mask) -> MomentMap:
        return MomentMap(self.F[:, :, coordinates][..., coordinates], self.picks, self.arrive)

    def radius(self) -> float:
        """The spectral radius, block by block: that keeps a chain of integrators at exactly 1."""
        blocks = chain.communicating_classes(self.pattern())
        return max(self.on(block)._block_radius() for block in blocks)

    def _block_radius(self) -> float:
        used = self.F[self.picks > 0]
        if (used == used[0]).all():
            return float(np.square(_largest(used[0])) * _largest(self.arrive))
        if self.unknowns <= DENSE_UNKNOWNS:
            return _largest(self.matrix())
        if ((self.arrive > 0).sum(axis=1) <= 1).all() and ((self.picks > 0).sum(axis=1) == 1).all():
            return self._radius_of_cycles()
        from scipy.linalg import matrix_balance
        from scipy.sparse.linalg import ArpackError, eigs

        _, (scale, _) = matrix_balance(self.pattern(), permute=False, separate=True)
        balanced = MomentMap(self.F * scale / scale[:, None], self.picks, self.arrive)
        # The map keeps positive matrices positive, so its radius is its rightmost eigenvalue.
        start = np.broadcast_to(np.diag(np.linspace(1, 2, self.shape[1])), self.shape).ravel()
        # Rotations and periodic chains put many other eigenvalues near it, which takes more room.
        for vectors in (30, 200):
            with suppress(ArpackError):
                options = {"v0": start, "ncv": vectors, "tol": MARGINAL_RADIUS / 10, "maxiter": 100}
                return float(abs(eigs(self._linear(balanced), 1, which="LR", **options)[0][0]))
        raise Undecided

    def _radius_of_cycles(self) -> float:
        """Where each mode has one predecessor and one F, the map only multiplies those in turn."""
        F, source = self._likeliest_step()
        radius = 0.0
        for first in range(len(F)):
            product, mode, length = F[first], source[first], 1
            while mode > first and length < len(F):
                product, mode, length = product @ F[mode], source[mode], length + 1
            if mode == first:
                radius = max(radius, _largest(product) ** (2 / length))
        return radius

    def is_stable(self, noise: Array) -> bool:
        """Lyapunov's test: X = self(X) + W has a positive definite solution for such a W.

        W is diagonal, in the units that the first steps of `noise` give each coordinate.
        """
        reached = noise
        for _ in range(8):
            reached = noise + self(reached)
        sizes = reached.diagonal(0, 1, 2).max(axis=0)
        X = self.fixed_point(np.broadcast_to(np.diag(np.where(sizes > 0, sizes, 1.0)), self.shape))
        return all(
            (Y.diagonal(0, 1, 2) > 0).all() and np.linalg.eigvalsh(correlation(Y)[0]).min() > 0
            for Y in (X, X - self(X))
        )

    def fixed_point(self, forcing: Array) -> Array:
        """X = self(X) + forcing, for a radius below 1."""
        from scipy.sparse.linalg import gmres

        powers = self._likeliest_powers()

        def approximate(X: Array) -> Array:
            for power, source in powers:
                X = X + power @ X[source] @ power.mT
            return X

        # Each pass works on the residual in units of the solution, so that a large state
        # variance cannot hide the digits of a small error variance.
        X, last = approximate(forcing), np.inf
        while np.isfinite(X).all():
            sizes = np.sqrt(np.abs((X + self(X)).diagonal(0, 1, 2)).max(axis=0))
            units = np.outer(*[np.where(sizes > 0, sizes, 1.0)] * 2)
            residual = (forcing + self(X) - X) / units
            error = np.abs(residual).max()
            if error < CONVERGED / 10 or (error > last / 10 and error < 10 * CONVERGED):
                return X
            if not error <= last / 10:
                break

            def scaled(Y: Array, units: Array = units) -> Array:
                step = approximate(Y * units)
                return (step - self(step)) / units

            options = {"rtol": ACCURACY / 100, "restart": 60, "maxiter": 10}
            Y, _ = gmres(self._linear(scaled), residual.ravel(), **options)
            X, last = X + approximate(Y.reshape(self.shape) * units), error
        raise Undecided

    def _likeliest_step(self) -> tuple[Array, Array]:
        """Each mode's mean step from its likeliest predecessor alone, and those predecessors."""
        weight = np.sqrt(self.arrive.max(axis=1))[:, None, None]
        return weight * np.einsum("kj,kjab->kab", self.picks, self.F), self.arrive.argmax(axis=1)

    def _likeliest_powers(self) -> list[tuple[Array, Array]]:
        """Repeated squares of that step. They sum its series, which preconditions the solve."""
        powers = [self._likeliest_step()]
        # The diagonal of a product, unlike its norm, does not depend on the units.
        while len(powers) < 50:
            F, source = powers[-1]
            if not np.einsum("kab,kba->k", np.abs(F), np.abs(F[source])).max() > 0.01:
                break
            powers.append((F @ F[source], source[source]))
        return powers

    def _linear(self, apply: Callable[[Array], Array]) -> LinearOperator:
        from scipy.sparse.linalg import LinearOperator

        size = (self.unknowns, self.unknowns)
        return LinearOperator(size, lambda v: apply(v.reshape(self.shape)).ravel(), dtype=float)


def _largest(matrix: Array) -> float:
    if not np.isfinite(matrix).all():
        raise Undecided
    return float(np.abs(np.linalg.eigvals(matrix)).max())
