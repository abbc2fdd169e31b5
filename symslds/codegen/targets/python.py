"""The parts that the NumPy and Numba targets share: expressions, constants and public functions."""

import textwrap
from importlib.resources import files

from symslds.codegen.graph import Node
from symslds.codegen.module import Module
from symslds.codegen.program import SETTLE_STEPS, Program, Variable
from symslds.codegen.statements import Statements, indented, number

_FUNCTIONS = {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
} | {"max": "maximum"}
_HELPERS = ("pivot", "require", "choose")


def template(name: str) -> dict[str, str]:
    """The parts of a file in `templates`; each starts with a line `--- its name`."""
    text = files("symslds.codegen").joinpath("templates", name).read_text(encoding="utf-8")
    parts = (part.partition("\n") for part in text.split("--- ")[1:])
    return {title: body.strip("\n") for title, _, body in parts}


def wrapped(start: str, items: list[str], end: str) -> str:
    if len(line := start + ", ".join(items) + end) <= 100:
        return line
    rows = textwrap.wrap(
        ", ".join(item.replace(" ", "\0") for item in items) + ",",
        96,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join([start, *indented(row.replace("\0", " ") for row in rows), end])


class Python:
    """A `Dialect`. It collects the constants and the helpers that the statements need."""

    def __init__(self) -> None:
        self.constants: dict[tuple[str, ...], str] = {}
        self.helpers: set[str] = set()

    def helper(self, name: str, *arguments: object) -> str:
        self.helpers.add(name)
        return f"_{name}({', '.join(map(str, arguments))})"

    def constant(self, *items: str) -> str:
        return self.constants.setdefault(items, f"_TABLE_{len(self.constants) + 1}")

    def call(self, node: Node, operands: list[str]) -> str:
        if node.operation == "table":
            return f"{self.constant(*map(number, node.value))}[min(step, {len(node.value)}) - 1]"
        if node.operation == "entry":
            return f"{operands[0]}[..., {node.value[0]}, {node.value[1]}]"
        if node.operation in _HELPERS:
            return self.helper(node.operation, *operands)
        return f"np.{_FUNCTIONS.get(node.operation, node.operation)}({', '.join(operands)})"

    def assignment(self, name: str, text: str) -> str:
        return f"{name} = {text}"

    def remark(self, text: str) -> str:
        return f"# {text}"

    def matrix(self, node: Node, name: str, operands: list[str]) -> list[str]:
        rows, columns = node.shape
        if node.operation == "matrix":
            fixed = [
                text if entry.is_number else "0.0"
                for entry, text in zip(node.operands, operands, strict=True)
            ]
            lines = [f"{name} = {self.constant(*fixed)}.reshape({rows}, {columns})"]
            for place, (entry, text) in enumerate(zip(node.operands, operands, strict=True)):
                if not entry.is_number:
                    lines.append(
                        f"{name} = {self.helper('put', name, *divmod(place, columns), text)}"
                    )
            return lines
        simple = {"zeros": f"np.zeros(({rows}, {columns}))", "identity": f"np.eye({rows})"}
        return [f"{name} = {simple.get(node.operation) or self.operation(node, operands)}"]

    def operation(self, node: Node, operands: list[str]) -> str:
        if node.operation in ("+", "-", "@"):
            return f" {node.operation} ".join(operands)
        return (
            "-" + operands[0]
            if node.operation == "negate"
            else self.helper(node.operation, *operands)
        )


def start(code: Statements, variables: list[Variable]) -> list[str]:
    return [f"{code[v.node]} = {code[v.first]}" for v in variables]


def move(code: Statements, variables: list[Variable]) -> list[str]:
    copies, moves = code.moves(variables)
    first = [f"{name} = {code[node]}" for name, node in copies]
    return first + [f"{code[node]} = {text}" for node, text in moves]


def one_point(program: Program, code: Statements, store: str, settled: str) -> list[str]:
    """The statements of a whole program. `store` is the target for output {} of row `row`."""

    def stores(nodes: list[Node]) -> list[str]:
        return [f"{store.format(index)} = {code[node]}" for index, node in enumerate(nodes)]

    lines = code.lines("before")
    if program.settling:
        body = [*code.lines("settle"), *move(code, program.settling), f"if {settled}:", "    break"]
        lines += [
            *start(code, program.settling),
            f"for _ in range({SETTLE_STEPS}):",
            *indented(body),
            *code.lines("after"),
        ]
    lines += ["row = 0", *stores(program.initial)]
    if program.outputs:
        body = [
            *step_number(program),
            *code.lines("step"),
            "row = step if every else 0",
            *stores(program.outputs),
            *move(code, program.variables),
        ]
        lines += [
            *start(code, program.variables),
            "for step in range(1, steps + 1):",
            *indented(body),
        ]
    return lines


def step_number(program: Program) -> list[str]:
    return ["n = np.float64(step)"] * any(node.operation == "step" for node in program.nodes)


def module_text(
    module: Module, dialect: Python, parts: dict[str, str], kernels: list[list[str]]
) -> str:
    """Put a module together from its target's template `parts` and its printed kernels."""
    shared = template("python.txt")
    if module.formula:
        functions = [
            f"{module.formula}(**parameters) has the shape of the parameters, which broadcast."
        ]
        public = shared["formula"].replace("FORMULA", module.formula)
    else:
        functions, public = shared["summary"].splitlines(), shared["recursion"]
    defaults = [f"{p.name!a}: {p.default!r}" for p in module.parameters]
    constants = [wrapped("DEFAULTS = {", defaults, "}")]
    if not module.formula:
        constants.append(f"LAST_STEP = {module.last_step}  # where the model's per_step values end")
        constants.append(wrapped("_ENTRIES = np.array([", list(map(str, module.entries)), "])"))
    constants += [
        wrapped(f"{name} = np.array([", list(items), "])")
        for items, name in dialect.constants.items()
    ]
    imports = "" if module.formula else "from typing import NamedTuple\n"
    head = '"""' + "\n".join(module.description(functions)) + '\n"""\n\n# fmt: off\n'
    head += (
        parts["imports"].replace("TYPING\n", imports).lstrip("\n") + "\n\n" + "\n".join(constants)
    )
    helpers = [text for name, text in parts.items() if name in dialect.helpers]
    blocks = [
        head,
        public,
        shared["arguments"],
        parts["run"],
        *helpers,
        *("\n".join(kernel) for kernel in kernels),
    ]
    return "\n\n\n".join(blocks) + "\n"
