"""Write one expression as a person would: cancelled, collected by noise source, and factored."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import combinations

import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean
from sympy.polys.fields import FracElement
from sympy.polys.rings import PolyElement

from symslds.closed_forms.expressions.lifting import Abs
from symslds.support.time_limit import run_within

# An expression past these sizes is left as it is, so the output is the same on every machine. The
# time limit catches the few small ones that are slow all the same.
_MOST_TERMS = 400
_MOST_UNKNOWNS = 10
_SECONDS = 1.5


@lru_cache(maxsize=50_000)
def size(expression: Expr) -> float:
    """How much there is to read: names, numbers and functions. A square counts for little."""
    if expression.is_Atom:
        return 1
    if expression.is_Pow and expression.exp.is_Number:
        return size(expression.base) + (0 if expression.exp == -1 else 0.5)
    parts = [part for part in expression.args if not (expression.is_Mul and part == -1)]
    return sum(map(size, parts)) + (0.25 if expression.is_Add else expression.is_Function)


@lru_cache(maxsize=50_000)
def expanded_terms(expression: Expr) -> float:
    """A bound on the terms of the expansion over one denominator, which is what factoring costs."""
    if not is_arithmetic(expression):
        return 1
    sizes = [expanded_terms(part) for part in expression.args]
    if expression.is_Pow:
        return min(sizes[0] ** abs(int(expression.exp)), 1e30)
    if expression.is_Mul:
        return min(math.prod(sizes), 1e30)
    factors = {factor for term in expression.args for factor in sympy.Mul.make_args(term)}
    below = [factor for factor in factors if factor.is_Pow and factor.exp.is_negative]
    return min(sum(sizes) * math.prod(map(expanded_terms, below)), 1e30)


def is_arithmetic(expression: Expr) -> bool:
    """Whether it is a sum, a product or a small whole power."""
    is_power = expression.is_Pow and expression.exp.is_Integer and abs(expression.exp) <= 8
    return bool(expression.is_Add or expression.is_Mul or is_power)


def unknowns_of(expression: Expr) -> set[Expr]:
    """What it is a rational function of: symbols, and such parts as roots and exponentials."""
    if is_arithmetic(expression):
        return set().union(*map(unknowns_of, expression.args))
    return set() if expression.is_Rational else {expression}


def is_rational_function(expression: Expr, variable: Symbol | None = None) -> bool:
    """Whether it is a quotient of polynomials in the variable, or else in all of its symbols."""
    opaque = (part for part in unknowns_of(expression) if not part.is_Symbol)
    return not any(variable is None or part.has(variable) for part in opaque)


def as_fractions(expressions: Sequence[Expr]) -> list[FracElement]:
    """The expressions in one field of rational functions, in which SymPy cancels quickly."""
    unknowns = sorted(set().union(*map(unknowns_of, expressions)), key=sympy.default_sort_key)
    field, *generators = sympy.field(unknowns or [sympy.Dummy()], sympy.ZZ)
    known = dict(zip(unknowns, generators, strict=False))

    def converted(part: Expr) -> FracElement:
        if part not in known:
            if part.is_Rational:
                known[part] = field(part.p) / part.q
            elif part.is_Pow:
                known[part] = converted(part.base) ** int(part.exp)
            else:
                operands = map(converted, part.args)
                known[part] = (sum if part.is_Add else math.prod)(operands)
        return known[part]

    return [*map(converted, expressions)]


def tidy(expression: Expr, sources: Collection[Symbol] = (), most: float = _MOST_TERMS) -> Expr:
    """The shortest of several equal forms. `sources` are the symbols to collect terms by."""
    return _tidy(expression, frozenset(sources) & expression.free_symbols, most)


@lru_cache(maxsize=5_000)
def _tidy(expression: Expr, sources: frozenset[Symbol], most: float) -> Expr:
    if not is_arithmetic(expression):
        return expression
    unknowns = unknowns_of(expression)
    mentions = sum(part in unknowns for part in sympy.preorder_traversal(expression))
    if size(expression) < 3 or mentions == len(unknowns) > 2:
        return expression  # nothing occurs twice, so little can cancel
    if expression.is_Mul:
        factors = (factor.as_base_exp() for factor in expression.args)
        expression = sympy.Mul(*(tidy(base, sources, most) ** power for base, power in factors))
    if len(unknowns) > _MOST_UNKNOWNS or expanded_terms(expression) > most:
        return expression

    def rewritten() -> Expr | None:
        try:
            (fraction,) = as_fractions([expression])
        except ZeroDivisionError:
            return None
        # What grows this much when it is expanded will not factor into anything shorter.
        is_promising = len(fraction.numer) <= 1.5 * size(expression)
        return shortest_form(fraction, sources) if is_promising else None

    if (other := run_within(_SECONDS, rewritten)) is None:
        return expression
    # The form that the derivation gave shows where the terms come from. It yields to a product
    # that is no longer, but to a sum only if that is clearly shorter.
    is_flat = expression.is_Add and len(expression.atoms(sympy.Add)) == 1
    share = 1 if is_flat or (expression.is_Add and not other.is_Add) else 0.8
    return other if _cost(other, sources) <= share * _cost(expression, sources) else expression


def _cost(expression: Expr, sources: Collection[Symbol]) -> float:
    """Its size, and more for each mention of a source, so that collecting by source wins."""
    mentions = sum(part in sources for part in sympy.preorder_traversal(expression))
    is_negated = all(term.could_extract_minus_sign() for term in sympy.Add.make_args(expression))
    return size(expression) + mentions + 2 * is_negated


def shortest_form(fraction: FracElement, sources: Collection[Symbol]) -> Expr:
    """A rational function, either factored as a whole or with its terms collected by source."""
    below, ring = [1 / factor for factor in _factors(fraction.denom)], fraction.numer.ring
    forms = [_absorb_minus(sympy.Mul(*_factors(fraction.numer), *below))]
    places = [i for i, symbol in enumerate(ring.symbols) if symbol in sources]
    groups: dict[tuple[int, ...], dict[tuple[int, ...], int]] = {}
    for powers, coefficient in fraction.numer.terms():
        groups.setdefault(tuple(powers[i] for i in places), {})[powers] = coefficient
    if len(groups) > 1:
        parts = [_factors(ring(group)) for group in groups.values()]
        top = sympy.factor_terms(sympy.Add(*(_absorb_minus(sympy.Mul(*part)) for part in parts)))
        forms.append(_absorb_minus(sympy.Mul(top, *below)))
        terms = [sympy.Mul(*part, *below) for part in parts]
        forms += [
            sympy.Add(*(_absorb_minus(term, turn) for term in terms)) for turn in (False, True)
        ]
    if len(fraction.denom) == 1 and len(fraction.numer) <= 3:
        forms.append(sympy.expand(fraction.as_expr()))
    return min(forms, key=lambda form: _cost(form, sources))


def _factors(polynomial: PolyElement) -> list[Expr]:
    """Its factors as people write them: 1 - K for SymPy's K - 1, and 1 - a^2 left whole."""
    if not polynomial:
        return [sympy.S.Zero]
    powers: Counter[PolyElement] = Counter()
    for factor in irreducible_factors(polynomial):
        powers[-factor if (factor.const() or factor.LC) < 0 else factor] += 1
    constant = polynomial.LC // math.prod(factor.LC**power for factor, power in powers.items())
    for a, b in combinations(list(powers), 2):
        if len(a) == len(b) == len(a * b) == 2 and powers[a] == powers[b] > 0:
            powers[a * b] = powers.pop(a)
            del powers[b]
    return [sympy.Integer(constant), *(f.as_expr() ** power for f, power in powers.items())]


def irreducible_factors(polynomial: PolyElement) -> list[PolyElement]:
    """Each as often as it divides the polynomial, which is not zero; without the constant."""
    ring, degrees = polynomial.ring, polynomial.degrees()
    lowest = polynomial.tail_degrees()
    if any(lowest):
        variables = [x for x, power in zip(ring.gens, lowest, strict=True) for _ in range(power)]
        return variables + irreducible_factors(polynomial.quo_term((lowest, 1)))
    if not any(degrees):
        return []
    # SymPy's factoring is slow in many variables, and a x + b has only the factors of gcd(a, b).
    linear = [x for x, degree in zip(ring.gens, degrees, strict=True) if degree == 1]
    if linear:
        x = min(linear, key=lambda x: len(polynomial.diff(x)))
        common = polynomial.diff(x).gcd(polynomial.coeff_wrt(x, 0))
        return [*irreducible_factors(common), polynomial.exquo(common).primitive()[1]]
    used = ring.clone(tuple(x for x, degree in zip(ring.symbols, degrees, strict=True) if degree))
    _, factors = polynomial.set_ring(used).factor_list()
    return [factor.set_ring(ring) for factor, power in factors for _ in range(power)]


def _absorb_minus(product: Expr, even_constant: bool = False) -> Expr:
    """Move a leading minus sign into a factor that is a difference, in the numerator if possible.

    A difference such as 1 - K is turned round only with `even_constant`.
    """
    if not (product.is_Mul and product.could_extract_minus_sign()):
        return product
    for wanted in (1, -1):
        for factor in product.args:
            base, power = factor.as_base_exp()
            is_difference = base.is_Add and any(t.could_extract_minus_sign() for t in base.args)
            if is_difference and power == wanted and (even_constant or base.as_coeff_Add()[0] == 0):
                return -product / factor * (-base) ** power
    return product


def square_root(square: Expr, either_sign: bool = False) -> Expr:
    """The root of an expression, with squares taken out from under it."""
    constant, product = square.as_coeff_Mul()
    outside, inside = sympy.S.One, []
    for factor in sympy.Mul.make_args(product) if product != 1 else ():
        base, power = factor.as_base_exp()
        pairs = 0 if not power.is_Integer else int(power / 2) if either_sign else int(power / 4) * 2
        outside *= base**pairs
        inside.append((base, power - 2 * pairs))
    if all(power.is_even for _, power in inside):
        root = sympy.Mul(*(base ** (power / 2) for base, power in inside))
        return outside * sympy.sqrt(constant) * Abs(root)
    return outside * sympy.sqrt(constant * sympy.Mul(*(base**power for base, power in inside)))


def inequalities(margin: Expr) -> list[Boolean]:
    """`margin > 0` with no minus signs, such as 2 alpha + beta < 4."""
    _, product = margin.as_content_primitive()
    sign, product = product.as_coeff_Mul()
    factors = []
    for factor in sympy.Mul.make_args(product):
        base, power = factor.as_base_exp()
        if not (power.is_even and power < 0):  # dividing by a square changes no sign
            factors.append(base if power == -1 else factor)
    if sign > 0 and len(factors) == 2 and (total := sympy.Add(*factors)).is_Number and total > 0:
        # Two numbers with a positive sum have a positive product only if both are positive.
        return [condition for factor in factors for condition in inequalities(factor)]
    terms = sympy.Add.make_args(sign * sympy.Mul(*factors))
    less = -sympy.Add(*(term for term in terms if term.could_extract_minus_sign()))
    more = sympy.Add(*terms) + less
    return [more > less] if less.is_Number else [less < more]
