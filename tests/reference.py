"""Plain, slow references. They share no code with the package.

A `Case` holds a system and a filter as bare arrays, of floats or of Fractions. The references work
in [x; estimate] with raw moments and sum over every path, none of which the package does.
"""

from dataclasses import dataclass, fields, replace
from itertools import product
from math import prod

import numpy as np
import sympy

import symslds as ss


@dataclass(frozen=True)
class Model:
    A: np.ndarray
    b: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    d: np.ndarray
    R: np.ndarray

    def floats(self):
        return Model(**{key: value.astype(float) for key, value in vars(self).items()})


@dataclass(frozen=True)
class Case:
    modes: list
    x0: np.ndarray
    P0: np.ndarray
    Z: np.ndarray
    prior: np.ndarray
    bank: list
    detection: np.ndarray
    T: np.ndarray
    own_x0: np.ndarray
    own_P0: np.ndarray
    gain: object = "recursive"

    def floats(self):
        def converted(value):
            if isinstance(value, list):
                return [model.floats() for model in value]
            return value if isinstance(value, str) else value.astype(float)

        return Case(*(converted(getattr(self, field.name)) for field in fields(self)))

    def system(self):
        modes = {f"m{i}": vars(mode) for i, mode in enumerate(self.modes)}
        return ss.SLDS(modes=modes, x0=self.x0, P0=self.P0, transition=self.Z, prior=self.prior)

    def filter(self):
        bank = {f"k{j}": ss.Kalman(tracks=self.T, **vars(own)) for j, own in enumerate(self.bank)}
        return ss.Switching(
            self.detection, bank=bank, gain=self.gain, x0=self.own_x0, P0=self.own_P0
        )

    def known_mode(self):
        r, z = len(self.modes), len(self.x0)
        same = {"own_x0": self.x0, "own_P0": self.P0, "T": np.eye(z), "detection": np.eye(r)}
        return replace(self, bank=self.modes, gain="path", **same)


def inverse(S):
    if S.dtype != object:
        return np.linalg.pinv(S, hermitian=True)
    return np.array(sympy.Matrix(S).to_DM().to_field().inv().to_Matrix().tolist(), dtype=object)


def kalman_covariance(P, model, K=None):
    P = model.A @ P @ model.A.T + model.Q
    S = model.H @ P @ model.H.T + model.R
    if K is None:
        K = P @ model.H.T @ inverse(S)
    return K, P - K @ model.H @ P - P @ model.H.T @ K.T + K @ S @ K.T


def gains_along(case, picks):
    fixed = None if isinstance(case.gain, str) else case.gain
    shared, own = case.own_P0, [case.own_P0] * len(case.bank)
    for j in picks:
        if fixed is None and case.gain == "path":
            K, shared = kalman_covariance(shared, case.bank[j])
            yield K
        else:
            steps = [
                kalman_covariance(P, model, fixed) for P, model in zip(own, case.bank, strict=True)
            ]
            own = [P for _, P in steps]
            yield steps[j][0]


def paths(case, steps):
    """Each possible path's chance, and the mean and raw second moment of its last error."""
    z, k = case.T.shape[::-1]
    pairs = list(product(range(len(case.modes)), range(len(case.bank))))
    out = np.hstack([case.T, -np.eye(k, dtype=int)])
    gains = {
        picks: list(gains_along(case, picks))
        for picks in product(range(len(case.bank)), repeat=steps)
    }
    for path in product(pairs, repeat=steps):
        modes, picks = [i for i, _ in path], tuple(j for _, j in path)
        chance = prod(case.detection[pair] for pair in path)
        chance *= prod(case.Z[modes[n - 1], i] if n else case.prior[i] for n, i in enumerate(modes))
        if chance == 0:
            continue
        mean = np.vstack([case.x0, case.own_x0])
        cov = np.block([[case.P0, np.zeros((z, k), int)], [np.zeros((k, z + k), int)]])
        for (i, j), K in zip(path, gains[picks], strict=True):
            true, own = case.modes[i], case.bank[j]
            keep = np.eye(k, dtype=int) - K @ own.H
            F = np.block([[true.A, np.zeros((z, k), int)], [K @ true.H @ true.A, keep @ own.A]])
            by_nu = np.vstack([np.eye(z, dtype=int), K @ true.H])
            by_omega = np.vstack([np.zeros((z, K.shape[1]), int), K])
            offset = np.vstack([0 * true.b, keep @ own.b])
            mean = F @ mean + by_nu @ true.b + by_omega @ (true.d - own.d) + offset
            cov = F @ cov @ F.T + by_nu @ true.Q @ by_nu.T + by_omega @ true.R @ by_omega.T
        yield chance, out @ mean, out @ (cov + mean @ mean.T) @ out.T


def brute_force(case, steps):
    """The bias and the covariance of the error at the last step."""
    found = list(paths(case, steps))
    bias = sum(chance * mean for chance, mean, _ in found)
    return bias[:, 0], sum(chance * second for chance, _, second in found) - bias @ bias.T


def mse(case, steps):
    bias, cov = brute_force(case, steps)
    return bias @ bias + cov.trace()


def best_linear(case, steps, believed=None):
    """The MSE of the regression of x_n on y_1..y_n; `believed` is the case that sets it."""
    return sum(best_linear_variances(case, steps, believed))


def best_linear_variances(case, steps, believed=None):
    """The same for each entry."""

    def eye(*shape):
        return np.eye(*shape, dtype=int).astype(case.P0.dtype)

    def joint(world):
        z = len(world.x0)
        total_mean, total_second = 0, 0
        for modes in product(range(len(world.modes)), repeat=steps):
            chance = prod(
                world.Z[modes[n - 1], i] if n else world.prior[i] for n, i in enumerate(modes)
            )
            mean, cov = world.x0, world.P0
            for i in modes:
                mode, size = world.modes[i], len(mean)
                F = eye(size)
                F[:z, :z] = mode.A
                mean = F @ mean + eye(size, z) @ mode.b
                cov = F @ cov @ F.T + eye(size, z) @ mode.Q @ eye(z, size)
                grow = np.vstack([eye(size), mode.H @ eye(z, size)])
                mean, cov = grow @ mean, grow @ cov @ grow.T
                mean[size:] += mode.d
                cov[size:, size:] += mode.R
            total_mean += chance * mean
            total_second += chance * (cov + mean @ mean.T)
        return total_mean, total_second - total_mean @ total_mean.T

    z = len(case.x0)
    (mean, cov), (own_mean, own_cov) = joint(case), joint(believed or case)
    out = np.hstack([eye(z), -own_cov[:z, z:] @ inverse(own_cov[z:, z:])])
    return (out @ (mean - own_mean))[:, 0] ** 2 + (out @ cov @ out.T).diagonal()


def mixture_filter(case, ys):
    """E(x_n | y_1..y_n) at each step, from one Kalman filter for every path."""
    filters = [(None, 1.0, case.x0, case.P0)]
    for y in ys:
        following = []
        for (last, weight, x, P), (i, mode) in product(filters, enumerate(case.modes)):
            x = mode.A @ x + mode.b
            S = mode.H @ (mode.A @ P @ mode.A.T + mode.Q) @ mode.H.T + mode.R
            gap = y[:, None] - mode.H @ x - mode.d
            density = np.exp(-0.5 * gap.T @ np.linalg.solve(S, gap)).item() / np.sqrt(
                np.linalg.det(S)
            )
            K, P = kalman_covariance(P, mode)
            chance = case.prior[i] if last is None else case.Z[last, i]
            following.append((i, weight * chance * density, x + K @ gap, P))
        filters = following
        yield sum(w * x for _, w, x, _ in filters)[:, 0] / sum(w for _, w, _, _ in filters)
