"""Change random values so that they meet the assumptions exactly.

An equation is solved for a symbol in which it is affine, as P = A P A' + Q is in P and in Q. The
symbol is chosen afresh for each trial, since one choice may reach only some of the solutions.
An inequality that the values miss becomes an equation by a random positive slack.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import product
from math import prod

import numpy as np
import sympy
from sympy import Expr

from symslds.algebra.evaluate import FullEvaluator
from symslds.algebra.indicators import Indicator
from symslds.algebra.indices import family_of
from symslds.algebra.measure import measure
from symslds.algebra.normal_form import NormalForms
from symslds.algebra.operators import degree_in, minus, subexpressions, times
from symslds.algebra.vectors import PositiveSymbol, SymmetricSymbol
from symslds.claims.claim import Relation
from symslds.claims.exact import Exact, Undefined
from symslds.claims.sampling import Sampler, Values, is_covariance
from symslds.support.errors import SymsldsError

_MOST_UNKNOWNS = 50


@dataclass(frozen=True)
class _Step:
    """Solve these assumptions for these symbols."""

    unknowns: tuple[Expr, ...]
    assumptions: tuple[Relation, ...]


def meet(assumptions: Sequence[Relation], values: Values, sampler: Sampler) -> bool:
    """Change `values`, or raise `Undefined`. False if they met an equation only by chance."""
    if not assumptions:
        return True
    before = dict(values)
    waiting = []
    drawn = FullEvaluator(sampler.field, values, sampler.sizes)
    for assumption in assumptions:
        if assumption.is_equation and (U := _orthonormal_symbol(assumption.gap)) is not None:
            values[U] = sampler.orthonormal(*map(sampler.size, U.shape))
        elif assumption.is_equation or not holds(assumption, drawn(assumption.gap)):
            waiting.append(assumption)
    steps, unsolved = _steps(waiting, {s for s in values if values[s] is not before[s]}, sampler)
    for step in steps:
        _solve(step, values, sampler)
    changed = [symbol for symbol in values if values[symbol] is not before[symbol]]
    if not (changed or unsolved):
        return True
    evaluate = FullEvaluator(sampler.field, values, sampler.sizes)
    if not (
        all(holds(assumption, evaluate(assumption.gap)) for assumption in assumptions)
        and all(values[s].is_positive(True) for s in changed if isinstance(s, PositiveSymbol))
        and (not any(map(is_covariance, changed)) or _is_joint_covariance(values, sampler))
    ):
        raise Undefined
    return not any(assumption.is_equation for assumption in unsolved)


def holds(relation: Relation, gap: Exact) -> bool:
    if relation.is_equation:
        return gap.is_zero()
    return gap.is_symmetric() and gap.is_positive(relation.is_strict)


def _steps(
    waiting: list[Relation], fixed: set[Expr], sampler: Sampler
) -> tuple[list[_Step], list[Relation]]:
    """Planned from the last to the first, so that no step undoes an earlier one."""
    steps: list[_Step] = []
    while True:
        symbols = {s for a in waiting for s in a.symbols} - fixed - sampler.sizes.keys()
        free = sorted((s for s in symbols if not isinstance(s, Indicator)), key=str)
        families = [tuple(s for s in free if family_of(s) == family_of(one)) for one in free]
        choices = [
            _Step(unknowns, tuple(a for a in waiting if not a.symbols.isdisjoint(unknowns)))
            for unknowns in dict.fromkeys([*families, *((symbol,) for symbol in free)])
        ]
        choices = [c for c in choices if all(_is_affine(a.gap, c.unknowns) for a in c.assumptions)]
        if not choices:
            return steps[::-1], waiting
        steps.append(
            sampler.random.choice([c for c in choices if _is_cheap(c, sampler)] or choices)
        )
        waiting = [a for a in waiting if a not in steps[-1].assumptions]


def _is_cheap(step: _Step, sampler: Sampler) -> bool:
    """A large system is slow to solve, unless no other matrix multiplies its unknowns."""
    entries = sum(prod(map(sampler.size, s.shape)) if s.is_Matrix else 1 for s in step.unknowns)
    return entries <= _MOST_UNKNOWNS or not any(
        isinstance(part, sympy.MatMul)
        and sum(factor.is_Matrix for factor in part.args) > 1
        and not measure(part).symbols.isdisjoint(step.unknowns)
        for part in subexpressions(*(assumption.gap for assumption in step.assumptions))
    )


@lru_cache(maxsize=10_000)
def _is_affine(gap: Expr, unknowns: tuple[Expr, ...]) -> bool:
    return degree_in(gap, lambda part: part in unknowns) == 1


@lru_cache(maxsize=1_000)
def _orthonormal_symbol(gap: Expr) -> Expr | None:
    """U, if the equation says that U' U = I or U U' = I."""
    symbols = list(measure(gap).symbols)
    if list(map(type, symbols)) != [sympy.MatrixSymbol] or not gap.is_Matrix:
        return None
    (U,) = symbols
    forms = NormalForms()
    for square in (times(U.T, U), times(U, U.T)):
        wanted = forms.of(minus(square, sympy.Identity(square.rows)))
        try:
            if wanted.terms in (forms.of(gap).terms, forms.of(times(-sympy.S.One, gap)).terms):
                return U
        except SymsldsError:
            break
    return None


def _solve(step: _Step, values: Values, sampler: Sampler) -> None:
    """An affine function is known from its change along each entry of the unknowns."""
    field = sampler.field
    evaluate = FullEvaluator(field, values, sampler.sizes)
    gaps = [evaluate(assumption.gap).entries for assumption in step.assumptions]
    unchanged = {
        part: value
        for part, value in evaluate.values.items()
        if measure(part).symbols.isdisjoint(step.unknowns)
    }
    start = np.concatenate([gap.ravel() for gap in gaps])
    directions = [(s, d) for s in step.unknowns for d in _directions(s, values[s].entries.shape)]
    sampler.random.shuffle(directions)
    columns = []
    for symbol, direction in directions:
        moved = unchanged | values | {symbol: field.of(values[symbol].entries + direction)}
        evaluate = FullEvaluator(field, moved, sampler.sizes)
        after = [evaluate(assumption.gap).entries.ravel() for assumption in step.assumptions]
        columns.append(np.concatenate(after) - start)
    slacks = [
        np.zeros(gap.size, dtype=object) if a.is_equation else _slack(a, gap, sampler).ravel()
        for a, gap in zip(step.assumptions, gaps, strict=True)
    ]
    amounts = field.solve(np.column_stack(columns), np.concatenate(slacks) - start)
    for (symbol, direction), amount in zip(directions, amounts, strict=True):
        values[symbol] = field.of(values[symbol].entries + direction * Fraction(amount))


def _directions(symbol: Expr, shape: tuple[int, ...]) -> list[np.ndarray]:
    directions = []
    for place in product(*map(range, shape)):
        direction = np.zeros(shape, dtype=object)
        direction[place] = 1
        if not isinstance(symbol, SymmetricSymbol):
            directions.append(direction)
        elif place[0] <= place[1]:
            direction[place[::-1]] = 1
            directions.append(direction)
    return directions


def _slack(assumption: Relation, gap: np.ndarray, sampler: Sampler) -> np.ndarray:
    on_the_edge = sampler.style.any_sign and not assumption.is_strict
    if gap.ndim == 0:
        return np.array(0 if on_the_edge else sampler.fraction(), dtype=object)
    return sampler.covariance(len(gap), singular=on_the_edge)


def _is_joint_covariance(values: Values, sampler: Sampler) -> bool:
    """Whether some vectors have these covariances. A block that is not mentioned is free."""
    rows = sampler.joint_rows(list(values))
    size = max(part.stop for part in rows.values())
    joint = np.zeros((size, size), dtype=object)
    blocks = {symbol.of: value.entries for symbol, value in values.items() if is_covariance(symbol)}
    for (u, v), block in blocks.items():
        joint[rows[u], rows[v]], joint[rows[v], rows[u]] = block, block.T
    for vector, part in rows.items():
        if (vector, vector) not in blocks:
            joint[part, part] = sampler.field.identity(len(joint[part])).entries * 10**30
    return sampler.field.of(joint).is_positive(strictly=False)
