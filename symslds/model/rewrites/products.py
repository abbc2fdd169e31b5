"""Products of matrices whose entries may be formulas. Decimals stay exact while that is cheap."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from symslds.model.arrays import Entries, check_dense, read_entry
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
    if not products:
        return 0.0
    total = joined("+", products)
    return read_entry(total) if isinstance(total, Number) else total


def aligned(*matrices: Matrix, dense: bool = True) -> list[Entries]:
    """Their entries over the steps that all of them have. `dense` writes diagonals out."""
    count = min((len(matrix.entries) for matrix in matrices if matrix.per_step), default=1)
    stacks = (matrix.full() if dense else matrix.entries for matrix in matrices)
    return [np.broadcast_to(stack[:count], (count, *stack.shape[1:])) for stack in stacks]


def constant(values: Entries) -> Matrix:
    return Matrix(values[None].astype(float))


def zeros(rows: int, columns: int) -> Matrix:
    return constant(np.zeros((rows, columns)))


def assembled(blocks: Sequence[Sequence[Matrix]]) -> Matrix:
    """One matrix from rows of blocks. Their rules are checked on the blocks themselves."""
    cells = [cell for row in blocks for cell in row]
    entries = iter(aligned(*cells))
    whole = np.block([[next(entries) for _ in row] for row in blocks])
    key = next((cell.key for cell in cells if cell.key), "")
    return Matrix(whole, key, False, any(M.per_step for M in cells)).compact().given_that(*cells)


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
    result = Matrix(entries, right.key, False, left.per_step or right.per_step, right.rule)
    return result.compact().given_that(left, right)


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
        G, X = aligned(outer, inner, dense=False)
        scaled = np.frompyfunc(cache(lambda g, x: sum_of_products([(g, g, x)])), 2, 1)
        entries = G * G * X if _is_costly(G, X, G.size) else np.asarray(scaled(G, X))
        return Matrix(entries, inner.key, True, per_step, inner.rule).compact().given_that(inner)
    check_dense(outer.shape[0])
    G, X = aligned(outer, inner)
    if _is_costly(G, X, np.count_nonzero(G) * np.count_nonzero(G[0])):
        entries = G @ X @ G.mT
        entries = entries / 2 + entries.mT / 2
    else:
        entries = np.stack(list(map(one_step, G, X)))
    return (
        Matrix(entries, inner.key, False, per_step, inner.rule).compact().given_that(outer, inner)
    )


def _is_costly(left: Entries, right: Entries, products: Any) -> bool:
    return products > _MOST_EXACT_PRODUCTS and object not in (left.dtype, right.dtype)
