"""Print a module for Numba.

The parameter points are taken in blocks, one point to a lane, and the lanes are the innermost loop,
so that it becomes vector instructions. A matrix has the lanes as its last axis. A scalar that must
outlive a loop over the lanes is kept in one flat array `w`: with constant offsets into one array,
the compiler can see that nothing overlaps.
"""

from collections.abc import Hashable
from string import Template

from symslds.codegen.graph import Node
from symslds.codegen.module import Module
from symslds.codegen.printer import template
from symslds.codegen.program import Program, Variable
from symslds.codegen.statements import indented
from symslds.codegen.targets.python import PythonPrinter

_HELPERS = {"+": "sum", "-": "difference", "@": "product"}
# A phase of the program, and the number of a loop over the lanes in it. An odd number is the
# matrix work between two such loops, and None the scalars that all lanes share.
Place = tuple[str, int | None]
# A place in `w`, and the node whose value is put there.
Stores = list[tuple[Hashable, Node]]


def files(module: Module) -> dict[str, str]:
    printer = _Numba(module)
    arguments = ["steps", "every", "given", "out", "first", "stop"]
    functions = [
        printer.function(title, arguments, printer.kernel(program))
        for title, program in module.programs.items()
    ]
    parts = template("numba.txt")
    parts["imports"] = Template(parts["imports"]).safe_substitute(
        lanes=printer.lanes, work=module.operations + 1
    )
    return {".py": printer.text(parts, functions)}


class _Numba(PythonPrinter):
    decorators = ("@_compiled",)

    def __init__(self, module: Module) -> None:
        super().__init__(module)
        # A few matrices of all the lanes should fit in the cache.
        entries = module.main.largest_matrix
        self.lanes = 64 if entries <= 64 else 32 if entries <= 600 else 1

    def kernel(self, program: Program) -> list[str]:
        self.own = _per_point(program)
        self.places = self._places(program)
        self.begin(program, self.places.__getitem__)
        self.slots: dict[Hashable, int] = {("out", i): i for i in range(len(program.initial))}
        self.kept = self._kept()
        own = [v for v in program.variables if v.node in self.own and not v.node.shape]
        others = [v for v in program.variables if v not in own]

        ready = [*self._results(program.initial), *((v.node, v.first) for v in own)]
        block = [
            self.helper(
                "copy_in", f"given[{node.value}]", f"w[{self._offset(node)} :]", "start", "count"
            )
            for node in program.having("parameter")
        ]
        block += self._settled(ready) if program.settling else self._phase("before", ready)
        block.append(self.helper("copy_out", "w", "out[0]", "start", "count"))
        if program.outputs:
            results = self._results(program.outputs)
            # A result that is itself carried must be stored before it is moved on.
            early = [result for result in results if result[1].operation == "variable"]
            step = self._phase("step", [*early, *_following(own)])
            output = self._phase("output", [result for result in results if result not in early])
            output.append(self.helper("copy_out", "w", "out[row]", "start", "count"))
            block += self.starts(others) + self.step_loop(step, output, self.moves(others))
        return [
            f"w = {self.helper('aligned', f'{len(self.slots)} * _LANES')}",
            "for start in range(first, stop, _LANES):",
            *indented(["count = min(_LANES, stop - start)", *block]),
        ]

    def _settled(self, ready: Stores) -> list[str]:
        scalars = [v for v in self.program.settling if not v.node.shape]
        matrices = [v for v in self.program.settling if v.node.shape]
        lines = self._phase("before", [(v.node, v.first) for v in scalars]) + self.starts(matrices)
        assert self.program.unsettled
        one_pass = self._phase("settle", _following(scalars)) + self.moves(matrices)
        one_pass += [
            f"if not np.any({self._in_each_lane(self.program.unsettled)} > 0):",
            "    break",
        ]
        lines += [f"for _ in range({self.program.settle_steps}):", *indented(one_pass)]
        return lines + self._phase("after", ready)

    def _places(self, program: Program) -> dict[Node, Place]:
        places: dict[Node, Place] = {}
        self.last: dict[str, int] = {}
        for node in program.nodes:
            phase = program.phase(node)
            last = self.last.get(phase, 0)
            if node not in self.own or node.operation in ("variable", "parameter"):
                places[node] = phase, None
            else:
                self.last[phase] = last if last % 2 == bool(node.shape) else last + 1
                places[node] = phase, self.last[phase]
        return places

    def _kept(self) -> dict[Node, Hashable]:
        """The slot of each scalar that is used outside the loop that computes it."""
        program, places = self.program, self.places
        uses = [(o, places[node]) for node in program.nodes for o in node.operands]
        ready = self._final("after" if program.settling else "before")
        uses += [
            (node, ready) for node in (*program.initial, *(v.first for v in program.variables))
        ]
        uses += [(v.first, self._final("before")) for v in program.settling]
        uses += [(v.following, self._final("settle")) for v in program.settling]
        uses += [(v.following, self._final("step")) for v in program.variables]
        uses += [(node, self._final("output")) for node in program.outputs]
        uses = [(n, at) for n, at in uses if n in self.own and not n.shape and places[n] != at]
        kept: dict[Node, Hashable] = {node: node for node, _ in uses}
        # What only the outputs need of a step is mostly in the variables' slots already.
        in_steps = {node for node, (phase, _) in uses if phase != "output"}
        for v in program.variables:
            if v.following in kept.keys() - in_steps and places[v.following] == self._final("step"):
                kept[v.following] = v.node
        return kept

    def _final(self, phase: str) -> Place:
        last = self.last.get(phase, 0)
        return phase, last + last % 2

    @staticmethod
    def _results(nodes: list[Node]) -> Stores:
        return [(("out", index), node) for index, node in enumerate(nodes)]

    def _offset(self, key: Hashable) -> int:
        return self.slots.setdefault(key, len(self.slots)) * self.lanes

    def _in_each_lane(self, scalar: Node) -> str:
        if scalar not in self.own:
            return f"np.full(count, {self.code[scalar]})"
        return f"w[{self._offset(scalar)} : {self._offset(scalar)} + count]"

    def _phase(self, phase: str, stores: Stores) -> list[str]:
        lines, (_, final) = self.lines((phase, None)), self._final(phase)
        for turn in range((final or 0) + 1):
            if turn % 2:
                lines += self.lines((phase, turn))
            else:
                lines += self._lane_loop((phase, turn), stores if turn == final else [])
        return lines

    def _lane_loop(self, place: Place, stores: Stores) -> list[str]:
        """One pass over the lanes: load, compute the nodes of `place`, and store."""
        code = self.code
        here = [node for node in self.program.nodes if self.places[node] == place]
        used = {*(o for node in here for o in node.operands), *(node for _, node in stores)}
        inputs = [n for n in used if n in self.own and not n.shape and self.places[n] != place]
        lines = []
        for node in sorted(inputs, key=lambda node: node.index):
            lines.append(f"{code[node]} = w[{self._offset(self.kept.get(node, node))} + lane]")
        lines += self.lines(place)
        for key, node in [*((n, n) for n in here if self.kept.get(n) is n), *stores]:
            lines.append(f"w[{self._offset(key)} + lane] = {code[node]}")
        return ["for lane in range(count):", *indented(lines)] if lines else []

    def call(self, node: Node, operands: list[str]) -> str:
        if node.operation == "entry":
            return f"{operands[0]}[{node.value[0]}, {node.value[1]}, lane]"
        return super().call(node, operands)

    def matrix(self, node: Node, name: str, operands: list[str]) -> list[str]:
        operation, (rows, columns) = node.operation, node.shape
        if operation == "matrix":
            # A constant array has another type, which would compile the helper again.
            numbers = f"_TABLE_{self.constant_part(node)}.reshape{node.shape}.copy()"
            lines = [f"{name} = {self.helper('spread', numbers, 'count')}"]
            for place, entry in enumerate(node.operands):
                if not entry.is_number:
                    at = f"np.int64({place})"
                    lines.append(self.helper("put", name, at, self._in_each_lane(entry)))
            return lines
        if operation == "zeros":
            text = f"np.zeros(({rows}, {columns}, count))"
        elif operation == "identity":
            text = self.helper("spread", f"np.eye({rows})", "count")
        elif operation == "scale":
            text = self.helper("scale", self._in_each_lane(node.operands[0]), operands[1])
        elif operation == "negate":
            text = self.helper("scale", "np.full(count, -1.0)", *operands)
        else:
            text = self.helper(_HELPERS.get(operation, operation), *operands, *(node.value or ()))
        return self.assignment(name, text)


def _following(variables: list[Variable]) -> Stores:
    return [(variable.node, variable.following) for variable in variables]


def _per_point(program: Program) -> set[Node]:
    """The nodes that have a value for each lane. The others are computed once for all."""
    seeds = [node for node in program.nodes if node.shape or node.operation == "parameter"]
    seeds += [variable.node for variable in program.settling]
    while True:
        own = program.depending_on(seeds)
        more = [
            v.node for v in program.variables if v.node not in own and {v.first, v.following} & own
        ]
        if not more:
            return own
        seeds += more
