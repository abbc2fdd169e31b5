"""Exact matrices: over the rationals for examples, and modulo a large prime for big trials."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

PRIME = 2**61 - 1


class Singular(Exception):
    """An inverse does not exist at these values."""


@dataclass(frozen=True)
class Field:
    """The rationals, or the integers modulo `prime`; also their `Arithmetic`."""

    prime: int | None = None

    def of(self, entries: Any) -> Exact:
        return Exact(self, self.reduced(np.array(entries, dtype=object)))

    def reduced(self, entries: Any) -> Any:
        return np.array(entries % self.prime if self.prime else entries, dtype=object)

    def reciprocal(self, value: Any) -> Any:
        if not value:
            raise Singular
        return pow(value, -1, self.prime) if self.prime else 1 / Fraction(value)

    def number(self, value: Fraction) -> Exact:
        return self.of(value.numerator * self.reciprocal(self.of(value.denominator).entries.item()))

    def identity(self, size: int) -> Exact:
        return self.of(np.eye(size, dtype=int).tolist())

    def zeros(self, rows: int, columns: int) -> Exact:
        return self.of([[0] * columns] * rows)

    def inverse(self, matrix: Exact) -> Exact:
        size = len(matrix.entries)
        rows = np.hstack([matrix.entries, self.identity(size).entries])
        for column in range(size):
            pivot = column + int(np.argmax(rows[column:, column] != 0))
            rows[[column, pivot]] = rows[[pivot, column]]
            top = self.reduced(rows[column] * self.reciprocal(rows[column, column]))
            rows = self.reduced(rows - np.outer(rows[:, column], top))
            rows[column] = top
        return self.of(rows[:, size:])


@dataclass(frozen=True, eq=False)
class Exact:
    """A matrix or, with no axes, a scalar."""

    field: Field
    entries: Any

    def __add__(self, other: Exact) -> Exact:
        return self.field.of(self.entries + other.entries)

    def __mul__(self, other: Exact) -> Exact:
        return self.field.of(self.entries * other.entries)

    def __matmul__(self, other: Exact) -> Exact:
        return self.field.of(self.entries @ other.entries)

    def __pow__(self, power: int) -> Exact:
        base = self.entries.item()
        return self.field.of((base if power >= 0 else self.field.reciprocal(base)) ** abs(power))

    @property
    def T(self) -> Exact:
        return Exact(self.field, self.entries.T)

    def trace(self) -> Exact:
        return self.field.of(self.entries.trace())

    def equals(self, other: Exact) -> bool:
        return bool(np.all(self.entries == other.entries))

    def __str__(self) -> str:
        if self.entries.size == 1:
            return str(self.entries.item())
        return "[" + "; ".join(" ".join(map(str, row)) for row in self.entries) + "]"
