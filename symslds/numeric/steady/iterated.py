"""The limit of a stable error that is too large to double: the means directly, then GMRES."""

import numpy as np

from symslds.model import chain
from symslds.numeric.moments import Moments
from symslds.numeric.steady.moment_map import MomentMap, Undecided
from symslds.numeric.steady.spans import PairStep
from symslds.support.linalg import Array

_MOST_MEANS = 8000


def stable_limit(step: PairStep, z: int) -> Moments | None:
    """The moments of [x; e] given the coming mode, at the start of a cycle; x has z entries."""
    size = step.M.shape[-1] - 1
    blocks, copies = step.M.shape[2:4]
    means = np.zeros((len(step.M), blocks, copies, size, 1))
    covariances = np.zeros((len(step.M), blocks, copies, size, size))
    try:
        for block, copy in np.ndindex(blocks, copies):
            M, N = (X[:, :, block, copy, :size] for X in (step.M, step.N))
            F, c, N = M[..., :-1], M[..., -1:], N[..., :size]
            noise = np.einsum("kj,kjab->kab", step.detection, N)
            if copy == 0 and not MomentMap(F, step.detection, step.transition.T).is_stable(noise):
                return None
            means[:, block, copy, :, 0], covariances[:, block, copy] = _solved(F, c, N, step)
    except (Undecided, np.linalg.LinAlgError):
        return None
    x, e = slice(z), slice(z, None)
    parts = ((x, x), (e, x), (e, e))
    return Moments(means[..., x, :], means[..., e, :], *(covariances[..., a, b] for a, b in parts))


def _solved(F: Array, c: Array, N: Array, step: PairStep) -> tuple[Array, Array]:
    """Means, then covariances about them. A periodic chain gets each mode once for each phase."""
    transition = chain.rescaled(step.transition, np.eye(len(F)))
    by_phase = chain.long_run_distributions(transition, step.probabilities)
    phase, mode = np.nonzero(by_phase)
    follows = (phase[:, None] + 1) % len(by_phase) == phase
    arrive = chain.came_from(by_phase[phase, mode], transition[np.ix_(mode, mode)] * follows)
    F, c, N, picks = F[mode], c[mode], N[mode], step.detection[mode]
    count, size = len(mode), F.shape[-1]
    if count * size > _MOST_MEANS:
        raise Undecided

    def averaged(X: Array) -> Array:
        return np.einsum("kj,kjab->kab", picks, X)

    mean_step = np.einsum("ki,kab->kaib", arrive, averaged(F)).reshape(count * size, -1)
    means = np.linalg.solve(np.eye(len(mean_step)) - mean_step, averaged(c).ravel())
    means = means.reshape(count, size)
    before = arrive @ means
    gaps = means - before[:, None]
    mixing = (gaps.mT * arrive[:, None]) @ gaps
    gaps = F @ before[:, None, :, None] + c - means[:, None, :, None]
    forcing = averaged(F @ mixing[:, None] @ F.mT + N + gaps @ gaps.mT)
    covariances = np.tensordot(arrive, MomentMap(F, picks, arrive).fixed_point(forcing), 1) + mixing

    first = np.eye(len(transition))[:, mode] * (phase == 0)
    return first @ before, np.tensordot(first, covariances, 1)
