"""Expression trees: what a model's formulas are, whether they came from text or from SymPy."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from symslds.model.text.discrete import COMPARISONS, DISCRETE_OPERATORS, apply_discrete
from symslds.support.arithmetic import DOUBLES, Arithmetic
from symslds.support.errors import SymsldsError, quoted, unknown

Value = TypeVar("Value")

STEP = "n"
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in (
        *("sqrt", "exp", "log", "log10", "abs", "sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
}
RESERVED = frozenset({STEP, "pi", "steps", *FUNCTIONS})


class Expression:
    """A number, a name, or an operation on expressions. `str` gives text that parses back."""

    def __str__(self) -> str:
        return _fold(self, _number_text, _name_text, _operation_text, _computed_text)[0]


@dataclass(frozen=True)
class Number(Expression):
    value: Fraction


@dataclass(frozen=True)
class Name(Expression):
    name: str
    # The caller's own SymPy symbol, if any, so that closed forms come back in it.
    origin: Any = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Operation(Expression):
    """`operator` is in OPERATORS, FUNCTIONS or DISCRETE_OPERATORS."""

    operator: str
    operands: tuple[Expression, ...]


class Computed(Expression):
    """An entry that a rewrite of the model made, whose number is best found by an algorithm.

    `evaluate` runs the algorithm, and `fold` sees a formula in its place.
    """

    @property
    def operands(self) -> tuple[Expression, ...]:
        """The formulas that it depends on."""
        raise NotImplementedError

    def value(self, values: Mapping[str, Any], arithmetic: Arithmetic) -> Any:
        raise NotImplementedError

    def formula(self, exact: bool) -> Expression:
        """The textbook formula if `exact`, else one that is accurate in floats."""
        raise NotImplementedError


Entry = float | Expression


def exact(entry: Entry) -> Expression:
    """A float stands for the shortest decimal that rounds to it: 0.1 is 1/10."""
    return entry if isinstance(entry, Expression) else Number(Fraction(repr(float(entry))))


def combine(symbol: str, left: Entry, right: Entry) -> Expression:
    """`left symbol right` for one of + - * /, worked out exactly when both are numbers."""
    left, right = exact(left), exact(right)
    if isinstance(left, Number) and isinstance(right, Number):
        return Number(OPERATORS[symbol](left.value, right.value))
    return Operation(symbol, (left, right))


def fold(
    expression: Expression,
    number: Callable[[Fraction], Value],
    name: Callable[[str], Value],
    operation: Callable[..., Value],
    exact: bool = False,
) -> Value:
    """Rebuild from the leaves up; `operation` gets the operator and then the operands' values.

    `exact` is for symbolic work: see `Computed.formula`.
    """

    def computed(entry: Computed) -> Value:
        return _fold(entry.formula(exact), number, name, operation, computed)

    return _fold(expression, number, name, operation, computed)


def _fold(
    expression: Expression,
    number: Callable[[Fraction], Value],
    name: Callable[[str], Value],
    operation: Callable[..., Value],
    computed: Callable[[Computed], Value],
) -> Value:
    if isinstance(expression, Number):
        return number(expression.value)
    if isinstance(expression, Name):
        return name(expression.name)
    if isinstance(expression, Computed):
        return computed(expression)
    assert isinstance(expression, Operation)
    operands = [_fold(part, number, name, operation, computed) for part in expression.operands]
    return operation(expression.operator, *operands)


def joined(symbol: str, operands: Sequence[Expression]) -> Expression:
    """A sum, product, minimum or maximum as a balanced tree, so that a long one stays shallow."""
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    return Operation(symbol, (joined(symbol, operands[:half]), joined(symbol, operands[half:])))


def names_in(expression: Expression) -> Iterator[Name]:
    """Each mention of a parameter or of the step."""
    if isinstance(expression, Operation | Computed):
        for operand in expression.operands:
            yield from names_in(operand)
    elif isinstance(expression, Name) and expression.name != "pi":
        yield expression


def evaluate(
    expression: Expression, values: Mapping[str, Any], arithmetic: Arithmetic = DOUBLES
) -> Any:
    """Its value. `values` may hold arrays, which broadcast. Only doubles check the range."""

    def look_up(name: str) -> Any:
        if name == "pi":
            return arithmetic.function("acos", np.acos, arithmetic.number(-1))
        if name not in values:
            raise SymsldsError(unknown("parameter", name, (n for n in values if n != STEP)))
        return arithmetic.array(values[name])

    def apply(symbol: str, *operands: Any) -> Any:
        if symbol == "^":
            return arithmetic.function("power", operator.pow, *operands)
        if symbol in DISCRETE_OPERATORS:
            return apply_discrete(symbol, arithmetic, *operands)
        if symbol in OPERATORS:
            return arithmetic.rounded(OPERATORS[symbol](*operands))
        return arithmetic.function(
            "fabs" if symbol == "abs" else symbol, FUNCTIONS[symbol], *operands
        )

    def computed(entry: Computed) -> Any:
        return entry.value(values, arithmetic)

    if arithmetic != DOUBLES:
        with arithmetic.context():
            return _fold(expression, arithmetic.number, look_up, apply, computed)
    try:
        with np.errstate(all="raise", under="ignore"):
            return _fold(expression, arithmetic.number, look_up, apply, computed)
    except (FloatingPointError, OverflowError) as error:
        cause = str(error).partition(" encountered")[0].replace("invalid value", "no real value")
        raise SymsldsError(f"{quoted(str(expression))} is not a finite number ({cause})") from None


# Printing carries each piece's binding strength, to bracket only where the parser needs it.
_STRENGTH = {"+": 1, "-": 1, "*": 2, "/": 2, "%": 2, "negate": 3, "^": 4}
_STRENGTH |= dict.fromkeys(COMPARISONS, 0)
_ATOM = 5
_Text = tuple[str, int]


def _number_text(value: Fraction) -> _Text:
    if value.denominator != 1 or abs(value) > 1e16:
        if 1e-300 < abs(value) < 1e300 and Fraction(repr(float(value))) == value:
            return repr(float(value)), _ATOM if value > 0 else _STRENGTH["negate"]
        return str(value), _STRENGTH["/"]
    return str(value), _ATOM if value >= 0 else _STRENGTH["negate"]


def _name_text(name: str) -> _Text:
    return name if name.isidentifier() else f"`{name}`", _ATOM


def _computed_text(entry: Computed) -> _Text:
    return f"({entry.formula(exact=True)})", _ATOM


def _operation_text(symbol: str, *operands: _Text) -> _Text:
    if symbol not in _STRENGTH:
        return f"{symbol}({', '.join(text for text, _ in operands)})", _ATOM
    strength = _STRENGTH[symbol]

    def bracketed(operand: _Text, least: int) -> str:
        return operand[0] if operand[1] >= least else f"({operand[0]})"

    if len(operands) == 1:
        return "-" + bracketed(operands[0], strength), strength
    left = bracketed(operands[0], strength + (symbol == "^" or symbol in COMPARISONS))
    right = bracketed(operands[1], strength + 1)
    return f"{left} {symbol} {right}" if strength < 2 else f"{left}{symbol}{right}", strength
