"""Decide which nodes get a variable, name them, and write their expressions."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import Protocol, SupportsFloat

from symslds.codegen.graph import Node
from symslds.codegen.module import identifiers
from symslds.codegen.program import Program

# An expression of more operations than this is cut in two.
_LONGEST_EXPRESSION = 24
_LONGEST_COMPOUND_NAME = 32
_SUM, _PRODUCT, _ATOM = range(3)


class Syntax(Protocol):
    times: str
    reserved: list[str]

    def call(self, node: Node, operands: list[str]) -> str:
        """Any scalar operation other than + - * and negation."""


def number(value: SupportsFloat) -> str:
    return repr(float(value))


class Statements:
    """A node gets a variable if it has a name, is shared, or is needed in another `place`.

    `self[node]` is its variable, or else its expression.
    """

    def __init__(
        self,
        program: Program,
        parameters: list[str],
        syntax: Syntax,
        place: Callable[[Node], Hashable],
    ) -> None:
        self.program, self.syntax = program, syntax
        self.texts = dict.fromkeys(program.having("step"), "n")
        self.texts |= {node: number(node.value) for node in program.having("number")}
        self.texts |= {node: parameters[node.value] for node in program.having("parameter")}
        named = self._named(self._with_variables(place))
        words = identifiers(named.values(), reserved=[*parameters, *syntax.reserved])
        self.texts |= dict(zip(named, words, strict=True))
        self.computed: dict[Hashable, list[Node]] = {}
        for node in named:
            if node.operation != "variable":
                self.computed.setdefault(place(node), []).append(node)
        self._section_starts = [start for start, _ in program.naming.sections]

    def __getitem__(self, node: Node) -> str:
        return self._text(node, _SUM)

    def expression(self, node: Node) -> str:
        """What is assigned to a scalar's variable."""
        return self._expression(node)[0]

    def section(self, node: Node) -> str:
        """The title of the stage that it belongs to."""
        count = bisect_right(self._section_starts, node.index)
        return self.program.naming.sections[count - 1][1] if count else ""

    def _with_variables(self, place: Callable[[Node], Hashable]) -> list[Node]:
        program = self.program
        uses = Counter(operand for node in program.nodes for operand in node.operands)
        uses.update([*program.initial, *program.outputs])
        kept = {*program.naming.names, *(node for node, count in uses.items() if count > 1)}
        for variable in (*program.variables, *program.settling):
            kept |= {variable.node, variable.first, variable.following}
        for node in program.nodes:
            kept.update(o for o in node.operands if node.shape or place(o) != place(node))
        kept.update([*program.initial, *program.outputs])
        lengths: dict[Node, int] = {}
        for node in program.nodes:
            length = 1 + sum(lengths[operand] for operand in node.operands)
            if node.shape or length > _LONGEST_EXPRESSION:
                kept.add(node)
            lengths[node] = 0 if node in kept or node in self.texts else length
        return [node for node in program.nodes if node in kept and node not in self.texts]

    def _named(self, nodes: list[Node]) -> dict[Node, str]:
        """The derivation's name; else one made of the operands'; else "part" of what it is for."""
        program = self.program
        given = program.naming.hints | program.naming.names
        purposes = dict.fromkeys([*program.initial, *program.outputs], "result")
        for variable in (*program.variables, *program.settling):
            name = given[variable.node]
            purposes |= {variable.first: name + "_start", variable.following: name + "_next"}
        given = purposes | given
        for node in reversed(program.nodes):
            purposes.update(
                dict.fromkeys(
                    node.operands, (given.get(node) or purposes[node]).removeprefix("minus_")
                )
            )

        names: dict[Node, str] = {}
        words = {node: self.texts[node].removeprefix("p_") for node in program.having("parameter")}
        parts: Counter[str] = Counter()
        for node in nodes:
            if name := given.get(node) or _compound_name(node, words):
                names[node] = words[node] = name
            else:
                parts[purposes[node]] += 1
                names[node] = f"{purposes[node]}_part{parts[purposes[node]]}"
        return names

    def _text(self, node: Node, least: int) -> str:
        if node in self.texts:
            text = self.texts[node]
            strength = _SUM if text.startswith("-") else _ATOM
        else:
            text, strength = self._expression(node)
        return text if strength >= least else f"({text})"

    def _expression(self, node: Node) -> tuple[str, int]:
        if node.operation in ("+", "-", "*", "off"):
            strength = _SUM if node.operation in ("+", "-") else _PRODUCT
            symbol = node.operation if strength == _SUM else self.syntax.times
            left, right = node.operands
            if node.operation != "-" and self._is_chain(right, strength):
                left, right = right, left  # equal in floating point, and saves brackets
            return (
                f"{self._text(left, strength)} {symbol} {self._text(right, strength + 1)}",
                strength,
            )
        if node.operation == "negate":
            (inner,) = node.operands
            if inner.operation == "-" and inner not in self.texts:
                left, right = inner.operands
                return f"{self[right]} - {self._text(left, _PRODUCT)}", _SUM
            return "-" + self._text(inner, _ATOM), _SUM
        return self.syntax.call(node, [self[operand] for operand in node.operands]), _ATOM

    def _is_chain(self, node: Node, strength: int) -> bool:
        chains = ("*",) if strength == _PRODUCT else ("+", "-")
        return node not in self.texts and node.operation in chains


def _compound_name(node: Node, words: dict[Node, str]) -> str:
    patterns = {
        "*": "{}_squared" if len(set(node.operands)) == 1 else "{}_times_{}",
        "+": "{}_plus_{}",
        "-": "{}_minus_{}",
        "negate": "minus_{}",
        "abs": "abs_{}",
        "off": "{}_off",
        "reciprocal": "inverse_{}",
        "transpose": "{}_transposed",
    }
    operands = node.operands[:1] if node.operation == "off" else node.operands
    if node.operation not in patterns or not all(operand in words for operand in operands):
        return ""
    name = patterns[node.operation].format(*(words[operand] for operand in operands))
    return name if len(name) <= _LONGEST_COMPOUND_NAME and name[0].isalpha() else ""


def indented(lines: Iterable[str], levels: int = 1) -> list[str]:
    return ["    " * levels + line if line else line for line in lines]
