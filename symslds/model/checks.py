"""What covariances and probabilities must satisfy, and the repair of round-off in them.

Each function takes a stack with the step on its first axis.
"""

from collections.abc import Callable

import numpy as np

from symslds.model.arrays import Entries
from symslds.model.printed import COARSEST_ROUNDING
from symslds.model.text.discrete import ties
from symslds.support.errors import SymsldsError, warn
from symslds.support.linalg import Array, correlation, symmetrised
from symslds.support.tolerances import COVARIANCE_TOLERANCE, PROBABILITY_TOLERANCE, RANK_TOLERANCE


def _refuse(bad: Entries, problem: Callable[..., str]) -> None:
    """Raise for the first true entry of `bad`; `problem` gets its indices."""
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        raise SymsldsError(problem(*index) + (f" (at step {index[0] + 1})" if len(bad) > 1 else ""))


def variances(diagonal: Array) -> Array:
    floor = -RANK_TOLERANCE * np.abs(diagonal).max(axis=1, keepdims=True) / 100
    _refuse(
        diagonal < floor,
        lambda n, i, _: (
            f"a covariance must be positive semi-definite, but variance [{i}] is "
            f"{diagonal[n, i, 0]:.6g}"
        ),
    )
    return np.maximum(diagonal, 0.0)


def covariance(C: Array, key: str) -> Array:
    """C, symmetric and positive semi-definite; refused if it was further off than round-off."""
    diagonal = variances(C.diagonal(0, 1, 2)[..., None])
    # A variance far below the largest may be the round-off of a zero, so it is judged leniently.
    largest = np.abs(C).max(axis=(1, 2), keepdims=True)
    scale = np.sqrt(np.maximum(diagonal, np.maximum(1e-9 * largest, 1e-300)))
    scaled = C / scale / scale.mT
    _refuse(
        np.abs(scaled - scaled.mT) > COVARIANCE_TOLERANCE,
        lambda n, i, j: (
            f"a covariance must be symmetric, but [{i}][{j}] is {C[n, i, j]:.9g} "
            f"and [{j}][{i}] is {C[n, j, i]:.9g}"
        ),
    )
    _refuse(
        np.linalg.eigvalsh(symmetrised(scaled))[:, 0] < -COVARIANCE_TOLERANCE,
        lambda n: (
            "a covariance must be positive semi-definite, but this one has the eigenvalue "
            f"{np.linalg.eigvalsh(C[n])[0]:.3g}; is a cross term too large, or rounded too far?"
        ),
    )
    return _semi_definite(symmetrised(C), diagonal, key)


def _semi_definite(C: Array, variances: Array, key: str) -> Array:
    """Shrink the correlations until they are possible. The variances stay, whatever their units."""
    C = np.where((variances > 0) & (variances.mT > 0), C, 0.0)
    correlations, scale = correlation(C)
    values, vectors = np.linalg.eigh(correlations)
    least = values[:, :1, None]
    if (least >= -RANK_TOLERANCE).all():
        return C
    if least.min() < -COVARIANCE_TOLERANCE:
        warn("a cross term is too large for its small variances; it was reduced to fit them", key)
    clipped, _ = correlation((vectors * np.maximum(values, 0)[:, None, :]) @ vectors.mT)
    repaired = symmetrised(clipped * np.where(variances > 0, scale, 0) * scale.mT)
    return np.where(least < -RANK_TOLERANCE, repaired, C)


def joint_covariance(C: Array) -> Array:
    """[Q, M; M', R], where Q and R are known to be covariances."""
    is_impossible = np.linalg.eigvalsh(correlation(C)[0].clip(-2, 2))[:, 0] < -COVARIANCE_TOLERANCE
    _refuse(
        is_impossible | ((C.diagonal(0, 1, 2) == 0) & C.any(axis=2)).any(axis=1),
        lambda _: "is too large for its Q and R: [Q, M; M', R] must be positive semi-definite",
    )
    return C


def positive(values: Array) -> Array:
    _refuse(values <= 0, lambda *index: f"expected a number above 0, got {values[index]:g}")
    return values


def counts(values: Array) -> Array:
    _refuse(
        (values < 0.5) | ~ties(values, np.rint(values)),
        lambda *index: f"expected whole numbers of steps, 1 or more; got {values[index]:g}",
    )
    return values


def weights(values: Array) -> Array:
    _refuse(values < 0, lambda n, i, _: f"expected weights of 0 or more, got {values[n, i, 0]:g}")
    return values


def rates(values: Array) -> Array:
    def problem(*index: int) -> str:
        value = values[index]
        hint = f"; for {value:g}% write {value / 100:g}" if 2 <= value <= 100 else ""
        return f"expected a probability between 0 and 1, got {value:.9g}{hint}"

    _refuse((values < -PROBABILITY_TOLERANCE) | (values > 1 + PROBABILITY_TOLERANCE), problem)
    return np.clip(values, 0.0, 1.0)


def distributions(rows: Array) -> Array:
    """Rows of probabilities that each sum to 1."""
    rows = rates(rows)
    sums = rows.sum(axis=2)

    def problem(n: int, i: int) -> str:
        if rows.shape[1] == 1:
            return f"the probabilities must sum to 1, but they sum to {sums[n, i]:.10g}"
        transposed = np.allclose(rows[n].sum(axis=0), 1, atol=COARSEST_ROUNDING)
        hint = "; the columns do, so it looks transposed (a row is 'from')" if transposed else ""
        return f"each row must sum to 1, but row [{i}] sums to {sums[n, i]:.10g}{hint}"

    _refuse(np.abs(sums - 1) > PROBABILITY_TOLERANCE, problem)
    return rows / sums[..., None]
