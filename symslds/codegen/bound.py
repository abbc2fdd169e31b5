"""A running bound on round-off, for formulas and for recursions of scalars.

Each node gets a magnitude, such that its error is at most ROUNDING times that, for each step
taken. Where nothing can have cancelled, the magnitude is the node's own absolute value and costs
nothing. So the bound first finds, from the signs alone, which sums cannot cancel.
"""

import sys
from collections.abc import Collection, Iterable

from symslds.codegen.functions import Variable
from symslds.codegen.graph import LEAVES, Graph, Node, needed
from symslds.codegen.naming import Naming
from symslds.support.tolerances import PERTURBATION

# The relative error allowed for all the roundings of one step, or of one formula.
ROUNDING = PERTURBATION * sys.float_info.epsilon
_NO_BOUND = 1e300

# A node's sign is that of the product of these factors, each a node or the number -1.
Sign = frozenset[Node | int]
_PLUS: Sign = frozenset()
_MINUS: Sign = frozenset({-1})
_EXACT = ("number", "parameter", "step", "table", "floor", "require", "positive", "finite")
_KEEP_DIGITS = ("negate", "*", "reciprocal", "pivot", "abs", "sqrt", "copy")


def rounding(graph: Graph) -> Node:
    return graph.constant("ROUNDING", ROUNDING)


class Bound:
    """`nonnegative` nodes are known to be so; `trusted` ones are taken to have all their digits."""

    def __init__(
        self, graph: Graph, naming: Naming, nonnegative: Collection[Node], trusted: Collection[Node]
    ) -> None:
        self.graph, self.naming = graph, naming
        self.nonnegative, self.trusted = nonnegative, trusted
        # None for a node that may have lost digits.
        self.signs: dict[Node, Sign | None] = {}
        self.magnitudes: dict[Node, Node] = {}

    def has_all_digits(self, node: Node) -> bool:
        return self._sign(node) is not None

    def magnitude(self, node: Node) -> Node:
        if self.has_all_digits(node):
            return self._absolute(node)
        for part in needed([node], self.magnitudes):
            if not self.has_all_digits(part):
                self.magnitudes[part] = self._magnitude(part)
                if name := self.naming.name(part):
                    self.naming.hints.setdefault(self.magnitudes[part], name + "_magnitude")
        return self.magnitudes[node]

    def carried(self, variables: list[Variable]) -> list[Variable] | None:
        """The variables that carry the bound through a loop.

        None if the loop divides by something that may have lost digits. The bound would then
        grow far faster than the error. What is left is linear, or has no subtraction at all.
        """
        assumed: dict[Node, Sign | None] = {variable.node: _PLUS for variable in variables}
        while True:
            self.signs = dict(assumed)
            for variable in variables:
                signs = {
                    self._sign(n) for n in (variable.first, variable.following) if not n.is_zero
                }
                if None in signs:
                    assumed[variable.node] = None
                elif assumed[variable.node] == _PLUS and signs - {_PLUS}:
                    assumed[variable.node] = frozenset({variable.node})
            if all(self.signs[node] == sign for node, sign in assumed.items()):
                break

        inexact = [variable for variable in variables if assumed[variable.node] is None]
        if not self._is_polynomial_in(inexact, variables):
            return None
        for variable in inexact:
            twin = self.graph.node("variable", value=("magnitude", variable.node.value))
            self.magnitudes[variable.node] = twin
            self.naming.names[twin] = self.naming.names[variable.node] + "_magnitude"
        return [
            Variable(*map(self.magnitude, (variable.node, variable.first, variable.following)))
            for variable in inexact
        ]

    @staticmethod
    def _is_polynomial_in(inexact: list[Variable], variables: Iterable[Variable]) -> bool:
        affected = {variable.node for variable in inexact}
        for node in needed(variable.following for variable in variables):
            if not affected.isdisjoint(node.operands):
                if node.operation not in ("+", "-", "*", "negate"):
                    return False
                affected.add(node)
        return True

    def _sign(self, node: Node) -> Sign | None:
        for part in needed([node], self.signs):
            sign = frozenset({part}) if self._among(part, self.trusted) else self._derived(part)
            known = self._among(part, self.nonnegative)
            self.signs[part] = sign if sign is None or not known else known[0]
        return self.signs[node]

    def _among(self, node: Node, nodes: Collection[Node]) -> list[Sign]:
        """[plus] if it is among them, [minus] if its negative is, and else nothing."""
        if node.is_number:
            return []
        return [sign for sign, n in ((_PLUS, node), (_MINUS, -node)) if n in nodes]

    def _derived(self, node: Node) -> Sign | None:
        operation, unknown = node.operation, frozenset({node})
        if node.is_literal or operation == "step":
            return _MINUS if node.is_number and node.value < 0 else _PLUS
        if operation in _EXACT:
            return unknown
        operands = _values(node)
        signs = [sign for operand in operands if (sign := self.signs[operand]) is not None]
        if len(signs) < len(operands):
            return None
        if operation == "*":
            return signs[0] ^ signs[1]
        if operation in _KEEP_DIGITS:
            keeps_sign = operation in ("reciprocal", "copy")
            return signs[0] ^ _MINUS if operation == "negate" else signs[0] if keeps_sign else _PLUS
        if operation in ("choose", "max"):
            return signs[0] if signs[0] == signs[1] else unknown
        if operation in ("+", "-") and signs[0] ^ signs[1] == (
            _MINUS if operation == "-" else _PLUS
        ):
            return signs[0]
        # Any one operation on exact numbers is right to the last digit.
        return unknown if all(map(_is_exact, operands)) else None

    def _absolute(self, node: Node) -> Node:
        sign = self._sign(node)
        if sign in (_PLUS, _MINUS):
            return node if sign == _PLUS else -node
        if sign is not None and node.operation == "*" and node.moves:
            # Factor by factor, the constants' absolute values are taken before the loop.
            return self._absolute(node.operands[0]) * self._absolute(node.operands[1])
        return self._absolute(-node) if node.operation == "negate" else self.graph.call("abs", node)

    def _magnitude(self, node: Node) -> Node:
        graph, operation, operands = self.graph, node.operation, _values(node)
        assert operation not in LEAVES
        sizes = [self.magnitudes.get(operand) or self._absolute(operand) for operand in operands]
        inexact = [operand in self.magnitudes for operand in operands]
        share = rounding(graph)
        if operation in ("+", "-", "max"):
            return sizes[0] + sizes[1]
        if operation in ("negate", "abs", "copy"):
            return sizes[0]
        if operation == "choose":
            return graph.call("choose", node.operands[0], *sizes)
        if operation in ("reciprocal", "pivot"):
            # Next to a divisor that may be 0 there is no bound. A huge number stands in,
            # so that a numerator of exactly 0 still gives 0.
            huge = graph.constant("NO_BOUND", _NO_BOUND)
            least = graph.call("max", self._absolute(operands[0]) - share * sizes[0], graph.zero)
            size = sizes[0] * self._absolute(node) * graph.call("pivot", least, graph.zero)
            size = graph.call(
                "choose", least, size, graph.call("choose", sizes[0], huge, graph.zero)
            )
            return graph.minimum(size, huge)
        if operation == "*":
            if not all(inexact):
                return sizes[0] * sizes[1]
            # The first factor may be as large as this, even if it has cancelled to nothing.
            a, b = map(self._absolute, operands)
            return (a + share * sizes[0]) * sizes[1] + b * sizes[0]
        # Any other function: see how far it moves when each argument is off by its own bound.
        result = graph.call("abs", node)
        for place, operand in enumerate(operands):
            if not _is_exact(operand):
                moved = list(operands)
                moved[place] = operand + share * sizes[place]
                change = graph.call("abs", graph.node(operation, *moved) - node)
                result = result + change * graph.call("reciprocal", share)
        return result


def _is_exact(node: Node) -> bool:
    """Whether it has no round-off at all, like a parameter or a comparison's 0 or 1."""
    _, node = node.unsigned()
    if node.operation == "copy":
        return _is_exact(node.operands[0])
    is_choice = node.operation == "choose" and all(value.is_number for value in _values(node))
    return is_choice or node.operation in _EXACT


def _values(node: Node) -> tuple[Node, ...]:
    """The operands whose digits reach the result; the others only decide between cases."""
    return {"choose": node.operands[1:], "pivot": node.operands[:1]}.get(
        node.operation, node.operands
    )
