"""Determinants and stationary distributions of small matrices, with no division."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from symslds.model import chain
from symslds.model.matrix import Matrix
from symslds.support.errors import SymsldsError

MOST_SYMBOLIC_MODES = 6


def add(terms: Any) -> Any:
    return reduce(operator.add, terms)


def determinant(rows: Sequence[Sequence[Any]]) -> Any:
    """Laplace's expansion, left unexpanded."""
    if len(rows) == 1:
        return rows[0][0]
    terms = [
        rows[i][0] * determinant([row[1:] for row in (*rows[:i], *rows[i + 1 :])])
        for i in range(len(rows))
    ]
    return reduce(operator.sub, terms[1::2], add(terms[::2]))


def has_one_stationary_distribution(transition: Matrix) -> bool:
    """Taking every entry that is a formula to be positive."""
    pattern = (transition.full()[0] != 0).astype(float)
    return not transition.varies and len(chain.closed_classes(pattern)) == 1


def stationary_weights(transition: Matrix, Z: Any, one: Any) -> list[Any]:
    """The stationary distribution up to a factor, by the Markov chain tree theorem."""
    r = len(Z)
    if not has_one_stationary_distribution(transition):
        raise SymsldsError(
            "missing, and this chain has no unique stationary distribution to assume", "prior"
        )
    if r > MOST_SYMBOLIC_MODES:
        raise SymsldsError(
            f"missing; for over {MOST_SYMBOLIC_MODES} modes it must be given", "prior"
        )
    leaving = -np.array(Z, dtype=object)
    for i in range(r):
        leaving[i, i] = add(Z[i][k] for k in range(r) if k != i) if r > 1 else one
    others = ([k for k in range(r) if k != i] for i in range(r))
    return [determinant(leaving[np.ix_(kept, kept)].tolist()) if kept else one for kept in others]
