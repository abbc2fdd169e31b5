"""A formula's numbers, right to a stated accuracy or NaN.

Each point is computed in doubles with a bound on its round-off, and again with more digits for as
long as that bound is too large.
"""

import random
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean

from symslds.closed_forms.evaluation.rounding import (
    NOT_SMOOTH,
    Doubles,
    Evaluation,
    Rounded,
    many_digits,
)
from symslds.closed_forms.formula import Formula
from symslds.support.linalg import Array

# A parameter's value is an exact SymPy number, or a float, or an array of floats that broadcasts.
Assignment = Mapping[Symbol, Expr | float]

LAST_DIGIT = Doubles.epsilon / 4
_BITS = (256, 1024, 4096, 16384)
_SMALLEST = float(np.finfo(float).tiny)


def value_of(expression: Expr, formula: Formula, values: Assignment) -> float:
    """One expression in the formula's definitions, at one point, whatever the conditions."""
    return float(numbers(replace(formula, result=expression, conditions=[]), values))


def holds(condition: Boolean, formula: Formula, values: Assignment) -> bool:
    return float(numbers(replace(formula, result=sympy.S.One, conditions=[condition]), values)) == 1


@np.errstate(all="ignore")
def numbers(formula: Formula, values: Assignment, accuracy: float = LAST_DIGIT) -> Array:
    """The result, to this relative accuracy. NaN where a condition fails, or it has no value."""
    points = _Points(formula, values)
    result = np.full(points.count, np.nan)
    waiting = np.arange(points.count)
    arithmetics = [Doubles()] if accuracy > Doubles.epsilon else []
    for arithmetic in (*arithmetics, *map(many_digits, _BITS)):
        if not len(waiting):
            break
        evaluate = points.evaluation(arithmetic, waiting)
        truths = [np.ones(len(waiting)), *map(evaluate.truth, formula.conditions)]
        truth = np.array(np.broadcast_arrays(*truths))
        value, accurate = _as_floats(evaluate, formula.result, len(waiting), accuracy)
        good = (truth == 1).all(axis=0) & accurate
        result[waiting[good]] = value[good]
        done = good | (truth == 0).any(axis=0)
        if formula.distinct and arithmetic is many_digits(_BITS[0]):
            # More digits alone do not mend a 0/0.
            singular = ~done & (truth == 1).all(axis=0) & ~_is_finite(evaluate(formula.result))
            result[waiting[singular]] = _limits(points, waiting[singular], accuracy)
            done |= ~np.isnan(result[waiting])
        waiting = waiting[~done]
    return result.reshape(points.shape)


def _is_finite(number: Rounded) -> Array:
    return np.abs(number.value) + number.error < np.inf


def _as_floats(
    evaluate: Evaluation, result: Expr, count: int, accuracy: float
) -> tuple[Array, Array]:
    """The values, and whether each has the accuracy."""
    number = evaluate(result)
    value = evaluate.real(number)
    accurate = _is_finite(number) & (number.error <= np.abs(value) * accuracy + _SMALLEST)
    floats = np.where(np.abs(value) <= number.error, 0, value).astype(float)
    return np.broadcast_to(floats, count), np.broadcast_to(accurate, count)


def _limits(points: "_Points", chosen: Array, accuracy: float) -> Array:
    """Where poles meet: move the parameters by less and less, until the value stops changing.

    The MSE at a whole step is continuous in the parameters, so that is its value there. Each
    move has its own direction, so a 0/0 that has no one limit stays NaN.
    """
    result, last = np.full((2, len(chosen)), np.nan)
    waiting = np.arange(len(chosen))
    for bits in (1024, 2048, 8192, 32768):
        if len(waiting):
            evaluate = points.evaluation(many_digits(bits), chosen[waiting], shift=-bits // 14)
            value, accurate = _as_floats(evaluate, points.formula.result, len(waiting), accuracy)
            settled = accurate & np.isclose(value, last[waiting], rtol=4 * accuracy, atol=0)
            result[waiting[settled]] = value[settled]
            last[waiting] = np.where(accurate, value, np.nan)
            waiting = waiting[~settled]
    return result


class _Points:
    """The parameters' values, flattened. A value that all points share is stored once."""

    def __init__(self, formula: Formula, values: Assignment) -> None:
        self.formula = formula
        self.exact = {s: v for s, v in values.items() if isinstance(v, sympy.Basic)}
        arrays = {s: np.asarray(v, dtype=float) for s, v in values.items() if s not in self.exact}
        self.shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        self.count = int(np.prod(self.shape))
        self.floats = {
            symbol: (array if array.size == 1 else np.broadcast_to(array, self.shape)).ravel()
            for symbol, array in arrays.items()
        }

    def evaluation(
        self, arithmetic: Doubles, chosen: Array, shift: int | None = None
    ) -> Evaluation:
        """At the chosen points; with a `shift`, the parameters move by about 2^shift of each."""
        formula = self.formula if arithmetic.decides_ties else self.formula.in_floats()
        known = {
            symbol: arithmetic.numbers(array if array.size == 1 else array[chosen])
            for symbol, array in self.floats.items()
        }
        definitions = formula.needed_by([formula.result, *formula.conditions])
        evaluate = Evaluation(arithmetic, definitions | self.exact, known)
        if arithmetic is many_digits(_BITS[-1]):
            evaluate = _LastResort(arithmetic, definitions | self.exact, known)
            evaluate.varying = formula.depending_on([formula.step])
        if shift is not None:
            self._move(evaluate, shift)
        for symbol in definitions:
            evaluate(symbol)  # in order, so that a long list does not recurse deeply
        return evaluate

    def _move(self, evaluate: Evaluation, shift: int) -> None:
        lines = (*self.formula.definitions.values(), self.formula.result)
        jumps = set().union(*(line.atoms(sympy.floor, sympy.Heaviside) for line in lines))
        # A jump keeps the value that it has at the point itself.
        fixed = {jump: evaluate(jump) for jump in jumps}
        given = {symbol: evaluate(symbol) for symbol in (*self.exact, *self.floats)}
        for symbol in given.keys() - {self.formula.step}:
            direction = sympy.Rational(random.Random(f"{symbol} {shift}").uniform(1, 2))
            step = evaluate(direction * sympy.Integer(2) ** shift).value
            value = given[symbol].value
            moved = value + np.where(value == 0, 1, value) * step
            given[symbol] = Rounded(moved, np.abs(moved) * evaluate.arithmetic.epsilon)
        evaluate.known = given | fixed


class _LastResort(Evaluation):
    """Takes a sum that vanishes to 5,000 digits for zero, unless it is `varying` with the step.

    Otherwise its round-off, times a high power of an unstable pole, would swamp the result.
    """

    varying: set[Symbol]

    def compute(self, expression: Expr) -> Rounded:
        number = super().compute(expression)
        if not expression.is_Add or expression.free_symbols & self.varying:
            return number
        return self(sympy.S.Zero).where(self.sign(number) == 0, number)


class RandomPoint(Evaluation):
    """Parameters at random, for telling whether an expression is zero at all values.

    A function with a corner is a random number too, since |a| = a holds only for some a.
    """

    def __init__(self, definitions: Mapping[Symbol, Expr], seed: int) -> None:
        super().__init__(many_digits(_BITS[0]), definitions, {})
        self.seed = seed

    def compute(self, expression: Expr) -> Rounded:
        is_parameter = expression.is_Symbol and expression not in self.definitions
        if not (is_parameter or isinstance(expression, NOT_SMOOTH)):
            return super().compute(expression)
        draw = random.Random(f"{self.seed} {expression}")
        sign = 1 if expression.is_nonnegative else draw.choice((-1, 1))
        return self.arithmetic.numbers(np.array([sign * 10 ** draw.uniform(-1, 1)]))

    @np.errstate(all="ignore")
    def is_zero(self, expression: Expr) -> bool:
        number = self(expression)
        return bool(_is_finite(number) & (np.abs(number.value) <= number.error))
