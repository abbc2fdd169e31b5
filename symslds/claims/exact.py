"""Exact matrices: over the rationals for examples, and modulo a large prime for big trials.

Entries are Python numbers in NumPy arrays, whose products modulo the prime are many times faster
than those of SymPy's `DomainMatrix`. That does all elimination. A root or a logarithm is kept as a
SymPy number.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import sympy
from sympy.core.evalf import PrecisionExhausted
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError

PRIME = 2**61 - 1
# Rows past which one elimination would take minutes: with rational entries, and with any others.
_MOST_ROWS, _MOST_ROWS_WITH_ROOTS = 100, 4


class Undefined(Exception):
    """At these values an inverse does not exist or is too large, or a root or log is not real."""


def sign(value: Any) -> int:
    """-1, 0 or 1. With roots or logarithms, 0 means that it cancels in 300 digits."""
    if isinstance(value, sympy.Expr) and not value.is_Rational:
        try:
            value = value.evalf(15, strict=True, maxn=300)
        except PrecisionExhausted:
            return 0
    return bool(value > 0) - bool(value < 0)


def _is_rational(entries: Any) -> bool:
    return all(isinstance(x, int | Fraction | sympy.Rational) for x in entries.flat)


def _check_rows(entries: Any) -> None:
    if len(entries) > (_MOST_ROWS if _is_rational(entries) else _MOST_ROWS_WITH_ROOTS):
        raise Undefined


@dataclass(frozen=True)
class Field:
    """The rationals, or the integers modulo `prime`; also their `Operations`."""

    prime: int | None = None

    def of(self, entries: Any) -> Exact:
        array = np.array(entries, dtype=object)
        return Exact(self, np.array(array % self.prime, dtype=object) if self.prime else array)

    def reciprocal(self, value: Any) -> Any:
        if not sign(value):
            raise Undefined
        return pow(value, -1, self.prime) if self.prime else Fraction(1) / value

    def number(self, value: Fraction) -> Exact:
        if value.denominator == 1:
            return self.of(value.numerator)
        return self.of(value.numerator * self.reciprocal(self.of(value.denominator).entries.item()))

    def identity(self, size: int) -> Exact:
        return self.of(np.eye(size, dtype=int).tolist())

    def zeros(self, rows: int, columns: int) -> Exact:
        return self.of([[0] * columns] * rows)

    def embedding(self, sizes: list[int], position: int) -> Exact:
        start = sum(sizes[:position])
        return self.of(self.identity(sum(sizes)).entries[:, start : start + sizes[position]])

    def kron(self, left: Exact, right: Exact) -> Exact:
        return self.of(np.kron(left.entries, right.entries))

    def vec(self, matrix: Exact) -> Exact:
        return self.of(matrix.entries.T.reshape(-1, 1))

    def sqrt(self, scalar: Exact) -> Exact:
        if (direction := sign(value := scalar.entries.item())) < 0:
            raise Undefined
        return self.of(sympy.sqrt(value) if direction else 0)

    def log(self, scalar: Exact) -> Exact:
        if sign(value := scalar.entries.item()) <= 0:
            raise Undefined
        return self.of(sympy.log(value))

    def det(self, matrix: Exact) -> Exact:
        _check_rows(matrix.entries)
        if not _is_rational(matrix.entries):
            return self.of(sympy.Matrix(matrix.entries).det(method="berkowitz"))
        return self.of(self._plain(self._domain_matrix(matrix.entries).det()))

    def inverse(self, matrix: Exact) -> Exact:
        _check_rows(matrix.entries)
        if not _is_rational(matrix.entries):
            adjugate = sympy.Matrix(matrix.entries).adjugate(method="berkowitz")
            return self.of(adjugate.tolist()) * self.det(matrix) ** -1
        try:
            return self._exact(self._domain_matrix(matrix.entries).inv())
        except DMNonInvertibleMatrixError:
            raise Undefined from None

    def solve(self, M: Any, b: Any) -> Any:
        """An x with M x = b, in which every entry that is free to be is 0."""
        if not _is_rational(system := np.column_stack([M, b])):
            raise Undefined
        echelon, pivots = self._domain_matrix(system).rref()
        if M.shape[1] in pivots:
            raise Undefined
        x = np.zeros(M.shape[1], dtype=object)
        x[list(pivots)] = self._exact(echelon).entries[: len(pivots), -1]
        return x

    def _domain_matrix(self, entries: Any) -> DomainMatrix:
        if self.prime:
            return DomainMatrix.from_list(entries.tolist(), _integers_modulo(self.prime))
        pairs = [[(x.numerator, x.denominator) for x in row] for row in entries]
        return DomainMatrix.from_list(pairs, sympy.QQ)

    def _plain(self, x: Any) -> Any:
        return int(x) if self.prime else Fraction(int(x.numerator), int(x.denominator))

    def _exact(self, matrix: DomainMatrix) -> Exact:
        return self.of([list(map(self._plain, row)) for row in matrix.to_list()])


_integers_modulo = cache(sympy.GF)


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

    def is_zero(self) -> bool:
        return not any(map(sign, self.entries.flat))

    def is_symmetric(self) -> bool:
        return self.field.of(self.entries - self.entries.T).is_zero()

    def is_positive(self, strictly: bool) -> bool:
        """Whether x' M x > 0, or >= 0, for every x other than 0. Not for use modulo a prime."""
        M = np.atleast_2d(self.entries + self.entries.T)
        while M.size:
            pivot = sign(M[0, 0])
            if pivot < 0 or (not pivot and (strictly or any(map(sign, M[0])))):
                return False
            scale = self.field.reciprocal(M[0, 0]) if pivot else 0
            M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) * scale  # the Schur complement
        return True

    def __str__(self) -> str:
        if self.entries.size == 1:
            return str(self.entries.item())
        return "[" + "; ".join(" ".join(map(str, row)) for row in self.entries) + "]"
