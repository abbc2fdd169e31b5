"""The back end that turns a filter's lines into the nodes of generated code."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from symslds.codegen.algebras import Nodes, Unrolled
from symslds.codegen.graph import Node
from symslds.derivation.determinants import add
from symslds.derivation.entrywise import Entrywise
from symslds.model.program import Function, Instruction
from symslds.support.linalg import Array


@dataclass(frozen=True)
class NodeBackEnd:
    """`label` ends the names of the results.

    `watched` collects the sizes of what is inverted. If a shadow run has them grossly different,
    the two runs may go on to the same wrong gain.
    """

    algebra: Unrolled
    label: str
    has_silent_sensors: bool
    watched: list[Node]

    def constant(self, values: Array) -> Nodes:
        return self.algebra.constant(values)

    def block(self, rows: list[list[Nodes]]) -> Nodes:
        heights, widths = [row[0].shape[0] for row in rows], [X.shape[1] for X in rows[0]]
        return add(
            above.T @ X @ beside
            for above, row in zip(self._pickers(heights), rows, strict=True)
            for beside, X in zip(self._pickers(widths), row, strict=True)
        )

    def part(self, X: Nodes, rows: Sequence[int], columns: Sequence[int]) -> Nodes:
        return self._picker(rows, X.shape[0]) @ X @ self._picker(columns, X.shape[1]).T

    def function(self, name: Function, X: Nodes) -> Nodes:
        value = self.algebra.graph.call(name, self.algebra.entry(X, 0, 0))
        return self.algebra.from_entries(name, np.array([[value]]))

    def divide(self, X: Nodes, S: Nodes) -> Nodes:
        """By the column operations that turn S into I."""
        algebra, size, call = self.algebra, S.shape[0], self.algebra.graph.call
        magnitudes = algebra.absolute(S)
        diagonal = (call("abs", algebra.entry(S, j, j)) for j in range(size))
        scales = [call("choose", entry, entry, algebra.graph.one) for entry in diagonal]
        self.watched.extend(scales)
        # The two runs may break a tie between pivots differently, but not change their product.
        determinant = algebra.graph.one
        for p in range(size):
            exchange, scales = self._exchange(S, p, scales)
            X, S, unit = X @ exchange, S @ exchange, self._picker([p], size)
            pivot = algebra.entry(S, p, p)
            inverse = call("reciprocal", pivot)
            if self.has_silent_sensors:
                anything = algebra.total(unit @ magnitudes) + algebra.total(magnitudes @ unit.T)
                inverse = call("choose", anything, inverse, algebra.graph.zero)
            share = call("abs", pivot) * call("reciprocal", scales[p])
            determinant = determinant * call("choose", inverse, share, algebra.graph.one)
            row = unit @ S
            shares = (unit - (row - row @ unit.T @ unit)) * inverse
            X, S = (
                M - M @ unit.T @ unit + self._perturbed_product(M @ unit.T, shares) for M in (X, S)
            )
        if size > 1:
            self.watched.append(determinant)
        return X

    def finish(self, instruction: Instruction, result: Nodes, operands: list[Nodes]) -> Nodes:
        algebra = self.algebra
        if instruction.operator == "product":
            algebra.perturb_product(result, *operands)
        elif instruction.operator in ("scale", "divide", "function"):
            algebra.perturbed(instruction, result)
        # The user's names get a prefix, which keeps them apart from the derivation's.
        name = instruction.name
        return algebra.named(f"own_{name}{self.label}", result) if name else result

    def _perturbed_product(self, X: Nodes, Y: Nodes) -> Nodes:
        return self.algebra.perturb_product(X @ Y, X, Y)

    def _exchange(self, S: Nodes, p: int, scales: list[Node]) -> tuple[Nodes, list[Node]]:
        """The permutation that brings the best pivot of row p into column p, and the new `scales`.

        Generated code has no branches, so its entries are computed: each is 0 or 1. An entry's
        square is measured against the scale of its column, so that units do not matter.
        """
        algebra, graph, size = self.algebra, self.algebra.graph, len(scales)

        def merit(j: int) -> Node:
            entry = algebra.entry(S, p, j)
            return entry * entry * graph.call("reciprocal", scales[j])

        is_best, best = {p: graph.one}, merit(p)
        for j in range(p + 1, size):
            is_better = graph.is_positive(merit(j) - best)
            is_best = {i: so_far * (graph.one - is_better) for i, so_far in is_best.items()}
            is_best[j], best = is_better, graph.call("max", best, merit(j))
        exchange = Entrywise.identity(algebra, size)
        for j, chosen in is_best.items():
            exchange[j, j] = graph.one - chosen
            exchange[p, j] = exchange[j, p] = chosen
        return algebra.from_entries("exchange", exchange), list(np.array(scales) @ exchange)

    def _pickers(self, sizes: list[int]) -> list[Nodes]:
        """For each of some consecutive blocks."""
        ends = zip(accumulate(sizes), sizes, strict=True)
        return [self._picker(range(end - size, end), sum(sizes)) for end, size in ends]

    def _picker(self, indices: Sequence[int], size: int) -> Nodes:
        """These rows of the identity."""
        return self.constant(np.eye(size)[list(indices)])
