"""One step of the Kalman filter, (4)-(8), in square-root array form.

Write the innovation and the predicted error in terms of independent sources: the last error and
the noises. Making those rows orthogonal, the sensors' first and in their order, gives the
innovation's covariance, the gain and the new covariance at once, and inverts no matrix.
"""

from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.simulation.arrays import exceeds, join, log, maximum, product, times
from symslds.simulation.factors import TINY, Factors, factorise, substitute, triangularise
from symslds.support.linalg import Array
from symslds.support.tolerances import NEGLIGIBLE_VARIANCE, RANK_TOLERANCE

# What a noise-free reading adds to a log-likelihood if it is as predicted, and takes away if it is
# not. A point mass outweighs any density, and exp(-1000) is 0 in doubles.
_CERTAINTY = 1000.0


class FactoredModel(NamedTuple):
    """A linear model whose arrays have an axis for the runs. `noise` is that of [nu; omega].

    `noise_free` is 1 for a sensor whose noise is determined by the noises before it, as one with
    no noise is. It is None if there is no such sensor.
    """

    A: Array
    b: Array
    H: Array
    d: Array
    noise: Factors
    noise_free: Array | None


def factored(matrices: Linear[Array]) -> FactoredModel:
    """The same models, whatever axes their matrices have in front."""
    Q, R, M = matrices.Q, matrices.R, matrices.M
    noise = factorise(join([join([Q, M], -1), join([M.mT, R], -1)], -2))
    noise_free = noise.D[..., Q.shape[-1] :, :] == 0
    return FactoredModel(
        A=matrices.A[..., None],
        b=matrices.b,
        H=matrices.H[..., None],
        d=matrices.d,
        noise=noise,
        noise_free=noise_free.astype(float) if noise_free.any() else None,
    )


class Update(NamedTuple):
    """The innovation's covariance S and the new covariance P. The gain is `cross` inv(S.L).

    A sensor whose innovation is determined by earlier ones has 0 in S.D, and gets no gain.
    """

    S: Factors
    cross: Array
    P: Factors

    def gain(self) -> Array:
        identity = np.zeros_like(self.S.L)
        for i in range(identity.shape[-2]):
            identity[..., i, i, :] = 1
        return product(self.cross, substitute(self.S.L, identity))

    def decorrelate(self, innovation: Array) -> Array:
        """What each sensor's innovation adds to those before it. Its variances are S.D."""
        return substitute(self.S.L, innovation[..., None, :])[..., 0, :]


def independent_sources(P: Factors, model: FactoredModel) -> tuple[Array, Array, Array]:
    """The rows of the innovation, those of the predicted error, and their columns' variances."""
    k, last = model.A.shape[-2], P.L.shape[-2]
    ahead = join([product(model.A, P.L), model.noise.L[..., :k, :, :]], -2)
    innovation = product(model.H, ahead)
    innovation[..., last:, :] += model.noise.L[..., k:, :, :]
    return innovation, ahead, join([P.D, model.noise.D], -2)


def _roundoff_floors(P: Factors, model: FactoredModel) -> Array | None:
    """Noise-free sensors make variances exactly 0. These are the sizes of the round-off in them."""
    if model.noise_free is None:
        return None
    k, noise = model.A.shape[-2], model.noise.variances()
    states = times(model.A * model.A, P.variances()) + noise[..., :k, :]
    sensors = times(model.H * model.H, states) + noise[..., k:, :]
    return RANK_TOLERANCE**2 * join([sensors * model.noise_free, states], -2)


def optimal_update(P: Factors, model: FactoredModel) -> Update:
    innovation, ahead, weights = independent_sources(P, model)
    L, D = triangularise(join([innovation, ahead], -3), weights, _roundoff_floors(P, model))
    m = model.H.shape[-3]
    return Update(
        S=Factors(L[..., :m, :m, :], D[..., :m, :]),
        cross=L[..., m:, :m, :],
        P=Factors(L[..., m:, m:, :], D[..., m:, :]),
    )


def covariance_with_gain(P: Factors, model: FactoredModel, K: Array) -> Factors:
    """The next covariance for any gain."""
    innovation, ahead, weights = independent_sources(P, model)
    floors = _roundoff_floors(P, model)
    of_states = None if floors is None else floors[..., K.shape[-2] :, :]
    return triangularise(ahead - product(K, innovation), weights, of_states)


def predict(x: Array, y: Array, model: FactoredModel) -> tuple[Array, Array]:
    """The predicted state, and the innovation."""
    ahead = times(model.A, x) + model.b
    return ahead, y - (times(model.H, ahead) + model.d)


def step_with_likelihood(
    x: Array, P: Factors, y: Array, model: FactoredModel
) -> tuple[Array, Factors, Array]:
    """The next estimate and covariance, and the log-likelihood of y but for a constant."""
    update = optimal_update(P, model)
    ahead, innovation = predict(x, y, model)
    residual = update.decorrelate(innovation)
    variance, squared = maximum(update.S.D, TINY), residual * residual
    if model.noise_free is None:
        terms = -0.5 * (log(variance) + squared * (1 / variance))
    else:
        regular = exceeds(update.S.D, 0.0)
        states = times(model.A * model.A, x * x) + model.b * model.b
        size = times(model.H * model.H, states) + model.d * model.d + y * y
        point_mass = _CERTAINTY * (1 - 2 * exceeds(squared, NEGLIGIBLE_VARIANCE * size))
        density = -0.5 * (log(variance) + regular * squared * (1 / variance))
        terms = regular * density + (1 - regular) * point_mass
    return ahead + times(update.cross, residual), update.P, terms.sum(axis=-2)


def step_size(k: int, m: int) -> tuple[int, int]:
    """For k states and m sensors: the entries of a step's array, and roughly its multiply-adds."""
    entries = (k + m) * (2 * k + m)
    return entries, entries * (k + m + 2)
