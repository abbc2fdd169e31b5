"""A model's matrices as nodes of a program: entry by entry, or whole.

Either algebra has a `shadow`, which builds the same recursion with small errors put in on purpose.
How far its results move shows how much round-off the model amplifies.
"""

import copy
from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from typing import Any, Self

import numpy as np

from symslds.codegen.bound import ROUNDING, Bound
from symslds.codegen.entries import entry_node, first_entry_node
from symslds.codegen.graph import Graph, Node
from symslds.codegen.program import Naming
from symslds.derivation.determinants import add
from symslds.derivation.entrywise import Entrywise, numbered, weighted_mean
from symslds.model.matrix import Matrix
from symslds.support.linalg import Array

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
        self.read: dict[Matrix, Any] = {}
        self.is_shadow = False
        self._nonnegative: set[Node] = set()
        self._probabilities: set[Node] = set()
        self._errors: dict[Any, Node] = {}
        self._entry_bound = self.bound()

    def shadow(self) -> Self:
        """The algebra of the shadow run. It shares this one's graph."""
        shadow = copy.copy(self)
        shadow.is_shadow = True
        return shadow

    def bound(self) -> Bound:
        """A new bound on round-off, which knows the signs that the range checks enforce."""
        return Bound(self.graph, self.naming, self._nonnegative, self._probabilities)

    def number(self, value: Fraction | float) -> Node:
        return self.graph.number(value)

    def section(self, title: str) -> None:
        if self.is_shadow:
            title = f"Shadow run: {title[0].lower()}{title[1:]}"
        self.naming.sections.append((len(self.graph.nodes), title))

    def named_scalar(self, name: str, value: Node, hint: bool = False) -> Node:
        # Signs are folded into the sums that use a value, so only its negative may be computed.
        negative, computed = value.unsigned()
        name = "minus_" + name if negative else name
        names = self.naming.hints if hint or negative else self.naming.names
        names.setdefault(computed, name + "_shadow" if self.is_shadow else name)
        return value

    def ratio(self, part: Node, whole: Node) -> Node:
        if part is whole:
            return self.graph.one
        return part * self.graph.call("pivot", whole, self.graph.zero)

    def inverse(self, matrix: Any) -> Any:
        raise NotImplementedError("a gain comes from `gain.optimal_gain`, which needs no inverse")

    def entries(self, matrix: Matrix) -> Any:
        """The entries as the model gives them, in either run."""
        if matrix not in self.read:
            steps = matrix.full()
            values = self.read[matrix] = np.empty(matrix.shape, dtype=object)
            values.flat[:] = [
                entry_node(self.graph, tuple(entry), self.parameters)
                for entry in steps.reshape(len(steps), -1).T.tolist()
            ]
            rows, columns = map(numbered, values.shape)
            for (row, column), value in np.ndenumerate(values):
                if not value.is_number and value.operation != "negate":
                    self.naming.names.setdefault(
                        value, name_of(matrix) + rows[row] + columns[column]
                    )
            if matrix.rule != "any":
                is_covariance = matrix.rule.endswith("covariance")
                self._nonnegative.update(values.diagonal() if is_covariance else values.flat)
            if matrix.rule == "distributions":
                self._probabilities.update(values.flat)
        return self.read[matrix]

    def scalars(self, matrix: Matrix) -> Any:
        values = self.entries(matrix)
        if self.is_shadow and matrix.formulas:
            values = np.vectorize(self.off_by_its_bound, otypes=[object])(values)
        return values

    def matrix(self, matrix: Matrix) -> Any:
        values = self.scalars(matrix)
        value = self.from_entries(name_of(matrix), values)
        is_diagonal = sum(not entry.is_zero for entry in values.flat) <= len(values)
        return self.inflated(value) if matrix.rule == "covariance" and not is_diagonal else value

    def at_first_step(self, matrix: Matrix) -> Any:
        if not matrix.varies:
            return self.matrix(matrix)
        nodes = [first_entry_node(self.graph, e, self.parameters) for e in matrix.full()[0].flat]
        values = np.array([self.off_by_its_bound(node) for node in nodes]).reshape(matrix.shape)
        return self.from_entries(name_of(matrix) + "_first", values)

    def constant(self, values: Array) -> Any:
        return self.from_entries("constant", super().constant(values))

    def from_entries(self, name: str, values: Any) -> Any:
        """The matrix whose entries are the scalar nodes in `values`."""
        return values

    def off_by_its_bound(self, value: Node) -> Node:
        """In the shadow run, a formula that may cancel is as far off as it could be."""
        if not self.is_shadow or self._entry_bound.has_all_digits(value):
            return value
        return value + self._entry_bound.magnitude(value) * self._relative_error(value)

    def inflated(self, covariance: Any) -> Any:
        """In the shadow run, the covariance with slightly larger variances.

        Whatever rounding does to the entries, this adds more in every direction. So its effects
        on a later variance add up, and cannot hide by cancelling as errors of mixed sign could.
        """
        if not self.is_shadow:
            return covariance
        inflated = covariance.copy()
        np.fill_diagonal(inflated, [self._off(value, ROUNDING) for value in covariance.diagonal()])
        return inflated

    def inflated_by(self, covariance: Any, terms: list[tuple[Any, Any]]) -> Any:
        """The same for a sum of products F C F', whose round-off goes by the size of its terms."""
        if not self.is_shadow or not terms:
            return covariance
        sizes = add(self.entrywise_product(F, F) @ self.diagonal(C) for F, C in terms)
        return covariance + self.diagonal_matrix(sizes * self.number(ROUNDING))

    def rounded_product(self, key: Hashable, X: Any, Y: Any) -> Any:
        """X Y. In the shadow run, each entry is off by a small share of the size of its terms."""
        product = X @ Y
        if not self.is_shadow:
            return product
        sizes = self.absolute(X) @ self.absolute(Y)
        return self._off_by(key, product, sizes)

    def _off_by(self, key: Hashable, matrix: Any, sizes: Any) -> Any:
        result = self.perturbed(key, matrix)
        for place, value in np.ndenumerate(matrix):
            if value.unsigned()[1].operation in ("+", "-"):
                result[place] = value + sizes[place] * self._relative_error((key, value))
        return result

    def entrywise_product(self, a: Any, b: Any) -> Any:
        return a * b

    def diagonal(self, matrix: Any) -> Any:
        """As a column."""
        size = matrix.shape[0]
        return self.entrywise_product(matrix, self.identity(size)) @ self._ones(size, 1)

    def diagonal_matrix(self, column: Any) -> Any:
        size = column.shape[0]
        return self.entrywise_product(column @ self._ones(1, size), self.identity(size))

    def _ones(self, rows: int, columns: int) -> Any:
        return self.from_entries("ones", np.full((rows, columns), self.graph.one))

    def perturbed(self, key: Hashable, matrix: Any) -> Any:
        """In the shadow run, each computed entry has a small relative error.

        Equal entries under one `key` get equal errors, so what is computed once stays so.
        """
        if not self.is_shadow:
            return matrix
        perturbed = matrix.copy()
        for place, value in np.ndenumerate(matrix):
            if not value.is_number:
                perturbed[place] = self._off(value, self._relative_error((key, value)).value)
        return perturbed

    def _off(self, value: Node, error: Fraction | float) -> Node:
        """value (1 + error), as a product that the graph will not regroup."""
        factor = self.number(float(1 + error))
        return value * factor if value.is_number else self.graph.node("off", value, factor)

    def _relative_error(self, key: Any) -> Node:
        """Irregular in sign and size, up to ROUNDING, and the same whenever `key` is."""
        if key not in self._errors:
            share = (len(self._errors) + 1) * _GOLDEN_RATIO % 1
            self._errors[key] = self.number(ROUNDING * (share if share > 0.5 else share - 1))
        return self._errors[key]

    def absolute(self, matrix: Any) -> Any:
        return np.vectorize(lambda value: self.graph.call("abs", value), otypes=[object])(matrix)

    def total(self, matrix: Any) -> Node:
        return add(matrix.flat)

    def selected(self, test: Node, unless_zero: Any, if_zero: Any) -> Any:
        choose = np.vectorize(lambda *pair: self.graph.call("choose", test, *pair), otypes=[object])
        return choose(unless_zero, if_zero)


class Whole(Unrolled):
    """Matrices stay matrices, so the program's length does not grow with their size."""

    def from_entries(self, name: str, values: Any) -> Node:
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

    def inflated(self, covariance: Node) -> Node:
        if not self.is_shadow:
            return covariance
        errors = self.identity(covariance.shape[0]) * self.number(ROUNDING)
        return covariance + self.entrywise_product(covariance, errors)

    def perturbed(self, key: Hashable, matrix: Node) -> Node:
        return self._off_by(key, matrix, matrix) if self.is_shadow else matrix

    def _off_by(self, key: Hashable, matrix: Node, sizes: Node) -> Node:
        errors = [self._relative_error((key, place)) for place in np.ndindex(matrix.shape)]
        pattern = self.from_entries("errors", np.array(errors).reshape(matrix.shape))
        return matrix + self.entrywise_product(sizes, pattern)

    def entrywise_product(self, a: Node, b: Node) -> Node:
        if a.is_zero or a.operation == b.operation == "identity":
            return a
        return self.graph.node("entrywise_product", a, b, shape=a.shape)

    def absolute(self, matrix: Node) -> Node:
        return matrix if matrix.is_zero else self.graph.node("absolute", matrix, shape=matrix.shape)

    def total(self, matrix: Node) -> Node:
        rows, columns = matrix.shape
        return self.entry(self._ones(1, rows) @ matrix @ self._ones(columns, 1), 0, 0)

    def selected(self, test: Node, unless_zero: Node, if_zero: Node) -> Node:
        share = self.graph.call("choose", test, self.graph.one, self.graph.zero)
        return unless_zero * share + if_zero * (self.graph.one - share)
