"""Polynomials in matrices that do not commute: the normal form's data and its arithmetic.

As in the theory of such polynomials, a matrix factor is a letter and a product of them a word.
A term is a rational number, times powers of scalars (symbols, traces, sums), times a word.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache, reduce
from operator import matmul
from typing import Protocol

import sympy
from sympy import Expr

from symslds.algebra.operators import operands, times


class Rules(Protocol):
    """What a polynomial needs from the calculation that it belongs to."""

    def spend(self, products: int) -> None: ...

    def number(self, value: Fraction) -> Polynomial: ...

    def reciprocal(self, scalar: Polynomial) -> Polynomial: ...

    def reduced(self, polynomial: Polynomial) -> Polynomial: ...

    def transposed(self, letter: Letter) -> Polynomial: ...

    def trace(self, word: Word, size: Expr) -> Polynomial: ...


@dataclass(eq=False)
class Letter:
    """A matrix that is not expanded further, or the inverse of `inverts`. Each has one object."""

    expression: Expr
    inverts: Polynomial | None = None
    transposed: Polynomial | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.order = (self.inverts is not None, sort_key(self.expression))
        self.is_row, self.is_column = (size == 1 for size in self.expression.shape)
        self.rule = self.inverts.rule() if self.inverts else None


Word = tuple[Letter, ...]
Scalars = frozenset[tuple[Expr, int]]
Term = tuple[Scalars, Word]
Terms = list[tuple[Term, Fraction]]
NO_SCALARS: Scalars = frozenset()


@dataclass(frozen=True)
class Rule:
    """A polynomial as its greatest word, with the coefficient 1, plus the terms in `rest`."""

    lead: Word
    rest: Terms


@lru_cache(maxsize=50_000)
def sort_key(expression: Expr) -> str:
    """Like `str`, which takes minutes for inverses within inverses."""
    if not (parts := operands(expression)):
        return f"{expression}{getattr(expression, 'sizes', '')}"
    if isinstance(expression, sympy.Transpose):
        return sort_key(parts[0]) + ".T"
    return f"{type(expression).__name__}({' '.join(map(sort_key, parts))})"


def word_order(word: Word) -> tuple[int, list[tuple[bool, str]]]:
    """Longer is greater, so replacing a word by lesser ones always ends."""
    return len(word), [letter.order for letter in word]


def term_order(term: Term) -> tuple[object, ...]:
    return word_order(term[1]), sorted((sort_key(atom), power) for atom, power in term[0])


def joined(left: Scalars, right: Scalars) -> Scalars:
    if not (left and right):
        return left or right
    powers = Counter(dict(left))
    powers.update(dict(right))
    return frozenset(item for item in powers.items() if item[1])


def collected(terms: Iterable[tuple[Term, Fraction]]) -> dict[Term, Fraction]:
    sums: dict[Term, Fraction] = {}
    for term, number in terms:
        sums[term] = sums[term] + number if term in sums else number
    return {term: number for term, number in sums.items() if number}


@dataclass(frozen=True, eq=False)
class Polynomial:
    """`shape` is () for a scalar. The empty word is the identity."""

    forms: Rules
    shape: tuple[Expr, ...]
    terms: dict[Term, Fraction]

    def __add__(self, other: Polynomial) -> Polynomial:
        return Polynomial(
            self.forms, self.shape, collected([*self.terms.items(), *other.terms.items()])
        )

    def __sub__(self, other: Polynomial) -> Polynomial:
        return self + other * self.forms.number(Fraction(-1))

    def __mul__(self, scalar: Polynomial) -> Polynomial:
        return self._times(scalar, self.shape)

    def __matmul__(self, other: Polynomial) -> Polynomial:
        return self.forms.reduced(self._times(other, (self.shape[0], other.shape[1])))

    def __pow__(self, power: int) -> Polynomial:
        base = self if power >= 0 else self.forms.reciprocal(self)
        return reduce(Polynomial.__mul__, [base] * abs(power), self.forms.number(Fraction(1)))

    @property
    def T(self) -> Polynomial:
        terms: Terms = []
        for (scalars, word), number in self.terms.items():
            if not word:
                terms.append(((scalars, word), number))
                continue
            turned = reduce(matmul, map(self.forms.transposed, reversed(word)))
            terms += (((joined(scalars, s), w), number * n) for (s, w), n in turned.terms.items())
        return Polynomial(self.forms, self.shape[::-1], collected(terms))

    def trace(self) -> Polynomial:
        traces = (
            self.forms.trace(word, self.shape[0]) * coefficient
            for word, coefficient in self.by_word().items()
        )
        return Polynomial(self.forms, (), collected(t for p in traces for t in p.terms.items()))

    def by_word(self) -> dict[Word, Polynomial]:
        """Each word's scalar coefficient."""
        coefficients: dict[Word, Polynomial] = {}
        for (scalars, word), number in self.terms.items():
            coefficient = coefficients.setdefault(word, Polynomial(self.forms, (), {}))
            coefficient.terms[scalars, ()] = number
        return coefficients

    def lead(self) -> Term:
        return max(self.terms, key=term_order)

    def rule(self) -> Rule | None:
        """None unless the greatest word has the coefficient 1, so that it can be solved for."""
        lead = self.lead()[1]
        if self.by_word()[lead].terms != {(NO_SCALARS, ()): 1}:
            return None
        return Rule(lead, [item for item in self.terms.items() if item[0][1] != lead])

    def parts(self) -> list[Expr]:
        """Each term as a SymPy expression, shortest first."""
        parts = []
        for scalars, word in sorted(self.terms, key=term_order):
            number = self.terms[scalars, word]
            factor = sympy.Rational(number.numerator, number.denominator)
            factor *= sympy.Mul(*(atom**power for atom, power in scalars))
            if self.shape:
                factors = [letter.expression for letter in word] or [sympy.Identity(self.shape[0])]
                factor = times(factor, *factors)
            parts.append(factor)
        return parts

    def expression(self) -> Expr:
        parts = self.parts()
        if not self.shape:
            return sympy.Add(*parts)
        if len(parts) > 1:
            return sympy.MatAdd(*parts)
        return parts[0] if parts else sympy.ZeroMatrix(*self.shape)

    def _times(self, other: Polynomial, shape: tuple[Expr, ...]) -> Polynomial:
        self.forms.spend(len(self.terms) * len(other.terms))
        terms = (
            ((joined(s, t), u + v), a * b)
            for (s, u), a in self.terms.items()
            for (t, v), b in other.terms.items()
        )
        return Polynomial(self.forms, shape, collected(terms))
