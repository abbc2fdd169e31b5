"""A normal form for matrix expressions of symbolic size.

Products are expanded and transposes pushed down to the symbols. A 1 x 1 stretch of a product is a
scalar, and a trace is cyclic. inv(S) is a letter with the rules inv(S) S = S inv(S) = I, applied
wherever S's greatest word stands beside it. Each rule is an identity, so a form of zero is a
proof; with inverses, a form other than zero refutes nothing.
"""

from fractions import Fraction
from functools import reduce
from itertools import pairwise
from operator import matmul
from typing import Any

import sympy

from symslds.algebra.evaluate import Evaluator
from symslds.algebra.measure import measure
from symslds.algebra.polynomial import (
    NO_SCALARS,
    Letter,
    Polynomial,
    Scalars,
    Term,
    Word,
    collected,
    joined,
    word_order,
)
from symslds.support import limits
from symslds.support.errors import SymsldsError

_ONE = Fraction(1)


def normal_form(expression: Any) -> Any:
    """The expression as a sum of products of symbols, transposes and inverses, in a fixed order.

    Its value is unchanged wherever its inverses exist. Equal forms mean equal expressions.
    """
    return NormalForms().of(expression).expression()


class NormalForms:
    """The letters and the work budget that one calculation shares; also its `Arithmetic`."""

    def __init__(self) -> None:
        self.letters: dict[Any, Letter] = {}
        self.traces: dict[Word, Scalars] = {}
        self.spent = 0
        self.evaluate = Evaluator(self, {}, {})

    def of(self, expression: Any) -> Polynomial:
        known = self.evaluate.values
        for symbol in measure(expression).symbols - known.keys():
            if symbol.is_Matrix:
                known[symbol] = self.letter(symbol)
            else:
                known[symbol] = Polynomial(self, (), {(frozenset({(symbol, 1)}), ()): _ONE})
        return self.evaluate(expression)

    def spend(self, products: int) -> None:
        self.spent += products
        if self.spent > limits.CLAIM_TERMS:
            raise SymsldsError(
                f"expanding this takes more than {limits.CLAIM_TERMS:,} terms, which is the limit; "
                "declare a repeated part as a matrix of its own, or split the claim"
            )

    def number(self, value: Fraction) -> Polynomial:
        return Polynomial(self, (), {(NO_SCALARS, ()): value} if value else {})

    def identity(self, size: Any) -> Polynomial:
        return Polynomial(self, (size, size), {(NO_SCALARS, ()): _ONE})

    def zeros(self, rows: Any, columns: Any) -> Polynomial:
        return Polynomial(self, (rows, columns), {})

    def letter(self, expression: Any, inverts: Polynomial | None = None) -> Polynomial:
        if expression not in self.letters:
            self.letters[expression] = Letter(expression, inverts)
        return self.reduced(
            Polynomial(self, expression.shape, {(NO_SCALARS, (self.letters[expression],)): _ONE})
        )

    def transposed(self, letter: Letter) -> Polynomial:
        if letter.transposed is None:
            S = letter.inverts
            letter.transposed = self.inverse(S.T) if S else self.letter(letter.expression.T)
        return letter.transposed

    def reciprocal(self, scalar: Polynomial) -> Polynomial:
        if not scalar.terms:
            raise SymsldsError("this divides by zero, or inverts a zero matrix")
        if len(scalar.terms) > 1:
            return Polynomial(self, (), {(frozenset({(scalar.expression(), -1)}), ()): _ONE})
        (((scalars, _), number),) = scalar.terms.items()
        return Polynomial(
            self, (), {(frozenset((atom, -p) for atom, p in scalars), ()): 1 / number}
        )

    def inverse(self, S: Polynomial) -> Polynomial:
        if not any(word for _, word in S.terms):
            return self.identity(S.shape[0]) * self.reciprocal(Polynomial(self, (), S.terms))
        scalars, word = S.lead()
        scalars = scalars if len(S.terms) == 1 else NO_SCALARS
        factor = self.reciprocal(Polynomial(self, (), {(scalars, ()): S.terms[S.lead()]}))
        S = S * factor
        if len(S.terms) == 1 and all(letter.expression.shape == S.shape for letter in word):
            return reduce(matmul, map(self._inverse_letter, reversed(word))) * factor
        return self.letter(sympy.Inverse(S.expression()), S) * factor

    def _inverse_letter(self, letter: Letter) -> Polynomial:
        return letter.inverts or self.letter(
            sympy.Inverse(letter.expression), self.letter(letter.expression)
        )

    def trace_of(self, word: Word, size: Any) -> Scalars:
        """trace(word), as the least of its rotations and those of its transpose."""
        if not word:
            return frozenset({(size, 1)} if getattr(size, "is_Symbol", False) else ())
        if word not in self.traces:
            readings = [word]
            if size != 1 or len(word) > 1:
                turned = [list(self.transposed(letter).terms.items()) for letter in reversed(word)]
                if all(len(t) == 1 and t[0][1] == 1 and not t[0][0][0] for t in turned):
                    readings.append(tuple(letter for t in turned for letter in t[0][0][1]))
            least = min((w[i:] + w[:i] for w in readings for i in range(len(w))), key=word_order)
            factors = [letter.expression for letter in least]
            trace = sympy.Trace(sympy.MatMul(*factors) if len(factors) > 1 else factors[0])
            self.traces[word] = frozenset({(trace, 1)})
        return self.traces[word]

    def reduced(self, polynomial: Polynomial) -> Polynomial:
        done: list[tuple[Term, Fraction]] = []
        waiting = polynomial.terms
        while waiting:
            rewritten: list[tuple[Term, Fraction]] = []
            for (scalars, word), number in waiting.items():
                if replacement := _cancelled(word):
                    self.spend(len(replacement))
                    rewritten += (
                        ((joined(scalars, s), w), number * n) for (s, w), n in replacement
                    )
                else:
                    done.append((self._without_scalar_stretches(scalars, word), number))
            waiting = collected(rewritten)
        return Polynomial(self, polynomial.shape, collected(done))

    def _without_scalar_stretches(self, scalars: Scalars, word: Word) -> Term:
        cuts = [0] * (bool(word) and word[0].is_row)
        cuts += [i + 1 for i, letter in enumerate(word) if letter.is_column]
        for start, stop in pairwise(cuts):
            scalars = joined(scalars, self.trace_of(word[start:stop], 1))
        return scalars, word[: cuts[0]] + word[cuts[-1] :] if cuts else word

    def is_zero(self, difference: Polynomial, depth: int = 3) -> bool:
        """Also tries multiplying by what the inverses at either end invert, which loses nothing."""
        if _cancels(difference):
            return True
        if not depth or not difference.shape:
            return False
        for end in (0, -1):
            letters = {word[end] for _, word in difference.terms if word and word[end].inverts}
            for letter in sorted(letters, key=lambda letter: letter.order):
                S = letter.inverts
                assert S
                if self.is_zero(difference @ S if end else S @ difference, depth - 1):
                    return True
        return False


def _cancelled(word: Word) -> list[tuple[Term, Fraction]]:
    """With S = lead + rest, inv(S) lead = I - inv(S) rest, and likewise from the left."""
    for i, letter in enumerate(word):
        if not letter.rule:
            continue
        lead, rest = letter.rule
        if word[i + 1 : i + 1 + len(lead)] == lead:
            before, after = word[:i], word[i + 1 + len(lead) :]
            others = [((s, (*before, letter, *w, *after)), -n) for (s, w), n in rest]
        elif i >= len(lead) and word[i - len(lead) : i] == lead:
            before, after = word[: i - len(lead)], word[i + 1 :]
            others = [((s, (*before, *w, letter, *after)), -n) for (s, w), n in rest]
        else:
            continue
        return [((NO_SCALARS, before + after), _ONE), *others]
    return []


def _cancels(polynomial: Polynomial) -> bool:
    """Whether it is zero once each word's scalar fractions are put over one denominator."""
    if not any(atom.is_Add for scalars, _ in polynomial.terms for atom, _ in scalars):
        return not polynomial.terms
    if len(polynomial.terms) > 40:
        return False
    by_word: dict[Word, Any] = {}
    for (scalars, word), number in polynomial.terms.items():
        scalar = Polynomial(polynomial.forms, (), {(scalars, ()): number}).expression()
        by_word[word] = by_word.get(word, 0) + scalar
    names = {
        trace: sympy.Dummy() for scalar in by_word.values() for trace in scalar.atoms(sympy.Trace)
    }
    return all(sympy.cancel(scalar.xreplace(names)) == 0 for scalar in by_word.values())
