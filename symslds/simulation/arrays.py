"""The array operations that every step of a simulation is written in.

The runs are on the last axis: a vector is (..., rows, runs) and a matrix (..., rows, columns,
runs). That axis has length 1 for what all runs share. Entries are floats, or `TracedValue`s
while a step is being traced, so a step must not branch on the numbers.

A choice among modes or members is an indicator: (choices, runs), with a single 1 for each run.
"""

from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any

import numpy as np

from symslds.simulation.tracing import TracedValue, Value
from symslds.support.linalg import Array

# Up to this many choices, multiplying by every matrix is quicker than sorting the runs by choice.
_FEW_CHOICES = 3


def is_traced(*arrays: Array) -> bool:
    return any(getattr(array, "dtype", None) == np.object_ for array in arrays)


def _entrywise(name: str, count: int, on_floats: Callable[..., Any]) -> Callable[..., Array]:
    """`name` is that of the same function in `numba_module`."""

    def on_entries(*values: Value) -> Value:
        terms = [value for value in values if isinstance(value, TracedValue)]
        return terms[0].trace.term(name, *values) if terms else float(on_floats(*values))

    on_terms = np.frompyfunc(on_entries, count, 1)
    return lambda *arrays: on_terms(*arrays) if is_traced(*arrays) else on_floats(*arrays)


exp = _entrywise("exp", 1, np.exp)  # of a number that is not positive
log = _entrywise("log", 1, np.log)
maximum = _entrywise("maximum", 2, np.maximum)
exceeds = _entrywise("exceeds", 2, lambda a, b: np.greater(a, b).astype(float))  # 1 or 0


def product(A: Array, B: Array) -> Array:
    """The matrix product in each run."""
    if A.shape[-1] > 1 or is_traced(A, B):
        return np.einsum("...ijl,...jkl->...ikl", A, B)
    result = A[..., 0] @ B.reshape(*B.shape[:-2], -1)
    return result.reshape(*result.shape[:-1], *B.shape[-2:])


def times(A: Array, v: Array) -> Array:
    """A matrix times a vector, in each run."""
    return product(A, v[..., None, :])[..., 0, :]


def join(arrays: Sequence[Array], axis: int) -> Array:
    """Concatenate along a negative `axis`, and broadcast along the others."""

    def part(start: int, stop: int) -> tuple[EllipsisType | slice, ...]:
        return (..., slice(start, stop), *[slice(None)] * (-1 - axis))

    shape = list(np.broadcast(*(array[part(0, 1)] for array in arrays)).shape)
    shape[axis] = sum(array.shape[axis] for array in arrays)
    result, start = np.empty(shape, np.result_type(*arrays)), 0
    for array in arrays:
        result[part(start, start + array.shape[axis])] = array
        start += array.shape[axis]
    return result


def select(table: Array, indicator: Array) -> Array:
    """Each run's row of `table`, which is (choices or 1, ..., 1)."""
    if len(table) == 1:
        return table[0]
    entries = table.reshape(len(table), -1).T
    selected = entries @ indicator
    if is_traced(table):
        shared = (entries == entries[:, :1]).all(axis=1)
        selected[shared] = entries[shared, :1]
    return selected.reshape(*table.shape[1:-1], indicator.shape[-1])


def selected_times(table: Array, indicator: Array, v: Array) -> Array:
    """times(select(table, indicator), v), without a copy of the matrix for each run."""
    if len(table) == 1 or is_traced(table):
        return times(select(table, indicator), v)
    if len(table) <= _FEW_CHOICES:
        return (table[..., 0] @ (v * indicator[:, None])).sum(axis=0)
    result = np.empty((table.shape[1], indicator.shape[-1]))
    for matrix, runs in zip(table[..., 0], indicator > 0, strict=True):
        result[:, runs] = matrix @ v[:, runs]
    return result


def index_of(indicator: Array) -> Array:
    """The choice as a number: (1, runs)."""
    return np.arange(len(indicator)).astype(indicator.dtype)[None] @ indicator


def thresholds(probabilities: Array) -> Array:
    """For `draw`: the running sums of each row, but for the last, with an axis for the runs."""
    sums = probabilities.cumsum(axis=-1)
    return (sums / sums[..., -1:])[..., :-1, None]


def draw(sums: Array, uniform: Array) -> Array:
    """The indicator of the interval between `thresholds` that each `uniform` falls in."""
    ends = np.ones((1, uniform.shape[-1]), uniform.dtype)
    below = np.concatenate([0 * ends, exceeds(sums, uniform), ends])
    return below[1:] - below[:-1]


def map_arrays(function: Callable[..., Any], *nested: Any) -> Any:
    """Apply `function` to the arrays within tuples, named or not, that are nested alike."""
    first = nested[0]
    if not isinstance(first, tuple):
        return None if first is None else function(*nested)
    parts = [map_arrays(function, *parts) for parts in zip(*nested, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)


def arrays_in(nested: Any) -> list[Array]:
    arrays: list[Array] = []
    map_arrays(arrays.append, nested)
    return arrays
