"""A formula's numerator as a polynomial in one parameter, with named coefficients."""

from collections import Counter
from itertools import zip_longest

import sympy
from sympy import Expr, Symbol

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.formula import Unsolved

_HIGHEST_DEGREE = 40

# A polynomial is its coefficients, from the constant up. A quotient is a polynomial, and how often
# each factor of its denominator occurs.
Quotient = tuple[list[Expr], Counter[Expr]]


def numerator(definitions: Definitions, difference: Expr, p: Symbol) -> list[Expr]:
    """The coefficients in p of `difference` over one denominator. Nothing is ever expanded."""
    collector = _Collector(definitions, p)
    for symbol, value in definitions.draft.needed_by([difference]).items():
        if collector.depends(value):
            collector.known[symbol] = collector.named(symbol.name, collector.quotient(value))
    coefficients, _ = collector.quotient(difference)
    while len(coefficients) > 1 and coefficients[-1] == 0:
        coefficients.pop()
    return [
        definitions.define(f"c{power}", value, keep=True)
        for power, value in enumerate(coefficients)
    ]


class _Collector:
    def __init__(self, definitions: Definitions, p: Symbol) -> None:
        self.definitions = definitions
        self.known: dict[Expr, Quotient] = {p: ([sympy.S.Zero, sympy.S.One], Counter())}
        self.factors: dict[Expr, list[Expr]] = {}

    def depends(self, expression: Expr) -> bool:
        return not expression.free_symbols.isdisjoint(self.known)

    def named(self, name: str, quotient: Quotient) -> Quotient:
        return [
            self.definitions.named_scalar(f"{name}_p{i}", c) for i, c in enumerate(quotient[0])
        ], quotient[1]

    def quotient(self, expression: Expr) -> Quotient:
        if expression in self.known or not self.depends(expression):
            return self.known.get(expression, ([expression], Counter()))
        if expression.is_Pow and expression.exp.is_Integer:
            top, below = self.quotient(expression.base)
            count = abs(int(expression.exp))
            if expression.exp < 0:
                self.factors.setdefault(expression.base, self.named("d", (top, below))[0])
                top, below = self._times([sympy.S.One], below), Counter([expression.base])
            return self._product([(top, below)] * count)
        if not (expression.is_Add or expression.is_Mul):
            raise Unsolved("the MSE is no quotient of polynomials in the rate; sweep it instead")
        parts = [self.quotient(part) for part in expression.args]
        if expression.is_Mul:
            return self._product(parts)
        common: Counter[Expr] = Counter()
        for _, below in parts:
            common |= below
        tops = [self._times(top, common - below) for top, below in parts]
        return [sympy.Add(*column) for column in zip_longest(*tops, fillvalue=0)], common

    def _product(self, parts: list[Quotient]) -> Quotient:
        top, below = parts[0]
        for other, more in parts[1:]:
            top, below = self._convolve(top, other), below + more
        return top, below

    def _times(self, top: list[Expr], factors: Counter[Expr]) -> list[Expr]:
        for factor in factors.elements():
            top = self._convolve(top, self.factors[factor])
        return top

    def _convolve(self, a: list[Expr], b: list[Expr]) -> list[Expr]:
        if len(a) + len(b) - 2 > _HIGHEST_DEGREE:
            raise Unsolved(
                f"the polynomial's degree is over {_HIGHEST_DEGREE}; sweep the rate instead"
            )
        if min(len(a), len(b)) > 1:
            a, b = (
                [c if sympy.count_ops(c) < 12 else self.definitions.define("t", c) for c in side]
                for side in (a, b)
            )
        powers = range(len(a) + len(b) - 1)
        return [
            sympy.Add(*(a[i] * b[n - i] for i in range(len(a)) if 0 <= n - i < len(b)))
            for n in powers
        ]
