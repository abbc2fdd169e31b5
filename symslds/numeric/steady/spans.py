"""What a span of steps does to the true error, in a form that can be composed with itself.

A span takes s = [x; e; 1] to [x; e; 1; score]. The score (see `riccati.Restarted`) is what lets the
same span serve again from another covariance, and so with other gains. It has no entries if the
gains do not depend on the covariance. A state is a span with one input.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symslds.numeric.moments import Moments
from symslds.numeric.problem import Problem
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask, block, identity, reciprocal, symmetrised, zeros
from symslds.support.tolerances import FORGOTTEN


class PairStep(NamedTuple):
    """One step for each true mode and member: [s; score] = M s + noise of covariance N.

    M and N are (mode, member, block, copy, row, column). `probabilities` are the modes' at this
    step in the long run.
    """

    M: Array
    N: Array
    detection: Array
    transition: Array
    probabilities: Array


def _split(mean: Array, cov: Array, z: int) -> Moments:
    x, e = slice(z), slice(z, None)
    return Moments(mean[..., x, :], mean[..., e, :], cov[..., x, x], cov[..., e, x], cov[..., e, e])


def _joined(moments: Moments, scores: int) -> tuple[Array, Array]:
    """The mean and covariance of [x; e; 1; score], with a score of zero."""
    mx, me, Cxx, Cex, Cee = moments
    rest = identity(1 + scores, me)[:, :1]
    cov = block([[Cxx, Cex.mT, None], [Cex, Cee, None], [None, None, zeros((1 + scores,) * 2, me)]])
    return block([[mx], [me], [rest]]), cov


@dataclass(frozen=True)
class AffineSpan:
    """[s; score] = M s + noise of covariance N. It serves where no mode changes M."""

    M: Array
    N: Array

    @staticmethod
    def work(modes: int, inputs: int, outputs: int) -> float:
        return 6.0 * outputs**3

    @staticmethod
    def of_step(step: PairStep) -> AffineSpan:
        weights = step.probabilities[:, None] * step.detection
        i, j = np.argwhere(weights != 0)[0]
        return AffineSpan(step.M[i, j], np.tensordot(weights, step.N, 2))

    @staticmethod
    def of_state(
        overall: Moments, by_mode: Moments, probabilities: Array, scores: int
    ) -> AffineSpan:
        return AffineSpan(*_joined(overall, scores))

    def then(self, problem: Problem, later: AffineSpan, C: Array) -> AffineSpan:
        """`later`, whose outputs C corrects, with its score added to this one's."""
        outputs, inputs = later.M.shape[-2:]
        W = problem.perturbed(block([[C @ later.M, identity(outputs, C)[:, inputs:]]]))
        N = symmetrised(W @ self.N @ W.mT + C @ later.N @ C.mT)
        return AffineSpan(problem.perturbed(W @ self.M), problem.perturbed(N))

    def forgets(self) -> Mask:
        size = self.M.shape[-1] - 1
        return (np.abs(as_doubles(self.M[..., :size, :size])) <= FORGOTTEN).all(axis=(-3, -2, -1))

    def moments(self, z: int, k: int) -> tuple[Moments, Moments]:
        """Of a state: over all modes, and given the coming mode."""
        mean = self.M[..., : z + k, :] / self.M[..., z + k, None, :]
        overall = _split(mean, self.N[..., : z + k, : z + k], z)
        return overall, Moments(*(M[None] for M in overall))


@dataclass(frozen=True)
class JumpSpan:
    """The linear map from each E[s s' 1{coming mode = i}] to the same for [s; score].

    T is (block, copy, mode, row, column, input), where the inputs run over modes, rows and columns.
    """

    T: Array

    @staticmethod
    def work(modes: int, inputs: int, outputs: int) -> float:
        return float(modes * outputs**2) * (modes * inputs**2) * (modes * inputs**2 + 3 * outputs)

    @staticmethod
    def of_step(step: PairStep) -> JumpSpan:
        M, N = (np.moveaxis(X, (0, 1), (2, 3)) for X in (step.M, step.N))
        weighted, (n, p) = step.detection[..., None, None], M.shape[-2:]
        flat = M.reshape(*M.shape[:4], n * p)
        within = ((weighted[..., 0] * flat).mT @ flat).reshape(*M.shape[:3], n, p, n, p)
        within[..., :, -1, :, -1] += (weighted * N).sum(axis=3)
        within = within.transpose(0, 1, 3, 5, 2, 4, 6)  # block, copy, row, column, mode, inputs
        T = step.transition.T[:, None, None, :, None, None] * within[:, :, None]
        return JumpSpan(T.reshape(*T.shape[:5], -1))

    @staticmethod
    def of_state(overall: Moments, by_mode: Moments, probabilities: Array, scores: int) -> JumpSpan:
        mean, cov = _joined(by_mode, scores)
        second = probabilities.reshape(-1, 1, 1, 1, 1) * (cov + mean @ mean.mT)
        return JumpSpan(np.moveaxis(second, 0, 2)[..., None])

    def then(self, problem: Problem, later: JumpSpan, C: Array) -> JumpSpan:
        r, n, _, size = later.T.shape[2:]
        p, X = math.isqrt(size // r), self.T

        def merged(Y: Array, rows: int) -> Array:
            return Y.reshape(*Y.shape[:2], rows, -1)

        def perturbed(Y: Array) -> Array:
            Y = problem.perturbed(merged(Y, r * n * n))
            return Y.reshape(*Y.shape[:2], r, n, n, -1)

        T = C[:, :, None, None] @ later.T
        T = perturbed((C[:, :, None] @ T.reshape(*T.shape[:4], -1)).reshape(T.shape))
        result = merged(T, r * n * n) @ merged(X[:, :, :, :p, :p], size)
        result = result.reshape(*result.shape[:2], r, n, n, -1)
        if n > p:
            # This span's score passes through the later one, which then acts by its mean.
            mean = T[:, :, :, :, p - 1].reshape(*T.shape[:4], r, p, p)[..., p - 1]
            shape = *result.shape[:4], n - p, -1
            for side in (np.asarray, lambda Y: Y.swapaxes(3, 4)):
                cross = merged(mean, r * n) @ merged(side(X)[:, :, :, :p, p:], r * p)
                side(result)[:, :, :, :, p:] += cross.reshape(shape)
            scores = mean[:, :, :, p - 1, :, p - 1] @ merged(X[:, :, :, p:, p:], r)
            result[:, :, :, p:, p:] += scores.reshape(*result.shape[:3], n - p, n - p, -1)
        return JumpSpan(perturbed(result))

    def forgets(self) -> Mask:
        r, _, _, size = self.T.shape[2:]
        p = math.isqrt(size // r)
        from_start = np.arange(size) % (p * p) != p * p - 1
        small = np.abs(as_doubles(self.T[:, :, :, :p, :p][..., from_start])) <= FORGOTTEN
        return small.reshape(len(small), -1).all(axis=1)

    def moments(self, z: int, k: int) -> tuple[Moments, Moments]:
        def centred(second: Array) -> Moments:
            second = second[..., : z + k + 1, : z + k + 1]
            second = second * reciprocal(second[..., -1:, -1:])
            mean = second[..., :-1, -1:]
            return _split(mean, second[..., :-1, :-1] - mean @ mean.mT, z)

        by_mode = np.moveaxis(self.T[..., 0], 2, 0)
        return centred(by_mode.sum(axis=0)), centred(by_mode)
