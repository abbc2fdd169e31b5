"""Formulas for the entries of a sampled model. Only the symbolic tools import this file.

An entry of exp(A t) is a sum of terms c t^p exp(pole t). So are products and integrals of such
entries, which gives the sampled b and Q.
"""

import math
from collections import defaultdict
from functools import lru_cache
from typing import Any

import mpmath
import numpy as np
import sympy

from symslds.model.rewrites.exponential import Part
from symslds.model.text.expression import (
    OPERATORS,
    Entry,
    Expression,
    Name,
    Number,
    Operation,
    exact,
    fold,
    joined,
)
from symslds.model.text.from_sympy import from_sympy
from symslds.support.errors import SymsldsError
from symslds.support.tolerances import ACCEPTED_ROUNDOFF

_MOST_STATES = 12
_MOST_SERIES_TERMS = 40
_SERIES_DIGITS = 200
_EPSILON = float(np.finfo(float).eps)
_TIME = sympy.Symbol("t", positive=True)

Rows = tuple[tuple[Entry, ...], ...]
# The coefficient c for each (pole, p).
Terms = dict[tuple[Any, int], Any]


@lru_cache(maxsize=4096)
def formula(
    part: Part, A: Rows, dt: Entry, forcing: Rows, row: int, column: int, textbook: bool
) -> Expression:
    """An entry of the sampled `part`, for a `forcing` of plain numbers."""
    F, originals = _exponential(A)
    terms: Terms = defaultdict(int)
    if part == "A":
        terms = F[row][column]
    for k, l in np.argwhere(np.array(forcing)).tolist() if part != "A" else ():
        factor = sympy.Rational(str(forcing[k][l]))
        for (pole, p), c in F[row][k].items():
            for (other, q), d in (F[column][l] if part == "Q" else {(0, 0): 1}).items():
                terms[sympy.expand(pole + other), p + q] += factor * c * d
    terms = terms if part == "A" else _convolved(sympy.S.Zero, terms)
    result = from_sympy(_tidy(terms)) if textbook else _accurate_in_floats(terms)
    return _substituted(result, originals | {_TIME.name: exact(dt)})


@lru_cache(maxsize=256)
def _exponential(A: Rows) -> tuple[list[list[Terms]], dict[str, Expression]]:
    """exp(A t) by Putzer's method, and the formulas that its symbols stand for."""
    if len(A) > _MOST_STATES:
        raise _no_formula(f"it couples more than {_MOST_STATES} states")
    symbols: dict[Expression, Any] = {}
    matrix = sympy.Matrix([[_monomial(exact(entry), symbols) for entry in row] for row in A])
    F: list[list[Terms]] = [[defaultdict(int) for _ in A] for _ in A]
    power, weight = sympy.eye(len(A)), None
    for pole in _poles(matrix):
        weight = {(pole, 0): sympy.S.One} if weight is None else _convolved(pole, weight)
        for i, j in np.ndindex(power.shape):
            for term, c in weight.items():
                F[i][j][term] += c * power[i, j]
        power = (power * (matrix - pole * sympy.eye(len(A)))).expand()
    originals = {symbol.name: original for original, symbol in symbols.items()}
    return [[_simplified(terms) for terms in row] for row in F], originals


def _monomial(entry: Expression, symbols: dict[Expression, Any]) -> Any:
    """The entry as a product of powers. Any other part of it becomes a symbol.

    The symbols are positive only to choose between sin and sinh: the result is an analytic
    function of them, so it holds for either sign wherever it has a value.
    """
    if isinstance(entry, Number):
        return sympy.Rational(entry.value.numerator, entry.value.denominator)
    if isinstance(entry, Operation):
        last = entry.operands[-1]
        is_small_power = entry.operator == "^" and last in [exact(2.0), exact(3.0)]
        if entry.operator in ("*", "/", "negate") or is_small_power:
            return OPERATORS[entry.operator](*(_monomial(part, symbols) for part in entry.operands))
    return symbols.setdefault(entry, sympy.Symbol(f"s{len(symbols)}", positive=True))


def _poles(matrix: Any) -> list[Any]:
    """The eigenvalues, each as often as it is repeated, where square roots can express them."""
    poles, s = [], sympy.Dummy()
    for states in matrix.strongly_connected_components():
        polynomial = sympy.together(matrix[states, states].charpoly(s).as_expr(s))
        for factor, times in sympy.factor_list(sympy.numer(polynomial))[1]:
            if sympy.degree(factor, s) > 2:
                raise _no_formula("its poles are the roots of a cubic or worse")
            roots = sympy.roots(factor, s, multiple=True) if factor.has(s) else []
            poles += [sympy.expand(root) for root in roots] * times
    if not all(pole.is_real or pole.as_independent(sympy.I)[1].is_imaginary for pole in poles):
        raise _no_formula("whether it oscillates depends on the parameters")
    return poles


def _convolved(pole: Any, terms: Terms) -> Terms:
    """The integral of exp(pole (t - u)) f(u) over u from 0 to t, where `terms` are f's."""
    result: Terms = defaultdict(int)
    for (other, p), c in _simplified(terms).items():
        gap = sympy.expand(other - pole)
        if gap == 0:
            result[pole, p + 1] += c / (p + 1)
            continue
        for k in range(p + 1):  # by parts
            piece = c * (-1) ** k * math.perm(p, k) * sympy.radsimp(1 / gap) ** (k + 1)
            result[other, p - k] += piece
        result[pole, 0] -= piece
    return _simplified(result)


def _simplified(terms: Terms) -> Terms:
    simple = {term: sympy.expand(sympy.cancel(c)) for term, c in terms.items()}
    return {term: c for term, c in simple.items() if c != 0}


def _real_form(terms: Terms, t: Any) -> Any:
    total = sympy.S.Zero
    for (pole, p), c in terms.items():
        (decay, frequency), (real, imaginary) = pole.as_real_imag(), c.as_real_imag()
        # Conjugate terms each add their real part.
        wave = real * sympy.cos(frequency * t) - imaginary * sympy.sin(frequency * t)
        total += sympy.expand_mul(t**p * sympy.exp(decay * t) * wave)
    return total


def _tidy(terms: Terms) -> Any:
    return sympy.factor_terms(sympy.together(_real_form(terms, _TIME)))


def _accurate_in_floats(terms: Terms) -> Expression:
    """The textbook formula is 0/0 where a rate is 0, and its terms cancel near there.

    With one rate it is a sum of monomials, each times a function of x = rate t alone. That
    function's series takes over for small x.
    """
    poles = sorted({pole for pole, _ in terms if pole != 0}, key=str)
    if not poles or len(terms) == 1:
        return from_sympy(_real_form(terms, _TIME))
    rate = sympy.factor(poles[0]).as_independent(*poles[0].free_symbols, as_Add=False)[1]
    functions: dict[Any, Terms] = defaultdict(lambda: defaultdict(int))
    for (pole, p), c in terms.items():
        if not (multiple := sympy.expand(pole / rate)).is_number:
            raise _no_formula("its formula, with two independent rates, loses digits in floats")
        for term in sympy.Add.make_args(sympy.expand(c / rate**p)):
            number, monomial = term.as_independent(*term.free_symbols, as_Add=False)
            functions[monomial][multiple, p] += number
    parts = [_guarded(monomial, rate, function) for monomial, function in functions.items()]
    return joined("+", parts)


def _guarded(monomial: Any, rate: Any, function: Terms) -> Expression:
    """monomial f(rate t), where `function` holds the terms of f."""
    x = sympy.Symbol("x", positive=True)
    series = _series(function)
    order = next(k for k, c in enumerate(series) if c != 0)
    leading = from_sympy(monomial * (rate * _TIME) ** order)
    argument = from_sympy(rate * _TIME)
    if order == min(p for _, p in function):
        lowered = {(pole, p - order): c for (pole, p), c in function.items()}
        plain = _substituted(from_sympy(_real_form(lowered, x)), {x.name: argument})
        return Operation("*", (leading, plain))

    fastest = max(abs(complex(pole)) for pole, _ in function) or 1.0
    limit = 2.0 ** round(math.log2(2 / fastest))
    sizes = [abs(c) * limit**k for k, c in enumerate(series)]
    cancelling = sum(abs(complex(c)) * limit**p for (_, p), c in function.items())
    if _EPSILON * cancelling > ACCEPTED_ROUNDOFF / 1000 * sum(sizes):
        raise _no_formula("its formula, with poles so close together, loses digits in floats")
    needed = max(k for k, size in enumerate(sizes) if size > _EPSILON * sum(sizes))
    near: Expression = exact(series[needed])
    for c in reversed(series[order:needed]):
        near = Operation("+", (exact(c), Operation("*", (Name(x.name), near))))
    far = from_sympy(_real_form(function, x) / x**order)

    # Both branches are evaluated, so each gets an argument that is harmless where it is not used.
    is_near = Operation("<", (Operation("abs", (argument,)), exact(limit)))
    is_far = Operation("-", (exact(1.0), is_near))
    near = _substituted(near, {x.name: Operation("*", (is_near, argument))})
    away = Operation("+", (argument, Operation("*", (is_near, exact(2 * limit)))))
    branches = (
        Operation("*", (is_near, near)),
        Operation("*", (is_far, _substituted(far, {x.name: away}))),
    )
    return Operation("*", (leading, Operation("+", branches)))


def _series(function: Terms) -> list[float]:
    """The Taylor coefficients. Those that cancel to within their many digits are exactly 0."""
    context = mpmath.MPContext()
    context.dps = _SERIES_DIGITS

    def precise(number: Any) -> Any:
        return context.mpc(*map(str, sympy.N(number, _SERIES_DIGITS).as_real_imag()))

    terms = [(precise(c), precise(pole), p) for (pole, p), c in function.items()]
    coefficients = []
    for k in range(_MOST_SERIES_TERMS):
        parts = [c * pole ** (k - p) / math.factorial(k - p) for c, pole, p in terms if p <= k]
        total = context.fsum(parts).real
        is_zero = abs(total) <= context.sqrt(context.eps) * context.fsum(parts, absolute=True)
        coefficients.append(0.0 if is_zero else float(total))
    return coefficients


def _substituted(expression: Expression, values: dict[str, Expression]) -> Expression:
    return fold(
        expression,
        Number,
        lambda name: values.get(name, Name(name)),
        lambda symbol, *operands: Operation(symbol, operands),
    )


def _no_formula(reason: str) -> SymsldsError:
    return SymsldsError(
        f"no formula is known for sampling this continuous model: {reason}. compare, steady and "
        "sweep give its numbers, and generate takes it if A and dt are plain numbers",
        "A",
    )
