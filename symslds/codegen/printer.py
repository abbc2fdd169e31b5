"""The shape of a printed module, which every target shares. A target fills in the syntax."""

import re
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from importlib.resources import files
from string import Template

from symslds.codegen.functions import Procedure, Routine
from symslds.codegen.graph import Node
from symslds.codegen.module import Listing, Module
from symslds.codegen.naming import comment, identifiers
from symslds.codegen.statements import Expressions, nodes_with_lines
from symslds.support import tolerances

# The width of a statement, before it is indented.
WIDTH = 96
# The helpers that every target defines, by the operations of the graph.
HELPERS = {"pivot": "inverse_or_zero", "max": "larger", "finite": "require_finite"}
HELPERS |= {"positive": "require_positive", "gain": "optimal_gain"}
HELPERS |= {name: name for name in ("require", "either", "choose")}


class Printer:
    """Prints one module. It collects the tables and the constants that the statements need.

    `fields` are the parameters' names in the code. `listing` and its nodes' `names` are those that
    are being printed, and `code` writes the expressions of the current function.
    """

    times, divide, matrix_times = "*", "/", "@"
    power: str | None = None
    inlines_matrices = False
    reserved: list[str]
    listing: Listing
    code: Expressions

    def __init__(self, module: Module, fields: list[str]) -> None:
        self.module, self.fields = module, fields
        self.tables: dict[tuple[str, ...], int] = {}
        self.constants: dict[str, float] = {}

    # What a target defines.

    def call(self, node: Node, operands: list[str]) -> str:
        raise NotImplementedError

    def place(self, node: Node) -> str:
        """How a function refers to what it is given or must keep."""
        raise NotImplementedError

    def assignment(self, name: str, text: str) -> list[str]:
        raise NotImplementedError

    def remark(self, text: str) -> str:
        raise NotImplementedError

    def procedure(self, procedure: Procedure) -> str:
        raise NotImplementedError

    def calls(self, name: str, summary: str, procedures: list[Procedure]) -> str:
        """A function that calls others in turn."""
        raise NotImplementedError

    def statement(self, node: Node) -> list[str]:
        return self.assignment(self.code.texts[node], self.code.definition(node))

    # What it gets.

    def begin(self, listing: Listing) -> None:
        self.listing, naming = listing, listing.naming
        self.lined = {one.name: nodes_with_lines(one, naming, self) for one in listing.procedures}
        self.names = _names(listing, self.lined, [*self.reserved, *self.fields])
        self.names |= {n: self.fields[n.value] for n in listing.nodes if n.operation == "parameter"}

    def functions(self, listing: Listing) -> tuple[list[str], list[str]]:
        """The texts of the mathematics, and of the check."""
        self.begin(listing)
        mathematics, check = [], list(map(self.procedure, listing.checks))
        for routine in listing.routines:
            mathematics += self.routine(routine, shadow=False)
            check += self.routine(routine, shadow=True) if listing.has_shadow else []
        return mathematics, check

    def routine(self, routine: Routine, shadow: bool) -> list[str]:
        procedures = routine.run(shadow)
        texts = [self.procedure(one) for one in procedures if one.puts_errors_in == shadow]
        if shadow:
            summary = f"The same calls as in {routine.name}, with errors put in between them."
            return [*texts, self.calls("shadow_" + routine.name, summary, procedures)]
        has_parts = len(procedures) > 1
        return (
            [*texts, self.calls(routine.name, routine.summary, procedures)] if has_parts else texts
        )

    def enter(self, procedure: Procedure, texts: Mapping[Node, str]) -> list[Node]:
        """Start on a function, in which some nodes have other `texts`. Returns those with lines."""
        lined = self.lined[procedure.name]
        known = {node: self.place(node) for node in procedure.inputs}
        read = [value for _, value in procedure.stores]
        read += [operand for node in procedure.nodes for operand in node.operands]
        constants = [node for node in read if node.operation == "constant"]
        known |= {node: self.place(node) for node in constants}
        # The templates define ROUNDING, which their drivers need too.
        self.constants.update(node.value for node in constants if node.value[0] != "ROUNDING")
        known |= {node: self.names[node] for node in lined}
        self.code = Expressions({**known, **texts}, self.listing.naming.negated, self)
        return lined

    def lines(self, nodes: list[Node]) -> list[str]:
        """Their statements, with a comment for each section if there are several."""
        titles = [self.listing.naming.section(node) for node in nodes]
        lines, last = [], titles[0] if len({*titles} - {""}) == 1 else ""
        for node, title in zip(nodes, titles, strict=True):
            if title not in (last, ""):
                lines.append(self.remark(comment(last := title)))
            lines += self.statement(node)
        return lines

    def stores(self, procedure: Procedure) -> list[tuple[Node, str]]:
        """Each place that the function writes to, and the text of its value."""
        stores = [*((node, node) for node in procedure.exports), *procedure.stores]
        return [(to, self.code.text(value, to in self.code.negated)) for to, value in stores]

    def table(self, values: Iterable[float]) -> int:
        """The number of the constant table that holds them."""
        return self.tables.setdefault(tuple(repr(float(v)) for v in values), len(self.tables) + 1)

    def settings(self) -> dict[str, object]:
        """What a template may ask about the module and the current listing."""
        module, listing = self.module, self.listing
        names = {procedure.name for procedure in listing.checks}
        return vars(tolerances) | {
            "checked": not module.plain,
            "shadow": listing.has_shadow,
            "bound": not (module.plain or listing.has_shadow),
            "formula": module.is_formula,
            "function": module.function,
            "summary": module.summary,
            "total": module.summary == "total",
            "varying": "in_range_at" in names,
            "outputs": listing.outputs,
            "distinct": listing.outputs // 2,
            "variances": 1 + listing.outputs // 2,
            "accepted": listing.accepted,
            "patience": listing.patience,
            "settle_steps": module.settle_steps,
            "steps": module.fixed_steps,
            "last_step": listing.last_step,
            "ends": listing.last_step is not None,
            "TINY": sys.float_info.min,
            **{array: listing.slots(array) for array in ("report", "gains", "floors")},
        }

    def fill(self, text: str, **more: object) -> str:
        """Put the settings into a template. `@if NAME`, `@else` and `@end` choose among lines."""
        values = self.settings() | more
        lines, is_chosen = [], []
        for line in text.splitlines():
            if line.startswith("@if "):
                is_chosen.append(bool(values[line.split()[-1]]) != line.startswith("@if not "))
            elif line in ("@else", "@end"):
                is_chosen[-1:] = [not is_chosen[-1]] if line == "@else" else []
            elif all(is_chosen):
                lines.append(line)
        return Template("\n".join(lines)).substitute(values).strip("\n")

    def helpers(self, parts: dict[str, str], texts: list[str], **more: object) -> list[str]:
        """The parts of a template that the texts call, and the parts that those call."""
        called: dict[str, str] = {}
        while texts:
            words = set(re.findall(r"(?<![\w.])_?(\w+)\(", "\n".join(texts)))
            new = {
                name: self.fill(parts[name], **more) for name in words & parts.keys() - {*called}
            }
            called, texts = called | new, list(new.values())
        return [called[name] for name in parts if name in called]


def _names(listing: Listing, lined: dict[str, list[Node]], reserved: list[str]) -> dict[Node, str]:
    """The derivation's name for each node that needs one; or else "part" of what it is for."""
    given = listing.naming.hints | listing.naming.names
    purposes: dict[Node, str] = {}
    stores = [store for one in listing.procedures if not one.puts_errors_in for store in one.stores]
    for place, value in stores:
        ending = "_next" if value.moves else "_start"
        given.setdefault(
            value, given[place] + ending if place in given else place.value[0] + "_entry"
        )
    for node in sorted({*listing.nodes}, key=lambda node: -node.index):
        purposes |= dict.fromkeys(node.operands, given.get(node) or purposes.get(node, "error"))
    variables = [place for place, _ in stores if place.operation == "variable"]
    names, parts = {}, Counter[str]()
    for node in dict.fromkeys([*variables, *(node for nodes in lined.values() for node in nodes)]):
        purpose = given.get(node) or purposes.get(node, "error") + "_part"
        parts[purpose] += node not in given
        names[node] = purpose + (str(parts[purpose]) if parts[purpose] > 1 else "")
    return dict(zip(names, identifiers(names.values(), reserved=reserved), strict=True))


def template(name: str) -> dict[str, str]:
    """The parts of a file in `templates`; each starts with a line `--- its name`."""
    text = files("symslds.codegen").joinpath("templates", name).read_text(encoding="utf-8")
    parts = (part.partition("\n") for part in text.split("--- ")[1:])
    return {title: body.strip("\n") for title, _, body in parts}


def indent(lines: Iterable[str]) -> list[str]:
    return ["    " + line if line else line for text in lines for line in text.split("\n")]


def fold(text: str) -> list[str]:
    """Lines that break before an operator or after a comma, inside as few brackets as they can."""
    rows: list[str] = []
    while len(text) > (width := WIDTH - (6 if rows else 2)):
        spaces = [space.start() for space in re.finditer(r"(?<![=:]) (?!=)", text[: 3 * width])]
        if not (spaces := [space for space in spaces if space < width] or spaces[:1]):
            break
        cut = min(spaces, key=partial(_cost_of_break, text))
        rows.append(text[:cut])
        text = text[cut + 1 :]
    first, *others = *rows, text
    return [first, *indent(others)]


def _cost_of_break(text: str, place: int) -> int:
    depth = text.count("(", 0, place) - text.count(")", 0, place)
    depth = depth or 100 * bool(re.search(r" = _\w+\(", text[place:]))  # a call's targets
    following = text[place + 1 :].partition(" ")[0].lstrip(".")
    penalty = {"+": 0, "-": 0, "/": 10, "*": 25}.get(following, 200) * (text[place - 1] != ",")
    return 40 * depth + penalty - place


def comma_list(start: str, items: Iterable[str], end: str) -> str:
    return "\n".join(fold(start + ", ".join(items) + end))
