"""Repair numbers that were copied from a print-out, where their rounding explains the fault."""

from decimal import Decimal
from fractions import Fraction

import numpy as np

from symslds.model.arrays import Entries
from symslds.model.text.expression import Number
from symslds.support.arithmetic import DOUBLES
from symslds.support.errors import warn
from symslds.support.linalg import Array, correlation, linked_groups, symmetrised
from symslds.support.tolerances import COVARIANCE_TOLERANCE, PROBABILITY_TOLERANCE

# The most by which the rounding of a row of probabilities is believed to change their sum.
COARSEST_ROUNDING = 0.02
# Numbers with fewer digits were typed, unless they have the decimal places of a short format.
_FEWEST_DIGITS = 3
_SHORT_FORMATS = (3, 4)


def distributions(rows: Entries, key: str) -> Entries:
    """Rescale, exactly and with a warning, rows of numbers that miss 1 by their rounding alone."""
    repaired = rows.astype(object)
    sums = []
    for index in np.ndindex(rows.shape[:2]):
        if not all(isinstance(entry, float) and 0 <= entry <= 1 for entry in rows[index]):
            continue
        gap = abs(float(sum(rows[index])) - 1)
        if not PROBABILITY_TOLERANCE < gap <= COARSEST_ROUNDING:
            continue
        row = [Fraction(repr(float(entry))) for entry in rows[index]]
        places = next((p for p in range(8) if all((e * 10**p).denominator == 1 for e in row)), 7)
        if abs(sum(row, Fraction(-1))) < Fraction(len(row), 2 * 10**places):
            repaired[index] = [Number(entry / sum(row)) for entry in row]
            sums.append(float(sum(row)))
    if not sums:
        return rows
    warn(f"probabilities sum to {sums[0]:.9g}; taken as rounded, and rescaled to sum to 1", key)
    return repaired


@np.errstate(all="ignore")
def covariances(stack: Array, key: str) -> Array:
    """Repair, with a warning, each matrix that is indefinite by no more than its rounding."""
    variances = stack.diagonal(0, 1, 2)
    scaled = np.nan_to_num(correlation(stack)[0]).clip(-2, 2)
    is_indefinite = np.linalg.eigvalsh(scaled)[:, 0] < -COVARIANCE_TOLERANCE
    is_indefinite |= ((variances == 0) & stack.any(axis=2)).any(axis=1)
    is_printed = (stack == stack.mT).all(axis=(1, 2)) & (variances >= 0).all(axis=1)
    result = stack.copy()
    for step in np.flatnonzero(is_indefinite & is_printed):
        repairs = (_within(stack[step], errors) for errors in _rounding_errors(stack[step]))
        result[step] = next((C for C in repairs if C is not None), stack[step])
    if change := np.abs(result - stack).max():
        warn(
            "not positive semi-definite, which the rounding of its digits explains; entries were "
            f"changed by up to {change:.2g}. Give more digits, or the noise's input matrix",
            key,
        )
    return result


def _rounding_errors(C: Array) -> list[Array]:
    """How far each entry may be off, if printed to fixed decimals and if to significant digits."""
    with DOUBLES.context():
        decimals = [Decimal(repr(entry)).normalize() for entry in C[C != 0].tolist()]
    places = max(len(d.as_tuple().digits) - 1 - d.adjusted() for d in decimals)
    digits = max(len(d.as_tuple().digits) for d in decimals)
    errors = []
    if (
        places in _SHORT_FORMATS
        or max(d.adjusted() for d in decimals) + places + 1 >= _FEWEST_DIGITS
    ):
        errors.append(np.full(C.shape, 10.0**-places / 2))
    if digits >= _FEWEST_DIGITS and C.diagonal().all():
        errors.append(np.zeros(C.shape))
        errors[-1][C != 0] = [10.0 ** (d.adjusted() + 1 - digits) / 2 for d in decimals]
    return errors


def _within(C: Array, errors: Array) -> Array | None:
    """The nearest semi-definite matrix, unless C is further from one than `errors` explain."""
    result = C.copy()
    # Block by block, so that uncorrelated states stay exactly so.
    for block in (np.ix_(group, group) for group in linked_groups(C != 0)):
        scale = np.sqrt(errors[block].diagonal())
        scale = np.outer(scale, scale)
        values, vectors = np.linalg.eigh(np.nan_to_num(C[block] / scale))
        # The most that rounding can have lowered the variance along each eigenvector.
        explained = (np.abs(vectors) * (errors[block] / scale @ np.abs(vectors))).sum(axis=0)
        if not (values > -explained * (1 - COVARIANCE_TOLERANCE)).all():
            return None
        if values[0] < 0:
            result[block] = symmetrised((vectors * np.maximum(values, 0)) @ vectors.T * scale)
    return result
