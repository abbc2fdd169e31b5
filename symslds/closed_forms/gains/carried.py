"""Where the gains settle for a filter given as equations, or for a model that repeats.

What the filter carries is taken entry by entry. Each entry must follow from the others alone, or
take a Möbius step x <- (alpha x + beta)/(gamma x + delta), as a scalar Riccati recursion does. A
cycle of such steps is one too.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import methodcaller

import numpy as np
import sympy
from sympy import Expr, MatrixExpr, Symbol

from symslds.closed_forms.definitions import NOT_NEGATIVE, Definitions
from symslds.closed_forms.expressions.matrices import each, groups_needed
from symslds.closed_forms.expressions.tidy import (
    as_fractions,
    is_rational_function,
    shortest_form,
    size,
    square_root,
    tidy,
)
from symslds.closed_forms.formula import Unsolved
from symslds.derivation import equations as d
from symslds.derivation.model_in_algebra import Values
from symslds.derivation.specialised import Specialised
from symslds.model.blocks import Block
from symslds.support.linalg import Array
from symslds.support.time_limit import run_within

_INSTEAD = "ask for the MSE at a given step, or use steady for the numbers"


@dataclass(frozen=True)
class SettledGains:
    """`letters(i, j)` are those of the error's step in the limit, for true mode i and member j.

    They are the same at every step if `is_constant`. `carried` is what the first member has
    after the step, such as its P.
    """

    letters: Callable[[int, int], dict[MatrixExpr, Array]]
    is_constant: bool
    carried: Sequence[Expr] = ()


class _Unnamed(Definitions):
    """Leaves every value written out."""

    def named_scalar(self, name: str, value: Expr) -> Expr:
        return value


def settle_gains(
    system: Specialised, definitions: Definitions, period: int = 1
) -> Iterator[SettledGains]:
    """The gains at each step of a cycle. `definitions` is at that step while they are in use."""
    resolved = system.resolved
    if resolved.lines is None:
        # A smoother's steady gain is the limit of its recursive one.
        members = [
            replace(m, gain="recursive") if m.gain == "steady" else m for m in resolved.members
        ]
        resolved = replace(resolved, members=members)
    block = Block(system.truth, resolved, [])
    system = Specialised(block, definitions)
    settled = (_settle_member(block, definitions, j, period) for j in range(len(system.members)))
    for step in zip(*settled, strict=True):
        values, carried, is_constant = zip(*step, strict=True)

        def letters(i: int, j: int, values: Sequence[Values] = values) -> Values:
            return system.coefficients_for(i, j, values[j])

        yield SettledGains(letters, all(is_constant), carried[0])


def _settle_member(
    block: Block, definitions: Definitions, j: int, period: int
) -> Iterator[tuple[Values, list[Expr], bool]]:
    """At each step: member j's letters, what it carries on, and whether those never change."""
    unnamed = _Unnamed(definitions.symbols, definitions.pinned)
    system, scratch = Specialised(block, definitions), Specialised(block, unnamed)
    start, prefix = scratch.rule.start(j), f"own{system.members[j]}_"
    before = {key: _unknowns(key.removeprefix(prefix), M.shape) for key, M in start.items()}

    def by_entry(state: dict[str, Array]) -> dict[Symbol, Expr]:
        return {x: state[key][at] for key in before for at, x in np.ndenumerate(before[key])}

    steps, used = [], set()
    for _ in unnamed.each_step(period):
        after, values = scratch.rule.step(j, scratch.own_models([])[j], before, {})
        steps.append(by_entry(after))
        letters = (M for letter, M in values.items() if letter != d.P_next or period > 1)
        used.update(_among(steps[0], *(entry for M in letters for entry in M.flat)))
    definitions.ranges |= unnamed.ranges
    whole = steps[0] if period == 1 else run_within(10, lambda: reduce(_compose, steps))
    if whole is None:
        raise Unsolved(
            "the formula over this cycle is too long; pin some parameters, or use steady"
        )
    suffix = f"_n{period}" if period > 1 else "_inf"
    now = limits = _limits(definitions, whole, by_entry(start), used, suffix)
    for n in definitions.each_step(period):
        state = {key: each(methodcaller("xreplace", now), M) for key, M in before.items()}
        if n < period:
            after = {x: _cancel(steps[n - 1][x]).xreplace(now) for x in now}
            now = {x: definitions.define(x.name, after[x], keep=True) for x in now}
        _, values = system.rule.step(j, system.own_models([])[j], state, {})
        yield (
            values,
            [*(now if n < period else limits).values()],
            all(whole[x] == x for x in limits),
        )


def _compose(first: dict[Symbol, Expr], second: dict[Symbol, Expr]) -> dict[Symbol, Expr]:
    return {x: as_fractions([_cancel(second[x]).xreplace(first)])[0].as_expr() for x in second}


def _cancel(value: Expr) -> Expr:
    return shortest_form(as_fractions([value])[0], ())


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
    suffix: str,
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
            limits[x] = _fixed_point(definitions, x, following, firsts[x], x.name + suffix)
        else:
            limits[x] = definitions.define(x.name + suffix, tidy(following, most=10**6))
    return limits


def _fixed_point(
    definitions: Definitions, x: Symbol, following: Expr, first: Expr, name: str
) -> Expr:
    """The point that the step of x attracts to, from `first`."""
    alpha, beta, gamma, delta = _mobius(x, following)
    if gamma == 0:
        pole = definitions.named_scalar("rate", alpha / delta)
        if definitions.is_zero(pole**2 - 1):
            raise Unsolved(f"its {x.name} does not settle; {_INSTEAD}")
        definitions.require(sympy.Lt(pole**2, 1))
        return definitions.define(name, tidy(beta / (delta - alpha)), keep=True)

    def shorten(letter: str, value: Expr, longest: float) -> Expr:
        sign = -1 if value.is_Mul and value.could_extract_minus_sign() else 1
        is_long = size(value) > longest
        return sign * definitions.define(f"{letter}_{x.name}", sign * value) if is_long else value

    s = shorten("s", tidy(alpha - delta, definitions.sources), 2.5)
    top, bottom = shorten("beta", beta, 5), shorten("gamma", gamma, 5)
    discriminant = s**2 + 4 * tidy(top * bottom)
    limit = definitions.define(name, (s + square_root(discriminant)) / (2 * bottom), keep=True)
    definitions.require(sympy.Ne(bottom, 0))
    # The matrix [alpha, beta; gamma, delta] must have one dominant eigenvalue, whose eigenvector
    # is the limit, and the start must not be the other eigenvector.
    signs = {
        symbol: sympy.Dummy(nonnegative=True)
        if symbol in definitions.ranges
        else sympy.Dummy(real=True)
        for value in (alpha, beta, gamma, delta, first)
        for symbol in value.free_symbols
    }
    if all(value.xreplace(signs).is_nonnegative for value in (alpha, beta, gamma, delta, first)):
        # With no negative entry, the other fixed point is below 0, or at 0 if beta is.
        definitions.require(sympy.Gt(top if beta != 0 else first * s**2, 0))
        definitions.ranges.setdefault(limit, NOT_NEGATIVE)
    else:
        definitions.require(sympy.Gt(discriminant, 0))
        definitions.require(sympy.Ne(2 * bottom * first - s + square_root(discriminant), 0))
    definitions.require(sympy.Gt(shorten("trace", alpha + delta, 12), 0))
    return limit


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
