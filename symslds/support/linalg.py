"""Linear algebra on stacks of covariances that may be singular."""

from typing import Any, TypeAlias

import numpy as np

from symslds.support.arithmetic import Array as Array
from symslds.support.tolerances import RANK_TOLERANCE as RANK_TOLERANCE

# An array of booleans. NumPy's types make each reduction of one a union with a scalar.
Mask: TypeAlias = Any


def symmetrised(C: Array) -> Array:
    return C / 2 + C.mT / 2


def correlation(C: Array) -> tuple[Array, Array]:
    """C with unit diagonal, and the column of scales s: C = s * correlation * s'.

    Judging rank after this scaling keeps the units of the coordinates out of it.
    """
    scale = np.sqrt(np.abs(C.diagonal(0, -2, -1)))[..., None]
    scale = np.where(scale > 0, scale, 1.0)
    return C / scale / scale.mT, scale


def reciprocal(S: Array) -> Array:
    """1 / S by entry, and 0 where S is 0: the pseudo-inverse of a diagonal."""
    return 1 / np.where(S == 0, np.inf, S)


def pseudo_inverse(S: Array) -> Array:
    """The Moore-Penrose inverse of each symmetric positive semi-definite S; NaN if S overflowed."""
    if S.shape[-1] == 1:
        return reciprocal(S)
    try:
        inverse = np.linalg.inv(S)
    except np.linalg.LinAlgError:
        return _singular_inverse(S)
    # The diagonal of this product bounds the correlation matrix's condition number.
    regular = np.abs(inverse * S).max() < 0.01 / RANK_TOLERANCE
    return inverse if regular else _singular_inverse(S)


def _singular_inverse(S: Array) -> Array:
    finite = np.isfinite(S).all(axis=(-2, -1), keepdims=True)
    scaled, scale = correlation(np.where(finite, S, 0.0))
    values, vectors = np.linalg.eigh(scaled)
    kept = values[..., None, :] > RANK_TOLERANCE
    vectors = vectors / scale
    inverse = (vectors * reciprocal(values[..., None, :] * kept)) @ vectors.mT
    null = vectors * ~kept
    null = null * reciprocal(np.linalg.norm(null, axis=-2, keepdims=True))
    onto_range = np.eye(S.shape[-1]) - null @ np.linalg.pinv(null)
    return np.where(finite, onto_range @ inverse @ onto_range, np.nan)


def square_root(C: Array) -> Array:
    """A factor L with L L' = C, for symmetric positive semi-definite C of any rank."""
    scaled, scale = correlation(C)
    values, vectors = np.linalg.eigh(scaled)
    roots = np.sqrt(np.where(values > RANK_TOLERANCE, values, 0.0))
    # The symmetric root is unique, so samples do not depend on how LAPACK picks eigenvectors.
    return scale * (vectors * roots[..., None, :]) @ vectors.mT
