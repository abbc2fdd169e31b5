"""Print a module for Numba.

An unrolled program takes the parameter points in blocks, with the points as the innermost loop so
that it becomes vector instructions. What must outlive that loop is kept in one flat array `w`:
with constant offsets into one array, the compiler can see that nothing overlaps.
"""

from string import Template

from symslds.codegen.graph import Node
from symslds.codegen.module import Module, identifiers
from symslds.codegen.program import SETTLE_STEPS, Program, Variable
from symslds.codegen.statements import Statements, indented
from symslds.codegen.targets.python import (
    Python,
    module_text,
    move,
    one_point,
    start,
    step_number,
    template,
)

LANES = 64
_MATRIX_HELPERS = {"+": "sum", "-": "difference", "@": "product"}


class _Numba(Python):
    def call(self, node: Node, operands: list[str]) -> str:
        if node.operation == "entry":
            return f"{operands[0]}[{node.value[0]}, {node.value[1]}]"
        return super().call(node, operands)

    def matrix(self, node: Node, name: str, operands: list[str]) -> list[str]:
        first, *rest = super().matrix(node, name, operands)
        # A constant array has another type, which would compile every helper again.
        return [first + ".copy()" * (node.operation == "matrix"), *rest]

    def load(self, name: str, parameter: Node, point: str) -> str:
        return f"{name} = {self.helper('at', f'given[{parameter.value}]', point)}"

    def operation(self, node: Node, operands: list[str]) -> str:
        if node.operation == "negate":
            return self.helper("scale", "-1.0", *operands)
        return self.helper(_MATRIX_HELPERS.get(node.operation, node.operation), *operands)


def print_numba(module: Module) -> str:
    dialect = _Numba()
    names = identifiers((parameter.name for parameter in module.parameters), "p_")
    kernels = []
    for title, program in module.programs.items():
        body = (
            _by_point(program, names, dialect)
            if program.has_matrices
            else _Lanes(program, names, dialect).lines()
        )
        kernels.append(
            ["@_compiled", f"def _{title}(steps, every, given, out, first, stop):", *indented(body)]
        )
    parts = template("numba.txt")
    parts["imports"] = Template(parts["imports"]).substitute(lanes=LANES)
    return module_text(module, dialect, parts, kernels)


def _by_point(program: Program, names: list[str], dialect: _Numba) -> list[str]:
    code = Statements(program, names, dialect, program.phase)
    loads = [
        dialect.load(code[node], node, "point")
        for node in program.nodes
        if node.operation == "parameter"
    ]
    return [
        "for point in range(first, stop):",
        *indented(loads + one_point(program, code, "out[row, {}, point]", "not change > 0")),
    ]


class _Lanes:
    def __init__(self, program: Program, names: list[str], dialect: _Numba) -> None:
        self.program, self.dialect = program, dialect
        self.per_point = program.per_point()
        self.code = Statements(program, names, dialect, self.place)
        self.slots: dict[object, int] = {}

    def place(self, node: Node) -> str:
        phase = self.program.phase(node)
        return phase if node in self.per_point else "shared " + phase

    def slot(self, key: object) -> str:
        return f"w[{self.slots.setdefault(key, len(self.slots)) * LANES} + lane]"

    def lines(self) -> list[str]:
        program, code = self.program, self.code
        own = [v for v in program.variables if v.node in self.per_point]
        shared = [v for v in program.variables if v.node not in self.per_point]
        count = len(program.initial)
        results = [("out", index) for index in range(count)]
        for key in results:
            self.slot(key)
        copy_out = self.dialect.helper("copy_out", "w", "out[row]", "start", "count")

        # Printed last to first: a loop stores just what the later ones turned out to load.
        step = self.loop(
            "step", [*zip(results, program.outputs, strict=False), *self.following(own)]
        )
        ready = [*zip(results, program.initial, strict=True), *((v.node, v.first) for v in own)]
        if program.settling:
            after = self.loop("after", ready)
            settle = self.loop("settle", self.following(program.settling))
            offset = self.slots[program.change] * LANES
            settle += [f"if not np.any(w[{offset} : {offset} + count] > 0):", "    break"]
            before = self.loop("before", [(v.node, v.first) for v in program.settling])
            block = [*before, f"for _ in range({SETTLE_STEPS}):", *indented(settle), *after]
        else:
            block = self.loop("before", ready)
        block += ["row = 0", copy_out]
        if program.outputs:
            body = [*step_number(program), *code.lines("shared step"), *step]
            body += [
                "if every or step == steps:",
                "    row = step if every else 0",
                "    " + copy_out,
            ]
            body += move(code, shared)
            block += [
                *start(code, shared),
                "for step in range(1, steps + 1):",
                *indented(body),
            ]
        return [
            f"w = np.empty({len(self.slots)} * _LANES)",
            *code.lines("shared before"),
            "for start in range(first, stop, _LANES):",
            *indented(["count = min(_LANES, stop - start)", *block]),
        ]

    @staticmethod
    def following(variables: list[Variable]) -> list[tuple[object, Node]]:
        return [(v.node, v.following) for v in variables]

    def loop(self, place: str, results: list[tuple[object, Node]]) -> list[str]:
        """One pass over the lanes: load, compute the nodes of `place`, and store."""
        code = self.code
        computed = [
            n
            for n in self.program.nodes
            if self.place(n) == place and n.operation not in ("variable", "parameter")
        ]
        used = {
            *(operand for node in computed for operand in node.operands),
            *(node for _, node in results),
        }
        if place == "before":
            inputs = [node for node in self.program.nodes if node.operation == "parameter"]
            loads = [self.dialect.load(code[node], node, "start + lane") for node in inputs]
        else:
            inputs = sorted((used & self.per_point) - set(computed), key=lambda node: node.index)
            loads = [f"{code[node]} = {self.slot(node)}" for node in inputs]
        kept = [
            (node, node)
            for node in (*(inputs if place == "before" else ()), *computed)
            if node in self.slots
        ]
        stores = [f"{self.slot(key)} = {code[node]}" for key, node in (*kept, *results)]
        return ["for lane in range(count):", *indented([*loads, *code.lines(place), *stores])]
