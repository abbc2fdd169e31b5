"""Scalar linear recursions at a symbolic step, in a form that holds where poles meet.

u_n = p u_{n-1} + v_{n-1} with u_0 = 0 turns the divided difference of t^n at some poles into the
one at those poles and p. Divided differences have limits where poles meet, so equal poles and a
pole at 1 are cases of one formula.
"""

import sympy
from sympy import Expr, Symbol

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.moments import Moment, MomentEquations

Poles = tuple[Expr, ...]


def binomial_power(pole: Expr, order: int, n: Expr) -> Expr:
    """binomial(n, order) pole^(n - order): the divided difference at one pole, repeated."""
    if order == 0:
        return pole**n
    binomial = sympy.Mul(*(n - i for i in range(order))) / sympy.factorial(order)
    # The binomial is 0 for n < order; Max keeps a pole at 0 from dividing by it there.
    return binomial * pole ** (
        n - order if pole.is_number and pole != 0 else sympy.Max(n - order, 0)
    )


class DividedDifferences:
    """Names each divided difference once."""

    def __init__(self, definitions: Definitions, n: Symbol) -> None:
        self.definitions, self.n = definitions, n
        self.known: dict[Poles, Expr] = {}

    def solve(self, equations: MomentEquations, wanted: list[Moment]) -> list[Expr]:
        """These entries at step n, for one mode. Each may use only itself and earlier ones."""
        (rows,) = equations.rows
        # Each entry is a sum of divided differences, which maps their poles to coefficients.
        sums: dict[Moment | None, dict[Poles, Expr]] = {None: {(sympy.S.One,): sympy.S.One}}
        for (target,) in equations.blocks(wanted):
            pole = rows[target].get(target, sympy.S.Zero)
            terms = sums[target] = {(pole,): equations.start[target]}
            for entry, factor in rows[target].items():
                for poles, weight in sums[entry].items() if entry != target else ():
                    terms[*poles, pole] = terms.get((*poles, pole), 0) + factor * weight
        return [
            sympy.Add(
                *(factor * self.of(poles) for poles, factor in sums[entry].items() if factor != 0)
            )
            for entry in wanted
        ]

    def of(self, poles: Poles) -> Expr:
        poles = tuple(sorted(poles, key=sympy.default_sort_key))
        if len(poles) == 1 or set(poles) == {1}:
            return binomial_power(poles[0], len(poles) - 1, self.n)
        if poles not in self.known:
            value = self._difference(poles)
            self.known[poles] = self.definitions.define(f"h{len(self.known) + 1}", value, keep=True)
        return self.known[poles]

    def _difference(self, poles: Poles) -> Expr:
        first = poles[0]
        cases = []
        for i, other in enumerate(poles):
            if not self.definitions.is_zero(first - other):
                apart = sympy.Ne(first, other)
                lower = self.of(poles[:i] + poles[i + 1 :]) - self.of(poles[1:])
                cases.append((lower / (first - other), apart))
                if apart is sympy.true:
                    return cases[-1][0]
        # Where all are equal, their mean gives the right derivative by each as well as the value.
        pole = sympy.Add(*poles) / len(poles) if cases else first
        return sympy.Piecewise(*cases, (binomial_power(pole, len(poles) - 1, self.n), True))
