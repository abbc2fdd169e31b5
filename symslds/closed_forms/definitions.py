"""A list of named definitions, which keeps formulas short and SymPy's work bounded."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from symslds.algebra.measure import height
from symslds.derivation.determinants import determinant
from symslds.derivation.entrywise import Entrywise
from symslds.model.matrix import Matrix
from symslds.model.text.expression import OPERATORS, STEP, Expression, exact, fold
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key
from symslds.support.text import unused

_MOST_DEFINITIONS = 6000
_MOST_TERMS = 1500


class Unsolved(SymsldsError):
    """There is no closed form of this kind here; the message names the numeric route."""


@lru_cache(maxsize=20_000)
def expanded_terms(expression: Any) -> float:
    """A bound on the terms of the expansion over one denominator, which is what factoring costs."""
    if expression.is_Atom:
        return 1
    sizes = [expanded_terms(part) for part in expression.args]
    if expression.is_Add:
        below = {
            power
            for term in expression.args
            for power in sympy.Mul.make_args(term)
            if power.is_Pow and power.exp.is_negative
        }
        return sum(sizes) * math.prod(map(expanded_terms, below))
    if expression.is_Pow and expression.exp.is_Integer and abs(expression.exp) <= 4:
        return min(sizes[0], 1e30) ** abs(int(expression.exp))
    return min(math.prod(sizes), 1e30) if expression.is_Mul else math.inf


def tidy(expression: Any, most: float = 40) -> Any:
    """Factored, if that is cheap and no longer."""
    if expression.is_Atom or expanded_terms(expression) > most or len(expression.free_symbols) > 8:
        return expression
    factored = _constants_positive(sympy.factor(expression))
    # One long sum is no gain over a few products, unless it is much shorter.
    is_product = sum(not part.is_number for part in sympy.Mul.make_args(factored)) > 1
    shorter = sympy.count_ops(factored) <= (1 if is_product else 0.6) * sympy.count_ops(expression)
    return factored if shorter else expression


def _constants_positive(product: Any) -> Any:
    """Write 1 - K, as people do, where SymPy's factors have K - 1."""
    factors = []
    for factor in sympy.Mul.make_args(product):
        base, power = factor.as_base_exp()
        turn = base.is_Add and power.is_Integer and base.as_coeff_Add()[0] < 0
        factors += [sympy.S.NegativeOne**power, (-base) ** power] if turn else [factor]
    return sympy.Mul(*factors) if len(factors) > len(sympy.Mul.make_args(product)) else product


class Sheet(Entrywise):
    """The `Algebra` of closed forms. Values of up to `inline` operations are not given a name."""

    def __init__(self, symbols: Mapping[str, Any], pinned: Mapping[str, Expression]) -> None:
        self.symbols, self.pinned = symbols, pinned
        self.definitions: dict[Any, Any] = {}
        self.for_floats: dict[Any, Any] = {}
        self.conditions: list[Any] = []
        self.step: Any = symbols[STEP]
        self.suffix = ""
        self.inline = 2
        self._by_value: dict[Any, Any] = {}
        self._taken = set(symbols)

    def define(self, name: str, value: Any) -> Any:
        """Name it, however short, unless it is a symbol or a small number."""
        value = sympy.Integer(value) if isinstance(value, int) else value
        if value.is_Symbol or (value.is_Rational and height(value) < 10**6):
            return value
        if value not in self._by_value:
            if len(self.definitions) >= _MOST_DEFINITIONS:
                raise Unsolved(
                    f"the formula needs over {_MOST_DEFINITIONS:,} definitions; use compare"
                )
            name = unused(name + self.suffix, self._taken, "_v")
            self._taken.add(name)
            self._by_value[value] = sympy.Symbol(name)
            self.definitions[self._by_value[value]] = value
        return self._by_value[value]

    def named_scalar(self, name: str, value: Any) -> Any:
        # Factoring is slow, and nobody reads the thousandth line.
        effort = _MOST_TERMS if self.inline > 2 else 40 if len(self.definitions) < 100 else 0
        value = tidy(value, effort)
        small = all(height(n) < 10**6 for n in value.atoms(sympy.Rational))
        # The poles and the moments are what a reader looks for, so they keep their names.
        wanted = self.inline <= 2 and name.startswith(("G", "Y_")) and not value.is_Atom
        if (
            small
            and not wanted
            and expanded_terms(value) < math.inf
            and sympy.count_ops(value) <= self.inline
        ):
            return value
        return self.define(name, value)

    def section(self, title: str) -> None:
        """A sheet has no sections."""

    def require(self, condition: Any) -> None:
        if condition not in self.conditions:
            self.conditions.append(condition)

    def used_by(self, roots: Iterable[Any]) -> list[tuple[Any, Any]]:
        """The definitions that these expressions need, in order."""
        needed = set().union(*(root.free_symbols for root in roots))
        for symbol, value in reversed(self.definitions.items()):
            if symbol in needed:
                needed |= value.free_symbols
        return [(symbol, value) for symbol, value in self.definitions.items() if symbol in needed]

    def number(self, value: Fraction) -> Any:
        return sympy.Rational(value.numerator, value.denominator)

    def scalars(self, matrix: Matrix) -> Any:
        entries = matrix.full()
        with at_key(matrix.key):
            step = min(int(self.step), len(entries)) if matrix.per_step else 1
            values = np.vectorize(lambda entry: self.lift(exact(entry)), otypes=[object])(
                entries[step - 1]
            )
        name = "Z" if matrix.key == "transition" else matrix.key.rpartition(".")[2]
        return self.named(name or "m", values, matrix.rule == "covariance")

    def lift(self, expression: Expression) -> Any:
        def look_up(name: str) -> Any:
            if name in self.pinned:
                return self.lift(self.pinned[name])
            return {"pi": sympy.pi, STEP: self.step}.get(name, self.symbols.get(name))

        return fold(expression, self.number, look_up, _apply)

    def ratio(self, part: Any, whole: Any) -> Any:
        return sympy.S.Zero if whole == 0 else part / whole

    def inverse(self, matrix: Any) -> Any:
        size = len(matrix)
        if size > 4:
            raise Unsolved(
                "a formula allows up to 4 coupled measurements; compare gives the numbers"
            )
        whole = self.named_scalar("det_S", determinant(matrix.tolist()))
        if whole == 0:
            if size > 1:
                raise Unsolved("the innovation covariance is singular; compare gives the numbers")
            return matrix
        result = self.identity(size)
        for row, column in np.ndindex(matrix.shape) if size > 1 else ():
            minor = np.delete(np.delete(matrix, column, 0), row, 1)
            result[row, column] = (-1) ** (row + column) * determinant(minor.tolist())
        return result / whole


def _apply(symbol: str, *operands: Any) -> Any:
    if symbol == "^" and operands[1].is_Rational:
        digits = max(map(height, operands[0].atoms(sympy.Rational)), default=2).bit_length() / 3.4
        if height(operands[1]) * digits > limits.NUMBER_DIGITS:
            raise SymsldsError(
                f"a power is past the limit of {limits.NUMBER_DIGITS:,} digits for exact work"
            )
    if symbol == "log10":
        return sympy.log(*operands) / sympy.log(10)
    function = OPERATORS.get(symbol) or getattr(sympy, "Abs" if symbol == "abs" else symbol)
    return function(*operands)
