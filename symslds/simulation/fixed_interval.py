"""The pass backwards of the fixed-interval smoother, after Rauch, Tung and Striebel.

The last step's error is regressed on this step's innovation and error. That holds for correlated
noises too, and for a covariance that is singular.
"""

import numpy as np

from symslds.model.numeric import at
from symslds.simulation.arrays import join, map_arrays, product, times
from symslds.simulation.factors import Factors, factorise, substitute, triangularise
from symslds.simulation.kalman import FactoredModel, independent_sources
from symslds.support.linalg import Array
from symslds.support.tolerances import RANK_TOLERANCE


class BackwardPass:
    """`claimed` has the factors of the smoothed covariance at steps 0..N."""

    def __init__(self, P0: Array, member: FactoredModel, steps: int) -> None:
        P, m = factorise(P0), member.H.shape[-3]
        k, self.gains, unexplained = len(P0), [], []
        for n in range(1, steps + 1):
            model = map_arrays(lambda M, n=n: at(M, n), member)
            innovation, ahead, weights = independent_sources(P, model)
            rows = join([innovation, ahead, join([P.L, 0 * ahead[:, k:]], -2)], -3)
            floors = RANK_TOLERANCE**2 * Factors(rows, weights).variances()
            L, D = triangularise(rows, weights, floors)
            now, last = slice(m, m + k), slice(m + k, None)
            parts = ((L[last, :m], L[:m, :m]), (L[last, now], L[now, now]))
            self.gains.append(
                [product(X, substitute(S, np.eye(len(S))[..., None])) for X, S in parts]
            )
            unexplained.append(Factors(L[last, last], D[last]))
            P = Factors(L[now, now], D[now])
        self.claimed = [P]
        for (_, C), rest in zip(self.gains[::-1], unexplained[::-1], strict=True):
            P = triangularise(join([product(C, P.L), rest.L], -2), join([P.D, rest.D], -2))
            self.claimed.append(P)
        self.claimed.reverse()

    def corrections(self, innovations: Array) -> Array:
        """What it adds to the estimates, (N + 1, k, runs), for the innovations (N, m, runs)."""
        added = np.zeros((len(self.claimed), len(self.claimed[0].D), innovations.shape[-1]))
        for n, (of_innovation, of_error) in reversed(list(enumerate(self.gains))):
            added[n] = times(of_innovation, innovations[n]) + times(of_error, added[n + 1])
        return added
