"""Prove a relation for every size, by the normal form. A failure here refutes nothing."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import sympy
from sympy import Expr

from symslds.algebra.indicators import ModeIndicator, given, given_mode, indicators_in, is_single
from symslds.algebra.indices import free_indices
from symslds.algebra.measure import measure
from symslds.algebra.normal_form import NormalForms
from symslds.algebra.operators import Embedding, substituted
from symslds.algebra.polynomial import Polynomial
from symslds.algebra.rewriting import is_zero_scalar
from symslds.claims.claim import Relation
from symslds.claims.definiteness import Definiteness
from symslds.support.errors import SymsldsError

_MULTIPLICATIONS = 3  # how often a difference is multiplied through to clear an inverse


def is_proved(relation: Relation, assumptions: Sequence[Relation]) -> bool:
    equations = [assumption.gap for assumption in assumptions if assumption.is_equation]
    attempts = [_by_rules, _by_elimination] if equations else [_by_rules]
    for attempt in attempts:
        try:
            forms, gap = attempt(relation.gap, equations)
            if relation.is_equation:
                if all(is_zero(forms, forms.of(case)) for case in _cases(gap)):
                    return True
            elif all(Definiteness(forms, assumptions).shows(c, relation) for c in _cases(gap)):
                return True
        except SymsldsError:  # past a limit, or an inverse of zero; the trials still decide
            continue
    return False


def _cases(expression: Expr) -> Iterator[Expr]:
    """The expression for each value of its indicators."""
    for g in indicators_in(expression):
        if isinstance(g, ModeIndicator):
            yield from _cases(given_mode(expression, g.any_member()))
            return
        if is_single(g, expression):
            yield from _cases(given(expression, g, 0))
            yield from _cases(given(expression, g, 1))
            return
    yield expression


def _by_rules(gap: Expr, equations: list[Expr]) -> tuple[NormalForms, Expr]:
    """Each assumption rewrites its own greatest word."""
    forms = NormalForms()
    for equation in equations:
        forms.assume_zero(equation)
    return forms, gap


def _by_elimination(gap: Expr, equations: list[Expr]) -> tuple[NormalForms, Expr]:
    """An assumption in which a symbol stands alone, as Q in P = A P A' + Q, replaces it."""
    waiting = list(equations)
    others: list[Expr] = []
    while waiting:
        equation = waiting.pop(0)
        if solution := _solved(equation):
            gap = substituted(gap, solution.get)
            waiting, others = ([substituted(e, solution.get) for e in x] for x in (waiting, others))
        else:
            others.append(equation)
    measure(gap)
    return _by_rules(gap, others)


def _solved(equation: Expr) -> dict[Expr, Expr]:
    forms = NormalForms()
    polynomial = forms.of(equation)
    for term, number in polynomial.terms.items():
        symbol = Polynomial(forms, polynomial.shape, {term: Fraction(1)}).expression()
        others = {t: -n / number for t, n in polynomial.terms.items() if t != term}
        value = Polynomial(forms, polynomial.shape, others).expression()
        if isinstance(symbol, sympy.Trace) and symbol.arg.shape == (1, 1):
            symbol, value = symbol.arg, sympy.MatMul(value, sympy.Identity(1))
        is_size = symbol.is_Symbol and symbol.is_integer
        is_symbol = hasattr(symbol, "name") and not is_size and not free_indices(equation)
        if is_symbol and symbol not in measure(value).symbols:
            return {symbol: value}
    return {}


def is_zero(forms: NormalForms, difference: Polynomial, depth: int = _MULTIPLICATIONS) -> bool:
    """Also tries multiplying by what the inverses at either end invert, which loses nothing."""
    parts = [part for _, part in blocks(forms, difference)]
    if all(is_zero_scalar(c) for part in parts for c in part.by_word().values()):
        return True
    if not depth or not difference.shape:
        return False
    for end in (0, -1):
        letters = {word[end] for _, word in difference.terms if word and word[end].inverts}
        for letter in sorted(letters, key=lambda letter: letter.order):
            S = letter.inverts
            assert S
            if is_zero(forms, difference @ S if end else S @ difference, depth - 1):
                return True
    return len(parts) > 1 and all(is_zero(forms, part, depth - 1) for part in parts)


def blocks(
    forms: NormalForms, polynomial: Polynomial, like: Polynomial | None = None
) -> list[tuple[tuple[int, int], Polynomial]]:
    """Each block with its row and column, counted from 1, as `like` or itself is partitioned."""
    words = [word for _, word in (like or polynomial).terms if word]
    tall = [word[0].expression for word in words]
    wide = [w[-1].expression.arg for w in words if isinstance(w[-1].expression, sympy.Transpose)]

    def selectors(candidates: list[Expr], size: Expr) -> list[Polynomial]:
        sizes = next((e.sizes for e in candidates if isinstance(e, Embedding)), None)
        if sizes is None:
            return [forms.identity(size)]
        return [forms.embedding(list(sizes), i) for i in range(len(sizes))]

    if not any(isinstance(candidate, Embedding) for candidate in tall + wide):
        return [((1, 1), polynomial)]
    return [
        ((i + 1, j + 1), row.T @ polynomial @ column)
        for i, row in enumerate(selectors(tall, polynomial.shape[0]))
        for j, column in enumerate(selectors(wide, polynomial.shape[1]))
    ]
