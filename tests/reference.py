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


@dataclass(frozen=True)
class Wired:
    """A case of floats with one Kalman filter, and with inputs, late sensors and an output.

    The filter's matrices are on all sensors, of which it updates with the rows `updating`. Its
    input is `own_u` (step, input), or else the readings of the rows `driving`. `output` combines
    the states, and is scored beside them if the filter has them all.
    """

    case: Case
    u: np.ndarray
    B: np.ndarray
    D: np.ndarray
    delay: list
    own_u: np.ndarray
    own_B: np.ndarray
    own_D: np.ndarray
    own_delay: list
    updating: list
    driving: list
    output: np.ndarray
    lag: int

    @property
    def scored(self):
        k, z = self.case.T.shape
        is_whole = np.array_equal(self.case.T, np.eye(z))
        return np.vstack([np.eye(k), self.output]) if is_whole else np.eye(k)

    def system(self):
        case = self.case
        return ss.SLDS(
            modes={f"m{i}": vars(mode) for i, mode in enumerate(case.modes)},
            x0=case.x0,
            P0=case.P0,
            transition=case.Z,
            prior=case.prior,
            u={"per_step": self.u},
            B=self.B,
            D=self.D,
            delay=self.delay,
            states=[f"x{j}" for j in range(len(case.x0))],
            sensors=[f"y{row}" for row in range(len(self.delay))],
            outputs={"sum": self.output},
        )

    def filter(self):
        case, (own,), rows = self.case, self.case.bank, self.updating
        entries = [*(f"x{j}" for j in range(len(case.T))), "sum"]
        return ss.Kalman(
            **{"A": own.A, "b": own.b, "Q": own.Q, "B": self.own_B, "D": self.own_D[rows]},
            **{"H": own.H[rows], "d": own.d[rows], "R": own.R[np.ix_(rows, rows)]},
            tracks=case.T,
            x0=case.own_x0,
            P0=case.own_P0,
            sensors=[f"y{row}" for row in rows],
            delay=[self.own_delay[row] for row in rows],
            driven_by=[f"y{row}" for row in self.driving] or None,
            u=None if self.driving else {"per_step": self.own_u},
            weights=dict.fromkeys(entries, 1) if len(self.scored) > len(case.T) else None,
            lag=self.lag,
        )


def regression(wired, steps):
    """The mean square of each scored entry at the last step, and the variance that is claimed.

    Each quantity is a row of coefficients of [1; independent noises]. The estimate is the
    regression on all the readings at once, in the filter's model, so no state is ever stacked.
    """
    case = wired.case

    def history(models, x0, P0, B, D, delay, inputs):
        covariances = [P0, *(C for model in models for C in (model.Q, model.R))]
        ends = np.cumsum([1, *map(len, covariances)])
        one, noises = np.eye(1, ends[-1]), []
        for C, first in zip(covariances, ends, strict=False):
            values, vectors = np.linalg.eigh(C)
            noises.append(vectors * np.sqrt(values.clip(0)) @ np.eye(len(C), ends[-1], first))
        xs, ys = [x0 @ one + noises[0]], []
        for n, (model, u) in enumerate(zip(models, inputs, strict=True), start=1):
            xs.append(model.A @ xs[-1] + (model.b + B @ u[:, None]) @ one + noises[2 * n - 1])
            seen = [row @ xs[max(n - late, 0)] for row, late in zip(model.H, delay, strict=True)]
            ys.append(seen + (model.d + D @ u[:, None]) @ one + noises[2 * n])
        return xs[max(steps - wired.lag, 0)], np.array(ys)

    def believed(inputs):
        start = case.bank * steps, case.own_x0, case.own_P0
        x, ys = history(*start, wired.own_B, wired.own_D, wired.own_delay, inputs)
        return x, np.vstack(ys[:, wired.updating])

    x, y = (M[:, 1:] for M in believed(wired.own_u[:steps]))
    gain = x @ y.T @ np.linalg.inv(y @ y.T)

    def offset(inputs):
        x, y = believed(inputs)
        return x[:, 0] - gain @ y[:, 0]

    squares = 0
    for modes in product(range(len(case.modes)), repeat=steps):
        chance = prod(case.Z[modes[n - 1], i] if n else case.prior[i] for n, i in enumerate(modes))
        models = [case.modes[i] for i in modes]
        state, ys = history(
            models, case.x0, case.P0, wired.B, wired.D, wired.delay, wired.u[:steps]
        )
        estimate = gain @ np.vstack(ys[:, wired.updating])
        known = 0 * wired.own_u[:steps] if wired.driving else wired.own_u[:steps]
        estimate[:, 0] += offset(known)
        for n, (j, row) in product(range(steps), enumerate(wired.driving)):
            unit = np.zeros_like(known)
            unit[n, j] = 1
            estimate += np.outer(offset(unit) - offset(known), ys[n, row])
        squares += chance * np.square(wired.scored @ (case.T @ state - estimate)).sum(axis=1)
    return squares, np.square(wired.scored @ (x - gain @ y)).sum(axis=1)
