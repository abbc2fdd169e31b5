"""Read what a user gives for a matrix, before its shape is known."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symslds.model.text.expression import Entry, Expression, Number, evaluate, exact, names_in
from symslds.model.text.parser import parse_scalar
from symslds.model.text.pasted import split_matrix
from symslds.support import limits
from symslds.support.errors import SymsldsError, quoted, unknown

# Floats, or objects that are each a float or an Expression.
Entries = NDArray[Any]

_MOST_AXES = 3
FORMS = ("per_step", "cycle", "diagonal")


@dataclass(frozen=True, eq=False)
class Given:
    """A value as written: one array, or one for each step.

    With `cycle`, those steps repeat. `diagonal` says that a flat list was called a diagonal.
    """

    arrays: tuple[Entries, ...]
    per_step: bool = False
    diagonal: bool = False
    cycle: bool = False


def read(value: Any) -> Given:
    if isinstance(value, Given):
        return value
    if _comes_from(value, "scipy.sparse"):
        return _read_sparse(value)
    if not isinstance(value, Mapping):
        return Given((read_array(value),))
    for key in value:
        if key not in FORMS:
            raise SymsldsError(unknown("key", key, FORMS))
    if len(value) != 1:
        raise SymsldsError(f"expected a table with one key: {', '.join(FORMS)}")
    ((form, content),) = value.items()
    if form == "diagonal":
        return Given((read_array(content).ravel(),), diagonal=True)
    if not is_sequence(content) or len(content) == 0:
        raise SymsldsError(
            f"{form} expects a list with a value for each step, got {quoted(content)}"
        )
    return Given(tuple(map(read_array, content)), per_step=True, cycle=form == "cycle")


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def read_array(value: Any, depth: int = 0) -> Entries:
    """Numbers, text, nested lists, NumPy arrays or SymPy matrices as one array."""
    if depth > _MOST_AXES:
        raise SymsldsError("expected a number, a list or a list of rows; the lists nest deeper")
    if isinstance(value, str) and (pieces := split_matrix(value)) is not None:
        value = pieces
    elif _comes_from(value, "sympy"):
        from symslds.model.text.from_sympy import as_lists

        value = as_lists(value)
    elif _comes_from(value, "scipy.sparse"):
        return _read_as_dense(value)
    elif not isinstance(value, str) and hasattr(value, "__array__"):
        value = np.asarray(value)
        if value.dtype.kind in "biuf" and value.size:
            return _check_finite(value.astype(float))
        value = value.tolist()
    if not isinstance(value, list | tuple):
        entry = read_entry(value)
        return np.array(entry, dtype=float if isinstance(entry, float) else object)
    if not value:
        raise SymsldsError("expected numbers, got an empty list")
    if all(type(item) is float or (type(item) is int and abs(item) < 2**53) for item in value):
        return _check_finite(np.array(value, dtype=float))
    parts = [read_array(item, depth + 1) for item in value]
    if len({part.shape for part in parts}) > 1:
        lengths = quoted([len(part) if part.ndim else 1 for part in parts])
        raise SymsldsError(f"expected rows of one length, got lengths {lengths}")
    return np.stack(parts)


def read_entry(value: Any) -> Entry:
    """A float where that loses nothing, otherwise an expression."""
    if isinstance(value, str):
        value = parse_scalar(value)
    elif _comes_from(value, "sympy"):
        from symslds.model.text.from_sympy import from_sympy

        value = from_sympy(value)
    elif isinstance(value, Fraction):
        value = Number(value)
    if isinstance(value, Expression):
        if any(names_in(value)):
            return value
        number = float(evaluate(value, {}))
        return number if str(exact(number)) == str(value) else value
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise SymsldsError(f"expected a real number or a formula, got {quoted(value)}")
    if isinstance(value, Integral) and int(value).bit_length() > 1023:
        raise SymsldsError("expected a finite number, got a whole number past 1e308")
    if not math.isfinite(value):
        raise SymsldsError(f"expected a finite number, got {value}")
    return float(value)


def read_number(value: Any) -> float:
    entry = read_entry(value)
    if isinstance(entry, Expression) and any(names_in(entry)):
        raise SymsldsError(
            f"expected a number, got {quoted(value)}; this cannot refer to a parameter"
        )
    return entry if isinstance(entry, float) else float(evaluate(entry, {}))


def _check_finite(array: Entries) -> Entries:
    if not np.isfinite(array).all():
        index = np.argwhere(np.atleast_1d(~np.isfinite(array)))[0]
        entry = np.atleast_1d(array)[tuple(index)]
        raise SymsldsError(f"expected finite numbers, got {entry} at {index.tolist()}")
    return array


def _read_sparse(matrix: Any) -> Given:
    if matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] <= limits.STATES:
        diagonal = matrix.diagonal()
        if np.count_nonzero(diagonal) == matrix.count_nonzero():
            return Given((read_array(diagonal),), diagonal=True)
    return Given((_read_as_dense(matrix),))


def _read_as_dense(matrix: Any) -> Entries:
    limits.whole_number(max(matrix.shape), "", 1, limits.STATES)
    if matrix.ndim > 1 and min(matrix.shape) > 1:
        check_dense(max(matrix.shape))
    return read_array(matrix.toarray())


def check_dense(size: int) -> None:
    if size > limits.DENSE_STATES:
        raise SymsldsError(
            f"this needs dense matrices of {size:,} states, past the limit of "
            f"{limits.DENSE_STATES:,}; larger models must be diagonal, with filters of kind "
            "kalman, average or switching, and no simulation or full covariance"
        )


def _comes_from(value: object, package: str) -> bool:
    """Tell a library's objects without importing it."""
    return any(kind.__module__.startswith(package) for kind in type(value).__mro__)
