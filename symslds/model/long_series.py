"""The shadow copies of a matrix that changes at each of very many steps, made as they are needed.

Stored whole, those of a 15 x 15 matrix over an hour at 100 Hz would fill gigabytes, and filling
them would take longer than the recursion that reads them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from symslds.model.matrix import Matrix, written_out
from symslds.support.arithmetic import Arithmetic
from symslds.support.linalg import Array

# A series of fewer numbers is stored whole.
_LEAST_NUMBERS = 2**17


class LazySeries(NDArrayOperatorsMixin):
    """An array (step, ...) that computes a slice of its steps when that is asked for.

    Any other use computes all of them, so it may stand wherever the array would. `unperturbed` is
    copy 0, if the series has an axis for the copies.
    """

    def __init__(
        self, steps: int, part: Callable[[slice], Array], unperturbed: Array | None = None
    ) -> None:
        self.part, self.unperturbed = part, unperturbed
        self.shape = steps, *part(slice(1)).shape[1:]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        return self.part(index) if isinstance(index, slice) else self.whole[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.whole, name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.whole, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = (each.whole if isinstance(each, LazySeries) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    @cached_property
    def whole(self) -> Array:
        return self.part(slice(None))


def step_by_step(function: Callable[..., Array], *series: Any) -> Any:
    """`function` of the series, lazily if any is lazy. It must treat each step on its own."""
    if not any(isinstance(each, LazySeries) for each in series):
        return function(*series)
    return LazySeries(
        max(map(len, series)),
        lambda steps: function(*(each if len(each) == 1 else each[steps] for each in series)),
    )


def unperturbed(series: Array) -> Array:
    """Copy 0 of a series (..., copy, row, column), with an axis of length 1 for the copies."""
    copy = series.unperturbed if isinstance(series, LazySeries) else None
    return series[..., :1, :, :] if copy is None else copy


def lazy_shadow(
    matrix: Matrix, values: Mapping[str, float], steps: int, arithmetic: Arithmetic
) -> LazySeries | None:
    """As `matrix.numbers` in a shadow's doubles; None if it is short or must be read whole."""
    rows, columns = matrix.shape
    is_long = matrix.varies and steps * rows * columns >= _LEAST_NUMBERS
    if not (is_long and arithmetic.shadow and arithmetic.digits is None):
        return None
    if matrix.diagonal:
        diagonals = matrix.numbers(values, steps, False, arithmetic)
        return LazySeries(steps, lambda part: written_out(diagonals[part]))
    entries = matrix.entries[:steps]
    if entries.dtype != object:
        changes = (entries != entries[0]).any(axis=0)
        changing: Any = LazySeries(steps, lambda part: arithmetic.array(entries[part][:, changes]))
    elif matrix.per_step or matrix.rule != "any":
        return None
    else:
        each_entry = entries.reshape(-1, 1, 1, 1)
        changes = np.reshape([Matrix(entry).varies for entry in each_entry], matrix.shape)
        column = replace(matrix, entries=entries[:, changes, None])
        changing = column.numbers(values, steps, False, arithmetic)[..., 0]
    first = matrix.numbers(values, 1, True, arithmetic)

    def filled(part: slice) -> Array:
        matrices = first.repeat(len(range(steps)[part]), axis=0)
        matrices[:, changes] = changing[part]
        return matrices

    return LazySeries(steps, filled)
