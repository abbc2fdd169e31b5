"""Random scalars that are 0 or 1, and the averages over them."""

from collections.abc import Callable

import sympy
from sympy import Basic, Expr
from sympy.core.symbol import Str

from symslds.algebra import limits
from symslds.algebra.indices import (
    IndexSum,
    MemberName,
    Scalar,
    family_of,
    free_indices,
    fresh_index,
    indices_of,
    opened,
    renamed,
    summed,
)
from symslds.algebra.operators import (
    contains,
    degree_in,
    minus,
    plus,
    subexpressions,
    substituted,
    times,
)
from symslds.algebra.vectors import NoiseSymbol, VectorSymbol
from symslds.support.errors import SymsldsError, quoted


class Indicator(Scalar):
    """1 with some probability and else 0, independent of all else.

    Its arguments are its name, the probability, and the indices in which that is written.
    """

    @property
    def probability(self) -> Expr:
        return renamed(self.args[1], dict(zip(self.args[2:], indices_of(self), strict=True)))

    def any_member(self) -> "Indicator":
        """The member of its family at fresh indices."""
        indices = [fresh_index(index.length) for index in self.args[2:]]
        return self.func(MemberName(family_of(self), *indices), *self.args[1:])


class ModeIndicator(Indicator):
    """A member of a family of which exactly one is 1. The family is independent of all else."""


def indicator(name: str, probability: Expr) -> Expr:
    """A random scalar that is 1 with this probability and else 0, independent of all else.

    A `sympy.stats.Bernoulli` may be used in its place.

    Parameters
    ----------
    name : str
    probability : rational number or SymPy scalar expression
    """
    probability = sympy.Integer(probability) if isinstance(probability, int) else probability
    if not isinstance(probability, sympy.Expr) or probability.is_Matrix or is_random(probability):
        raise SymsldsError(
            f"expected a fixed SymPy scalar as the probability, got {quoted(probability)}", name
        )
    if probability.is_negative or (1 - probability).is_negative:
        raise SymsldsError(f"expected a probability from 0 to 1, got {probability}", name)
    return Indicator(Str(name), probability)


def _is_from_sympy_stats(part: Expr) -> bool:
    return hasattr(part, "pspace")  # importing sympy.stats to ask would slow every start


def is_random(expression: Expr) -> bool:
    return any(
        isinstance(part, VectorSymbol | Indicator) or _is_from_sympy_stats(part)
        for part in subexpressions(expression)
    )


def with_indicators(expression: Expr) -> Expr:
    """With each Bernoulli variable of sympy.stats as an indicator. Its others are refused."""

    def replacement(part: Expr) -> Expr:
        if isinstance(part, NoiseSymbol) and is_random(part.covariance):
            raise SymsldsError("the covariance of a noise cannot be random", part.name)
        if not _is_from_sympy_stats(part):
            return None
        is_alone = type(part.pspace).__name__ == "SingleFinitePSpace"  # not part of a process
        distribution: Basic = part.pspace.distribution if is_alone else None
        if type(distribution).__name__ != "BernoulliDistribution" or any(
            map(is_random, distribution.args)
        ):
            raise SymsldsError(
                f"cannot handle the random symbol {quoted(part)}: of sympy.stats, only a Bernoulli "
                "with a fixed probability is known; use random_vector or noise"
            )
        probability, success, failure = distribution.args
        return failure + (success - failure) * indicator(part.name, probability)

    return substituted(expression, replacement)


def indicators_in(*expressions: Expr) -> list[Indicator]:
    """Families of modes come first."""
    present = [part for part in subexpressions(*expressions) if isinstance(part, Indicator)]
    if len(set(map(family_of, present))) > limits.INDICATORS:
        raise SymsldsError(f"this is past the limit of {limits.INDICATORS} indicators")
    if len({g.name for g in present}) < len(present):
        raise SymsldsError("two different indicators have the same name")
    return sorted(present, key=lambda g: (not isinstance(g, ModeIndicator), g.name))


def is_single(g: Indicator, *expressions: Expr) -> bool:
    """Whether g is the only member of its family there, so that the cases 0 and 1 cover it."""
    members = [other for other in indicators_in(*expressions) if family_of(other) == family_of(g)]
    free = frozenset().union(*map(free_indices, expressions))
    return members == [g] and not isinstance(g, ModeIndicator) and free_indices(g) <= free


def with_family(expression: Expr, g: Indicator, value: Callable[[Indicator], Expr]) -> Expr:
    """With each member of g's family replaced by its `value`."""

    def replacement(part: Expr) -> Expr:
        if isinstance(part, IndexSum) and any(_is_like(p, g) for p in subexpressions(part)):
            index, term = opened(part)  # summing anew drops the terms that have become zero
            return summed([index], substituted(term, replacement))
        return value(part) if _is_like(part, g) else None

    result = substituted(expression, replacement)
    if contains(result, type(sympy.zoo) | type(sympy.nan)):
        raise SymsldsError(f"this divides by zero when {quoted(g)} is 0 or 1")
    return result


def given(expression: Expr, g: Indicator, value: int) -> Expr:
    return with_family(expression, g, lambda _: sympy.Integer(value))


def given_mode(expression: Expr, mode: Indicator) -> Expr:
    """The expression when `mode` is the member of its family that is 1."""
    return with_family(expression, mode, lambda member: same_member(member, mode))


def same_member(first: Expr, second: Expr) -> Expr:
    """1 if these members of a family have the same indices, and else 0."""
    return sympy.Mul(*map(sympy.KroneckerDelta, indices_of(first), indices_of(second)))


def mean_over_family(expression: Expr, g: Indicator) -> Expr:
    """The mean over all the independent members of g's family.

    For f of degree two, E f = f(p) + sum_k p_k (1 - p_k) f_kk / 2, and a central difference of
    step 1 gives the second derivative f_kk exactly.
    """
    degree = degree_in(expression, lambda part: _is_like(part, g))
    if degree > 2:
        raise SymsldsError(f"a mean is known only for products of up to two members of {quoted(g)}")
    k = g.any_member()

    def moved(step: int) -> Expr:
        return with_family(expression, g, lambda h: h.probability + step * same_member(h, k))

    if degree < 2:
        return moved(0)
    curvature = minus(times(sympy.S.Half, plus([moved(1), moved(-1)])), moved(0))
    variance = k.probability * (1 - k.probability)
    return plus([moved(0), summed(indices_of(k), times(variance, curvature))])


def _is_like(part: Expr, g: Indicator) -> bool:
    return isinstance(part, Indicator) and family_of(part) == family_of(g)
