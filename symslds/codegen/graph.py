"""Straight-line programs as a graph of scalar and matrix operations.

Equal operations are one node, and zeros, ones and signs are folded as nodes are made. Order comes
from the order of creation alone, so printed code is the same under any hash seed.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Container, Hashable, Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from symslds.model.text.expression import FUNCTIONS

# () for a scalar. The general kernels have names for sizes.
Shape = tuple[Any, ...]
# What a function is given and never computes. A "constant" has a name and a number as its value,
# and a "slot" the name of one of the driver's arrays and a place in it.
LEAVES = ("number", "constant", "parameter", "step", "variable", "slot")
_LARGEST = Fraction(sys.float_info.max)


class TooLarge(Exception):
    """The graph has outgrown its budget."""


class Node:
    """`value` is a number's Fraction, an input's name, a table's floats or an entry's indices."""

    __slots__ = ("graph", "index", "moves", "operands", "operation", "shape", "value")

    def __init__(
        self, graph: Graph, operation: str, operands: tuple[Node, ...], shape: Shape, value: Any
    ) -> None:
        self.graph, self.operation, self.operands = graph, operation, operands
        self.shape, self.value, self.index = shape, value, len(graph.nodes)
        # Whether it can change from step to step.
        self.moves: bool = operation in ("variable", "step", "table") or any(
            o.moves for o in operands
        )

    def __add__(self, other: Node) -> Node:
        return self.graph.add(self, other)

    def __sub__(self, other: Node) -> Node:
        return self.graph.add(self, -other)

    def __neg__(self) -> Node:
        return self.graph.negate(self)

    def __mul__(self, other: Node) -> Node:
        return self.graph.multiply(self, other)

    def __matmul__(self, other: Node) -> Node:
        return self.graph.product(self, other)

    @property
    def T(self) -> Node:
        return self.graph.transpose(self)

    mT = T

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    @property
    def is_literal(self) -> bool:
        return self.operation in ("number", "constant")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_zero(self) -> bool:
        return self is self.graph.zero or self.operation == "zeros"

    def unsigned(self) -> tuple[bool, Node]:
        """Whether it carries a minus sign, and the node without it."""
        if self.operation == "negate" or (self.is_number and self.value < 0):
            return True, -self
        return False, self


class Graph:
    """Makes nodes. It is also the `Operations` in which matrices stay matrices.

    `errors` has, for some nodes, functions that give what a shadow run adds to them.
    """

    def __init__(self, budget: float = math.inf) -> None:
        self.nodes: dict[Hashable, Node] = {}
        self.errors: dict[Node, list[Callable[[], Node]]] = {}
        self.numbers: dict[tuple[int, int], Node] = {}
        self.budget = budget
        self.zero, self.one = self.number(0), self.number(1)

    def node(self, operation: str, *operands: Node, shape: Shape = (), value: Any = None) -> Node:
        key = operation, operands, shape, value
        if key not in self.nodes:
            if len(self.nodes) > self.budget:
                raise TooLarge
            self.nodes[key] = Node(self, operation, operands, shape, value)
        return self.nodes[key]

    def number(self, value: Fraction | float) -> Node:
        if (node := self.numbers.get(key := value.as_integer_ratio())) is None:
            value = Fraction(*key)
            if max(map(int.bit_length, key)) > 256:
                # Exact constants would only grow from here, and they end as floats anyway.
                value = Fraction(float(max(-_LARGEST, min(value, _LARGEST))))
            node = self.numbers[key] = self.node("number", value=value)
        return node

    def constant(self, name: str, value: float) -> Node:
        """A number that is printed under its name, and so is never folded."""
        return self.node("constant", value=(name, value))

    def slots(self, array: str, values: list[Node]) -> list[tuple[Node, Node]]:
        """Each value beside its place in one of the driver's arrays."""
        return [(self.node("slot", value=(array, i)), value) for i, value in enumerate(values)]

    def identity(self, size: Any) -> Node:
        return self.node("identity", shape=(size, size))

    def zeros(self, rows: Any, columns: Any) -> Node:
        return self.node("zeros", shape=(rows, columns))

    def inverse(self, matrix: Node) -> Node:
        return self.node("inverse", matrix, shape=matrix.shape)

    def negate(self, a: Node) -> Node:
        if a.is_number:
            return self.number(-a.value)
        if a.is_zero or a.operation == "negate":
            return a if a.is_zero else a.operands[0]
        return self.node("negate", a, shape=a.shape)

    def add(self, a: Node, b: Node) -> Node:
        if a.is_zero or b.is_zero:
            return b if a.is_zero else a
        if a.is_number and b.is_number:
            return self.number(a.value + b.value)
        (minus_a, a), (minus_b, b) = sorted((a.unsigned(), b.unsigned()), key=lambda s: s[1].index)
        if minus_a != minus_b and a is b:
            return self.zeros(*a.shape) if a.shape else self.zero
        if minus_a != minus_b and a.shape:
            # Negating a matrix is real work; for scalars one order shares (a - b) with (b - a).
            return self.node("-", *((b, a) if minus_a else (a, b)), shape=a.shape)
        result = self.node("+" if minus_a == minus_b else "-", a, b, shape=a.shape)
        return -result if minus_a else result

    def multiply(self, a: Node, b: Node) -> Node:
        """Scalar times scalar, or times matrix. Beside a matrix, a 1 x 1 one is a scalar."""
        if a.shape and b.shape == (1, 1):
            b = self.zero if b.is_zero else self.node("entry", b, value=(0, 0))
        if a.is_zero or b.is_zero:
            shape = a.shape or b.shape
            return self.zeros(*shape) if shape else self.zero
        if a.is_number and b.is_number:
            return self.number(a.value * b.value)
        (minus_a, a), (minus_b, b) = a.unsigned(), b.unsigned()
        a, b = sorted((a, b), key=lambda node: (bool(node.shape), not node.is_number, node.index))
        if a is self.one:
            result = b
        elif regrouped := self._regrouped(a, b) or self._regrouped(b, a):
            result = regrouped
        else:
            result = self.node("scale" if b.shape else "*", a, b, shape=b.shape)
        return -result if minus_a != minus_b else result

    def _regrouped(self, fixed: Node, product: Node) -> Node | None:
        """c (d x) as (c d) x, where only x moves, so that c d can be computed before the loop.

        Two numbers stay apart: their rounded product would not belong to the model that they do.
        """
        if fixed.moves or fixed.shape or product.operation != "*" or product in self.errors:
            return None
        inner, moving = sorted(product.operands, key=lambda node: node.moves)
        if inner.moves or not moving.moves or (fixed.is_number and inner.is_number):
            return None
        return (fixed * inner) * moving

    def product(self, a: Node, b: Node) -> Node:
        shape = a.shape[0], b.shape[1]
        if a.is_zero or b.is_zero:
            return self.zeros(*shape)
        (minus_a, a), (minus_b, b) = a.unsigned(), b.unsigned()
        if "identity" in (a.operation, b.operation):
            result = b if a.operation == "identity" else a
        else:
            result = self.node("@", a, b, shape=shape)
        return -result if minus_a != minus_b else result

    def transpose(self, a: Node) -> Node:
        if a.operation in ("identity", "transpose"):
            return a if a.operation == "identity" else a.operands[0]
        if a.operation in ("zeros", "negate"):
            return self.zeros(*a.shape[::-1]) if a.is_zero else -(-a).T
        return self.node("transpose", a, shape=a.shape[::-1])

    def power(self, a: Node, b: Node) -> Node:
        if b.is_number and b.value < 0:
            return self.call("reciprocal", self.power(a, -b))
        if b.is_number and b.value.denominator == 1 and b.value <= 4:
            return self.one if b.is_zero else a * self.power(a, b - self.one)
        if b.is_number and b.value == Fraction(1, 2):
            return self.call("sqrt", a)
        return self.node("power", a, b)

    def call(self, function: str, *operands: Node) -> Node:
        """An elementary function, or one of these, which every target defines:

        reciprocal(a)    1/a
        pivot(a, least)  1/a, or 0 if a <= least
        require(a)       0 if a >= 0, and else NaN
        positive(a)      0 if a > 0, and else NaN
        finite(a)        0 if a is finite, and else NaN
        either(a, b)     of two such checks, 0 if either is
        choose(a, b, c)  c if a is 0, and else b
        max(a, b)        the larger, and NaN if a is
        """
        a = operands[0]
        if function == "abs":
            a = a.unsigned()[1]
            return a if a.is_number or a.operation == "abs" else self.node("abs", a)
        if function == "choose" and operands[1] is operands[2]:
            return operands[1]
        if a.is_number:
            if function == "choose":
                return operands[2 if a.is_zero else 1]
            if function == "finite" or (function == "require" and a.value >= 0):
                return self.zero
            if function == "pivot" and operands[1].is_number:
                return self.number(1 / a.value) if a.value > operands[1].value else self.zero
            if function == "max" and operands[1].is_number:
                return max(operands, key=lambda node: node.value)
            if function == "reciprocal":
                return self.number(1 / a.value) if a.value else self.node("require", -self.one)
            if function == "floor":
                return self.number(math.floor(a.value))
            if function in FUNCTIONS:
                with np.errstate(all="ignore"):
                    if math.isfinite(value := FUNCTIONS[function](float(a.value))):
                        return self.number(float(value))
        return self.node(function, *operands)

    def minimum(self, a: Node, b: Node) -> Node:
        return -self.call("max", -a, -b)

    def is_positive(self, a: Node) -> Node:
        """1 if a > 0, and else 0."""
        return self.call("choose", self.call("max", a, self.zero), self.one, self.zero)


def needed(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """The roots and all that they are computed from, operands first, short of what is `known`."""
    reached: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node not in reached and node not in known:
            reached.add(node)
            waiting.extend(node.operands)
    return sorted(reached, key=lambda node: node.index)
