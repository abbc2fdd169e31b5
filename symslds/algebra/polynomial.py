"""Polynomials in matrices that do not commute: the normal form's data and its arithmetic.

A term is a rational number, times scalars (symbols, traces, reciprocals), times a word of letters.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from operator import matmul
from typing import TYPE_CHECKING, Any

import sympy

if TYPE_CHECKING:
    from symslds.algebra.normal_form import NormalForms


@dataclass(eq=False)
class Letter:
    """A matrix symbol, its transpose, or the inverse of `inverts`. There is one object for each."""

    expression: Any
    inverts: Polynomial | None = None
    transposed: Polynomial | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.order = (self.inverts is not None, str(self.expression))
        self.is_row, self.is_column = (size == 1 for size in self.expression.shape)
        # The greatest word of what it inverts, and the other terms, if that word can be solved for.
        self.rule: tuple[Word, list[tuple[Term, Fraction]]] | None = None
        if self.inverts:
            lead = self.inverts.lead()
            rest = [item for item in self.inverts.terms.items() if item[0] != lead]
            if not lead[0] and all(word != lead[1] for (_, word), _ in rest):
                self.rule = lead[1], rest


Word = tuple[Letter, ...]
Scalars = frozenset[tuple[Any, int]]
Term = tuple[Scalars, Word]
NO_SCALARS: Scalars = frozenset()


def word_order(word: Word) -> tuple[Any, ...]:
    """Longer is greater, so replacing a word by lesser ones always ends."""
    return len(word), [letter.order for letter in word]


def term_order(term: Term) -> tuple[Any, ...]:
    return word_order(term[1]), sorted(map(str, term[0]))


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

    forms: NormalForms
    shape: tuple[Any, ...]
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
        terms: list[tuple[Term, Fraction]] = []
        for (scalars, word), number in self.terms.items():
            if not word:
                terms.append(((scalars, word), number))
                continue
            turned = reduce(matmul, map(self.forms.transposed, reversed(word)))
            terms += (((joined(scalars, s), w), number * n) for (s, w), n in turned.terms.items())
        return Polynomial(self.forms, self.shape[::-1], collected(terms))

    def trace(self) -> Polynomial:
        size = self.shape[0]
        count = Fraction(1 if getattr(size, "is_Symbol", False) else int(size))
        terms = (
            (
                (joined(scalars, self.forms.trace_of(word, size)), ()),
                number * (1 if word else count),
            )
            for (scalars, word), number in self.terms.items()
        )
        return Polynomial(self.forms, (), collected(terms))

    def lead(self) -> Term:
        return max(self.terms, key=term_order)

    def parts(self) -> list[Any]:
        """Each term as a SymPy expression, shortest first."""
        found = []
        for scalars, word in sorted(self.terms, key=term_order):
            number = self.terms[scalars, word]
            factor = sympy.Rational(number.numerator, number.denominator)
            factor *= sympy.Mul(*(atom**power for atom, power in scalars))
            if self.shape:
                factors = [letter.expression for letter in word] or [sympy.Identity(self.shape[0])]
                factors = [*sympy.Mul.make_args(factor)] * (factor != 1) + factors
                factor = sympy.MatMul(*factors) if len(factors) > 1 else factors[0]
            found.append(factor)
        return found

    def expression(self) -> Any:
        parts = self.parts()
        if not self.shape:
            return sympy.Add(*parts)
        if len(parts) > 1:
            return sympy.MatAdd(*parts)
        return parts[0] if parts else sympy.ZeroMatrix(*self.shape)

    def _times(self, other: Polynomial, shape: tuple[Any, ...]) -> Polynomial:
        self.forms.spend(len(self.terms) * len(other.terms))
        terms = (
            ((joined(s, t), u + v), a * b)
            for (s, u), a in self.terms.items()
            for (t, v), b in other.terms.items()
        )
        return Polynomial(self.forms, shape, collected(terms))
