"""A normal form for matrix expressions of symbolic size.

Products are expanded and transposes pushed down to the symbols, by the rules of `rewriting` and,
for blocks, sums, determinants and Kronecker products, by those here. Each rule is an identity, so
a form of zero is a proof. A form other than zero refutes nothing.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import count, permutations
from operator import add, mul

import sympy
from sympy import Expr, KroneckerDelta, KroneckerProduct, Transpose

from symslds.algebra import limits
from symslds.algebra.evaluate import FullEvaluator
from symslds.algebra.indices import SLOT, Index, IndexSum, free_indices, opened, renamed, summed
from symslds.algebra.measure import checked
from symslds.algebra.operators import Embedding, Vec, embedding, times
from symslds.algebra.polynomial import Letter, Polynomial, Term, Word, sort_key
from symslds.algebra.rewriting import ONE, Rewriting


def normal_form(expression: Expr) -> Expr:
    """The expression as a sum of products of symbols, transposes and inverses, in a fixed order.

    Its value is unchanged wherever its inverses exist. Equal forms mean equal expressions.

    Parameters
    ----------
    expression : SymPy scalar or matrix expression, of any shape
    """
    return NormalForms().of(checked(expression)).expression()


class _Expansion(FullEvaluator):
    arithmetic: "NormalForms"

    def _compute(self, expression: Expr) -> Polynomial:
        forms = self.arithmetic
        if isinstance(expression, sympy.MatrixSymbol):
            return forms.letter(expression)
        if hasattr(expression, "name") or isinstance(expression, KroneckerDelta):
            return forms.scalar(expression)
        if isinstance(expression, IndexSum):
            return forms.sum_of(expression, lambda term: term)
        return super()._compute(expression)


class NormalForms(Rewriting):
    """Expands expressions; also the `Operations` in which that is done."""

    def __init__(self, limit: int = limits.TERMS) -> None:
        super().__init__(limit)
        self._expand = _Expansion(self, {}, {})
        self._constant_sums: dict[Expr, Polynomial] = {}
        self._exchanging = False

    def of(self, expression: Expr) -> Polynomial:
        return self._expand(expression)

    def assume_zero(self, expression: Expr) -> None:
        """Replace the expression's greatest word, or a sum of constant value, from now on."""
        polynomial = self.of(expression)
        if any(word for _, word in polynomial.terms):
            # Dividing by a symbolic coefficient would assume that it is not zero.
            for turned in (False, True):
                side = self.reduced(polynomial.T if turned else polynomial)
                if side.terms and (
                    rule := (side * self.number(1 / side.terms[side.lead()])).rule()
                ):
                    self.assumed += [rule] if rule.lead else []
        elif len(variable := [term for term in polynomial.terms if term[0]]) == 1:
            (scalars, _), number = variable[0], polynomial.terms[variable[0]]
            if [power for _, power in scalars] == [1]:
                value = -polynomial.terms.get((frozenset(), ()), 0 * ONE) / number
                self._constant_sums[_for_any_index(next(iter(scalars))[0])] = self.number(value)
        self._expand.values.clear()

    def _total(self, shape: tuple[Expr, ...], parts: Iterable[Polynomial]) -> Polynomial:
        return reduce(add, parts, Polynomial(self, shape, {}))

    def _written(self, word: Word, size: Expr) -> Expr:
        return self.word(word, size).expression()

    # Blocks, Kronecker products and vec

    def embedding(self, sizes: list[Expr], position: int) -> Polynomial:
        return self.letter(embedding(sizes, position))

    def kron(self, left: Polynomial, right: Polynomial) -> Polynomial:
        def of_words(u: Word, v: Word) -> Polynomial:
            if not (u or v):
                return self.identity(left.shape[0] * right.shape[0])
            factors = self._written(u, left.shape[0]), self._written(v, right.shape[0])
            return self.letter(KroneckerProduct(*factors))

        self.spend(len(left.terms) * len(right.terms))
        return self._total(
            (left.shape[0] * right.shape[0], left.shape[1] * right.shape[1]),
            (
                of_words(u, v) * a * b
                for u, a in left.by_word().items()
                for v, b in right.by_word().items()
            ),
        )

    def vec(self, matrix: Polynomial) -> Polynomial:
        if matrix.shape[1] == 1:
            return matrix
        return self._total(
            (matrix.shape[0] * matrix.shape[1], sympy.S.One),
            (
                self.letter(Vec(self._written(word, matrix.shape[0]))) * coefficient
                for word, coefficient in matrix.by_word().items()
            ),
        )

    def product_of(self, left: Letter, right: Letter) -> Polynomial | None:
        X, Y = left.expression, right.expression
        if isinstance(Y, Embedding) and isinstance(X, Transpose) and isinstance(X.arg, Embedding):
            if X.arg.sizes == Y.sizes:
                return self.identity(Y.cols) if X.arg == Y else self.zeros(X.rows, Y.cols)
        elif isinstance(X, KroneckerProduct) and isinstance(Y, KroneckerProduct):
            if [A.cols for A in X.args] == [B.rows for B in Y.args]:
                return self.kron(*map(self.of, map(times, X.args, Y.args)))
        elif isinstance(X, KroneckerProduct) and isinstance(Y, Vec):
            (B, A), M = X.args, Y.args[0]
            if (A.cols, B.cols) == M.shape:
                return self.vec(self.of(times(A, M, Transpose(B))))
        elif isinstance(Y, Vec) and isinstance(X, Transpose) and isinstance(X.arg, Vec):
            A, B = X.arg.args[0], Y.args[0]
            if A.shape == B.shape:
                return self.identity(1) * self.of(times(Transpose(A), B)).trace()
        return None

    def transposed_letter(self, letter: Letter) -> Polynomial:
        if isinstance(letter.expression, KroneckerProduct):
            return self.kron(*(self.of(factor).T for factor in letter.expression.args))
        if isinstance(letter.expression, IndexSum):
            return self.sum_of(letter.expression, lambda term: term.T)
        return super().transposed_letter(letter)

    # Scalar functions

    def det(self, matrix: Polynomial) -> Polynomial:
        size = matrix.shape[0]
        if size == 1 or not matrix.terms:
            return matrix.trace()
        if size in (2, 3, 4) and all(map(_is_entry, matrix.by_word())):
            return self._det_by_entries(matrix)
        word = matrix.lead()[1]
        if matrix.terms == self.word(word, size).terms and len(word) != 1:
            if all(letter.expression.shape == matrix.shape for letter in word):
                factors = (self.det(self.word((letter,), size)) for letter in word)
                return reduce(mul, factors, self.number(ONE))
        elif matrix.terms == self.word(word, size).terms and word[0].inverts:
            return self.reciprocal(self.det(word[0].inverts))
        return self.scalar(
            sympy.Determinant(min(matrix.expression(), matrix.T.expression(), key=sort_key))
        )

    def _det_by_entries(self, matrix: Polynomial) -> Polynomial:
        places = range(matrix.shape[0])
        units = [self.embedding([1] * len(places), i) for i in places]
        entries = [[(row.T @ matrix @ column).trace() for column in units] for row in units]
        terms = (
            reduce(mul, (entries[i][j] for i, j in enumerate(order)))
            * self.number(ONE * int(sympy.LeviCivita(*order)))
            for order in permutations(places)
        )
        return self._total((), terms)

    def sqrt(self, scalar: Polynomial) -> Polynomial:
        return self.scalar(sympy.Pow(scalar.expression(), sympy.S.Half, evaluate=False))

    def log(self, scalar: Polynomial) -> Polynomial:
        return self.scalar(sympy.log(scalar.expression(), evaluate=False))

    def trace(self, word: Word, size: Expr) -> Polynomial:
        for i, letter in enumerate(word):
            if isinstance(letter.expression, IndexSum):
                rest = self.word(word[i + 1 :] + word[:i], letter.expression.cols)
                return self._trace_of_sum(letter.expression, rest)
        if len(word) == 1 and isinstance(product := word[0].expression, KroneckerProduct):
            A, B = product.args
            if A.rows == A.cols:
                return self.of(A).trace() * self.of(B).trace()
        return super().trace(word, size)

    # Sums over an index

    def _trace_of_sum(self, total: IndexSum, rest: Polynomial) -> Polynomial:
        return self.sum_of(total, lambda term: (term @ rest).trace(), rest.expression())

    def sum_of(
        self, total: IndexSum, change: Callable[[Polynomial], Polynomial], *beside: Expr
    ) -> Polynomial:
        """The sum of the changed terms. `beside` is whatever else the change brings in."""
        # The same name each time, since the order of letters goes by their names.
        taken = {index.name for part in (total, *beside) for index in free_indices(part)}
        name = next(name for n in count() if (name := f"{SLOT}j{n}") not in taken)
        index, term = opened(total, Index(name, total.args[0].length))
        polynomial = change(self.of(term))
        return self._total(
            polynomial.shape,
            (
                self._in_least_order(index, term, polynomial.shape) * self.number(number)
                for term, number in polynomial.terms.items()
            ),
        )

    def _in_least_order(self, index: Index, term: Term, shape: tuple[Expr, ...]) -> Polynomial:
        """Of the two orders of a double sum, the one that is shorter to write."""
        result = self._summed(index, term, shape)
        factors = [a for a, power in term[0] if power == 1] + [a.expression for a in term[1]]
        inner = [f for f in factors if isinstance(f, IndexSum) and index in free_indices(f)]
        if len(inner) != 1 or self._exchanging:
            return result
        whole = Polynomial(self, shape, {term: ONE}).expression()
        own, inner_term = opened(inner[0])
        parts = whole.args if isinstance(whole, sympy.Mul) else [whole]
        flat = times(*(inner_term if part == inner[0] else part for part in parts))
        self._exchanging = True
        try:
            exchanged = self.sum_of(summed([own, index], flat), lambda term: term)
        finally:
            self._exchanging = False
        return min(result, exchanged, key=lambda p: (len(key := sort_key(p.expression())), key))

    def _summed(self, index: Index, term: Term, shape: tuple[Expr, ...]) -> Polynomial:
        """What does not depend on the index moves out; the rest is a new scalar or letter."""
        scalars, word = term
        varying = frozenset(item for item in scalars if index in free_indices(item[0]))
        for atom, power in sorted(varying, key=lambda item: sort_key(item[0])):
            if isinstance(atom, KroneckerDelta) and power > 0:  # only one term is not zero
                (other,) = set(atom.args) - {index}
                whole = Polynomial(self, shape, {term: ONE}).expression()
                return self.of(renamed(whole, {index: other}))
        weight = Polynomial(self, (), {(varying, ()): ONE}).expression()
        inside = [i for i, letter in enumerate(word) if index in free_indices(letter.expression)]
        if not inside:
            fixed = Polynomial(self, shape, {(scalars - varying, word): ONE})
            if not varying:
                return fixed * self.of(index.length)
            total = summed([index], weight)
            return fixed * self._constant_sums.get(_for_any_index(total), self.scalar(total))
        start, stop = inside[0], inside[-1] + 1
        middle = self.letter(summed([index], times(weight, self._written(word[start:stop], None))))
        product = self.word(word[:start], shape[0]) @ middle @ self.word(word[stop:], shape[1])
        return product * Polynomial(self, (), {(scalars - varying, ()): ONE})


def _is_entry(word: Word) -> bool:
    """Whether it is the identity, or marks one place in a matrix written out in scalars."""
    return not word or (isinstance(E := word[0].expression, Embedding) and set(E.sizes) == {1})


def _for_any_index(scalar: Expr) -> Expr:
    """With one name for its free index, so that a rule for Z[i, j] applies to Z[k, j]."""
    free = free_indices(scalar)
    return renamed(scalar, {i: Index(SLOT, i.length) for i in free}) if len(free) == 1 else scalar
