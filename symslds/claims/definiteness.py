"""Show that a matrix is positive semidefinite because it is a sum of terms X M X' with M so."""

from collections.abc import Sequence
from enum import IntEnum

import sympy
from sympy import Expr

from symslds.algebra.indices import IndexSum, opened
from symslds.algebra.normal_form import NormalForms
from symslds.algebra.operators import times
from symslds.algebra.polynomial import Polynomial, Word
from symslds.algebra.rewriting import is_zero_scalar
from symslds.algebra.vectors import PositiveSymbol, VarianceSymbol
from symslds.claims.claim import Relation


class Sign(IntEnum):
    UNKNOWN = 0
    SEMIDEFINITE = 1
    DEFINITE = 2


class Definiteness:
    """The sign of scalars and of matrices, given the inequalities among the assumptions."""

    def __init__(self, forms: NormalForms, assumptions: Sequence[Relation]) -> None:
        self.forms = forms
        self.known = [
            (forms.of(a.gap), Sign.DEFINITE if a.is_strict else Sign.SEMIDEFINITE)
            for a in assumptions
            if not a.is_equation
        ]

    def shows(self, gap: Expr, relation: Relation) -> bool:
        needed = Sign.DEFINITE if relation.is_strict else Sign.SEMIDEFINITE
        return self.sign(gap) >= needed or self._expanded_sign(self.forms.of(gap)) >= needed

    def sign(self, part: Expr) -> Sign:
        """From the way in which it is written, or from an assumption."""
        polynomial = self.forms.of(part)
        assumed = (sign for known, sign in self.known if self._equal(known, polynomial))
        return max([self._written_sign(part), *assumed])

    def _written_sign(self, part: Expr) -> Sign:
        if isinstance(part, PositiveSymbol | sympy.Identity):
            return Sign.DEFINITE
        if isinstance(part, VarianceSymbol | sympy.ZeroMatrix):
            return Sign.SEMIDEFINITE
        if isinstance(part, sympy.Rational | sympy.Symbol):
            return Sign(bool(part.is_nonnegative) + bool(part.is_positive))
        if isinstance(part, sympy.Add):
            signs = list(map(self.sign, part.args))
            return max(signs) if all(signs) else Sign.UNKNOWN
        if isinstance(part, sympy.Mul):
            scalars = [self.sign(factor) for factor in part.args if not factor.is_Matrix]
            return min([self._congruence([f for f in part.args if f.is_Matrix]), *scalars])
        if isinstance(part, sympy.Pow | sympy.MatPow):
            sign = self.sign(part.base)
            if not part.is_Matrix and part.exp.is_even:
                sign = max(sign, Sign.SEMIDEFINITE)
            # What has an inverse is not singular.
            return Sign.DEFINITE if sign and part.exp < 0 else sign
        if isinstance(part, sympy.Trace) and isinstance(part.arg, sympy.MatMul):
            factors = part.arg.args
            turns = (times(*factors[i:], *factors[:i]) for i in range(len(factors)))
            return max(map(self.sign, turns))
        if isinstance(part, sympy.Transpose | sympy.Trace | sympy.Determinant):
            return self.sign(part.arg)
        if isinstance(part, IndexSum):
            return self.sign(opened(part)[1])
        return Sign.UNKNOWN

    def _congruence(self, factors: list[Expr]) -> Sign:
        """Of X M X', or X X', where X may be a product."""
        if len(factors) < 2:
            return self.sign(factors[0]) if factors else Sign.DEFINITE
        for outer in range(1, len(factors)):
            for inner in range(outer, len(factors)):
                left, right = times(*factors[:outer]), times(*factors[inner:])
                if self._equal(self.forms.of(left), self.forms.of(right).T):
                    middle = factors[outer:inner]
                    if not middle or self._congruence(middle):
                        return Sign.SEMIDEFINITE
        return Sign.UNKNOWN

    def _expanded_sign(self, polynomial: Polynomial) -> Sign:
        """After expanding, which cancels what the two sides share."""
        words: dict[Word, Polynomial] = polynomial.by_word()
        shape = polynomial.shape
        terms = [
            times(c.expression(), self.forms.word(word, shape[0]).expression())
            if shape
            else c.expression()
            for word, c in words.items()
            if not is_zero_scalar(c)
        ]
        signs = list(map(self.sign, terms))
        return max(signs, default=Sign.SEMIDEFINITE) if all(signs) else Sign.UNKNOWN

    @staticmethod
    def _equal(first: Polynomial, second: Polynomial) -> bool:
        return first.shape == second.shape and first.terms == second.terms
