"""A model's matrices as nodes of a program: entry by entry, or whole.

Either algebra notes the small errors that a shadow run puts in on purpose. How far they move the
results shows how much round-off the model amplifies.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np

from symslds.codegen.bound import Bound, rounding
from symslds.codegen.entries import entry_node, first_entry_node
from symslds.codegen.graph import Graph, Node
from symslds.codegen.naming import Naming
from symslds.derivation.determinants import add
from symslds.derivation.entrywise import Entrywise, numbered, weighted_mean
from symslds.model.matrix import Matrix
from symslds.support.linalg import Array

# A matrix in the algebra at hand: an array of scalar nodes, or one node.
Nodes = Any
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def name_of(matrix: Matrix) -> str:
    """Q for the key Q, and Q_slow for modes.slow.Q."""
    *owners, key = matrix.key.split(".")
    return "_".join([key or "matrix", *(owner[:12] for owner in owners[-1:])])


class Unrolled(Entrywise):
    """Every entry is a scalar node, so zeros, ones and symmetry cost nothing.

    `read` holds the entries of each matrix that has been used.
    """

    def __init__(self, parameters: Mapping[str, int], budget: float) -> None:
        self.graph, self.parameters, self.naming = Graph(budget), parameters, Naming()
        for index in parameters.values():
            # In this order a difference reads a - a_filter, with no sign in front.
            self.graph.node("parameter", value=index)
        self.read: dict[Matrix, Array] = {}
        self._entries: set[Node] = set()
        self._nonnegative: set[Node] = set()
        self._probabilities: set[Node] = set()
        self._shares: dict[Hashable, Node] = {}
        self._entry_bound = self.bound()

    def bound(self) -> Bound:
        """A new bound on round-off, which knows the signs that the range checks enforce."""
        return Bound(self.graph, self.naming, self._nonnegative, self._probabilities)

    def number(self, value: Fraction | float) -> Node:
        return self.graph.number(value)

    def section(self, title: str) -> None:
        self.naming.sections.append((len(self.graph.nodes), title))

    def stage(self, name: str) -> None:
        self.naming.stages.append((len(self.graph.nodes), name))

    def named_scalar(self, name: str, value: Node, hint: bool = False) -> Node:
        # Signs are folded into the sums that use a value, so the name goes to its unsigned node.
        negative, node = value.unsigned()
        naming = self.naming
        if node in naming.names or (hint and node in naming.hints) or node.is_literal:
            return value
        if not hint and node in naming.hints and node in self._entries:
            naming.names[node] = naming.hints[node]  # Q, and not the Nxx that it also is
            return value
        if node.shape or node.operation in ("parameter", "step"):
            name, negative = "minus_" * negative + name, False
        (naming.hints if hint else naming.names)[node] = name
        (naming.negated.add if negative else naming.negated.discard)(node)
        return value

    def ratio(self, part: Node, whole: Node) -> Node:
        if part is whole:
            return self.graph.one
        return part * self.graph.call("pivot", whole, self.graph.zero)

    def inverse(self, matrix: Nodes) -> Nodes:
        raise NotImplementedError("a gain comes from `gain.optimal_gain`, which needs no inverse")

    def entries(self, matrix: Matrix) -> Nodes:
        """The entries as the model gives them."""
        if matrix not in self.read:
            steps = matrix.full()
            values = self.read[matrix] = np.empty(matrix.shape, dtype=object)
            values.flat[:] = [
                entry_node(self.graph, tuple(entry), self.parameters)
                for entry in steps.reshape(len(steps), -1).T.tolist()
            ]
            self._entries.update(values.flat)
            rows, columns = map(numbered, values.shape)
            for (row, column), value in np.ndenumerate(values):
                # An entry such as 1 - p reads best as it is.
                is_short = not any(part.operands for part in value.unsigned()[1].operands)
                self.named_scalar(name_of(matrix) + rows[row] + columns[column], value, is_short)
            if matrix.rule != "any":
                is_covariance = matrix.rule.endswith("covariance")
                self._nonnegative.update(values.diagonal() if is_covariance else values.flat)
            if matrix.rule == "distributions":
                self._probabilities.update(values.flat)
        return self.read[matrix]

    def scalars(self, matrix: Matrix) -> Nodes:
        values = self.entries(matrix)
        for value in values.flat if matrix.formulas else ():
            self.perturb_by_its_bound(value)
        return values

    def matrix(self, matrix: Matrix) -> Nodes:
        values = self.scalars(matrix)
        value = self.from_entries(name_of(matrix), values)
        is_diagonal = sum(not entry.is_zero for entry in values.flat) <= len(values)
        if matrix.rule == "covariance" and not is_diagonal:
            self.inflate(value)
        return value

    def at_first_step(self, matrix: Matrix) -> Nodes:
        if not matrix.varies:
            return self.matrix(matrix)
        nodes = [first_entry_node(self.graph, e, self.parameters) for e in matrix.full()[0].flat]
        for node in nodes:
            self.perturb_by_its_bound(node)
        return self.from_entries(name_of(matrix) + "_first", np.array(nodes).reshape(matrix.shape))

    def constant(self, values: Array) -> Nodes:
        return self.from_entries("constant", super().constant(values))

    def from_entries(self, name: str, values: Nodes) -> Nodes:
        """The matrix whose entries are the scalar nodes in `values`."""
        return values

    def errors(self, nodes: list[Node]) -> dict[Node, Node]:
        """What the shadow run adds to each of these nodes, if anything."""
        self.section("")
        marked = (node for node in nodes if node in self.graph.errors)
        errors = {n: add(dict.fromkeys(error() for error in self.graph.errors[n])) for n in marked}
        return {n: e for n, e in errors.items() if not e.is_zero and (n.moves or not e.moves)}

    def put_error(self, value: Node, error: Callable[[], Node]) -> None:
        """`error` is called only if there is a shadow run, so it costs a plain module nothing."""
        negative, node = value.unsigned()
        if not node.is_literal and node.operation not in ("zeros", "identity", "step"):
            self.graph.errors.setdefault(node, []).append((lambda: -error()) if negative else error)

    def perturb_by_its_bound(self, value: Node) -> None:
        """In the shadow run, a formula that may cancel is as far off as it could be."""
        if not self._entry_bound.has_all_digits(value):
            self.put_error(value, lambda: self._error(value, self._entry_bound.magnitude(value)))

    def inflate(self, covariance: Nodes) -> None:
        """In the shadow run, the variances are slightly larger.

        Whatever rounding does to the entries, this adds more in every direction. So its effects
        on a later variance add up, and cannot hide by cancelling as errors of mixed sign could.
        """
        self._add_to_diagonal(covariance, lambda: self.diagonal(covariance))

    def inflate_by(self, covariance: Nodes, terms: list[tuple[Nodes, Nodes]]) -> None:
        """The same for a sum of products F C F', whose round-off goes by the size of its terms."""
        squares = (self.entrywise_product(F, F) @ self.diagonal(C) for F, C in terms)
        self._add_to_diagonal(covariance, cache(lambda: add(squares)))

    def _add_to_diagonal(self, covariance: Nodes, sizes: Callable[[], Nodes]) -> None:
        def error(i: int) -> Node:
            size = sizes()[i, 0]
            return size if size.is_zero else self.graph.node("*", rounding(self.graph), size)

        for i, variance in enumerate(covariance.diagonal()):
            self.put_error(variance, partial(error, i))

    def perturb_product(self, product: Nodes, X: Nodes, Y: Nodes) -> Nodes:
        """In the shadow run, each entry of X Y is off by a small share of the size of its terms."""
        return self._perturb(product, cache(lambda: self.absolute(X) @ self.absolute(Y)))

    def perturbed(self, key: Hashable, matrix: Nodes) -> Nodes:
        """In the shadow run, each computed entry has a small relative error."""
        return self._perturb(matrix, lambda: matrix)

    def _perturb(self, matrix: Nodes, sizes: Callable[[], Nodes]) -> Nodes:
        def error(place: tuple[int, ...]) -> Node:
            value = matrix[place]
            is_sum = value.unsigned()[1].operation in ("+", "-")
            return self._error(value, sizes()[place] if is_sum else value)

        for place, value in np.ndenumerate(matrix):
            self.put_error(value, partial(error, place))
        return matrix

    def _error(self, value: Node, size: Node) -> Node:
        negative, share = (self._share(value.unsigned()[1]) * rounding(self.graph)).unsigned()
        return -self.graph.node("*", share, size) if negative else self.graph.node("*", share, size)

    def _share(self, key: Hashable) -> Node:
        """A number up to 1, irregular in sign and size, and the same whenever `key` is."""
        if key not in self._shares:
            share = round((len(self._shares) + 1) * _GOLDEN_RATIO % 1, 3)
            self._shares[key] = self.number(share if share > 0.5 else round(share - 1, 3))
        return self._shares[key]

    def entrywise_product(self, a: Nodes, b: Nodes) -> Nodes:
        return a * b

    def diagonal(self, matrix: Nodes) -> Nodes:
        """As a column."""
        size = matrix.shape[0]
        return self.entrywise_product(matrix, self.identity(size)) @ self._ones(size, 1)

    def _ones(self, rows: int, columns: int) -> Nodes:
        return self.from_entries("ones", np.full((rows, columns), self.graph.one))

    def absolute(self, matrix: Nodes) -> Nodes:
        return np.vectorize(lambda value: self.graph.call("abs", value), otypes=[object])(matrix)

    def total(self, matrix: Nodes) -> Node:
        return add(matrix.flat)


class Whole(Unrolled):
    """Matrices stay matrices, so the program's length does not grow with their size."""

    def from_entries(self, name: str, values: Nodes) -> Node:
        rows, columns = values.shape
        if all(value.is_zero for value in values.flat):
            return self.zeros(rows, columns)
        if rows == columns and (values == Entrywise.identity(self, rows)).all():
            return self.identity(rows)
        return self.named_scalar(name, self.graph.node("matrix", *values.flat, shape=values.shape))

    def zeros(self, rows: int, columns: int) -> Node:
        return self.graph.zeros(rows, columns)

    def identity(self, size: int) -> Node:
        return self.graph.identity(size)

    def entry(self, matrix: Node, row: int, column: int) -> Node:
        if matrix.is_zero:
            return self.graph.zero
        return self.graph.node("entry", matrix, value=(row, column))

    def weighted(self, weights: Sequence[Node], values: Sequence[Node]) -> Node:
        return weighted_mean(weights, values, self.graph.zero)

    def _add_to_diagonal(self, covariance: Node, sizes: Callable[[], Node]) -> None:
        def error() -> Node:
            size = covariance.shape[0]
            diagonal = self.entrywise_product(sizes() @ self._ones(1, size), self.identity(size))
            return diagonal * rounding(self.graph)

        self.put_error(covariance, error)

    def _perturb(self, matrix: Node, sizes: Callable[[], Node]) -> Node:
        def error() -> Node:
            shares = [self._share((matrix, place)) for place in np.ndindex(matrix.shape)]
            pattern = self.from_entries("errors", np.array(shares).reshape(matrix.shape))
            return self.entrywise_product(sizes(), pattern) * rounding(self.graph)

        self.put_error(matrix, error)
        return matrix

    def entrywise_product(self, a: Node, b: Node) -> Node:
        if a.is_zero or a.operation == b.operation == "identity":
            return a
        return self.graph.node("entrywise_product", a, b, shape=a.shape)

    def absolute(self, matrix: Node) -> Node:
        return matrix if matrix.is_zero else self.graph.node("absolute", matrix, shape=matrix.shape)

    def total(self, matrix: Node) -> Node:
        rows, columns = matrix.shape
        return self.entry(self._ones(1, rows) @ matrix @ self._ones(columns, 1), 0, 0)
