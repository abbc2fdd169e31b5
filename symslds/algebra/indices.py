"""Families of symbols such as P[i], and sums over any number of their members."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import count

import sympy
from sympy import Expr
from sympy.core.symbol import Str
from sympy.printing.printer import Printer

from symslds.algebra.operators import (
    LinearOperation,
    plus,
    subexpressions,
    substituted,
    with_arguments,
)

SLOT = "#"  # where an index goes in the name of a family, as in "P[#]"
_UNUSED = count()


class Index(sympy.Expr):
    """Runs from 1 to `length`, which is a number or a symbol."""

    is_commutative = True

    def __new__(cls, name: str | Str, length: Expr) -> Expr:
        return sympy.Expr.__new__(cls, Str(str(name)), length)

    @property
    def name(self) -> str:
        return self.args[0].name

    @property
    def length(self) -> Expr:
        return self.args[1]

    def _sympystr(self, _: Printer) -> str:
        return self.name.lstrip(SLOT)


class MemberName(sympy.Basic):
    """The name of a member of a family. It stands where a SymPy symbol keeps its plain name."""

    def __new__(cls, family: str | Str, *indices: Expr) -> Expr:
        return sympy.Basic.__new__(cls, Str(str(family)), *indices)

    @property
    def name(self) -> str:
        return filled(self.args[0].name, map(str, self.args[1:]))

    def _sympystr(self, _: Printer) -> str:
        return self.name


class Scalar(sympy.Expr):
    """A scalar symbol whose name, its first argument, may be a `MemberName`."""

    is_commutative = True

    @property
    def name(self) -> str:
        return self.args[0].name

    def _sympystr(self, _: Printer) -> str:
        return self.name

    _latex = _sympystr


class IndexSum(LinearOperation):
    """The sum of `args[1]` over the index `args[0]`. Make one with `summed`."""

    def _sympystr(self, printer: Printer) -> str:
        return f"sum({self.args[0]}, {printer._print(self.args[1])})"


class ScalarSum(IndexSum):
    is_commutative = True


class MatrixSum(IndexSum, sympy.MatrixExpr):
    @property
    def shape(self) -> tuple[Expr, Expr]:
        return self.args[1].shape


def filled(family: str, indices: Iterable[str]) -> str:
    """'Z[#,#]' with i and j is 'Z[i,j]'."""
    for index in indices:
        family = family.replace(SLOT, index, 1)
    return family


def family_of(symbol: Expr) -> str:
    """What all members of a symbol's family share; for any other symbol, its name."""
    return symbol.args[0].args[0].name if indices_of(symbol) else symbol.name


def indices_of(symbol: Expr) -> tuple[Expr, ...]:
    is_member = symbol.args and isinstance(symbol.args[0], MemberName)
    return symbol.args[0].args[1:] if is_member else ()


@lru_cache(maxsize=50_000)
def free_indices(expression: Expr) -> frozenset[Index]:
    """The indices that no sum in the expression runs over."""
    if isinstance(expression, Index):
        return frozenset([expression])
    if isinstance(expression, Scalar):
        return free_indices(expression.args[0])
    inner = frozenset().union(*map(free_indices, expression.args))
    return inner - {expression.args[0]} if isinstance(expression, IndexSum) else inner


def fresh_index(length: Expr) -> Index:
    return Index(f"{SLOT}k{next(_UNUSED)}", length)


def renamed(expression: Expr, indices: Mapping[Expr, Expr]) -> Expr:
    """With free indices replaced by other indices, or by numbers."""
    done: dict[Expr, Expr] = {}

    def visit(part: Expr) -> Expr:
        if part in indices:
            return indices[part]
        if free_indices(part).isdisjoint(indices):
            return part
        if part not in done:
            if isinstance(part, IndexSum) and part.args[0] in (*indices, *indices.values()):
                # Under a name of its own, the sum's index cannot be mistaken for another.
                own, term = opened(part)
                done[part] = summed([own], visit(term))
            elif isinstance(part, Scalar):
                done[part] = part.func(visit(part.args[0]), *part.args[1:])
            else:
                done[part] = with_arguments(part, visit)
        return done[part]

    return visit(expression)


def summed(indices: Iterable[Index], term: Expr) -> Expr:
    """The sum over each index, the first outermost.

    The index is renamed i1, i2, ... by how deep sums nest inside, so equal sums look the same.
    """
    for index in reversed(list(indices)):
        if (only := _only_nonzero_at(index, term)) is not None:
            term = renamed(term, {index: only})
            continue
        inner = [part.args[0] for part in subexpressions(term) if isinstance(part, IndexSum)]
        taken = {other.name for other in (*inner, *free_indices(term) - {index})}
        own = Index(next(n for i in count(1) if (n := f"{SLOT}i{i}") not in taken), index.length)
        term = (MatrixSum if term.is_Matrix else ScalarSum)(own, renamed(term, {index: own}))
    return term


def _only_nonzero_at(index: Index, term: Expr) -> Expr:
    """k, if the term has the factor KroneckerDelta(index, k)."""
    for factor in term.args if isinstance(term, sympy.Mul) else [term]:
        if isinstance(factor, sympy.KroneckerDelta) and index in factor.args:
            return next(other for other in factor.args if other != index)
    return None


def opened(total: IndexSum, index: Index | None = None) -> tuple[Index, Expr]:
    """An index that is used nowhere else, and the sum's term at that index."""
    index = fresh_index(total.args[0].length) if index is None else index
    return index, renamed(total.args[1], {total.args[0]: index})


def positions(index: Index, lengths: Mapping[Expr, int]) -> list[Expr]:
    return [sympy.Integer(i + 1) for i in range(int(lengths.get(index.length, index.length)))]


def written_out(expression: Expr, lengths: Mapping[Expr, int]) -> Expr:
    """With each sum replaced by its terms, for these numbers of them."""

    def terms(part: Expr) -> Expr:
        if not isinstance(part, IndexSum):
            return None
        index, term = part.args
        members = (renamed(term, {index: i}) for i in positions(index, lengths))
        return plus(written_out(member, lengths) for member in members)

    return substituted(expression, terms)
