"""Where the gains of a smoother, or of a filter given as equations, settle.

What such a filter carries is taken entry by entry. Each entry must follow from the others alone,
or take a Möbius step x <- (alpha x + beta)/(gamma x + delta), as a scalar Riccati recursion does.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np
import sympy
from sympy import Expr, MatrixExpr, Symbol

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import each, groups_needed
from symslds.closed_forms.expressions.tidy import (
    as_fractions,
    is_rational_function,
    size,
    square_root,
    tidy,
)
from symslds.closed_forms.expressions.time_limit import run_within
from symslds.closed_forms.formula import Unsolved
from symslds.derivation import equations as d
from symslds.derivation.specialised import Specialised
from symslds.model.blocks import Block
from symslds.support.linalg import Array

_INSTEAD = "ask for the MSE at a given step, or use steady for the numbers"


@dataclass(frozen=True)
class SettledGains:
    """`letters(i, j)` are those of the error's step in the limit, for true mode i and member j.

    They are the same at every step if `is_constant`.
    """

    letters: Callable[[int, int], dict[MatrixExpr, Array]]
    is_constant: bool


class _Unnamed(Definitions):
    """Leaves every value written out."""

    def named_scalar(self, name: str, value: Expr) -> Expr:
        return value


def settle_gains(system: Specialised, definitions: Definitions) -> SettledGains:
    resolved = system.resolved
    if resolved.lines is None:
        # A smoother's steady gain is the limit of its recursive one.
        members = [
            replace(m, gain="recursive") if m.gain == "steady" else m for m in resolved.members
        ]
        resolved = replace(resolved, members=members)
    block = Block(system.truth, resolved, [])
    system, scratch = (
        Specialised(block, algebra)
        for algebra in (definitions, _Unnamed(definitions.symbols, definitions.pinned))
    )
    P0 = scratch.algebra.matrix(resolved.P0)
    of_filters, is_constant = [], True
    for j, (own, plain) in enumerate(
        zip(system.own_models([]), scratch.own_models([]), strict=True)
    ):
        start = scratch.rule.start(j)
        before = {
            key: _unknowns(key.removeprefix(f"own{system.members[j]}_"), start[key].shape)
            for key in start
        }
        after, values = scratch.rule.step(j, plain, before, {})
        steps = {x: after[key][at] for key in start for at, x in np.ndenumerate(before[key])}
        firsts = {x: start[key][at] for key in start for at, x in np.ndenumerate(before[key])}
        used = {
            x for letter, M in values.items() if letter != d.P_next for x in _among(steps, *M.flat)
        }
        variances = {x for M in (plain.Q, plain.R, P0) for x in M.diagonal()}
        limits = _limits(definitions, steps, firsts, used, variances)
        is_constant &= all(steps[x] == x for x in limits)
        state = {key: each(methodcaller("xreplace", limits), M) for key, M in before.items()}
        of_filters.append(system.rule.step(j, own, state, {})[1])
    return SettledGains(lambda i, j: system.coefficients_for(i, j, of_filters[j]), is_constant)


def _unknowns(name: str, shape: tuple[int, int]) -> Array:
    array = np.empty(shape, dtype=object)
    for row, column in np.ndindex(shape):
        array[row, column] = sympy.Dummy(name + (f"_{row}_{column}" if array.size > 1 else ""))
    return array


def _among(unknowns: Iterable[Symbol], *expressions: Expr) -> list[Symbol]:
    symbols = set().union(*(expression.free_symbols for expression in expressions))
    return [x for x in unknowns if x in symbols]


def _limits(
    definitions: Definitions,
    steps: dict[Symbol, Expr],
    firsts: dict[Symbol, Expr],
    used: set[Symbol],
    variances: set[Expr],
) -> dict[Symbol, Expr]:
    """The limit of each entry that is `used`, and of all that those depend on."""
    limits: dict[Symbol, Expr] = {}
    for x, *coupled in groups_needed({x: _among(steps, steps[x]) for x in steps}, used):
        if coupled:
            raise Unsolved(
                f"the entries of its {x.name.split('_')[0]} depend on each other, so their limit "
                f"has no formula; {_INSTEAD}"
            )
        following = steps[x].xreplace(limits)
        if steps[x] == x:
            limits[x] = firsts[x]
        elif following.has(x):
            limits[x] = _fixed_point(definitions, x, following, firsts[x], variances)
        else:
            limits[x] = definitions.define(x.name + "_inf", tidy(following, most=10**6))
    return limits


def _fixed_point(
    definitions: Definitions, x: Symbol, following: Expr, first: Expr, variances: set[Expr]
) -> Expr:
    """The point that the step of x attracts to, from `first`."""
    alpha, beta, gamma, delta = _mobius(x, following)
    name = x.name + "_inf"
    if gamma == 0:
        pole = definitions.named_scalar("rate", alpha / delta)
        if definitions.is_zero(pole**2 - 1):
            raise Unsolved(f"its {x.name} does not settle; {_INSTEAD}")
        definitions.require(sympy.Lt(pole**2, 1))
        return definitions.define(name, tidy(beta / (delta - alpha)), keep=True)

    s = tidy(alpha - delta, definitions.sources)
    s = s if size(s) <= 2.5 else definitions.define("s_" + x.name, s)
    discriminant = s**2 + 4 * tidy(beta * gamma)
    definitions.require(sympy.Ne(gamma, 0))
    # The matrix [alpha, beta; gamma, delta] must have one dominant eigenvalue, whose eigenvector
    # is the limit, and the start must not be the other eigenvector.
    signs = {
        symbol: sympy.Dummy(nonnegative=True) if symbol in variances else sympy.Dummy(real=True)
        for value in (alpha, beta, gamma, delta, first)
        for symbol in value.free_symbols
    }
    if all(value.xreplace(signs).is_nonnegative for value in (alpha, beta, gamma, delta, first)):
        # With no negative entry, the other fixed point is below 0, or at 0 if beta is.
        definitions.require(sympy.Gt(beta if beta != 0 else first * s**2, 0))
    else:
        definitions.require(sympy.Gt(discriminant, 0))
        definitions.require(sympy.Ne(2 * gamma * first - s + square_root(discriminant), 0))
    definitions.require(sympy.Gt(alpha + delta, 0))
    return definitions.define(name, (s + square_root(discriminant)) / (2 * gamma), keep=True)


def _mobius(x: Symbol, following: Expr) -> list[Expr]:
    """alpha, beta, gamma and delta, with the sign that makes alpha + delta look positive."""
    is_rational = is_rational_function(following, x)
    pair = run_within(3, lambda: as_fractions([following, x])) if is_rational else None
    parts = (pair[0].numer, pair[0].denom) if pair else ()
    if not pair or any(part.degree(pair[1].numer) > 1 for part in parts):
        raise Unsolved(
            f"the step of its {x.name} is not of the form (a {x.name} + b)/(c {x.name} + d), so "
            f"its limit has no formula; {_INSTEAD}"
        )
    values = [part.coeff_wrt(pair[1].numer, power) for part in parts for power in (1, 0)]
    sign = -1 if sum((values[0] + values[3]).coeffs()) < 0 else 1
    return [tidy(sign * value.as_expr()) for value in values]
