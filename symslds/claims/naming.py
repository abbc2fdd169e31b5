"""Fold the user's definitions back into an expanded polynomial, so that it can be read."""

from collections.abc import Mapping
from typing import Any

import sympy

from symslds.algebra.normal_form import NormalForms
from symslds.algebra.polynomial import NO_SCALARS, Letter, Polynomial, Term, collected, joined
from symslds.support.errors import SymsldsError

_MOST_TERMS = 3000

Named = list[tuple[Letter, Polynomial]]


def expanded(forms: NormalForms, definitions: Mapping[str, Any]) -> Named:
    """Each matrix definition and its transpose, those with the most terms first."""
    found = []
    for name, definition in definitions.items():
        if getattr(definition, "is_Matrix", False) and definition.shape != (1, 1):
            try:
                polynomial = forms.of(definition)
                symbol = sympy.MatrixSymbol(name, *definition.shape)
                found += [(Letter(symbol), polynomial), (Letter(symbol.T), polynomial.T)]
            except SymsldsError:
                break
    useful = [(letter, p) for letter, p in found if p.terms and len(p.lead()[1]) + len(p.terms) > 2]
    return sorted(useful, key=lambda item: (-len(item[1].terms), -len(item[1].lead()[1])))


def in_names(polynomial: Polynomial, named: Named) -> Polynomial:
    """Greedily replace each complete u D v by u [D] v. The value never changes."""
    terms = dict(polynomial.terms)
    for letter, definition in named if len(terms) <= _MOST_TERMS else ():
        while _fold_once(terms, letter, definition):
            pass
    return Polynomial(polynomial.forms, polynomial.shape, terms)


def _fold_once(terms: dict[Term, Any], letter: Letter, definition: Polynomial) -> bool:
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
                terms.update(collected([(folded, factor), (folded, terms.pop(folded, 0))]))
                changed = True
    return changed
