"""Solutions of scalar linear recursions at a symbolic step.

u_n = p u_{n-1} + v_{n-1} with u_0 = 0 turns the divided difference of t^n at some poles into the
one at those poles and p. Divided differences have limits where poles meet, so equal poles and a
pole at 1 are cases of one formula.
"""

from typing import Any

import sympy

from symslds.closed_forms.definitions import Sheet

Poles = tuple[Any, ...]
# A sum of divided differences: poles to coefficient.
Sequence = dict[Poles, Any]


def solved(pole: Any, start: Any, forcing: Sequence) -> Sequence:
    terms = {(pole,): start} | {(*poles, pole): factor for poles, factor in forcing.items()}
    return {poles: factor for poles, factor in terms.items() if factor != 0}


class Powers:
    """Names each divided difference once."""

    def __init__(self, sheet: Sheet, n: Any) -> None:
        self.sheet, self.n = sheet, n
        self.known: dict[Poles, Any] = {}

    def value(self, sequence: Sequence) -> Any:
        return sympy.Add(*(factor * self.of(poles) for poles, factor in sequence.items()))

    def of(self, poles: Poles) -> Any:
        poles = tuple(sorted(poles, key=sympy.default_sort_key))
        if len(poles) == 1:
            return poles[0] ** self.n
        if poles not in self.known:
            value = self._difference(poles)
            self.known[poles] = self.sheet.define(f"h{len(self.known) + 1}", value)
        return self.known[poles]

    def _difference(self, poles: Poles) -> Any:
        first, order = poles[0], len(poles) - 1
        cases = []
        for i, other in enumerate(poles):
            if (apart := sympy.Ne(first, other)) is not sympy.false:
                lower = self.of(poles[:i] + poles[i + 1 :]) - self.of(poles[1:])
                cases.append((lower / (first - other), apart))
                if apart is sympy.true:
                    return cases[-1][0]
        # The binomial is 0 for n < order; Max keeps a pole at 0 from dividing by it there.
        binomial = sympy.Mul(*(self.n - i for i in range(order))) / sympy.factorial(order)
        power = self.n - order if first.is_number and first != 0 else sympy.Max(self.n - order, 0)
        return sympy.Piecewise(*cases, (binomial * first**power, True))
