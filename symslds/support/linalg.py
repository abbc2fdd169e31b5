"""Linear algebra on stacks of matrices, in doubles or in decimals, and free of units."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np

from symslds.support.arithmetic import Array as Array

# An array of booleans. NumPy's types make each reduction of one a union with a scalar.
Mask: TypeAlias = Any


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return np.full(shape, Decimal(0) if like.dtype == object else 0.0, dtype=like.dtype)


def identity(size: int, like: Array) -> Array:
    return zeros((size, size), like) + np.eye(size, dtype=int)


def symmetrised(C: Array) -> Array:
    return C / 2 + C.mT / 2


def block(rows: list[list[Any]]) -> Array:
    """A block matrix of stacks that broadcast. None stands for a block of zeros."""
    given = [M for row in rows for M in row if M is not None]
    stack = np.broadcast_shapes(*(M.shape[:-2] for M in given))
    heights = [next(M.shape[-2] for M in row if M is not None) for row in rows]
    widths = [
        next((M.shape[-1] for M in column if M is not None), 0)
        for column in zip(*rows, strict=True)
    ]
    result = zeros((*stack, sum(heights), sum(widths)), given[0])
    for i, j in np.ndindex(len(heights), len(widths)):
        if rows[i][j] is not None:
            top, left = sum(heights[:i]), sum(widths[:j])
            result[..., top : top + heights[i], left : left + widths[j]] = rows[i][j]
    return result


def deviations(C: Array) -> Array:
    """The square roots of C's diagonal as a column, with 1 in place of 0."""
    variances = np.abs(C.diagonal(0, -2, -1))[..., None]
    return np.sqrt(variances + (variances == 0))


def correlation(C: Array) -> tuple[Array, Array]:
    """C with unit diagonal, and the column of scales s: C = s * correlation * s'."""
    scale = deviations(C)
    return C / scale / scale.mT, scale


def reciprocal(S: Array) -> Array:
    """1 / S by entry, and 0 where S is 0."""
    is_zero = S == 0
    return ~is_zero / (S + is_zero)


def solve(A: Array, B: Array) -> Array:
    """A^-1 B. The caller scales A, since the choice of pivots depends on that."""
    if A.shape[-1] == 1:
        return B / A
    if A.dtype != object:
        try:
            return np.linalg.solve(A, B)
        except np.linalg.LinAlgError:
            pass  # LAPACK gives up on the whole stack; below, only the singular ones become NaN
    size, both = A.shape[-1], block([[A, B]])
    for p in range(size):
        largest = p + np.abs(both[..., p:, p : p + 1]).argmax(axis=-2, keepdims=True)
        row = np.take_along_axis(both, largest, axis=-2)
        np.put_along_axis(both, largest, both[..., p : p + 1, :], axis=-2)
        row = row[..., p:] / row[..., p : p + 1]
        both[..., p:] -= both[..., p : p + 1] * row
        both[..., p : p + 1, p:] = row
    return both[..., size:]


def right_divide(X: Array, S: Array) -> Array:
    """X S^-1. Forming S^-1 first would lose digits. S is scaled, so that units choose no pivot."""
    if S.shape[-1] == 1:
        return X / S
    scaled, scale = correlation(S)
    return (solve(scaled.mT, X.mT / scale) / scale).mT


def independent(C: Array, least: Array) -> Mask:
    """Which variables of the covariance C, taken in order, the earlier ones do not determine.

    A variable counts as determined if its variance given those is at most its entry of `least`.
    """
    kept = np.zeros(np.broadcast_shapes(C.shape[:-1], least.shape), dtype=bool)
    for p in range(C.shape[-1]):
        pivot = C[..., :1, :1]
        kept[..., p] = ~(pivot[..., 0, 0] <= least[..., p])
        weight = kept[..., p, None, None] * reciprocal(pivot)
        C = C[..., 1:, 1:] - C[..., 1:, :1] * (weight * C[..., :1, 1:])
    return kept


def closure(seeds: Mask, depends: Mask) -> Mask:
    """`seeds` and every coordinate that they depend on; `depends[a, b]` says that a uses b."""
    while ((wider := seeds | depends[seeds].any(axis=0)) != seeds).any():
        seeds = wider
    return seeds


def linked_groups(linked: Mask) -> Iterator[Mask]:
    """The connected components of a graph, in the order of their first coordinates.

    SciPy has them too, but takes longer to import than a small job takes to run.
    """
    linked, left = linked | linked.T, np.ones(len(linked), dtype=bool)
    while left.any():
        yield (group := closure(np.arange(len(left)) == left.argmax(), linked))
        left = left & ~group


def restricted(S: Array, kept: Mask) -> Array:
    """S on the `kept` variables, and the identity on the others."""
    return np.where(kept[..., :, None] & kept[..., None, :], S, identity(S.shape[-1], S))


def mean_squares(bias: Array, variance: Array) -> Array:
    """Of each entry. One whose variance is unbounded may have no bias, and is still inf."""
    return np.where(np.isinf(variance), np.inf, bias**2 + variance)
