"""The best affine filter that sees no modes (Costa, 1994).

The stacked state [x; 1] 1{S = i} obeys a linear recursion with white noise, so the Kalman filter
for it is the best linear one. Three choices keep that accurate far from the origin:

- x is centred on its mean;
- the first block is the sum over modes, x itself, so only differences between modes couple it
  to the other blocks;
- those blocks hold only the coordinates that such a difference reaches.
"""

from dataclasses import dataclass

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, NumericSystem
from symslds.numeric.budget import SOURCES
from symslds.numeric.kernels import dense
from symslds.numeric.reach import closure
from symslds.numeric.series import Series
from symslds.support import limits
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array
from symslds.support.progress import track

_MOST_STACKED = 2 * limits.DENSE_STATES


def best_linear_series(
    system: NumericSystem,
    estimator: NumericFilter,
    full: bool,
    progress: bool = False,
    source: str | None = None,
) -> Series:
    """With a `source` of the error budget, only the part of the error that comes from it."""
    z = len(system.x0)
    # Two worlds run side by side: the one that the filter believes in, which sets the gains,
    # and the true one. `on` says which sources each has.
    on = np.array([[1.0, source in (None, name)] for name in SOURCES])[..., None, None]
    initial, process, measurement, means = on
    stacked = _Stacked(system, estimator, initial, process, means)
    P = np.zeros((2, stacked.size, stacked.size))
    P[:, :z, :z] = initial * [estimator.P0, system.P0]
    bias = np.zeros((stacked.size, 1))
    bias[:z] = means[1] * (system.x0 - estimator.x0)

    series, scale = Series.blank(system.steps, z, full), np.zeros(z)
    with np.errstate(all="ignore"):
        for step in track(range(system.steps + 1), system.steps + 1, "best-linear", progress):
            if step:
                A, Q, H, R = stacked.advance(step)
                ahead = dense.predicted_covariance(P, A, Q)
                K = dense.optimal_gain(ahead[0], H, R)
                P = dense.updated_covariance(ahead, K, H, measurement * R)
                scale = scale if step > 1 else 1e-10 * ahead[0].diagonal()[:z]
                if (_round_off(ahead[0], K, H)[:z] > 1e-4 * (P[0].diagonal()[:z] + scale)).any():
                    series.swamped = step
                    break
                bias = A @ bias
                bias -= K @ (H @ bias)
            series.bias[step] = bias[:z, 0]
            series.claimed.put(step, P[0, :z, :z], diagonal=False)
            series.true.put(step, P[1, :z, :z], diagonal=False)
    return series


def _round_off(ahead: Array, K: Array, H: Array) -> Array:
    """An estimate of the round-off in each updated variance; an unstable state makes it grow."""
    eps, sizes = np.finfo(float).eps, np.sqrt(np.abs(ahead.diagonal()))
    kept, removed = np.abs(np.eye(len(K)) - K @ H) @ sizes, np.abs(K) @ np.abs(H) @ sizes
    return eps * kept**2 + (4 * eps * removed) ** 2


@dataclass
class _Stacked:
    """The linear model of [x - mean; then u 1{S = i} for i > 0], u = [(x - mean)[coupled]; 1]."""

    system: NumericSystem
    estimator: NumericFilter
    initial: Array
    process: Array
    means: Array

    def __post_init__(self) -> None:
        system, (A, _, _, H, _, _) = self.system, self.system.modes.matrices
        differs = (A[:, :1] != A).any(axis=(0, 1, 2)) | (H[:, :1] != H).any(axis=(0, 1, 2))
        self.coupled = np.flatnonzero(closure(differs, A.any(axis=(0, 1))))
        r, z, width = system.modes.count, len(system.x0), len(self.coupled) + 1
        self.size = z + (r - 1) * width
        if self.size > _MOST_STACKED:
            problem = f"{self.size:,} stacked states are past the limit of {_MOST_STACKED:,}"
            raise SymsldsError(problem, self.estimator.key)
        self.blocks = [slice(z + (i - 1) * width, z + i * width) for i in range(r)]
        self.mean = self.estimator.x0[self.coupled]
        # E[u u' 1{S = i}] in each world. Step 0 has no mode; it counts as mode 0.
        self.second = np.zeros((2, r, width, width))
        u = np.array(
            [[*(x0[self.coupled] - self.mean), [1.0]] for x0 in (self.estimator.x0, system.x0)]
        )
        self.second[:, 0] = self.means * (u @ u.mT)
        spread = self.initial * [self.estimator.P0, system.P0]
        self.second[:, 0, :-1, :-1] += spread[:, self.coupled][:, :, self.coupled]

    def advance(self, step: int) -> tuple[Array, Array, Array, Array]:
        """A, Q (for each world), H and R of the stacked model at this step."""
        system, coupled = self.system, self.coupled
        r, z = system.modes.count, len(system.x0)
        mode = Linear(*(np.broadcast_to(M, (r, *M.shape[1:])) for M in system.modes.at(step)))
        Z, law = system.entering(step), system.laws[step - 1]

        def deviations(M: Array, offset: Array) -> tuple[Array, Array]:
            """M - M[0] on the coupled columns, and each mode's offset about the mean offset."""
            apart = (M - M[0])[:, :, coupled]
            shift = apart @ self.mean + (offset - offset[0])
            return apart, shift - np.tensordot(law, shift, 1)

        apart, shift = deviations(mode.A, mode.b)
        # `own` steps u in each mode; `F` is what each mode adds to the stacked state, given u.
        own = np.zeros((r, len(coupled) + 1, len(coupled) + 1))
        own[:, :-1] = np.concatenate([mode.A[:, :, coupled], shift], axis=2)[:, coupled]
        own[:, -1, -1] = 1
        F = np.zeros((r, self.size, len(coupled) + 1))
        F[:, :z] = np.concatenate([apart, shift], axis=2)
        lift = np.zeros((r, self.size, z))
        lift[:, :z] = np.eye(z)
        for k in range(1, r):
            F[k, self.blocks[k]] = own[k]
            lift[k, self.blocks[k]][:-1] = np.eye(z)[coupled]

        expected = np.tensordot(Z, F, 1)
        A = np.zeros((self.size, self.size))
        A[:z, :z] = mode.A[0]
        A[:, coupled] += expected[0, :, :-1]
        Q = self.process * _weighted_sandwich(law, lift, mode.Q)
        for i in range(r):
            if i:
                A[:, self.blocks[i]] = expected[i] - expected[0]
            Q += [_weighted_sandwich(Z[i], F - expected[i], X) for X in self.second[:, i]]

        self.second = own @ np.einsum("ik,biuv->bkuv", Z, self.second) @ own.mT
        noise = law[:, None, None] * mode.Q[:, coupled][:, :, coupled]
        self.second[:, :, :-1, :-1] += self.process[:, None] * noise
        ahead = mode.A[:, coupled][:, :, coupled] @ self.mean + mode.b[:, coupled]
        self.mean = np.tensordot(law, ahead, 1)

        apart, shift = deviations(mode.H, mode.d)
        others = np.concatenate([apart, shift - shift[0]], axis=2)[1:]
        return A, Q, np.concatenate([mode.H[0], *others], axis=1), np.tensordot(law, mode.R, 1)


def _weighted_sandwich(weights: Array, F: Array, X: Array) -> Array:
    """sum_k weights[k] F_k X_k F_k', as one product."""
    return np.tensordot(weights[:, None, None] * (F @ X), F, axes=([0, 2], [0, 2]))
