"""Formulas for the entries of a sampled model. Only the symbolic tools import this file.

An entry of exp(A t) is a sum of terms c t^p exp(pole t). So are products and integrals of such
entries, which gives the sampled b and Q.
"""

import math
from collections import defaultdict
from functools import lru_cache
from itertools import product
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
# The filter's recursion may amplify the error of an entry, so leave it three digits to do so.
_LARGEST_ROUNDOFF = ACCEPTED_ROUNDOFF / 1000
# Poles are in one cluster if their gap, times the reach of the series, is below this.
_CLOSE = 0.25
_TIME, _X = sympy.symbols("t x", positive=True)

Rows = tuple[tuple[Entry, ...], ...]
# The coefficient c for each (pole, p).
Terms = dict[tuple[Any, int], Any]
_ONE: Terms = {(0, 0): 1}


@lru_cache(maxsize=4096)
def formula(
    part: Part, A: Rows, dt: Entry, forcing: Rows, row: int, column: int, textbook: bool
) -> Expression:
    """An entry of the sampled `part`, for a `forcing` of plain numbers."""
    F, originals = _exponential(A)
    sums = [F[row][column]]
    if part != "A":
        integrands = _integrands(F[row], F[column] if part == "Q" else [_ONE], forcing)
        sums = [_convolved(sympy.S.Zero, terms) for terms in integrands]
    parts = [
        from_sympy(_textbook(terms)) if textbook else _accurate_in_floats(terms) for terms in sums
    ]
    return _substituted(joined("+", parts or [exact(0.0)]), originals | {_TIME.name: exact(dt)})


def _integrands(left: list[Terms], right: list[Terms], forcing: Rows) -> list[Terms]:
    """The sum of left[k] forcing[k][l] right[l], in a part for each set of rates."""
    parts: dict[frozenset[Any], Terms] = defaultdict(lambda: defaultdict(int))
    for k, l in np.argwhere(np.array(forcing)).tolist():
        if not (left[k] and right[l]):
            continue
        poles = {pole for pole, _ in (*left[k], *right[l]) if pole != 0}
        rates = frozenset(map(_rate, poles))
        # Past this, the formula fills pages and takes minutes to find.
        if len(rates) > 1 and (
            len(poles) > 2 or not all(pole.is_real and not pole.is_Add for pole in poles)
        ):
            raise _no_formula("a chain of its states has too many independent rates")
        factor = sympy.Rational(str(forcing[k][l]))
        for ((pole, p), c), ((other, q), d) in product(left[k].items(), right[l].items()):
            parts[rates][sympy.expand(pole + other), p + q] += factor * c * d
    return list(parts.values())


def _rate(pole: Any) -> Any:
    """The part of a pole that is not a number."""
    return sympy.factor(pole).as_independent(*pole.free_symbols, as_Add=False)[1]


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
        (decay, frequency), (real, imaginary) = _real_and_imaginary(pole), _real_and_imaginary(c)
        # Conjugate terms each add their real part.
        wave = real * sympy.cos(frequency * t) - imaginary * sympy.sin(frequency * t)
        total += sympy.expand_mul(t**p * sympy.exp(decay * t) * wave, deep=False)
    return total


def _real_and_imaginary(value: Any) -> tuple[Any, Any]:
    return value.as_real_imag() if value.has(sympy.I) else (value, sympy.S.Zero)


def _textbook(terms: Terms) -> Any:
    """Over one denominator, if that is a plain product."""
    total = _real_form(terms, _TIME)
    if any(power.base.is_Add and power.exp.is_negative for power in total.atoms(sympy.Pow)):
        return total
    return sympy.factor_terms(sympy.together(total))


def _accurate_in_floats(terms: Terms) -> Expression:
    """The textbook formula is 0/0 where a rate is 0, and its terms cancel near there.

    With one rate it is a sum of monomials, each times a function of x = rate t alone. That
    function's series takes over for small x.
    """
    poles = sorted({pole for pole, _ in terms if pole != 0}, key=str)
    if not poles or len(terms) == 1:
        return from_sympy(_real_form(terms, _TIME))
    rate = _rate(poles[0])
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
    order = next(k for k, c in enumerate(_series(function, _reach(function))) if c != 0)
    # With its leading power of x taken out, f is finite at 0.
    value = _over_power(function, order, from_sympy(rate * _TIME))
    return Operation("*", (from_sympy(monomial * (rate * _TIME) ** order), value))


def _reach(function: Terms) -> float:
    """The series serves up to this |x|, where the formula's terms cancel most."""
    return 2.0 ** round(math.log2(2 / (max(abs(complex(pole)) for pole, _ in function) or 1.0)))


def _over_power(function: Terms, order: int, x: Expression) -> Expression:
    """The real part of f(x) / x^order, in a form that keeps its digits at any x.

    Both branches are evaluated, so each gets a harmless argument where it is not wanted.
    """
    limit = _reach(function)
    series = _series(function, limit)
    size = sum(map(abs, series))
    if not size:
        return exact(0.0)
    cancelling = sum(abs(complex(c)) * limit**p for (_, p), c in function.items())
    least = _EPSILON * cancelling / _LARGEST_ROUNDOFF  # a smaller value has lost too many digits
    lowered = {(_decimal(pole), p - order): _decimal(c) for (pole, p), c in function.items()}
    serves_at_zero = least <= abs(series[order]) or all(pole == 0 for pole, _ in function)
    if serves_at_zero and all(p >= 0 for _, p in lowered):
        return _at(_real_form(lowered, _X), x)

    is_near = Operation("<", (Operation("abs", (x,)), exact(limit)))
    small = Operation("*", (is_near, Operation("/", (x, exact(limit)))))
    large = Operation("+", (x, Operation("*", (is_near, exact(2 * limit)))))
    last = max(k for k, c in enumerate(series) if abs(c) > _EPSILON * size)
    near = exact(series[last] / limit**order)
    for c in reversed(series[order:last]):
        near = Operation("+", (exact(c / limit**order), Operation("*", (small, near))))
    far = (
        _at(_real_form(lowered, _X), large)
        if least <= size
        else _by_clusters(function, order, large)
    )
    is_far = Operation("-", (exact(1.0), is_near))
    return Operation("+", (Operation("*", (is_near, near)), Operation("*", (is_far, far))))


def _by_clusters(function: Terms, order: int, x: Expression) -> Expression:
    """The same past the reach of the series, where some poles are close on the fastest one's scale.

    A slow pole is close to 0, for one. Each cluster of poles is exp(centre x) times a function of
    the gaps, whose own series reaches much further.
    """
    limit, clusters = _reach(function), defaultdict[sympy.Expr, Terms](dict)
    for (pole, p), c in sorted(function.items(), key=lambda term: abs(complex(term[0][0]))):
        near = (centre for centre in clusters if abs(complex(pole - centre)) * limit < _CLOSE)
        centre = next(near, pole)
        clusters[centre][sympy.expand(pole - centre), p] = c
    parts, cancelling = [], 0.0
    for centre, gaps in clusters.items():
        # Re(w g) = Re(w) Re(g) + Re(i w) Re(-i g), for the wave w and the function g of the gaps.
        for turn in (sympy.S.One, sympy.I):
            turned = {term: sympy.expand(c / turn) for term, c in gaps.items()}
            if (wave := _real_form({(_decimal(centre), -order): turn}, _X)) != 0:
                parts.append(Operation("*", (_at(wave, x), _over_power(turned, 0, x))))
                cancelling += sum(map(abs, _series(turned, limit)))
    if _EPSILON * cancelling > _LARGEST_ROUNDOFF * sum(map(abs, _series(function, limit))):
        raise _no_formula("the terms of its formula cancel, and lose their digits in floats")
    return joined("+", parts)


def _at(function: sympy.Expr, x: Expression) -> Expression:
    return _substituted(from_sympy(function), {_X.name: x})


def _decimal(number: Any) -> Any:
    """Work roots out here: a slow pole such as sqrt(1e12 - 1) - 1e6 would cancel in floats."""
    return (
        number if all(part.is_Rational for part in number.as_real_imag()) else sympy.N(number, 30)
    )


def _series(function: Terms, x: float) -> list[float]:
    """The Taylor terms at x. Those that cancel to within their many digits are exactly 0."""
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
        coefficients.append(0.0 if is_zero else float(total * context.mpf(x) ** k))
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
