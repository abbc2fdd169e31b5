"""The Riccati recursion of one state, solved. It is a Möbius map, read off the derivation."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy
from sympy import Expr, MatrixExpr, Symbol
from sympy.polys.fields import FracElement

from symslds.algebra.evaluate import Evaluator
from symslds.closed_forms.definitions import NOT_NEGATIVE, Definitions
from symslds.closed_forms.expressions.lifting import Abs
from symslds.closed_forms.expressions.matrices import (
    RationalFunctions,
    each,
    placeholders,
    substitutions,
)
from symslds.closed_forms.expressions.tidy import shortest_form, size, square_root, tidy
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.transient.powers import DividedDifferences
from symslds.derivation import equations as d
from symslds.derivation.model_in_algebra import filter_values
from symslds.model.mode import Linear
from symslds.support.linalg import Array
from symslds.support.time_limit import run_within

_P = sympy.Dummy("P")


@dataclass(frozen=True)
class _Maps:
    """One step, in the placeholders of `model` and in _P.

    The prediction is `predicted` at _P = P. At _P = the predicted variance, the gain is `gain`,
    the error's pole is `pole`, and the updated variance is `top`/`bottom`, both linear in _P.
    """

    model: dict[MatrixExpr, Array]
    predicted: Expr
    gain: Array
    pole: Expr
    top: Expr
    bottom: Expr


@cache
def _maps(sensors: int, zeros: frozenset[tuple[MatrixExpr, int, int]]) -> _Maps:
    """`zeros` are the entries of the filter's model that are 0, by matrix, row and column."""
    sizes = {d.k: 1, d.m: sensors}
    model = {symbol: placeholders(symbol, sizes) for symbol in (*d.FILTER_MODEL, d.Ud)}
    for symbol, row, column in zeros:
        model[symbol][row, column] = sympy.S.Zero
    given = model | dict.fromkeys((d.P, d.P_ahead), np.array([[_P]]))
    exact = RationalFunctions(given.values())
    evaluate = Evaluator(exact, {symbol: exact.of(M) for symbol, M in given.items()}, sizes)
    equations = d.riccati(correlated=bool((model[d.Ud] != 0).any()))
    for symbol, expression in equations.items():
        if symbol not in given:
            evaluate.define(symbol, evaluate(expression))
    updated = evaluate(d.P_next).item()
    # SymPy may negate both numerator and denominator. The denominator is a variance, so its sign
    # is fixed by making it positive where only the sensors have noise.
    noise_only = dict.fromkeys(updated.field.symbols, 0) | dict.fromkeys(model[d.Rd].diagonal(), 1)
    sign = sympy.sign(updated.denom.as_expr().xreplace(noise_only))

    def written(fraction: FracElement) -> Expr:
        return shortest_form(fraction, ())

    return _Maps(
        model,
        predicted=evaluate(equations[d.P_ahead]).item().as_expr(),
        gain=each(written, evaluate(d.K)),
        pole=written(evaluate(d.recursion().coefficients[d.G]).item()),
        top=sign * updated.numer.as_expr(),
        bottom=sign * updated.denom.as_expr(),
    )


class ScalarRiccati:
    """The recursion P <- (alpha P + beta)/(gamma P + delta) from P0, and its limit.

    In the limit, `ahead` is the predicted variance, `K` the gain, `P` the updated variance, and
    `S` is gamma P + delta, which for one sensor is the innovation's variance.
    """

    def __init__(
        self, definitions: Definitions, model: Linear[Array], P0: Expr, label: str
    ) -> None:
        self.definitions, self.model, self.P0, self.label = definitions, model, P0, label
        matrices = filter_values(model, correlated=True)
        zeros = frozenset(
            (symbol, row, column)
            for symbol, M in matrices.items()
            for (row, column), entry in np.ndenumerate(M)
            if entry == 0 and not (symbol == d.Rd and row == column)
        )
        maps = run_within(6, lambda: _maps(len(model.H), zeros))
        if maps is None:
            raise Unsolved("with these sensors the formula is too long; steady gives the numbers")
        self.maps, self.values = maps, substitutions(maps.model, matrices)

        self.alpha, self.beta = self._coefficients(maps.top.subs(_P, maps.predicted), 1)
        self.gamma, self.delta = self._coefficients(maps.bottom.subs(_P, maps.predicted), 1)
        equation = (_P - maps.predicted.subs(_P, maps.top / maps.bottom)) * maps.bottom
        a, b, c = self._coefficients(sympy.cancel(equation), 2)
        if a == 0:
            raise Unsolved(
                "the Riccati formula needs a sensor that sees the state, and at most one without "
                "noise; steady gives the numbers"
            )
        base, power = a.as_base_exp()
        definitions.require(sympy.Ne(base if power.is_positive else a, 0))
        s = -b if size(b) <= 2.5 else definitions.define("s" + label, -b)
        root = (s + square_root(s**2 - 4 * a * c)) / (2 * a)
        self.ahead = self._root("P_ahead" + label, root, a, s, c)
        self.S = self._at_limit(maps.bottom)
        if self.S == 0:
            raise Unsolved("with no noise at all the gain is 0/0; steady gives the numbers")
        self.K = definitions.named("K" + label, each(self._at_limit, maps.gain))
        definitions.kept.update(self.K.flat)
        self.P = tidy(self._at_limit(maps.top / maps.bottom))

    def require_convergence(self) -> None:
        """The limit is reached unless the model is unstable, undriven and starts from P = 0."""
        is_driven, is_stable = self.model.Q.item() > 0, self.model.A.item() ** 2 <= 1
        if (self.model.M != 0).any():  # the sensor's noise may give away the process noise
            is_driven, is_stable = self.beta > 0, self.alpha <= self.delta
        self.definitions.require(sympy.Or(is_driven, self.P0 > 0, is_stable))

    def require_stable(self) -> None:
        self.definitions.require(sympy.Lt(self.pole() ** 2, 1))

    def covariance(self) -> Array:
        return np.array([[self.P]])

    def at_step(self, n: Symbol) -> Expr:
        """P_n, as a mean of P0 and the limit. No weight is negative, so nothing cancels."""
        define, rate = self.definitions.define, self.pole() ** 2
        limit = define("P_inf", self.P, keep=True)
        S = define("S", self.S)
        # u = S - alpha is also the larger root of u^2 - (delta - alpha) u - beta gamma.
        u = self._root("u", S - self.alpha, 1, self.delta - self.alpha, -self.beta * self.gamma)
        geometric = DividedDifferences(self.definitions, n).of((rate, sympy.S.One))
        weight = define("w", geometric * (self.gamma * self.P0 + u) / S, keep=True)
        return (rate**n * self.P0 + weight * limit) / (rate**n + weight)

    def departures(self) -> tuple[Expr, Array]:
        """How far S and K at step 1 are from their limits: S_1/S - 1, and (K_1 - K) S_1/S."""
        gap = self.definitions.define("gap", self.P0 - self.definitions.define("P_inf", self.P))
        slopes = each(
            lambda K: sympy.factor(K.diff(_P) * self.maps.predicted.diff(_P)), self.maps.gain
        )
        return gap * self.gamma / self.S, each(self._at_limit, slopes) * gap

    def pole(self) -> Expr:
        return self.definitions.define("G" + self.label, tidy(self._at_limit(self.maps.pole)), True)

    def _at_limit(self, expression: Expr) -> Expr:
        return expression.xreplace(self.values | {_P: self.ahead})

    def _coefficients(self, polynomial: Expr, degree: int) -> list[Expr]:
        """From the highest power of _P down, for this model."""
        parts = [sympy.expand(polynomial).coeff(_P, power) for power in range(degree, -1, -1)]
        noises = set(self.model.R.flat)
        return [tidy(part.xreplace(self.values), noises) for part in parts]

    def _root(self, name: str, value: Expr, a: Expr, s: Expr, c: Expr) -> Expr:
        """Name `value`, the larger root of a x^2 - s x + c, and give floats a form of their own."""
        symbol = self.definitions.define(name, value, keep=True)
        if self.definitions.table.get(symbol) == value:
            self.definitions.ranges[symbol] = NOT_NEGATIVE
            # The sum s + sqrt(...) cancels where s < 0. The tiny term makes 0/0 into 0.
            below = sympy.sqrt(s**2 - 4 * a * c) + Abs(s) + sympy.Rational(1, 10**300)
            self.definitions.draft.for_floats[symbol] = (
                sympy.Heaviside(s, 0) * s / a - 2 * c / below
            )
        return symbol
