"""Decide which nodes of a function get a line, and write their expressions."""

from collections import Counter
from collections.abc import Mapping
from typing import Protocol

from symslds.codegen.functions import Procedure
from symslds.codegen.graph import Node
from symslds.codegen.naming import Naming

# An expression is cut where it would be nested deeper than this, which parsers may not take.
_DEEPEST = 60
# Whether it has a minus sign, and its text.
Term = tuple[bool, str]


class Syntax(Protocol):
    """`power` is None if a square is written as a product, and then numbers keep their point.

    With `inlines_matrices`, a matrix may be an expression.
    """

    times: str
    divide: str
    power: str | None
    matrix_times: str
    inlines_matrices: bool

    def call(self, node: Node, operands: list[str]) -> str:
        """Any operation other than a sum, a product or a quotient."""


def nodes_with_lines(procedure: Procedure, naming: Naming, syntax: Syntax) -> list[Node]:
    """Those that have a name, are used twice, or are needed outside the function."""
    stored = [value for place, value in procedure.stores if not procedure.puts_errors_in]
    uses = Counter([*stored, *(o for node in procedure.nodes for o in node.operands)])
    has_line = {*procedure.exports, *(node for node in stored if node.moves or node.shape)}
    for node in procedure.nodes:
        if node.shape and not syntax.inlines_matrices:
            has_line.update([node, *(o for o in node.operands if not o.is_number)])
    depths: dict[Node, int] = {}
    for node in procedure.nodes:
        depth = 1 + max((depths.get(operand, 0) for operand in node.operands), default=0)
        is_short = depth == 1 and not node.shape  # such as a**2, which reads best as it is
        is_free = node.operation == "transpose" or (node.operation == "negate" and depth == 1)
        is_shared = uses[node] > 1 and not (is_short or is_free or procedure.is_verbatim)
        if is_shared or node in naming.names or depth > _DEEPEST:
            has_line.add(node)
        depths[node] = 0 if node in has_line else depth
    return [node for node in procedure.nodes if node in has_line]


class Expressions:
    """`texts` has the nodes that need no expression. That of one in `negated` is its negative."""

    def __init__(self, texts: Mapping[Node, str], negated: set[Node], syntax: Syntax) -> None:
        self.texts, self.negated, self.syntax = texts, negated, syntax

    def text(self, node: Node, negative: bool = False) -> str:
        return _join(self._terms(node, negative))

    def definition(self, node: Node) -> str:
        """What is assigned to the node's name."""
        return _join(self._expand(node, node in self.negated))

    def _terms(self, node: Node, negative: bool) -> list[Term]:
        if node in self.texts:
            return [(negative != (node in self.negated), self.texts[node])]
        return self._expand(node, negative)

    def _expand(self, node: Node, negative: bool) -> list[Term]:
        operation, operands = node.operation, node.operands
        if node.is_number:
            return [(negative != (node.value < 0), self._number(abs(float(node.value))))]
        if operation in ("negate", "copy"):
            return self._terms(operands[0], negative != (operation == "negate"))
        if operation in ("+", "-"):
            left = self._terms(operands[0], negative)
            right = self._terms(operands[1], negative != (operation == "-"))
            # Two operands may change places, which changes no rounding.
            moves_first = operands[1].moves > operands[0].moves
            if len(left) == 1 and (len(right) > 1 or moves_first):
                left, right = right, left
            return [*left, _bracket(right)]
        if operation in ("*", "reciprocal"):
            return [self._product(node, negative)]
        if operation == "@":
            left = self._terms(operands[0], negative)
            minus, text = _bracket(self._terms(operands[1], False), operands[1] not in self.texts)
            sign, first = _bracket(left)
            return [(sign != minus, f"{first} {self.syntax.matrix_times} {text}")]
        return [(negative, self.syntax.call(node, [self.text(operand) for operand in operands]))]

    def _product(self, node: Node, negative: bool) -> Term:
        above: list[Node] = []
        below: list[Node] = []
        self._factors(node, above, below)
        # Coefficients come first, as in the derivation, and what they multiply last.
        above.sort(key=lambda f: (f.operation == "variable", f.moves, not f.is_literal))
        if above and above[0].is_number and len(repr(float(above[0].value))) > 12:
            top, bottom = above[0].value.as_integer_ratio()
            if bottom < 1000:  # a third reads better than its sixteen digits
                above[:1] = [node.graph.number(top)] * (top != 1)
                below.insert(0, node.graph.number(bottom))
        texts: list[list[str]] = [[], []]
        for side, factors in zip(texts, (above, below), strict=True):
            for factor, count in Counter(factors).items():
                terms = self._terms(factor, False)
                # A line that would start with a minus turns a difference round instead.
                is_difference = count == 1 and len({sign for sign, _ in terms}) == 2
                if negative and is_difference and node in self.texts:
                    terms, negative = self._terms(factor, True), False
                minus, text = _bracket(terms, self._is_inline(factor, "negate", "copy"))
                negative = negative != (minus and count % 2 == 1)
                has_power = self.syntax.power and count > 1 and not factor.is_number
                side += [f"{text}{self.syntax.power}{count}"] if has_power else [text] * count
        top_text, bottom_text = (f" {self.syntax.times} ".join(side) for side in texts)
        if below:
            bottom_text = f"({bottom_text})" if len(texts[1]) > 1 else bottom_text
            top_text = f"{top_text or self._number(1.0)} {self.syntax.divide} {bottom_text}"
        return negative, top_text

    def _factors(self, node: Node, above: list[Node], below: list[Node]) -> None:
        sides = (below, above) if node.operation == "reciprocal" else (above, below)
        for operand in node.operands:
            if self._is_inline(operand, "*", "reciprocal"):
                self._factors(operand, *sides)
            else:
                sides[0].append(operand)

    def _is_inline(self, node: Node, *operations: str) -> bool:
        return node.operation in operations and node not in self.texts

    def _number(self, value: float) -> str:
        is_whole = self.syntax.power and value.is_integer() and value < 1e6
        return str(int(value)) if is_whole else repr(value)


def _bracket(terms: list[Term], always: bool = False) -> Term:
    """The terms as one."""
    if len(terms) == 1 and not (always and " " in terms[0][1]):
        return terms[0]
    is_negative = all(sign for sign, _ in terms)
    return is_negative, f"({_join([(sign != is_negative, text) for sign, text in terms])})"


def _join(terms: list[Term]) -> str:
    if len(terms) > 1 and terms[0][0] > terms[1][0]:
        terms = [terms[1], terms[0], *terms[2:]]
    (minus, first), *others = terms
    return "-" * minus + first + "".join(f" {'+-'[sign]} {text}" for sign, text in others)
