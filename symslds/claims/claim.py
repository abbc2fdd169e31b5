"""What is claimed, and what is assumed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from sympy import Expr

from symslds.algebra.indicators import Indicator, ModeIndicator, is_random
from symslds.algebra.indices import family_of, indices_of, summed
from symslds.algebra.measure import measure
from symslds.algebra.operators import minus
from symslds.algebra.vectors import MomentSymbol
from symslds.support.errors import SymsldsError


@dataclass(frozen=True)
class Relation:
    """`sign` is one of ==, <=, >=, < and >. The sides have one shape.

    Between matrices, A >= B says that A - B is positive semidefinite, and A > B that it is
    positive definite. With a free index, the relation is meant for every value of it.
    """

    left: Expr
    sign: str
    right: Expr
    text: str = ""

    def __post_init__(self) -> None:
        if self.left.is_Matrix and self.left.rows != self.left.cols and not self.is_equation:
            raise SymsldsError(f"'{self.sign}' needs scalars or symmetric matrices")

    @property
    def is_equation(self) -> bool:
        return self.sign == "=="

    @property
    def is_strict(self) -> bool:
        return self.sign in ("<", ">")

    @cached_property
    def gap(self) -> Expr:
        """The greater side minus the lesser."""
        sides = (self.right, self.left) if "<" in self.sign else (self.left, self.right)
        return sides[0] if sides[1] == 0 or getattr(sides[1], "is_ZeroMatrix", 0) else minus(*sides)

    @property
    def symbols(self) -> frozenset[Expr]:
        return measure(self.left).symbols | measure(self.right).symbols

    @property
    def families(self) -> set[str]:
        """The names of its symbols. A moment counts as its vectors, whose moments are linked."""
        parts = (s.of if isinstance(s, MomentSymbol) else [s] for s in self.symbols)
        return {family_of(symbol) for part in parts for symbol in part}


@dataclass(frozen=True)
class Claim:
    """It holds if each of its `links` does. `reading` is the `statement` as it was understood.

    `definitions` are the names to use when explaining a refutation.
    """

    links: tuple[Relation, ...]
    statement: str
    reading: str
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    assumptions: tuple[Relation, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Unreadable:
    """A claim that could not be read, in the place of its `Claim`."""

    statement: str
    reason: str


def assumable(relation: Relation) -> Relation:
    """The relation, unless it ties random quantities together: their moments would not follow."""
    if is_random(relation.left) or is_random(relation.right):
        raise SymsldsError(
            "an assumption may speak of random quantities only through E and Cov; "
            "to tie one to others, make it a definition"
        )
    return relation


def implied_by(indicator: Indicator) -> list[Relation]:
    """Probabilities lie between 0 and 1, and those of the modes sum to 1."""
    p, one = indicator.probability, indicator.probability**0
    if isinstance(indicator, ModeIndicator):
        total = summed(indices_of(indicator), p)
        return [Relation(p, ">=", 0 * one), Relation(total, "==", one)]
    return [Relation(p, ">=", 0 * one), Relation(p, "<=", one)]


def bearing_on(relation: Relation, assumptions: Iterable[Relation]) -> list[Relation]:
    """The assumptions that share a symbol with the relation, directly or through each other.

    Those that are about sizes alone, such as m <= z, always count.
    """
    assumptions, names, size = list(assumptions), relation.families, -1
    while size < len(names):
        size = len(names)
        names = names.union(*(a.families for a in assumptions if a.families & names))
    return [a for a in assumptions if a.families & names or all(s.is_integer for s in a.symbols)]
