"""The scalar Riccati recursion, solved. It is a Möbius map, which the derivation provides."""

from functools import cache
from typing import Any

import numpy as np
import sympy

from symslds.algebra.evaluate import Evaluator
from symslds.closed_forms.definitions import Sheet, Unsolved, tidy
from symslds.closed_forms.powers import Powers
from symslds.derivation import equations as d
from symslds.derivation.specialised import Specialised
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear

_A, _Q, _H, _R, _P = sympy.symbols("A Q H R P", cls=sympy.Dummy)


@cache
def _scalar_maps() -> tuple[Any, Any, Any]:
    """As functions of _P: the prediction from P; and, from P_ahead, the gain and the update."""
    sheet = Sheet({"n": None}, {})
    sheet.inline = 100
    given = {d.Ad: _A, d.Qd: _Q, d.Hd: _H, d.Rd: _R, d.P: _P, d.P_ahead: _P}
    evaluate = Evaluator(
        sheet, {symbol: np.array([[value]]) for symbol, value in given.items()}, {d.k: 1}
    )
    for symbol in (d.S, d.K, d.B, d.P_next):
        evaluate.define(symbol, evaluate(d.RICCATI[symbol]))
    ahead = evaluate(d.RICCATI[d.P_ahead])
    return ahead.item(), sympy.factor(evaluate(d.K).item()), sympy.factor(evaluate(d.P_next).item())


class FixedPoint:
    """Where one scalar model's recursion from P0 ends: the predicted variance, the gain, and P."""

    def __init__(
        self, sheet: Sheet, model: Linear[Any], P0: Any, label: str, transient: bool = False
    ) -> None:
        self.sheet = sheet
        self.values = {
            _A: model.A.item(),
            _Q: model.Q.item(),
            _H: model.H.item(),
            _R: model.R.item(),
        }
        predict, gain, update = _scalar_maps()
        equation = sympy.Poly(sympy.numer(sympy.cancel(_P - predict.subs(_P, update))), _P)
        if equation.LC().could_extract_minus_sign():
            equation = -equation
        a, b, c = (coefficient.xreplace(self.values) for coefficient in equation.all_coeffs())
        b = sympy.collect(b, self.values[_R]) if self.values[_R].is_Symbol else b
        b = b if sympy.count_ops(b) <= 2 else sheet.define("s" + label, -b) * -1
        spread = sympy.sqrt(b**2 - 4 * a * c)
        top = -b + spread
        root = (
            sympy.Mul(1 / (2 * a), top, evaluate=False)
            if a.is_Rational and top.is_Add
            else top / (2 * a)
        )
        ahead = sheet.define("P_ahead" + label, root)
        if ahead in sheet.definitions:
            # The same root in a form that does not cancel when b > 0.
            small = -2 * c / (spread + abs(b) + sympy.Rational(1, 10**300))
            sheet.for_floats[ahead] = sympy.Max(-b, 0) / a + small
        if ahead == 0 and self.values[_R] == 0:
            raise Unsolved("with no noise at all the gain is 0/0; steady gives the numbers")
        self.K = sheet.define("K" + label, gain.xreplace(self.values | {_P: ahead}))
        self.P = update.xreplace(self.values | {_P: ahead})
        sheet.require(sympy.Ne(self.values[_H], 0))
        if not transient:
            # With no uncertainty at all, an unstable model stays at the other root, 0.
            sheet.require(sympy.Or(self.values[_Q] > 0, P0.item() > 0, self.values[_A] ** 2 <= 1))

    def at_step(self, P0: Any, powers: Powers) -> Any:
        """P_n. Its distance from the limit obeys u' = rate u / (1 + bend u), so 1/u is linear."""
        predict, _, update = _scalar_maps()
        step = sympy.cancel(update.subs(_P, predict))
        below = sympy.denom(step)
        limit = self.sheet.define("P_inf", self.P)
        there = self.values | {_P: limit}
        rate = self.sheet.define("rate", sympy.factor(step.diff(_P)).xreplace(there))
        bend = self.sheet.define("bend", tidy((below.diff(_P) / below).xreplace(there)))
        gap = P0 - limit
        return limit + gap * powers.of((rate,)) / (1 + bend * gap * powers.of((rate, sympy.S.One)))


def steady_gains(
    system: Specialised, sheet: Sheet, owns: list[Linear[Any]], rules: tuple[str, ...]
) -> dict[int, Any]:
    """The last gain of each member whose gain follows one of these rules."""
    gains = {}
    for j, own in enumerate(owns):
        rule = system.design.members[j].gain
        if isinstance(rule, Matrix) or rule not in rules:
            continue
        if not np.count_nonzero(own.H != 0):
            gains[j] = own.H.T
        elif own.H.size > 1:
            raise Unsolved(
                "the Riccati equation has a formula only for one state and one sensor; give a "
                "fixed gain, ask for the MSE at a step, or use steady for the numbers"
            )
        else:
            gains[j] = np.array(
                [[FixedPoint(sheet, own, sheet.matrix(system.design.P0), system.members[j]).K]]
            )
    return gains
