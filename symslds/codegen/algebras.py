"""A model's matrices as nodes of a program: entry by entry, or whole."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from math import pi
from typing import Any

import numpy as np

from symslds.codegen.graph import Graph, Node
from symslds.derivation.entrywise import Entrywise, weighted_mean
from symslds.model.checks import COVARIANCE_TOLERANCE, PROBABILITY_TOLERANCE
from symslds.model.matrix import Matrix
from symslds.model.text.expression import (
    OPERATORS,
    STEP,
    Entry,
    Expression,
    Operation,
    evaluate,
    exact,
    fold,
    names_in,
)
from symslds.support.linalg import RANK_TOLERANCE

_LARGEST = 1e300


class Unrolled(Entrywise):
    """Every entry is a scalar node, so zeros, ones and symmetry cost nothing.

    Reading a matrix also records `guards`: nodes that are 0 where its values are allowed and NaN
    where they are not. The transition's come apart, since they concern the step after this one.
    """

    def __init__(self, parameters: Mapping[str, int], budget: float) -> None:
        self.graph = Graph(budget)
        self.parameters = parameters
        self.names: dict[Node, str] = {}
        self.sections: list[tuple[int, str]] = []
        self.guards: dict[Node, None] = {}
        self.later_guards: dict[Node, None] = {}
        self.last_step: int | None = None
        self._read: dict[Matrix, Any] = {}

    def number(self, value: Fraction | float) -> Node:
        return self.graph.number(value)

    def section(self, title: str) -> None:
        self.sections.append((len(self.graph.nodes), title))

    def named_scalar(self, name: str, value: Node) -> Node:
        if value.operation != "negate":
            self.names.setdefault(value, name)
        return value

    def ratio(self, part: Node, whole: Node) -> Node:
        return (
            self.graph.one
            if part is whole
            else part * self.graph.call("pivot", whole, self.graph.zero)
        )

    def inverse(self, matrix: Any) -> Any:
        """By L D L' factors. A sensor that only repeats earlier ones gets no gain."""
        undo, pivots = self._eliminated(matrix, RANK_TOLERANCE)
        return self.named(
            "S_inverse", (undo.T * [inverse for _, inverse in pivots]) @ undo, symmetric=True
        )

    def _eliminated(self, matrix: Any, tolerance: float) -> tuple[Any, list[tuple[Node, Node]]]:
        """L^-1, and each pivot with its reciprocal."""
        size = len(matrix)
        rest, undo, pivots = matrix.copy(), Entrywise.identity(self, size), []
        for p in range(size):
            floor = (
                self.graph.zero
                if rest[p, p] is matrix[p, p]
                else matrix[p, p] * self.number(tolerance)
            )
            inverse = self.graph.call("pivot", rest[p, p], floor)
            pivots.append((rest[p, p], inverse))
            for q in range(p + 1, size):
                if not (factor := rest[p, q] * inverse).is_zero:
                    rest[q, q:] = rest[q, q:] - rest[p, q:] * factor
                    undo[q] = undo[q] - undo[p] * factor
        return undo, pivots

    def scalars(self, matrix: Matrix) -> Any:
        if matrix not in self._read:
            entries = matrix.full()
            is_chain = matrix.key == "transition"
            values = np.empty(matrix.shape, dtype=object)
            by_entry = entries.reshape(len(entries), -1).T.tolist()
            values.flat[:] = [self._over_steps(tuple(steps)) for steps in by_entry]
            if matrix.per_step:
                self.last_step = min(len(entries) + is_chain, self.last_step or len(entries) + 1)
            if matrix.formulas:
                found = dict.fromkeys(
                    self.graph.call("require", margin) for margin in self._margins(matrix, values)
                )
                (self.later_guards if is_chain and matrix.varies else self.guards).update(found)
            self._read[matrix] = values
        return self._read[matrix]

    def _over_steps(self, entries: tuple[Entry, ...]) -> Node:
        """A table for the numbers, and one for where each formula applies."""
        if all(entry == entries[0] for entry in entries):
            return self.graph.zero if entries[0] == 0 else self.lift(exact(entries[0]))

        def table(values: Any) -> Node:
            return self.graph.node("table", value=tuple(map(float, values)))

        result = table(entry if isinstance(entry, float) else 0 for entry in entries)
        for formula in dict.fromkeys(entry for entry in entries if isinstance(entry, Expression)):
            result = self.graph.call(
                "choose", table(e == formula for e in entries), self.lift(formula), result
            )
        return result

    def lift(self, expression: Expression) -> Node:
        graph = self.graph

        def name(word: str) -> Node:
            if word in ("pi", STEP):
                return graph.number(pi) if word == "pi" else graph.node("step")
            return graph.node("parameter", value=self.parameters[word])

        def apply(symbol: str, *operands: Node) -> Node:
            if symbol == "/":
                return operands[0] * graph.call("reciprocal", operands[1])
            if symbol == "^":
                return graph.power(*operands)
            return (
                OPERATORS[symbol](*operands)
                if symbol in OPERATORS
                else graph.call(symbol, *operands)
            )

        if isinstance(expression, Operation) and not any(names_in(expression)):
            evaluate(expression, {})  # refuses what is not finite
        return fold(expression, graph.number, name, apply)

    def _margins(self, matrix: Matrix, values: Any) -> list[Node]:
        """What must not be negative, by the rules of `model.checks`."""
        call, number = self.graph.call, self.number
        margins = [number(_LARGEST) - call("abs", v) for v in values.flat if not v.is_number]
        if matrix.rule == "weights":
            margins += list(values.flat)
        if matrix.rule == "distributions":
            slack = number(PROBABILITY_TOLERANCE)
            margins += [value + slack for value in values.flat]
            margins += [
                slack - call("abs", reduce(Node.__add__, row) - self.graph.one) for row in values
            ]
        if matrix.rule == "covariance":
            padded = values.copy()
            for i, j in zip(*np.triu_indices(len(values)), strict=True):
                if i == j:
                    padded[i, i] = values[i, i] * number(1 + COVARIANCE_TOLERANCE)
                elif not (values[i, j].is_zero and values[j, i].is_zero):
                    room, skew = values[i, i] * values[j, j], values[i, j] - values[j, i]
                    margins.append(
                        room * number(1 + 3 * COVARIANCE_TOLERANCE) - values[i, j] * values[i, j]
                    )
                    margins += [room * number(COVARIANCE_TOLERANCE**2) - skew * skew] * (
                        not skew.is_zero
                    )
            margins += list(values.diagonal())
            margins += [
                pivot
                for i, (pivot, _) in enumerate(self._eliminated(padded, 0)[1])
                if pivot is not padded[i, i]
            ]
        return margins


class Whole(Unrolled):
    """Matrices stay matrices, so the program's length does not grow with their size."""

    def matrix(self, matrix: Matrix) -> Node:
        values = self.scalars(matrix)
        rows, columns = values.shape
        if all(value.is_zero for value in values.flat):
            return self.zeros(rows, columns)
        if rows == columns and (values == Entrywise.identity(self, rows)).all():
            return self.identity(rows)
        node = self.graph.node("matrix", *values.flat, shape=values.shape)
        return self.named_scalar(matrix.key.rpartition(".")[2] or "matrix", node)

    def zeros(self, rows: int, columns: int) -> Node:
        return self.graph.zeros(rows, columns)

    def identity(self, size: int) -> Node:
        return self.graph.identity(size)

    def inverse(self, matrix: Node) -> Node:
        return self.graph.inverse(matrix)

    def entry(self, matrix: Node, row: int, column: int) -> Node:
        return (
            self.graph.zero
            if matrix.is_zero
            else self.graph.node("entry", matrix, value=(row, column))
        )

    def weighted(self, weights: Sequence[Node], values: Sequence[Node]) -> Node:
        return weighted_mean(weights, values, self.graph.zero)
