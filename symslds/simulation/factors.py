"""Covariances held as L diag(D) L', with L unit lower triangular.

A covariance in this form is never subtracted from, so it cannot turn indefinite, and it keeps its
small variances beside a prior that is 1e16 times as large.
"""

from typing import Any, NamedTuple

import numpy as np

from symslds.simulation.arrays import exceeds, is_traced, maximum, product, times
from symslds.support.linalg import Array
from symslds.support.tolerances import NEGLIGIBLE_VARIANCE, RANK_TOLERANCE

# Stands in for a variance of 0 as a divisor. What it divides is then 0 too.
TINY = float(np.finfo(float).tiny)
# With this many rows or more, LAPACK on each run in turn is quicker than NumPy on all runs at once.
_MANY_ROWS = 20


class Factors(NamedTuple):
    """D[i] is the variance of entry i, given the entries before it."""

    L: Array  # (..., n, n, runs)
    D: Array  # (..., n, runs)

    def variances(self) -> Array:
        return times(self.L * self.L, self.D)

    def covariance(self) -> Array:
        return product(self.L * self.D[..., None, :, :], self.L.swapaxes(-3, -2))

    def normalised_square(self, v: Array) -> Array:
        """v' inv(C) v as (1, runs), for the first entries; L may be any rows of a factor."""
        L, D = triangularise(self.L[: len(v)].copy(), self.D)
        parts = substitute(L, v[:, None])[:, 0]
        return (parts * parts * (exceeds(D, 0.0) / maximum(D, TINY))).sum(axis=0, keepdims=True)

    def root(self) -> Array:
        """The Cholesky factor, for factors that all runs share."""
        return self.L * np.sqrt(self.D[..., None, :, :])


def factorise(C: Array) -> Factors:
    """The factors of given covariances (..., n, n) of any rank, with an axis for the runs added."""
    variances = np.maximum(C.diagonal(0, -2, -1), 0.0)
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = C / scale[..., :, None] / scale[..., None, :]
    np.einsum("...ii->...i", correlation)[...] = 1.0
    if (root := _cholesky_if_regular(correlation)) is not None:
        diagonal = root.diagonal(0, -2, -1)
        L, D = root / diagonal[..., None, :], diagonal**2
    else:
        # Elimination would amplify the rounding of a singular matrix; its eigenvalues do not.
        values, vectors = np.linalg.eigh(correlation)
        weights = np.where(values > RANK_TOLERANCE, values, 0.0)[..., None]
        floors = np.full_like(weights, NEGLIGIBLE_VARIANCE)
        L, D = (M[..., 0] for M in triangularise(vectors[..., None], weights, floors))
    L = L * scale[..., :, None] / scale[..., None, :]
    return Factors(L[..., None], (D * variances)[..., None])


def _cholesky_if_regular(correlation: Array) -> Array | None:
    try:
        root = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        return None
    return root if root.diagonal(0, -2, -1).min() ** 4 > RANK_TOLERANCE else None


def triangularise(
    W: Array, weights: Array, floors: Array | None = None, widths: range | None = None
) -> Factors:
    """The factors of W diag(weights) W', by modified weighted Gram-Schmidt on the rows of W.

    Parameters
    ----------
    W : (..., n, columns, runs)
        It is overwritten.
    weights : (..., columns, runs), not negative
    floors : (..., n, runs), optional
        For each row, the variance below which a part of it is round-off, and is set to 0.
    widths : range, optional
        For each row, the number of columns after which it and the rows above it are 0.
    """
    shape = np.broadcast_shapes(W.shape, weights[..., None, :, :].shape)
    *batch, n, _, runs = shape
    if floors is None and (runs == 1 or n >= _MANY_ROWS) and not is_traced(W):
        return _by_householder(W * np.sqrt(weights[..., None, :, :]))
    if W.shape != shape:
        W = np.broadcast_to(W, shape).copy()
    L, D = np.zeros((*batch, n, n, runs), W.dtype), np.zeros((*batch, n, runs), W.dtype)
    for j in range(n):
        columns = slice(widths[j] if widths else None)
        row = W[..., j, columns, :]
        inner = times(W[..., j:, columns, :], row * weights[..., columns, :])
        pivot, cross = inner[..., :1, :], inner[..., 1:, :]
        if floors is not None:
            kept = exceeds(pivot, floors[..., j : j + 1, :])
            pivot, cross = pivot * kept, cross * kept
        multipliers = cross * (1 / maximum(pivot, TINY))
        W[..., j + 1 :, columns, :] -= multipliers[..., None, :] * row[..., None, :, :]
        if floors is not None:
            multipliers = multipliers * exceeds(multipliers * cross, floors[..., j + 1 :, :])
        L[..., j, j, :], L[..., j + 1 :, j, :], D[..., j : j + 1, :] = 1, multipliers, pivot
    return Factors(L, D)


def _by_householder(root: Array) -> Factors:
    """Householder's QR of a matrix under a block of zeros is modified Gram-Schmidt on it."""
    *batch, n, columns, runs = root.shape
    padded = np.zeros((*batch, runs, n + columns, n))
    padded[..., n:, :] = root.swapaxes(-1, -3)
    R: Any = np.linalg.qr(padded, mode="r")
    diagonal = R.diagonal(0, -2, -1)
    U = R / np.where(diagonal == 0, 1.0, diagonal)[..., None]
    np.einsum("...ii->...i", U)[...] = 1.0
    return Factors(np.ascontiguousarray(U.swapaxes(-1, -3)), (diagonal**2).swapaxes(-1, -2))


def substitute(L: Array, B: Array) -> Array:
    """inv(L) B, for a unit lower triangular L."""
    X = B * np.ones_like(L[..., :1, :])
    for i in range(1, L.shape[-2]):
        X[..., i : i + 1, :, :] -= product(L[..., i : i + 1, :i, :], X[..., :i, :, :])
    return X
