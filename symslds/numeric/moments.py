"""The moments of [x; e], and those of a mixture of cases."""

from typing import NamedTuple

import numpy as np

from symslds.numeric.problem import Problem
from symslds.support.linalg import Array


class Moments(NamedTuple):
    """Means and centred covariances."""

    mx: Array
    me: Array
    Cxx: Array
    Cex: Array
    Cee: Array


def mixture(problem: Problem, weights: Array, cases: Moments) -> Moments:
    """The moments of a mixture for each row of `weights` (mixtures, cases).

    Each of `cases` is (mixtures or 1, cases or 1, ...), and loses its second axis.
    """
    if weights.shape[1] == 1:
        return Moments(*(X[:, 0] for X in cases))
    rows = weights[:, None, :]

    def mean(X: Array) -> Array:
        mixtures, count, *shape = X.shape
        if count == 1:
            return X[:, 0]
        if mixtures == 1:
            return (weights @ X.reshape(count, X.size // count)).reshape(len(weights), *shape)
        return (rows @ X.reshape(mixtures, count, X[0, 0].size)).reshape(mixtures, *shape)

    mx, me, Cxx, Cex, Cee = map(mean, cases)
    roots = np.sqrt(weights).reshape(len(weights), *(1,) * (me.ndim - 2), -1)
    cases_last = 0, *range(2, me.ndim), 1
    gaps = (
        (each[..., 0].transpose(cases_last) - mixed) * roots
        for each, mixed in ((cases.mx, mx), (cases.me, me))
    )
    return Moments(mx, me, *problem.kernels.add_spread_of_means(*gaps, Cxx, Cex, Cee))


def variances(C: Array, diagonal: bool) -> Array:
    return C[..., 0] if diagonal else C.diagonal(0, -2, -1)
