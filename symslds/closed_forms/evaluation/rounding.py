"""Evaluate SymPy expressions on arrays, with a running bound on the round-off of every value."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, reduce

import mpmath
import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from symslds.closed_forms.expressions.lifting import Abs
from symslds.support.linalg import Array

# Functions with a corner or a jump. The others are analytic.
NOT_SMOOTH = (Abs, sympy.Abs, sympy.Max, sympy.Min, sympy.floor, sympy.Heaviside, sympy.Piecewise)


@dataclass(frozen=True)
class Rounded:
    """Arrays with one axis. The exact value is within `error` of `value`."""

    value: Array
    error: Array

    def where(self, chosen: Array, other: "Rounded") -> "Rounded":
        return Rounded(
            np.where(chosen, self.value, other.value), np.where(chosen, self.error, other.error)
        )


class Doubles:
    """NumPy's floats, which become complex at the root of a negative number."""

    epsilon: float = float(np.finfo(float).eps)
    underflow: float = float(np.finfo(float).smallest_subnormal)
    # Whether there are enough digits to take a difference that vanishes in them for zero.
    decides_ties = False

    def numbers(self, floats: Array) -> Rounded:
        """A float stands for the shortest decimal that rounds to it."""
        return Rounded(floats, self.epsilon * np.abs(floats) * ~self.is_short(floats))

    def constant(self, number: Expr) -> Array:
        return np.array([float(number) if number.is_extended_real else complex(number)])

    def function(self, name: str) -> Callable[..., Array]:
        return getattr(np.emath if name in ("sqrt", "power") else np, name)

    def is_short(self, value: Array) -> Array:
        """Whether it has so few digits that a product of two such numbers is exact."""
        return value.real.astype(np.float32) == value

    def is_exact_sum(self, total: Array, a: Array, b: Array) -> Array:
        return (total - a == b) & (total - b == a)


class ManyDigits(Doubles):
    """mpmath's numbers, in NumPy arrays of objects."""

    underflow = 0
    decides_ties = True

    def __init__(self, bits: int) -> None:
        self.bits, self.context = bits, mpmath.mp.clone()
        self.context.prec = bits
        self.epsilon = self.context.ldexp(1, 1 - bits)

    def numbers(self, floats: Array) -> Rounded:
        value = np.array([self.context.mpf(repr(x)) for x in floats.tolist()], dtype=object)
        return Rounded(value, np.abs(value) * self.epsilon * ~Doubles().is_short(floats))

    def constant(self, number: Expr) -> Array:
        if number.is_Rational:
            return np.array([self.context.convert(Fraction(number.p, number.q))], dtype=object)
        return np.array([self.context.convert(number.evalf(self.context.dps + 5))], dtype=object)

    def function(self, name: str) -> Callable[..., Array]:
        context = self.context
        special = {"reciprocal": lambda x: 1 / x, "real": context.re, "imag": context.im}
        function = special.get(name) or getattr(context, name)

        def total(*operands: mpmath.mpf) -> mpmath.mpf:
            try:
                return function(*operands) if all(map(context.isfinite, operands)) else context.nan
            except (ZeroDivisionError, OverflowError):
                return context.nan

        return np.frompyfunc(total, 1 + (name == "power"), 1)

    def is_short(self, value: Array) -> Array:
        return np.array([hasattr(x, "bc") and 2 * x.bc <= self.bits for x in value])


many_digits = cache(ManyDigits)


class Evaluation:
    """Values of expressions in the symbols of `known` and `definitions`. Parts are shared."""

    def __init__(
        self, arithmetic: Doubles, definitions: Mapping[Symbol, Expr], known: Mapping[Expr, Rounded]
    ) -> None:
        self.arithmetic, self.definitions, self.known = arithmetic, definitions, dict(known)

    def __call__(self, expression: Expr) -> Rounded:
        if expression not in self.known:
            self.known[expression] = self.compute(expression)
        return self.known[expression]

    def compute(self, expression: Expr) -> Rounded:
        if expression.is_Symbol:
            return self(self.definitions[expression])
        if expression.is_Atom:
            value = self.arithmetic.constant(expression)
            exact = expression.is_Rational and expression.q in (1, 2, 4) and abs(expression) < 2**50
            return Rounded(value, np.abs(value) * self.arithmetic.epsilon * (not exact))
        if isinstance(expression, sympy.Piecewise):
            return self._cases(expression)
        operands = [self(part) for part in expression.args]
        if expression.is_Add or expression.is_Mul:
            return reduce(self._add if expression.is_Add else self._multiply, operands)
        if expression.is_Pow:
            return self._power(expression.exp, *operands)
        if isinstance(expression, NOT_SMOOTH):
            return self._not_smooth(type(expression).__name__, operands)
        return self._smooth(type(expression).__name__, *operands)

    def truth(self, condition: Boolean) -> Array:
        """1 where the condition holds, 0 where it fails, and NaN where round-off could decide."""
        if isinstance(condition, sympy.Or | sympy.And):
            parts = np.array(np.broadcast_arrays(*map(self.truth, condition.args)))
            decisive = float(isinstance(condition, sympy.Or))
            return np.where((parts == decisive).any(axis=0), decisive, parts.mean(axis=0))
        if not condition.is_Relational:
            return np.array([float(bool(condition))])
        right = self(condition.rhs)
        gap = self._add(self(condition.lhs), Rounded(-right.value, right.error))
        if isinstance(condition, sympy.Ne):
            gap = Rounded(np.abs(gap.value), gap.error)
        sign = self.sign(gap)
        test = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
        holds = test.get(condition.rel_op, operator.ne)(sign, 0)
        return np.where(np.isnan(sign), np.nan, holds)

    def sign(self, number: Rounded) -> Array:
        """-1, 0 or 1; NaN if it is not real, or if round-off hides its sign."""
        value, error = self.real(number), number.error
        tie = (np.abs(value) <= error) & (error < np.inf)
        tie &= (error == 0) | self.arithmetic.decides_ties
        return np.select([value > error, value < -error, tie], [1.0, -1.0, 0.0], np.nan)

    def real(self, number: Rounded) -> Array:
        """Its value, or NaN where that has an imaginary part beyond round-off."""
        real, imag = (self.arithmetic.function(part)(number.value) for part in ("real", "imag"))
        return np.where(np.abs(imag) <= number.error, real, np.nan)

    def _add(self, a: Rounded, b: Rounded) -> Rounded:
        total, arithmetic = a.value + b.value, self.arithmetic
        inexact = ~arithmetic.is_exact_sum(total, a.value, b.value)
        return Rounded(total, a.error + b.error + np.abs(total) * arithmetic.epsilon * inexact)

    def _multiply(self, a: Rounded, b: Rounded) -> Rounded:
        product, arithmetic = a.value * b.value, self.arithmetic
        size_a, size_b = np.abs(a.value) + a.error, np.abs(b.value) + b.error
        inexact = ~(arithmetic.is_short(a.value) & arithmetic.is_short(b.value))
        inexact &= (size_a != 0) & (size_b != 0)
        rounding = (np.abs(product) * arithmetic.epsilon + arithmetic.underflow) * inexact
        return Rounded(product, size_a * b.error + size_b * a.error + rounding)

    def _power(self, exponent: Expr, base: Rounded, power: Rounded) -> Rounded:
        if exponent.is_Number and exponent < 0:
            below = self._power(-exponent, base, self(-exponent))
            value = self.arithmetic.function("reciprocal")(below.value)
            share = below.error * np.abs(value)
            error = np.abs(value) * (2 * share + self.arithmetic.epsilon)
            return Rounded(value, np.where(share < 0.5, error + self.arithmetic.underflow, np.inf))
        if exponent.is_Integer and exponent <= 4:
            return reduce(self._multiply, [base] * int(exponent))
        if exponent == sympy.S.Half:
            return self._smooth("sqrt", base)
        return self._smooth("power", base, power)

    def _smooth(self, name: str, *operands: Rounded) -> Rounded:
        """The error is how far the function moves when each operand moves by its own error."""
        arithmetic, function = self.arithmetic, self.arithmetic.function(name)
        values = [operand.value for operand in operands]
        value = function(*values)
        error = (np.abs(value) * (4 * arithmetic.epsilon) + arithmetic.underflow) * (
            (value != 0) | (values[0] != 0)
        )
        for index, operand in enumerate(operands):
            if (uncertain := operand.error != 0).any():
                step = operand.error + np.abs(operand.value) * (2 * arithmetic.epsilon) * uncertain
                for moved in (operand.value + step, operand.value - step):
                    there = function(*values[:index], moved, *values[index + 1 :])
                    error = error + np.abs(there - value)
        return Rounded(value, error)

    def _not_smooth(self, name: str, operands: list[Rounded]) -> Rounded:
        first = operands[0]
        if name == "Abs":
            return Rounded(np.abs(first.value), first.error)
        if name in ("Max", "Min"):
            extreme = np.maximum if name == "Max" else np.minimum
            error = reduce(operator.add, (operand.error for operand in operands))
            return Rounded(reduce(extreme, map(self.real, operands)), error)
        if name == "floor":
            nearest = self.arithmetic.function("floor")(self.real(first) + 0.5)
            sign = self.sign(Rounded(first.value - nearest, first.error))
            value = nearest - (sign < 0)
        else:
            sign = self.sign(first)
            value = operands[1].value * (sign == 0) + (sign > 0)
        return Rounded(value, np.where(np.isnan(sign), np.inf, 0.0))

    def _cases(self, expression: Expr) -> Rounded:
        *cases, last = expression.args
        result = self(last.expr)
        for case in reversed(cases):
            truth = self.truth(case.cond)
            result = self(case.expr).where(truth == 1, result)
            result = Rounded(result.value, np.where(np.isnan(truth), np.inf, result.error))
        return result
