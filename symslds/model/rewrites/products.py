"""Products of matrices whose entries may be formulas. Decimals stay exact while that is cheap."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from symslds.model.arrays import Entries, read_entry
from symslds.model.matrix import Matrix
from symslds.model.text.expression import Entry, Expression, Number, exact, joined

_MOST_EXACT_PRODUCTS = 20_000


def sum_of_products(terms: Iterable[Sequence[Entry]]) -> Entry:
    """Each term is a list of factors. Numbers are multiplied out, and like terms collected."""
    collected: dict[Hashable, tuple[Fraction, list[Expression]]] = {}
    for term in terms:
        factors = [exact(factor) for factor in term]
        number = math.prod((f.value for f in factors if isinstance(f, Number)), start=Fraction(1))
        formulas = [f for f in factors if not isinstance(f, Number)]
        alike = frozenset(Counter(formulas).items())
        collected[alike] = collected.get(alike, (0, []))[0] + number, formulas
    products = [
        joined("*", formulas if number == 1 and formulas else [Number(number), *formulas])
        for number, formulas in collected.values()
        if number
    ]
    return read_entry(joined("+", products)) if products else 0.0


def stepwise(function: Callable[..., Entries], *matrices: Matrix) -> Entries:
    """Stack the function's values for the matrices' entries at each step that all of them have."""
    count = min((len(matrix.entries) for matrix in matrices if matrix.per_step), default=1)
    return np.stack(
        [
            function(*(matrix.entries[step if matrix.per_step else 0] for matrix in matrices))
            for step in range(count)
        ]
    )


def aligned(*matrices: Matrix) -> list[Entries]:
    """Their entries, written out, over the steps that all of them have."""
    count = min((len(matrix.entries) for matrix in matrices if matrix.per_step), default=1)
    return [np.broadcast_to(M.full()[:count], (count, *M.shape)) for M in matrices]


def product(left: Matrix, right: Matrix) -> Matrix:
    """left right, under the key and the rule of `right`."""

    def one_step(G: Entries, X: Entries) -> Entries:
        result = np.empty((len(G), X.shape[1]), dtype=object)
        for i, j in np.ndindex(result.shape):
            result[i, j] = sum_of_products((G[i, k], X[k, j]) for k in np.flatnonzero(G[i]))
        return result

    G, X = aligned(left, right)
    in_floats = _is_costly(G, X, np.count_nonzero(G) * X.shape[2])
    entries = G @ X if in_floats else np.stack(list(map(one_step, G, X)))
    return Matrix(entries, right.key, False, left.per_step or right.per_step, right.rule).compact()


def congruent(outer: Matrix, inner: Matrix) -> Matrix:
    """outer inner outer', for a symmetric `inner`, under its key and rule."""

    def one_step(G: Entries, X: Entries) -> Entries:
        used = [np.flatnonzero(row) for row in G]
        result = np.empty((len(G), len(G)), dtype=object)
        for i, j in zip(*np.triu_indices(len(G)), strict=True):
            pairs = ((k, l) for k in used[i] for l in used[j] if X[k, l] != 0)
            result[i, j] = result[j, i] = sum_of_products(
                (G[i, k], G[j, l], X[k, l]) for k, l in pairs
            )
        return result

    per_step = outer.per_step or inner.per_step
    if outer.diagonal and inner.diagonal:
        scaled = np.frompyfunc(lambda g, x: sum_of_products([(g, g, x)]), 2, 1)
        entries = stepwise(scaled, outer, inner)
        return Matrix(entries, inner.key, True, per_step, inner.rule).compact()
    G, X = aligned(outer, inner)
    if _is_costly(G, X, np.count_nonzero(G) * np.count_nonzero(G[0])):
        entries = G @ X @ G.mT
        entries = entries / 2 + entries.mT / 2
    else:
        entries = np.stack(list(map(one_step, G, X)))
    return Matrix(entries, inner.key, False, per_step, inner.rule).compact()


def _is_costly(left: Entries, right: Entries, products: Any) -> bool:
    return products > _MOST_EXACT_PRODUCTS and object not in (left.dtype, right.dtype)
