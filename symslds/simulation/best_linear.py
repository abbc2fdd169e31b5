"""The best linear filter: the Kalman filter for [x - E x; 1] 1{S = i}, stacked over i.

The stacked system is Costa's (1994). Its noise covariance is usually written as a difference of
second moments. Here it is a sum of squares, which survives a vague prior.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symslds.model.numeric import NumericFilter, at
from symslds.simulation.arrays import map_arrays, product, times
from symslds.simulation.chain import believed_chain
from symslds.simulation.factors import Factors, factorise, triangularise
from symslds.simulation.kalman import FactoredModel, factored, optimal_update
from symslds.simulation.running import FilterOutput, RunningFilter
from symslds.simulation.truth import SampledStep
from symslds.support import limits
from symslds.support.linalg import Array


class _Series(NamedTuple):
    """The estimate of x is `centre` plus the sum of the stacked estimate's blocks."""

    A: Array
    H: Array
    d: Array
    K: Array
    centre: Array
    claimed: Array


class BestLinearFilter(RunningFilter):
    def __init__(self, estimator: NumericFilter, steps: int) -> None:
        r, z = len(estimator.prior), len(estimator.x0)
        size = r * (z + 1)
        limits.check_memory(
            (2 * steps + 4 * r) * size**2, "simulating best-linear", "use fewer steps or modes"
        )
        self.start = np.eye(size)[:, z : z + 1]
        self.series = _Series(*map(np.array, zip(*_design_steps(estimator, steps), strict=True)))
        self.numbers, self.operations = size, size * (size + 2 * self.series.H.shape[1])

    def step(self, state: Array, now: _Series, sample: SampledStep) -> tuple[Array, FilterOutput]:
        ahead = times(now.A, state)
        state = ahead + times(now.K, sample.y - now.d - times(now.H, ahead))
        blocks = state.reshape(-1, len(now.centre) + 1, state.shape[-1])
        return state, FilterOutput(now.centre + blocks[:, :-1].sum(axis=0), now.claimed)


def _design_steps(estimator: NumericFilter, steps: int) -> Iterator[_Series]:
    """Before the first step the mode is taken to be the first, and to lead on by the prior."""
    chain, modes = believed_chain(estimator), factored(estimator.members.matrices)
    r, z = len(chain.prior), len(estimator.x0)
    n, size = z + 1, r * (z + 1)
    P0 = factorise(estimator.P0)
    P = Factors(np.eye(size)[..., None], np.zeros((size, 1)))
    P.L[:z, :z], P.D[:z] = P0
    # roots[i] roots[i]' is the second moment of block i.
    roots = np.zeros((r, n, n))
    roots[0, :z, :z], roots[0, z, z] = P0.root()[..., 0], 1
    centre, Z = estimator.x0, np.tile(chain.prior, (r, 1))
    for step, p in enumerate(chain.probabilities(steps), start=1):
        now = map_arrays(lambda M, step=step: _for_each_mode(at(M, step), r), modes)
        A, H = now.A[..., 0], now.H[..., 0]
        centre, moved = _mean_and_rest(p, A @ centre + now.b)
        offset, seen = _mean_and_rest(p, H @ centre + now.d)
        F = np.zeros((r, n, n))
        F[:, :z, :z], F[:, :z, z:], F[:, z, z] = A, moved, 1
        noise = np.sqrt(p)[:, None, None] * now.noise.root()[..., 0]
        process = np.pad(noise[:, :z], [(0, 0), (0, 1), (0, 0)])
        carried = np.einsum("kab,ibc->kaic", F, roots)
        model = FactoredModel(
            A=np.einsum("ik,kab->kaib", Z, F).reshape(size, size, 1),
            b=np.zeros((size, 1)),
            H=np.hstack(list(np.concatenate([H, seen], axis=2)))[..., None],
            d=offset,
            noise=_stacked_noise(carried, Z, process, noise[:, z:]),
            noise_free=None
            if now.noise_free is None
            else _noise_free_in_all_modes(now.noise_free[p > 0]),
        )
        update = optimal_update(P, model)
        P, readout = update.P, np.tile(np.eye(z, n), r)[..., None]
        claimed = Factors(product(readout, P.L), P.D).variances()
        yield _Series(model.A, model.H, offset, update.gain(), centre, claimed)

        arriving = (carried * np.sqrt(Z.T)[:, None, :, None]).reshape(r, n, size)
        roots = _factors_of(np.concatenate([arriving, process], axis=2)).root()[..., 0]
        Z = at(chain.transition, step)


def _stacked_noise(carried: Array, Z: Array, process: Array, sensor: Array) -> Factors:
    """The factors of the stacked state's noise and the sensors', from the roots of their parts.

    `carried[k, :, i]` is block i's root after mode k's step. If the mode goes from i to j, block k
    gets 1{k = j} - Z[i, k] times that beyond what is expected, and block j gets mode j's noise.
    """
    r, n = carried.shape[:2]
    i, j = np.nonzero(Z)
    surprise = np.sqrt(Z[i, j]) * (np.eye(r)[:, j] - Z[i].T)
    switching = (carried[:, :, i] * surprise[:, None, :, None]).reshape(r * n, -1)
    own = np.einsum("kj,kac->kajc", np.eye(r), process).reshape(r * n, -1)
    unseen = np.zeros((sensor.shape[1], switching.shape[1]))
    return _factors_of(np.block([[switching, own], [unseen, np.hstack(list(sensor))]]))


def _factors_of(root: Array) -> Factors:
    return triangularise(root[..., None], np.ones((root.shape[-1], 1)))


def _for_each_mode(M: Array, r: int) -> Array:
    return np.broadcast_to(M, (r, *M.shape[1:]))


def _mean_and_rest(probabilities: Array, values: Array) -> tuple[Array, Array]:
    """Taken about the likeliest mode, so that modes which agree leave no round-off."""
    likeliest = values[probabilities.argmax()]
    shift = np.tensordot(probabilities, values - likeliest, 1)
    return likeliest + shift, values - likeliest - shift


def _noise_free_in_all_modes(noise_free: Array) -> Array | None:
    always = noise_free.min(axis=0)
    return always if always.any() else None
