"""The rules for products, transposes, inverses and traces of matrices of symbolic size.

A 1 x 1 run of factors is a scalar, and a trace is cyclic. inv(S) is a letter with the rules
inv(S) S = S inv(S) = I, applied wherever the greatest word of S stands beside it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from fractions import Fraction
from functools import reduce
from itertools import pairwise
from operator import matmul

import sympy
from sympy import Expr

from symslds.algebra.indicators import Indicator
from symslds.algebra.operators import contains, subexpressions, times
from symslds.algebra.polynomial import (
    NO_SCALARS,
    Letter,
    Polynomial,
    Rule,
    Scalars,
    Term,
    Terms,
    Word,
    collected,
    joined,
    sort_key,
    word_order,
)
from symslds.support.errors import SymsldsError

ONE = Fraction(1)


class TooManyTerms(SymsldsError):
    """The expansion has reached its limit."""


class Rewriting(ABC):
    """The letters, the rules and the count of work that one calculation shares."""

    def __init__(self, limit: int) -> None:
        self.letters: dict[Expr, Letter] = {}
        self.assumed: list[Rule] = []  # polynomials that are taken to be zero
        self.spent, self.limit = 0, limit
        self._traces: dict[Word, Scalars] = {}
        self._rotating: set[Scalars] = set()

    @abstractmethod
    def of(self, expression: Expr) -> Polynomial:
        """The expression, expanded."""

    @abstractmethod
    def product_of(self, left: Letter, right: Letter) -> Polynomial | None:
        """The product of two neighbouring letters, if it has a simpler form."""

    def spend(self, products: int) -> None:
        self.spent += products
        if self.spent > self.limit:
            raise TooManyTerms(
                f"expanding this takes more than {self.limit:,} terms, which is the limit; "
                "declare a repeated part as a matrix of its own"
            )

    def number(self, value: Fraction) -> Polynomial:
        return Polynomial(self, (), {(NO_SCALARS, ()): value} if value else {})

    def scalar(self, expression: Expr, power: int = 1) -> Polynomial:
        """A power of a scalar that is not expanded further."""
        return Polynomial(self, (), {(frozenset({(expression, power)}), ()): ONE})

    def identity(self, size: Expr) -> Polynomial:
        return self.word((), size)

    def zeros(self, rows: Expr, columns: Expr) -> Polynomial:
        return Polynomial(self, (sympy.S.One * rows, sympy.S.One * columns), {})

    def word(self, word: Word, size: Expr) -> Polynomial:
        """`size` is that of the identity, which the empty word stands for."""
        shape = (word[0].expression.rows, word[-1].expression.cols) if word else (size, size)
        return Polynomial(self, tuple(sympy.S.One * n for n in shape), {(NO_SCALARS, word): ONE})

    def letter(self, expression: Expr, inverts: Polynomial | None = None) -> Polynomial:
        if expression not in self.letters:
            self.letters[expression] = Letter(expression, inverts)
        return self.reduced(self.word((self.letters[expression],), None))

    def transposed(self, letter: Letter) -> Polynomial:
        if letter.transposed is None:
            S = letter.inverts
            letter.transposed = self.inverse(S.T) if S else self.transposed_letter(letter)
        return letter.transposed

    def transposed_letter(self, letter: Letter) -> Polynomial:
        return self.letter(letter.expression.T)

    def reciprocal(self, scalar: Polynomial) -> Polynomial:
        if not scalar.terms:
            raise SymsldsError("this divides by zero, or inverts a zero matrix")
        if len(scalar.terms) > 1:
            return self.scalar(scalar.expression(), -1)
        (((scalars, _), number),) = scalar.terms.items()
        return Polynomial(
            self, (), {(frozenset((atom, -p) for atom, p in scalars), ()): 1 / number}
        )

    def inverse(self, S: Polynomial) -> Polynomial:
        if not any(word for _, word in S.terms):
            return self.identity(S.shape[0]) * self.reciprocal(Polynomial(self, (), S.terms))
        S, factor = self.monic(S)
        word = S.lead()[1]
        if S.terms == {(NO_SCALARS, word): 1} and all(a.expression.shape == S.shape for a in word):
            return reduce(matmul, map(self._inverse_letter, reversed(word))) * factor
        return self.letter(sympy.Inverse(S.expression()), S) * factor

    def monic(self, S: Polynomial) -> tuple[Polynomial, Polynomial]:
        """c S and the scalar c for which the greatest word of c S has the coefficient 1.

        Then multiples of one matrix share an inverse. Where c is infinite the result still holds
        by continuity, unless c depends on something that can only be 0 or 1.
        """
        by_word = {w: c for w, c in S.by_word().items() if not is_zero_scalar(c)}
        if not by_word:
            raise SymsldsError("this divides by zero, or inverts a zero matrix")
        lead = by_word[max(by_word, key=word_order)]
        if contains(lead.expression(), Indicator | sympy.KroneckerDelta):
            return S, self.number(ONE)
        if all(c.terms.keys() == {(NO_SCALARS, ())} for c in by_word.values()):
            ratios = {word: c * self.reciprocal(lead) for word, c in by_word.items()}
        else:
            ratios = {
                word: self.of(cancelled(c.expression() / lead.expression()))
                for word, c in by_word.items()
            }
        terms = {(s, word): n for word, c in ratios.items() for (s, _), n in c.terms.items()}
        return Polynomial(self, S.shape, terms), self.reciprocal(lead)

    def _inverse_letter(self, letter: Letter) -> Polynomial:
        return letter.inverts or self.letter(
            sympy.Inverse(letter.expression), self.letter(letter.expression)
        )

    def trace(self, word: Word, size: Expr) -> Polynomial:
        if not word:
            return self.of(size)
        least = self._least_trace(word)
        if least not in self._rotating:
            self._rotating.add(least)  # a rule may lead back to a rotation of this word
            try:
                for turned in (word[i:] + word[:i] for i in range(1, len(word))):
                    if self._rewritten(turned) is not None:
                        return self.reduced(self.word(turned, None)).trace()
            finally:
                self._rotating.remove(least)
        return Polynomial(self, (), {(least, ()): ONE})

    def _least_trace(self, word: Word) -> Scalars:
        """trace(word), as the least of its rotations and those of its transpose."""
        if word not in self._traces:
            readings = [word]
            if len(word) > 1 or not word[0].is_row:
                turned = [list(self.transposed(letter).terms.items()) for letter in reversed(word)]
                if all(len(t) == 1 and t[0][1] == 1 and not t[0][0][0] for t in turned):
                    readings.append(tuple(letter for t in turned for letter in t[0][0][1]))
            least = min((w[i:] + w[:i] for w in readings for i in range(len(w))), key=word_order)
            trace = sympy.Trace(times(*(letter.expression for letter in least)))
            self._traces[word] = frozenset({(trace, 1)})
        return self._traces[word]

    def reduced(self, polynomial: Polynomial) -> Polynomial:
        done: Terms = []
        waiting = polynomial.terms
        while waiting:
            rewritten: Terms = []
            for (scalars, word), number in waiting.items():
                if (replacement := self._rewritten(word)) is not None:
                    self.spend(len(replacement))
                    rewritten += (
                        ((joined(scalars, s), w), number * n) for (s, w), n in replacement
                    )
                elif (shorter := self._without_scalar_runs(scalars, word))[1] != word:
                    rewritten.append((shorter, number))
                else:
                    done.append(((scalars, word), number))
            waiting = collected(rewritten)
        return Polynomial(self, polynomial.shape, collected(done))

    def _rewritten(self, word: Word) -> Terms | None:
        """The word after one use of a rule; None if no rule applies."""

        def spliced(start: int, stop: int, terms: Iterable[tuple[Term, Fraction]]) -> Terms:
            return [((s, word[:start] + w + word[stop:]), n) for (s, w), n in terms]

        for i, letter in enumerate(word):
            if i and (product := self.product_of(word[i - 1], letter)) is not None:
                return spliced(i - 1, i + 1, product.terms.items())
            for rule in self.assumed:
                if word[i : i + len(rule.lead)] == rule.lead:
                    return spliced(i, i + len(rule.lead), ((t, -n) for t, n in rule.rest))
            if not letter.rule:
                continue
            # With S = lead + rest, inv(S) lead = I - inv(S) rest, and likewise from the left.
            lead, rest = letter.rule.lead, letter.rule.rest
            if word[i + 1 : i + 1 + len(lead)] == lead:
                others = [((s, (letter, *w)), -n) for (s, w), n in rest]
                return spliced(i, i + 1 + len(lead), [((NO_SCALARS, ()), ONE), *others])
            if i >= len(lead) and word[i - len(lead) : i] == lead:
                others = [((s, (*w, letter)), -n) for (s, w), n in rest]
                return spliced(i - len(lead), i + 1, [((NO_SCALARS, ()), ONE), *others])
        return None

    def _without_scalar_runs(self, scalars: Scalars, word: Word) -> Term:
        cuts = [0] if word and word[0].is_row else []
        cuts += [i + 1 for i, letter in enumerate(word) if letter.is_column]
        for start, stop in pairwise(cuts):
            scalars = joined(scalars, self._least_trace(word[start:stop]))
        return scalars, word[: cuts[0]] + word[cuts[-1] :] if cuts else word


def cancelled(scalar: Expr) -> Expr:
    """A scalar as one fraction in lowest terms. Traces and the like count as variables."""
    kept = sympy.Add | sympy.Mul | sympy.Pow | sympy.Rational | sympy.Symbol
    opaque = sorted((p for p in subexpressions(scalar) if not isinstance(p, kept)), key=sort_key)
    names = {part: sympy.Symbol(f"#{number}") for number, part in enumerate(opaque)}
    return sympy.cancel(scalar.xreplace(names)).xreplace({v: k for k, v in names.items()})


def is_zero_scalar(scalar: Polynomial) -> bool:
    """Whether it is zero once its fractions are put over one denominator."""
    compound = any(a.is_Add or a.is_Pow for scalars, _ in scalar.terms for a, _ in scalars)
    if not compound or len(scalar.terms) > 40:  # larger fractions take too long to cancel
        return not scalar.terms
    return bool(cancelled(scalar.expression()) == 0)
