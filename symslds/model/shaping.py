"""Give a value as written its shape, and check its numbers."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np

from symslds.model import printed
from symslds.model.arrays import Entries, Given, read
from symslds.model.matrix import Matrix, Rule, written_out
from symslds.model.rewrites.cycles import cycled
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key

# How a lone number and a flat list are read.
Layout = Literal["square", "vector", "row", "column"]

# So that a filter which inherits a value gets the truth's own Matrix, and not a second copy.
_SHAPED: WeakKeyDictionary[Given, dict[Hashable, Matrix]] = WeakKeyDictionary()


def shaped(
    value: Any,
    key: str,
    layout: Layout,
    shape: tuple[int | None, int | None],
    rule: Rule = "any",
    why: str = "",
) -> Matrix:
    """Read `value` as a matrix of `shape`, where None leaves one axis free.

    `why` ends the message about a wrong shape: where the size comes from, and what to do.
    """
    with at_key(key):
        given = read(value)
        known, request = _SHAPED.setdefault(given, {}), (key, layout, shape, rule)
        if request not in known:
            known[request] = _give_shape(given, *request, why)
        return known[request]


def _give_shape(
    given: Given,
    key: str,
    layout: Layout,
    shape: tuple[int | None, int | None],
    rule: Rule,
    why: str,
) -> Matrix:
    rows, columns = shape
    size = rows or columns or 1
    # The number 0 fits any shape, so it is the last to decide a free axis.
    first = next((array for array in given.arrays if not is_zero(array)), given.arrays[0])
    free = _shape(_lay_out(first, given, layout, size, rows))
    rows, columns = rows or free[0], columns or free[1]
    parts = []
    for array in given.arrays:
        if is_zero(array) and rows != columns:
            limits.check_memory(rows * columns, "this matrix", "use fewer states")
            array = np.zeros((rows, columns))
        parts.append(_lay_out(array, given, layout, size, rows))
        if (actual := _shape(parts[-1])) != (rows, columns):
            raise SymsldsError(_wrong_shape(array, actual, (rows, columns), layout, why))
    diagonal = all(part.ndim == 1 for part in parts)
    if diagonal:
        entries = np.stack(parts)[..., None]
    else:
        entries = np.stack([p if p.ndim > 1 else written_out(p[None, :, None])[0] for p in parts])
    matrix = _check_and_repair(Matrix(entries, key, diagonal, given.per_step, rule)).compact()
    return cycled(matrix) if given.cycle else matrix


def free_size(values: Iterable[Given], layout: Layout, states: int) -> int | None:
    """The rows of an H, or the columns of a G, by the first value that is not the number 0."""
    for given in values:
        for array in (array for array in given.arrays if not is_zero(array)):
            if array.ndim == 0:
                return states
            return (
                array.shape[0 if layout == "row" else -1] if array.ndim > 1 or given.diagonal else 1
            )
    return None


def is_zero(array: Entries) -> bool:
    """Whether it is the lone number 0."""
    return array.ndim == 0 and array.item() == 0


def _check_and_repair(matrix: Matrix) -> Matrix:
    """Plain numbers are checked and repaired once; formulas are checked whenever they are used."""
    if matrix.rule == "distributions":
        matrix = replace(matrix, entries=printed.distributions(matrix.entries, matrix.key))
    if matrix.formulas:
        return matrix
    numbers = matrix.entries.astype(float, copy=False)
    if matrix.rule == "covariance" and not matrix.diagonal:
        numbers = printed.covariances(numbers, matrix.key)
    checked = matrix.checked(numbers)
    # Dividing by a sum that is 1 but for round-off would spoil exact decimals.
    return replace(
        matrix, entries=np.clip(numbers, 0, 1) if matrix.rule == "distributions" else checked
    )


def _lay_out(array: Entries, given: Given, layout: Layout, size: int, rows: int | None) -> Entries:
    """Two axes for a matrix or a column; one for a diagonal."""
    if layout == "vector":
        array = np.repeat(array, size) if array.ndim == 0 else array
        return array.reshape(-1, 1) if array.size == max(array.shape) else array
    if array.ndim == 0:
        return np.repeat(array, size)
    if array.ndim > 1 or given.diagonal or layout == "square":
        return array
    return array[None, :] if layout == "row" or rows == 1 else array[:, None]


def _shape(part: Entries) -> tuple[int, ...]:
    return (len(part), len(part)) if part.ndim == 1 else part.shape


def _wrong_shape(
    array: Entries, actual: tuple[int, ...], shape: tuple[int, int], layout: Layout, why: str
) -> str:
    expected = f"a list of {shape[0]}" if layout == "vector" else "a {} x {} matrix".format(*shape)
    got = " x ".join(map(str, actual))
    if array.ndim == 1:
        reading = {"square": "a diagonal", "row": "one row", "column": "one column"}.get(layout)
        got = f"a list of {len(array)}" + (f", read as {reading}" if reading else "")
    elif array.ndim == 0:
        got = "a number, which stands for a multiple of I"
    elif layout != "square" and actual[0] == shape[1] != actual[1]:
        got += " (is it transposed?)"
    return f"expected {expected}, got {got}" + (f"; {why}" if why else "")
