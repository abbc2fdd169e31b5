"""The shape of a printed program, which every target shares. A target fills in the syntax."""

import re
import textwrap
from collections.abc import Callable, Hashable, Iterable
from importlib.resources import files

from symslds.codegen.graph import Node
from symslds.codegen.module import Module, comment, identifiers
from symslds.codegen.program import Program, Variable
from symslds.codegen.statements import Statements, indented, number

# The width of a statement, before it is indented.
WIDTH = 84


class Printer:
    """Prints one module. It collects the tables and the helpers that the statements need.

    `code` and `program` are those of the function that is being printed.
    """

    times = "*"
    reserved: list[str]
    code: Statements
    program: Program

    def __init__(self, module: Module) -> None:
        self.module = module
        self.parameters = identifiers((parameter.name for parameter in module.parameters), "p_")
        self.tables: dict[tuple[str, ...], int] = {}
        self.helpers: set[str] = set()

    # What a target defines.

    def call(self, node: Node, operands: list[str]) -> str:
        """Any scalar operation other than + - * and negation."""
        raise NotImplementedError

    def matrix(self, node: Node, name: str, operands: list[str]) -> list[str]:
        """The statements that compute a matrix node."""
        raise NotImplementedError

    def assignment(self, name: str, text: str) -> list[str]:
        raise NotImplementedError

    def copy(self, name: str, like: Node, text: str, is_new: bool) -> list[str]:
        """Set a loop's variable, which has the shape of `like`."""
        return self.assignment(name, text)

    def remark(self, text: str) -> str:
        raise NotImplementedError

    def settling_loop(self, unsettled: str, body: list[str]) -> list[str]:
        raise NotImplementedError

    def step_loop(self, step: list[str], output: list[str], moves: list[str]) -> list[str]:
        """`output` runs only at the steps that are kept."""
        raise NotImplementedError

    def stores(self, texts: list[str], at_start: bool) -> list[str]:
        raise NotImplementedError

    # What it gets.

    def begin(self, program: Program, place: Callable[[Node], Hashable] | None = None) -> None:
        self.program = program
        self.code = Statements(program, self.parameters, self, place or program.phase)

    def table(self, texts: Iterable[str]) -> int:
        """The number of the constant table that holds them."""
        return self.tables.setdefault(tuple(texts), len(self.tables) + 1)

    def constant_part(self, matrix: Node) -> int:
        """The table of a matrix's numbers, row by row, with 0 for each entry that is computed."""
        return self.table(number(node.value if node.is_number else 0) for node in matrix.operands)

    def helper_texts(self, parts: dict[str, str]) -> list[str]:
        """The parts of a template that the statements call, and the parts that those call."""
        called: set[str] = set()
        new = self.helpers
        while new:
            called |= new
            texts = "\n".join(parts[name] for name in new if name in parts)
            new = set(re.findall(r"(?<![\w.])_?(\w+)\(", texts)) - called
        return [text for name, text in parts.items() if name in called]

    def lines(self, place: Hashable) -> list[str]:
        """The statements of one place, with a comment for each stage."""
        code, lines, title = self.code, [], ""
        for node in code.computed.get(place, ()):
            if (section := code.section(node)) != title:
                lines.append(self.remark(comment(title := section)))
            if node.shape:
                lines += self.matrix(node, code[node], [code[o] for o in node.operands])
            else:
                lines += self.assignment(code[node], code.expression(node))
        return lines

    def starts(self, variables: list[Variable]) -> list[str]:
        code = self.code
        return [
            line for v in variables for line in self.copy(code[v.node], v.node, code[v.first], True)
        ]

    def moves(self, variables: list[Variable]) -> list[str]:
        """One variable may follow another, whose old value is then saved first."""
        code, moving = self.code, [v for v in variables if v.following is not v.node]
        saved = {
            v.following: identifiers([code[v.following]], "last_")[0]
            for v in moving
            if v.following.operation == "variable"
        }
        lines = [self.remark("Move on")] if moving else []
        for node, name in saved.items():
            lines += self.copy(name, node, code[node], True)
        for v in moving:
            lines += self.copy(
                code[v.node], v.node, saved.get(v.following) or code[v.following], False
            )
        return lines

    def body(self) -> list[str]:
        """The statements of the whole program."""
        program, code = self.program, self.code
        lines = self.lines("before")
        if program.settling and program.unsettled:
            one_pass = [*self.lines("settle"), *self.moves(program.settling)]
            lines += self.starts(program.settling)
            lines += self.settling_loop(code[program.unsettled], one_pass) + self.lines("after")
        lines += self.stores([code[node] for node in program.initial], True)
        if program.outputs:
            output = self.lines("output") + self.stores([code[n] for n in program.outputs], False)
            lines += self.starts(program.variables)
            lines += self.step_loop(self.lines("step"), output, self.moves(program.variables))
        return lines


def template(name: str) -> dict[str, str]:
    """The parts of a file in `templates`; each starts with a line `--- its name`."""
    text = files("symslds.codegen").joinpath("templates", name).read_text(encoding="utf-8")
    parts = (part.partition("\n") for part in text.split("--- ")[1:])
    return {title: body.strip("\n") for title, _, body in parts}


def folded(text: str) -> list[str]:
    """A long expression as indented lines."""
    return indented(textwrap.wrap(text, WIDTH, break_long_words=False, break_on_hyphens=False))


def listed(start: str, items: Iterable[str], end: str) -> str:
    items = list(items)
    if len(line := start + ", ".join(items) + end) <= 96:
        return line
    rows = folded(", ".join(item.replace(" ", "\0") for item in items))
    return "\n".join([start, *(row.replace("\0", " ") for row in rows), end])
