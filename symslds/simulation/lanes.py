"""Matrix arithmetic with the runs on the last axis: X is (rows, columns, runs).

The filters are written in these few operations. `compiled` gives Numba its own version of each,
so one text of the filters runs either way. Results go to the first arguments, so that the compiled
code allocates nothing.
"""

import numpy as np

from symslds.support.linalg import Array

# Stands for log 0. Unlike -inf, it can be subtracted from itself.
IMPOSSIBLE = -1e300
RANK_TOLERANCE = 1e-13


def affine(out: Array, M: Array, X: Array, C: Array, flip: bool) -> None:
    """out = M X + C, or M X' + C if `flip`. M and C are the same for all runs; C may be empty."""
    np.matmul(M, X if flip else X.transpose(1, 0, 2), out=out.transpose(1, 0, 2))
    if C.size:
        out += C[:, :, None]


def subtract_product(out: Array, X: Array, Y: Array) -> None:
    """out -= X' Y."""
    if len(X) > 8:
        left, right = (np.ascontiguousarray(M.transpose(2, 0, 1)) for M in (X, Y))
        out -= (left.mT @ right).transpose(1, 2, 0)
    else:
        out -= np.einsum("kil,kjl->ijl", X, Y)


def subtract_scaled(out: Array, factor: Array, X: Array) -> None:
    """out -= factor X for (rows, runs) arrays, with a factor for each run."""
    out -= factor * X


def scale(out: Array, factor: Array) -> None:
    """out *= factor for a (rows, runs) array."""
    out *= factor


def assign(out: Array, X: Array, shift: float) -> None:
    """out = X + shift."""
    np.add(X, shift, out=out)


def subtract(out: Array, X: Array) -> None:
    """out -= X."""
    out -= X


def merge(x: Array, P: Array, weights: Array, xs: Array, Ps: Array) -> None:
    """x and P are the mean and covariance of a mixture, whose cases are on the first axis."""
    x[:] = xs[0] + np.einsum("cl,cijl->ijl", weights, xs - xs[0])
    gaps = (xs - x)[:, :, 0]
    np.einsum("cl,cijl->ijl", weights, Ps, out=P)
    P += np.einsum("cil,cjl->ijl", weights[:, None] * gaps, gaps)


def normalise(weights: Array, total: Array, logs: Array) -> None:
    """Scale exp(logs) to `weights` that sum to 1 in each run, and make `logs` their logarithms.

    `total` is the logarithm of the sum before.
    """
    top = logs.max(axis=0)
    np.exp(logs - top, out=weights)
    mass = weights.sum(axis=0)
    weights /= mass
    total[:] = top + np.log(mass)
    np.maximum(logs - total, IMPOSSIBLE, out=logs)


def score(logs: Array, inverse: Array, residual: Array, variance: Array, floor: Array) -> None:
    """Add log N(residual; 0, variance) to `logs`, but for a constant; `inverse` = 1 / variance.

    `inverse` comes in as the variance before elimination. One that is round-off beside it counts
    as `floor`, and its inverse as 0.
    """
    regular = variance > RANK_TOLERANCE * inverse
    variance = np.where(regular, variance, floor)
    logs -= 0.5 * (np.log(variance) + residual * residual / variance)
    np.divide(regular, variance, out=inverse)
