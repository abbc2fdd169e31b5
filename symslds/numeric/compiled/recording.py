"""Record what NumPy code does to matrices, by handing it stand-ins for those that change.

Constant matrices stay arrays (copy, row, column), so NumPy works out at once whatever depends on
them alone. Equal operations are recorded once, and a product with a constant zero not at all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from symslds.support import linalg
from symslds.support.linalg import Array


class Recording:
    """The matrices of one step, each after those that it is computed from."""

    def __init__(self) -> None:
        self.matrices: dict[Any, Recorded] = {}

    def input(self, shape: tuple[int, ...]) -> Any:
        """A matrix that is given anew at each step, or carried over from the last."""
        return self.result("input", shape, table=np.array(len(self.matrices)))

    def constant(self, values: Array) -> Recorded:
        return self.result("constant", values.shape[-2:], table=values)

    def result(
        self, operation: str, shape: tuple[int, ...], *operands: Any, table: Array | None = None
    ) -> Any:
        if 0 in shape:
            return np.zeros(shape)
        recorded = tuple(self.constant(M) if is_constant(M) else M for M in operands)
        key = operation, shape, recorded, None if table is None else (table.shape, table.tobytes())
        return self.matrices.setdefault(key, Recorded(self, operation, shape, recorded, table))


@dataclass(frozen=True, eq=False)
class Recorded:
    """`table` holds a constant's values, or the flat indices of the entries to gather."""

    recording: Recording
    operation: str
    shape: tuple[int, ...]
    operands: tuple[Recorded, ...]
    table: Array | None

    dtype = np.dtype(float)
    __array_ufunc__ = None  # so that `array @ recorded` comes here

    def __add__(self, other: Any) -> Any:
        return self if _is_zero(other) else self._by_entry("add", self, other)

    def __sub__(self, other: Any) -> Any:
        if other is self:
            return np.zeros(self.shape)
        return self if _is_zero(other) else self._by_entry("subtract", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._by_entry("subtract", other, self)

    def __neg__(self) -> Any:
        return self * -1

    def __mul__(self, other: Any) -> Any:
        if _is_zero(other):
            return np.zeros(np.broadcast_shapes(self.shape, np.shape(other)[-2:]))
        if is_constant(other) and np.all(other == 1) and np.size(other) == 1:
            return self
        return self._by_entry("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: Any) -> Any:
        if _is_diagonal(other):
            return self * other.diagonal(0, -2, -1)[..., None, :]
        return self._product(self, other)

    def __rmatmul__(self, other: Array) -> Any:
        if _is_diagonal(other):
            return self * other.diagonal(0, -2, -1)[..., None]
        return self._product(other, self)

    def __getitem__(self, index: Any) -> Any:
        return self.rearranged(lambda M: M[index])

    @property
    def mT(self) -> Any:
        return self.rearranged(np.transpose)

    def sum(self, axis: int, keepdims: bool) -> Any:
        assert (axis, keepdims) == (-1, True)
        return self @ np.ones((self.shape[1], 1))

    def rearranged(self, arrange: Callable[[Array], Array]) -> Any:
        """`arrange` may pick, repeat and move entries, but not compute."""
        source, indices = self, _indices(self.shape)
        if self.operation == "gather" and self.table is not None:
            source, indices = self.operands[0], self.table
        indices = arrange(indices)
        if np.array_equal(indices, _indices(source.shape)):
            return source
        return self.recording.result("gather", indices.shape, source, table=indices)

    def _by_entry(self, operation: str, *operands: Any) -> Any:
        shape = np.broadcast_shapes(*(getattr(M, "shape", ())[-2:] for M in operands))

        def filled(M: Any) -> Any:
            if is_constant(M):
                return np.broadcast_to(np.asarray(M, dtype=float), np.shape(M)[:-2] + shape)
            return M.rearranged(lambda indices: np.broadcast_to(indices, shape))

        return self.recording.result(operation, shape, *map(filled, operands))

    def _product(self, left: Any, right: Any) -> Any:
        shape = left.shape[-2], right.shape[-1]
        if _is_zero(left) or _is_zero(right):
            return np.zeros(shape)
        return self.recording.result("product", shape, left, right)


def is_constant(M: Any) -> bool:
    return not isinstance(M, Recorded)


def right_divide(X: Any, S: Recorded) -> Any:
    """X S^-1 for a positive definite S, but for sensors that are off and have zeros in both."""
    if _is_zero(X):
        return X
    k, m = X.shape[-2:]
    return S.recording.result("solve", (m, m + k), S, X)[:, m:].mT


def reciprocal(S: Any) -> Any:
    return linalg.reciprocal(S) if is_constant(S) else S.recording.result("reciprocal", S.shape, S)


def _indices(shape: tuple[int, ...]) -> Array:
    return np.arange(np.prod(shape)).reshape(shape)


def _is_zero(M: Any) -> bool:
    return is_constant(M) and not np.any(M)


def _is_diagonal(M: Any) -> bool:
    if not is_constant(M) or M.shape[-2] != M.shape[-1]:
        return False
    return np.count_nonzero(M) == np.count_nonzero(M.diagonal(0, -2, -1))
