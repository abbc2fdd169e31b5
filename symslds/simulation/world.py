"""Sample the true system, (1) and (2), with the runs on the last axis."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symslds.model.numeric import NumericSystem, at, during
from symslds.support.linalg import Array, square_root

Indices = NDArray[np.intp]


class Samples(NamedTuple):
    """`luck` is uniform on [0, 1), for a detector that errs at random."""

    modes: Indices  # (steps, runs)
    x: Array  # (steps, z, runs)
    y: Array  # (steps, m, runs)
    luck: Array  # (steps, runs)


def draw(chances: Array, row: Indices, uniform: Array) -> Indices:
    """For each run, an index distributed as its `row` of `chances`."""
    edges = chances.cumsum(axis=1)
    edges /= edges[:, -1:]
    drawn = np.zeros(len(uniform), dtype=np.intp)
    for edge in edges.T[:-1]:
        drawn += uniform >= edge.take(row)
    return drawn


def times(M: Array, which: Indices, v: Array) -> Array:
    """M[which] v for each run; M is (choices or 1, rows, columns) and v is (columns, runs)."""
    if len(M) == 1:
        return M[0] @ v
    if len(M) == 2:
        second = v * which.astype(float)  # exact, and much faster than selecting at random
        return M[0] @ (v - second) + M[1] @ second
    result = np.empty((M.shape[1], len(which)))
    for index, matrix in enumerate(M):
        runs = np.flatnonzero(which == index)
        result[:, runs] = matrix @ v[:, runs]
    return result


def shift(v: Array, offsets: Array, which: Indices) -> Array:
    """Add offsets[which] to each run of v, in place."""
    if offsets.any():
        v += offsets[0] if len(offsets) == 1 else offsets[:, :, 0].T.take(which, axis=1)
    return v


class Noise(NamedTuple):
    """Factors of P0, Q and R. Cholesky's would not do: any of them may be singular."""

    start: Array
    process: Array
    measurement: Array

    @staticmethod
    def of(system: NumericSystem) -> "Noise":
        modes = system.modes.matrices
        return Noise(*map(square_root, (system.P0, modes.Q, modes.R)))


class World:
    """Some runs of the system. The numbers drawn depend on the seed alone, not on the filters."""

    def __init__(
        self, system: NumericSystem, noise: Noise, runs: int, seed: np.random.SeedSequence
    ) -> None:
        self.system, self.noise, self.runs = system, noise, runs
        self.normal, self.uniform = (np.random.Generator(np.random.SFC64(s)) for s in seed.spawn(2))
        self.x = system.x0 + noise.start @ self.normal.standard_normal((len(system.x0), runs))
        self.mode = np.zeros(runs, dtype=np.intp)

    def advance(self, steps: range) -> Samples:
        system, runs = self.system, self.runs
        A, b, _, H, d, _ = system.modes.matrices
        m, z = H.shape[2:]
        normals = self.normal.standard_normal((len(steps), z + m, runs))
        uniforms = self.uniform.random((len(steps), 2, runs))
        modes = np.empty((len(steps), runs), dtype=np.intp)
        for t, n in enumerate(steps):
            modes[t] = self.mode = draw(system.entering(n), self.mode, uniforms[t, 0])
        xs = self._scaled(during(self.noise.process, steps), modes, normals[:, :z])
        for t, n in enumerate(steps):
            xs[t] += shift(times(at(A, n), modes[t], self.x), at(b, n), modes[t])
            self.x = xs[t]
        ys = self._scaled(during(self.noise.measurement, steps), modes, normals[:, z:])
        ys += self._scaled(during(H, steps), modes, xs)
        for t, n in enumerate(steps if d.any() else ()):
            shift(ys[t], at(d, n), modes[t])
        return Samples(modes, xs, ys, uniforms[:, 1])

    @staticmethod
    def _scaled(M: Array, modes: Indices, v: Array) -> Array:
        if M.shape[1] == 1:
            return M[:, 0] @ v
        return np.array([times(at(M, t + 1), modes[t], v[t]) for t in range(len(v))])
