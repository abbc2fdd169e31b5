"""Solve an equation such as K S = P H' for one of its symbols."""

from dataclasses import dataclass
from functools import lru_cache

import sympy

from symslds.algebra.measure import measure
from symslds.algebra.normal_form import NormalForms
from symslds.algebra.operators import as_matrix, as_scalar, contains, times
from symslds.algebra.polynomial import Polynomial, Term
from symslds.algebra.vectors import MomentSymbol
from symslds.claims.proof import blocks

_MOST_PRODUCTS = 1_000  # in expanding a premise, which is done anew for every row


@dataclass(frozen=True)
class Solution:
    """`divides` says that a coefficient had to be inverted which is not a number."""

    symbol: sympy.Expr
    value: sympy.Expr
    divides: bool


def blocks_of(gap: sympy.Expr) -> list[sympy.Expr]:
    """An equation between block matrices is one for each block."""
    if not contains(gap, sympy.BlockMatrix):
        return [gap]
    forms = NormalForms(_MOST_PRODUCTS)
    return [block.expression() for _, block in blocks(forms, forms.of(gap))]


@lru_cache(maxsize=10_000)
def solve(gap: sympy.Expr) -> Solution | None:
    """For gap = 0, if some symbol stands only at the same end of the terms that hold it."""
    polynomial = NormalForms(_MOST_PRODUCTS).of(gap)
    cofactors = _cofactors(polynomial)

    def preference(place: tuple[sympy.Expr, int]) -> tuple[bool, int, str]:
        # A cross covariance that the text gives must not be left free, to be assumed zero. And if
        # P = Cov(x) is solved for P, then P is known to be symmetric.
        symbol = _inside(place[0])
        is_moment = isinstance(symbol, MomentSymbol)
        is_cross = is_moment and len(set(symbol.of)) == 2
        return (
            any(map(any, cofactors[place].values())),
            0 if is_cross else 1 + is_moment,
            symbol.name,
        )

    places = [place for place in cofactors if hasattr(_inside(place[0]), "name")]
    found = (
        _solution(polynomial, *place, cofactors[place]) for place in sorted(places, key=preference)
    )
    return next(filter(None, found), None)


def _inside(factor: sympy.Expr) -> sympy.Expr:
    """The normal form writes a 1 x 1 matrix as its trace."""
    is_scalar = isinstance(factor, sympy.Trace) and factor.arg.shape == (1, 1)
    is_marked = is_scalar or isinstance(factor, sympy.Transpose | sympy.Inverse)
    return _inside(factor.arg) if is_marked else factor


def _solution(
    gap: Polynomial, factor: sympy.Expr, end: int, cofactors: dict[Term, Term]
) -> Solution | None:
    symbol = _inside(factor)
    others = {term: -number for term, number in gap.terms.items() if term not in cofactors}
    terms = {cofactor: gap.terms[term] for term, cofactor in cofactors.items()}
    factors = {f for s, w in (*others, *terms) for f in (*dict(s), *(a.expression for a in w))}
    if symbol.is_integer or any(symbol in measure(other).symbols for other in factors):
        return None
    shape = (factor.shape[end + 1], gap.shape[end + 1]) if any(w for _, w in terms) else ()
    coefficient = Polynomial(gap.forms, shape, terms).expression()
    # The coefficient must be square; and A B = 0 does not say that either is 0.
    if len(set(shape)) > 1 or not (others or coefficient.is_Rational):
        return None
    rest = Polynomial(gap.forms, gap.shape, others).expression()
    inverse = sympy.Inverse(coefficient) if shape else 1 / coefficient
    value = times(inverse, rest) if end else times(rest, inverse)
    while isinstance(factor, sympy.Transpose | sympy.Inverse):
        factor, value = factor.arg, factor.func(value)
    value = as_matrix(value) if symbol.is_Matrix else as_scalar(value)
    if getattr(value, "shape", ()) != getattr(symbol, "shape", ()):
        return None
    return Solution(symbol, value, not coefficient.is_Rational)


def _cofactors(gap: Polynomial) -> dict[tuple[sympy.Expr, int], dict[Term, Term]]:
    """For each factor at the start (0) or the end (-1) of some terms: those terms without it."""
    found: dict[tuple[sympy.Expr, int], dict[Term, Term]] = {}
    is_scalar = not any(word for _, word in gap.terms)
    for term in gap.terms:
        scalars, word = term
        for end, rest in ((0, word[1:]), (-1, word[:-1])) if word else ():
            found.setdefault((word[end].expression, end), {})[term] = scalars, rest
        for atom, power in scalars if is_scalar else ():
            if power == 1:
                found.setdefault((atom, 0), {})[term] = scalars - {(atom, 1)}, word
    return found
