"""A model's formulas as SymPy expressions."""

from collections.abc import Callable
from fractions import Fraction

import sympy
from sympy import Expr

from symslds.algebra.measure import height
from symslds.model.text.expression import OPERATORS, Expression, fold
from symslds.support import limits
from symslds.support.errors import SymsldsError


class Abs(sympy.Function):
    """|x| for a real x.

    Parameters are plain symbols, so that `subs({"a": 1})` finds them. SymPy's own Abs takes such
    symbols to be complex, and its derivative is then of no use.
    """

    is_extended_real = True

    @classmethod
    def eval(cls, x: Expr) -> Expr | None:
        return sympy.Abs(x) if x.is_extended_real or x.is_number else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return 2 * sympy.Heaviside(self.args[0]) - 1


def rational(value: Fraction) -> Expr:
    return sympy.Rational(value.numerator, value.denominator)


def lift(expression: Expression, look_up: Callable[[str], Expr] | None = None) -> Expr:
    """`look_up` gives the value of each name but pi."""

    def name(text: str) -> Expr:
        if text == "pi":
            return sympy.pi
        if look_up is None:
            raise SymsldsError(f"expected a number, got a formula in {text}")
        return look_up(text)

    return _with_one_exponential(fold(expression, rational, name, _apply, exact=True))


def _with_one_exponential(value: Expr) -> Expr:
    """1 - exp(-x) for (exp(x) - 1) exp(-x), which is longer and overflows."""
    factors = sympy.Mul.make_args(value)
    outer = sympy.Mul(*(factor for factor in factors if isinstance(factor, sympy.exp)))
    for factor in factors:
        if outer != 1 and factor.is_Add and factor.has(sympy.exp):
            return value / outer / factor * sympy.Add(*(term * outer for term in factor.args))
    return value


def _apply(symbol: str, *operands: Expr) -> Expr:
    if symbol == "^" and operands[1].is_Rational:
        digits = max(map(height, operands[0].atoms(sympy.Rational)), default=2).bit_length() / 3.4
        if height(operands[1]) * digits > limits.NUMBER_DIGITS:
            raise SymsldsError(
                f"a power is past the limit of {limits.NUMBER_DIGITS:,} digits for exact work"
            )
    function = _FUNCTIONS.get(symbol) or OPERATORS.get(symbol) or getattr(sympy, symbol)
    return function(*operands)


# A comparison is a step function, whose second argument is its value at a tie.
_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "abs": Abs,
    "log10": lambda x: sympy.log(x) / sympy.log(10),
    "min": sympy.Min,
    "max": sympy.Max,
    "%": lambda a, b: a - b * sympy.floor(a / b),
    "<": lambda a, b: sympy.Heaviside(b - a, 0),
    "<=": lambda a, b: sympy.Heaviside(b - a, 1),
    ">": lambda a, b: sympy.Heaviside(a - b, 0),
    ">=": lambda a, b: sympy.Heaviside(a - b, 1),
    "==": lambda a, b: sympy.Heaviside(a - b, 1) - sympy.Heaviside(a - b, 0),
    "!=": lambda a, b: 1 - sympy.Heaviside(a - b, 1) + sympy.Heaviside(a - b, 0),
}
