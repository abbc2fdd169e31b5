"""Matrices as NumPy arrays of scalars, whether those are SymPy's or the nodes of a program."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from symslds.derivation.determinants import add
from symslds.model.matrix import Matrix
from symslds.support.linalg import Array


class Entrywise:
    """The parts of an `Algebra` that do not depend on what a scalar is."""

    def number(self, value: Fraction) -> Any:
        raise NotImplementedError

    def scalars(self, matrix: Matrix) -> Any:
        raise NotImplementedError

    def named_scalar(self, name: str, value: Any) -> Any:
        raise NotImplementedError

    def matrix(self, matrix: Matrix) -> Any:
        return self.scalars(matrix)

    def at_first_step(self, matrix: Matrix) -> Any:
        return self.matrix(matrix)

    def perturbed(self, key: str, matrix: Any) -> Any:
        return matrix

    def constant(self, values: Array) -> Any:
        return np.vectorize(lambda value: self.number(Fraction(value)), otypes=[object])(values)

    def zeros(self, rows: int, columns: int) -> Any:
        return np.full((rows, columns), self.number(Fraction(0)), dtype=object)

    def identity(self, size: int) -> Any:
        one, zero = (np.array(self.number(Fraction(n)), dtype=object) for n in (1, 0))
        return np.where(np.eye(size, dtype=bool), one, zero)

    def entry(self, matrix: Any, row: int, column: int) -> Any:
        return matrix[row, column]

    def named(self, name: str, value: Any, symmetric: bool = False) -> Any:
        if not isinstance(value, np.ndarray):
            return self.named_scalar(name, value)
        rows, columns = map(numbered, value.shape)
        return self.named_entries(name, value, symmetric, rows, columns)

    def named_entries(
        self, name: str, value: Any, symmetric: bool, rows: Sequence[str], columns: Sequence[str]
    ) -> Any:
        """`rows` and `columns` are suffixes for the name.

        Of a symmetric matrix only one triangle is kept, so the other is never computed.
        """
        result = np.empty_like(value)
        for row, column in np.ndindex(value.shape):
            if symmetric and column < row:
                result[row, column] = result[column, row]
            else:
                place = rows[row] + columns[column]
                result[row, column] = self.named_scalar(name + place, value[row, column])
        return result

    def weighted(self, weights: Sequence[Any], values: Sequence[Any]) -> Any:
        result = np.empty_like(values[0])
        for index in np.ndindex(result.shape):
            result[index] = weighted_mean(
                weights, [value[index] for value in values], self.number(Fraction(0))
            )
        return result


def numbered(size: int) -> list[str]:
    """Suffixes for the entries along an axis; an axis of one entry needs none."""
    return [f"_{index}" for index in range(size)] if size > 1 else [""]


def weighted_mean(weights: Sequence[Any], values: Sequence[Any], zero: Any) -> Any:
    """Equal values or weights share a product, and a value that all have comes out exactly."""
    shares: dict[Any, list[Any]] = {}
    for weight, value in zip(weights, values, strict=True):
        if weight != zero:
            shares.setdefault(value, []).append(weight)
    if len(shares) <= 1:
        return next(iter(shares), values[0])
    by_weight: dict[Any, list[Any]] = {}
    for value, share in shares.items():
        by_weight.setdefault(add(share), []).append(value)
    return add(add(alike) * weight for weight, alike in by_weight.items())
