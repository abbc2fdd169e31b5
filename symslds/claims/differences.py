"""The terms by which the sides of a refuted equation differ, in the user's own names."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import sympy
from sympy import Expr

from symslds.algebra import printing
from symslds.algebra.normal_form import NormalForms
from symslds.algebra.polynomial import NO_SCALARS, Letter, Polynomial, Term, collected, joined
from symslds.claims.claim import Relation
from symslds.claims.proof import blocks
from symslds.support.errors import SymsldsError

_MOST_TERMS = 3000

Named = list[tuple[Letter, Polynomial]]


@dataclass(frozen=True)
class Differences:
    """`derived` is the left side worked out. The right lacks `missing` and has `extra` too."""

    derived: str | None
    missing: tuple[str, ...]
    extra: tuple[str, ...]


def differences(equation: Relation, definitions: Mapping[str, Expr]) -> Differences | None:
    """None if the sides are too large to expand."""
    forms = NormalForms()
    try:
        left, right = forms.of(equation.left), forms.of(equation.right)
        layout = Polynomial(forms, left.shape, left.terms | right.terms)
        pairs = list(zip(blocks(forms, left, layout), blocks(forms, right, layout), strict=True))
    except SymsldsError:
        return None
    if len(layout.terms) > _MOST_TERMS:
        return None
    forms.spent = 0
    # A name for a whole side would explain nothing.
    named = [
        (letter, definition)
        for letter, definition in _expanded(forms, definitions)
        if definition.terms not in (left.terms, right.terms)
    ]
    missing: list[str] = []
    extra: list[str] = []
    for (place, first), (_, second) in pairs:
        where = f" in block {place}" if len(pairs) > 1 else ""
        first, second = _in_names(first, named), _in_names(second, named)
        missing += (term + where for term in _unmatched(first, second))
        extra += (term + where for term in _unmatched(second, first))
    derived = printing.text(_in_names(left, named).expression()) if len(pairs) == 1 else None
    return Differences(derived, tuple(missing), tuple(extra))


def _unmatched(side: Polynomial, other: Polynomial) -> list[str]:
    terms = {term: n for term, n in side.terms.items() if other.terms.get(term) != n}
    return list(map(printing.text, Polynomial(side.forms, side.shape, terms).parts()))


def _expanded(forms: NormalForms, definitions: Mapping[str, Expr]) -> Named:
    """Each matrix definition and its transpose, those with the most terms first."""
    named = []
    for name, definition in definitions.items():
        if getattr(definition, "is_Matrix", False) and definition.shape != (1, 1):
            try:
                polynomial = forms.of(definition)
                symbol = sympy.MatrixSymbol(name, *definition.shape)
                named += [(Letter(symbol), polynomial), (Letter(symbol.T), polynomial.T)]
            except SymsldsError:
                break
    useful = [(letter, p) for letter, p in named if p.terms and len(p.lead()[1]) + len(p.terms) > 2]
    return sorted(useful, key=lambda item: (-len(item[1].terms), -len(item[1].lead()[1])))


def _in_names(polynomial: Polynomial, named: Named) -> Polynomial:
    """Greedily replace each complete u D v by u [D] v. The value never changes."""
    terms = dict(polynomial.terms)
    for letter, definition in named:
        while _fold_once(terms, letter, definition):
            pass
    return Polynomial(polynomial.forms, polynomial.shape, terms)


def _fold_once(terms: dict[Term, Fraction], letter: Letter, definition: Polynomial) -> bool:
    scalars, lead = definition.lead()
    changed = False
    for term in list(terms) if scalars == NO_SCALARS and lead else ():
        own, word = term
        for i in range(len(word) - len(lead) + 1):
            if term not in terms or word[i : i + len(lead)] != lead:
                continue
            before, after = word[:i], word[i + len(lead) :]
            factor = terms[term] / definition.terms[scalars, lead]
            wanted = {
                (joined(own, s), before + w + after): factor * n
                for (s, w), n in definition.terms.items()
            }
            if all(terms.get(key) == number for key, number in wanted.items()):
                for key in wanted:
                    del terms[key]
                folded = own, (*before, letter, *after)
                terms.update(
                    collected([(folded, factor), (folded, terms.pop(folded, Fraction(0)))])
                )
                changed = True
    return changed
