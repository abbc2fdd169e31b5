"""A SymPy symbol for each name in some equations, as general as they and the assumptions allow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Literal

import sympy

from symslds.algebra.vectors import random_vector, symmetric
from symslds.claims.text.equations import Equation
from symslds.claims.text.kinds import Kinds, certain_scalars, non_scalars
from symslds.claims.text.sizes import ONE, Shapes, Size, unknowns_in
from symslds.claims.text.trees import is_call, is_moment, is_small, stem, symbols_in


@dataclass(frozen=True)
class Assumption:
    """Something that a row may be granted, if it needs it."""

    kind: Literal["a scalar", "a column", "symmetric", "uncorrelated", "of mean 0"]
    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"{' and '.join(self.names)} {'are' if self.names[1:] else 'is'} {self.kind}"


Allowance = Callable[[Assumption], bool]


class Symbols:
    """With `one_size`, all unknown sizes are equal, so that an edited row is likely to fit too.

    Attributes
    ----------
    fitting : list of Equation
        The equations whose sizes fit those of the ones before them.
    granted : list of Assumption
        Those of the allowed assumptions that were made.
    needs : list of str
        What had to be assumed for the equations to be read at all.
    """

    def __init__(
        self, equations: Sequence[Equation], kinds: Kinds, allows: Allowance, one_size: bool = False
    ) -> None:
        self.kinds, self.allows, self.one_size = kinds, allows, one_size
        self.granted: list[Assumption] = []
        self._sizes: dict[Size, sympy.Symbol] = {}
        names = list(dict.fromkeys(name for equation in equations for name in equation.names))
        nodes = [node for equation in equations for node in equation.nodes]
        scalars = [
            n for n in names if kinds.is_scalar(n) and self.grant(Assumption("a scalar", (n,)))
        ]
        columns = [
            n for n in names if kinds.is_column(n) and self.grant(Assumption("a column", (n,)))
        ]
        arrays = {name for equation in equations for name in non_scalars(equation)}
        certain = {name for equation in equations for name in certain_scalars(equation)} - arrays
        if scalars or columns:  # a guess at one shape must not shrink a matrix to a scalar
            factors = (f.text for node in nodes if node.kind == "product" for f in node.operands)
            arrays |= {name for name in factors if not is_small(name)} - {*scalars, *certain}
        averaged = [s.text for s in symbols_in(*filter(is_moment, nodes))]
        self.shapes = Shapes([*scalars, *certain], [*columns, *filter(self._is_vector, averaged)])
        self.fitting = [e for e in equations if self.shapes.fit(e, arrays.intersection(names))]
        # Physicists write 1 for I, and engineers divide by matrices. So where a capital letter
        # comes out as a scalar or a vector, that is said, unless a matrix of numbers made it so.
        has_numbers = any(node.kind == "row" and "1" in map(str, node.operands) for node in nodes)
        defined = {equation.subject.text for equation in equations if equation.subject}
        self.needs = [
            f"{name} is {'a scalar' if ones == 2 else 'a vector'}"
            for name in names
            if (ones := self.shapes.of(name).count(ONE)) and name[0].isupper()
            if not ((has_numbers and (ones == 1 or name == "T")) or name in (*defined, *scalars))
        ]
        # What a text takes out of a mean, it does not hold to be random.
        sides = [side for e in equations if e.has_moments for side in (e.left, e.right)]
        outside = {symbol.text for symbol in symbols_in(*sides, into_moments=False)}
        self.random = {
            name
            for name in (names if sides else ())
            if self._is_vector(name) and (name not in outside or stem(name) in kinds.averaged)
        }

    def grant(self, assumption: Assumption) -> bool:
        if is_allowed := self.allows(assumption):
            self.granted.append(assumption)
        return is_allowed

    def size(self, size: Size) -> sympy.Expr:
        if isinstance(size, tuple):
            return sympy.Add(*map(self.size, unknowns_in(size)))
        if size == ONE:
            return sympy.S.One
        new = sympy.Symbol(f"n{len(self._sizes) + 1}", integer=True, positive=True)
        return self._sizes.setdefault(0 if self.one_size else size, new)

    def symbol(self, name: str, is_defined: bool) -> sympy.Expr:
        rows, columns = map(self.size, self.shapes.of(name))
        if name in self.random and columns == 1:
            return random_vector(name, rows)
        if rows == columns == 1:
            return sympy.Symbol(name)
        may_be_symmetric = rows == columns and self.kinds.is_covariance(name) and not is_defined
        if may_be_symmetric and self.grant(Assumption("symmetric", (name,))):
            return symmetric(name, rows)
        return sympy.MatrixSymbol(name, rows, columns)

    def _is_vector(self, name: str) -> bool:
        """Whether it is taken for a random vector when it stands under a mean."""
        return stem(name) in self.kinds.averaged or (
            is_small(name) and not self.kinds.is_scalar(name)
        )


def definitions_among(premises: Sequence[Equation], *rows: Equation) -> dict[str, Equation]:
    """The first for each name that closes no circle, each after those that it needs.

    The variable of a derivative must stay a symbol, and so gets none.
    """
    nodes = (node for equation in (*rows, *premises) for node in equation.nodes)
    variables = {node.operands[1].text for node in nodes if is_call(node, "diff")}
    definitions: dict[str, Equation] = {}
    needed: dict[str, list[str]] = {}
    for premise in premises:
        name = premise.subject.text if premise.subject else ""
        direct = [symbol.text for symbol in symbols_in(premise.right)]
        reached, waiting = set(direct), list(direct)
        while waiting:
            waiting += (new := set(needed.get(waiting.pop(), ())) - reached)
            reached |= new
        if name and not (name in definitions or name in variables or name in reached):
            definitions[name], needed[name] = premise, direct
    order = TopologicalSorter(needed).static_order()
    return {name: definitions[name] for name in order if name in definitions}
