"""Evaluate a filter's lines as they were read, with none of the engine's lowering or arithmetic.

Values are arrays (member, probe, row, column) of doubles or decimals, and a scalar is 1 x 1. The
formulas are SymPy's. They are told apart by their names, since a simulation of a built-in filter
should not wait for SymPy to be imported.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from symslds.model.lines import Line
from symslds.simulation.arrays import join
from symslds.support.linalg import Array

if TYPE_CHECKING:
    from sympy import Expr

SINGULAR = "it inverts a singular matrix, or divides by zero"


class PassOverLines:
    """One pass over some lines. `number` turns an array of doubles into the arithmetic in use.

    What has no value is NaN, and `faults` holds the place and the cause of each.
    """

    def __init__(
        self,
        values: dict[Expr, Array],
        sizes: dict[Expr, int],
        number: Callable[[Array], Array],
        sensors_pause: bool,
    ) -> None:
        self.values, self.sizes, self.number = values, sizes, number
        self.sensors_pause, self.place = sensors_pause, ""
        self.faults: list[tuple[str, str]] = []
        # What stands for 1/0 where a row and a column are zero, and whether that was needed.
        self._stand_in, self._has_stood_in = 0.0, False

    def run(self, lines: Iterable[Line]) -> None:
        for line in lines:
            self.values[line.symbol] = self.result(line.value, line.place)

    def result(self, formula: Expr, place: str) -> Array:
        """A row and a column of zeros in an inverse must be a silent sensor's, or not matter."""
        self.place, self._stand_in, self._has_stood_in = place, 0.0, False
        value = self._value(formula)
        if not self._has_stood_in or self.sensors_pause:
            return value
        self._stand_in = 1.0
        return self._unless(value != self._value(formula), value, SINGULAR)

    def _value(self, formula: Expr) -> Array:
        if formula in self.values:
            return self.values[formula]
        if formula.is_Rational or formula in self.sizes:
            numerator, denominator = formula.subs(self.sizes).as_numer_denom()
            return self.number(np.full((1, 1, 1, 1), int(numerator), object)) / int(denominator)
        kind = type(formula).__name__
        if kind in ("Identity", "ZeroMatrix"):
            rows, columns = (int(size.subs(self.sizes)) for size in formula.shape)
            return self.number(np.eye(rows, columns) * (kind == "Identity"))[None, None]
        if kind == "BlockMatrix":
            blocks = formula.blocks.tolist()
            return join([join(list(map(self._value, row)), -1) for row in blocks], -2)
        if kind in ("Pow", "MatPow", "Inverse"):
            return self._power(self._value(formula.base), formula.exp.p, formula.exp.q)
        X, *others = parts = list(map(self._value, formula.args))
        match kind:
            case "Add" | "MatAdd":
                return reduce(add, parts)
            case "Mul" | "MatMul":
                return reduce(_times, parts)
            case "Transpose":
                return X.mT
            case "Trace":
                return X.trace(axis1=-2, axis2=-1)[..., None, None]
            case "Vec":
                return X.mT.reshape(*X.shape[:2], -1, 1)
            case "KroneckerProduct":
                return reduce(_kronecker, others, X)
            case "Determinant":
                return _of_each(lambda M: np.array([[_eliminated(M)[0]]]), X)
        assert kind == "log", kind
        log: Callable[[Array], Array] = np.vectorize(Decimal.ln) if X.dtype == object else np.log
        return self._unless(X <= 0, log(X), "its log is not a finite real number")

    def _power(self, X: Array, numerator: int, denominator: int) -> Array:
        if denominator == 2:
            X = self._unless(X < 0, np.sqrt(X), "its sqrt is not a finite real number")
        X = _of_each(self._inverse, X) if numerator < 0 else X
        return reduce(np.matmul, [X] * abs(numerator) or [self.number(np.eye(X.shape[-1]))])

    def _inverse(self, S: Array) -> Array:
        is_empty = np.diag(~((S != 0).any(axis=0) | (S != 0).any(axis=1)))
        self._has_stood_in |= bool(is_empty.any())
        determinant, inverse = _eliminated(S + self.number(1.0 * is_empty))
        inverse = np.where(is_empty, self.number(np.array(self._stand_in)), inverse)
        return self._unless(np.array(determinant == 0), inverse, SINGULAR)

    def _unless(self, is_wrong: Array, value: Array, cause: str) -> Array:
        if not is_wrong.any():
            return value
        self.faults.append((self.place, cause))
        return value * self.number(np.array(math.nan))


def _times(X: Array, Y: Array) -> Array:
    return X * Y if (1, 1) in (X.shape[-2:], Y.shape[-2:]) else X @ Y


def _kronecker(X: Array, Y: Array) -> Array:
    products = X[..., :, None, :, None] * Y[..., None, :, None, :]
    return products.reshape(*products.shape[:2], X.shape[-2] * Y.shape[-2], -1)


def _of_each(function: Callable[[Array], Array], X: Array) -> Array:
    return np.array([[function(M) for M in of_member] for of_member in X])


def _eliminated(S: Array) -> tuple[float | Decimal, Array]:
    """The determinant of S, and if that is not 0 its inverse, by Gauss-Jordan elimination."""
    size, determinant = len(S), S[0, 0] * 0 + 1
    both = np.hstack([S, S * 0 + np.eye(size, dtype=int)])
    for i in range(size):
        pivot = i + np.abs(both[i:, i]).argmax()
        determinant *= both[pivot, i] * (1 if pivot == i else -1)
        if both[pivot, i] == 0:
            break
        row = both[pivot] / both[pivot, i]
        both[pivot] = both[i]
        both = both - np.outer(both[:, i], row)
        both[i] = row
    return determinant, both[:, size:]
