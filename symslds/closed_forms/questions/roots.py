"""Solve for one parameter: the polynomial that it is a root of, and a formula for that root."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr, Symbol
from sympy.polys.fields import FracElement
from sympy.polys.rings import PolyElement

from symslds.closed_forms.evaluation.values import Assignment, value_of
from symslds.closed_forms.expressions.tidy import (
    as_fractions,
    irreducible_factors,
    is_rational_function,
    shortest_form,
    size,
    square_root,
)
from symslds.closed_forms.formula import Formula, written_out
from symslds.support.text import unused
from symslds.support.time_limit import run_within
from symslds.support.tolerances import ACCURACY

# Past this size, a polynomial's coefficients get names.
_LONGEST = 26


@dataclass(frozen=True)
class Root:
    """`value` solves `condition` = 0; either may be None. `formula` has their definitions."""

    formula: Formula
    condition: Expr | None = None
    value: Expr | None = None

    def with_answers(self) -> Formula:
        parts = [part for part in (self.condition, self.value) if part is not None]
        return replace(self.formula, answers=[*self.formula.answers, *parts]).without_unused()


def factors_in(
    formula: Formula, expression: Expr, symbol: Symbol, slope: bool
) -> list[Expr] | None:
    """The factors that hold `symbol`, in the numerator of an expression or of its `slope`.

    Square roots are eliminated, so some factors may vanish only for their other sign. The result
    is None if the expression has other functions of the symbol, or is too long to factor.
    """
    varying = formula.depending_on([symbol])
    needed = formula.needed_by([expression])

    def factors(lines: dict[Symbol, Expr]) -> list[Expr] | None:
        return _factors(expression.xreplace(written_out(lines)), symbol, slope)

    short = run_within(5, lambda: factors({s: needed[s] for s in needed if s in varying}))
    if not short or sum(map(size, short)) <= _LONGEST:
        return short
    # With the other definitions written out too, much of it may cancel.
    rational = {s: v for s, v in needed.items() if s in varying or is_rational_function(v)}
    whole = run_within(1, lambda: factors(rational))
    return whole if whole and sum(map(size, whole)) < sum(map(size, short)) else short


def _factors(expression: Expr, symbol: Symbol, slope: bool) -> list[Expr] | None:
    # Each square root becomes a variable w, the innermost first.
    roots: dict[Expr, Symbol] = {}
    expression = expression.replace(
        lambda part: (
            part.is_Pow
            and part.exp.is_Rational
            and part.exp.q == 2
            and part.has(symbol, *roots.values())
        ),
        lambda part: roots.setdefault(part.base, sympy.Dummy()) ** part.exp.p,
    )
    variables = [symbol, *roots.values()]
    if not all(is_rational_function(part, x) for part in (expression, *roots) for x in variables):
        return None
    fraction, x, *rest = as_fractions([expression, *variables, *roots])
    squares = dict(zip(rest[: len(roots)], rest[len(roots) :], strict=True))
    top, below = fraction.numer, fraction.denom
    if slope:
        # The quotient rule is applied to polynomials, since cancelling fractions is slow.
        rates = {x: x.field.one}
        for w, square in squares.items():
            rates[w] = sum(square.diff(v) * rate for v, rate in rates.items()) / (2 * w)
        common = math.prod(rate.denom for rate in rates.values())
        changes = ((top.diff(v.numer) * below - top * below.diff(v.numer), rates[v]) for v in rates)
        top = sum(change * (rate * common).numer for change, rate in changes)
        below *= common
    parts = [part for part in irreducible_factors(top) if below % part] if top else []
    for w, square in reversed(squares.items()):
        # Where a root itself is 0, the slope has no value.
        norms = (_norm(part, w.numer, square) for part in dict.fromkeys(parts))
        edges = irreducible_factors(square.numer) if slope else []
        parts = [f for norm in norms if norm for f in irreducible_factors(norm) if f not in edges]
    return [part.as_expr() for part in dict.fromkeys(parts) if part.degree(x.numer)]


def _norm(polynomial: PolyElement, w: PolyElement, square: FracElement) -> PolyElement:
    """The numerator of p(w) p(-w), where w^2 = `square`. It is free of w."""
    terms = [
        square ** (i // 2) * polynomial.coeff_wrt(w, i) for i in range(polynomial.degree(w) + 1)
    ]
    even, odd = (sum(terms[i::2], square.field.zero) for i in (0, 1))
    return (even**2 - square * odd**2 if odd else even).numer


def root_of(
    factors: Sequence[Expr],
    formula: Formula,
    symbol: Symbol,
    taken: Collection[str],
    point: Assignment | None,
) -> Root:
    """The factor that vanishes at `point`, and that root's formula if its degree is 1 or 2.

    With no point, the product of the factors, and the set of its roots. New names avoid `taken`.
    """
    if point is None:
        coefficients = _coefficients(sympy.Mul(*factors), symbol)
    else:
        at = float(point[symbol])

        def residual(coefficients: list[Expr]) -> float:
            terms = [value_of(c, formula, point) * at**i for i, c in enumerate(coefficients)]
            return abs(sum(terms)) / (sum(map(abs, terms)) or 1)

        coefficients = min((_coefficients(factor, symbol) for factor in factors), key=residual)
    if sum(map(size, coefficients)) > _LONGEST:
        taken = {*taken, *map(str, formula.definitions)}
        names = {
            Symbol(unused(f"c{power}", taken, "_v")): c for power, c in enumerate(coefficients)
        }
        formula, coefficients = replace(formula, definitions=formula.definitions | names), [*names]

    roots = _roots(coefficients)
    if point is not None:
        roots = [
            r for r in roots if math.isclose(value_of(r, formula, point), at, rel_tol=ACCURACY)
        ][:1]
    condition = sympy.Add(*(c * symbol**power for power, c in enumerate(coefficients)))
    return Root(
        formula, condition, roots[0] if len(roots) == 1 else sympy.FiniteSet(*roots) or None
    )


def _coefficients(polynomial: Expr, symbol: Symbol) -> list[Expr]:
    """From the constant up, with a leading one that has no minus sign."""
    fraction, variable = as_fractions([polynomial, symbol])
    top, x = fraction.numer, variable.numer
    coefficients = [_shorten(top.coeff_wrt(x, i).as_expr()) for i in range(top.degree(x) + 1)]
    is_negated = coefficients[-1].could_extract_minus_sign()
    return [-c for c in coefficients] if is_negated else coefficients


def _roots(coefficients: list[Expr]) -> list[Expr]:
    if len(coefficients) == 2:
        return [_shorten(-coefficients[0] / coefficients[1])]
    if len(coefficients) != 3:
        return []
    c, b, a = coefficients
    if b == 0:
        return [sign * square_root(_shorten(-c / a), either_sign=True) for sign in (1, -1)]
    root = square_root(_shorten(b**2 - 4 * a * c), either_sign=True)
    forms = [((r - b) / (2 * a), -2 * c / (b + r)) for r in (root, -root)]
    return [min(map(_shorten, pair), key=size) for pair in forms]


def _shorten(expression: Expr) -> Expr:
    other = run_within(1, lambda: shortest_form(as_fractions([expression])[0], ()))
    return expression if other is None else min(other, expression, key=size)
