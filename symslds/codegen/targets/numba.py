"""Print a module for Numba.

The parameter points are taken in blocks, one point to a lane, and the lanes are the innermost loop,
so that it becomes vector instructions. A matrix has the lanes as its last axis. What outlives a
loop over the lanes is kept in one flat array `w`: with constant offsets into one array, the
compiler can see that nothing overlaps.
"""

import keyword
from itertools import groupby

from symslds.codegen.functions import Procedure, Routine
from symslds.codegen.graph import Node
from symslds.codegen.module import Listing, Module
from symslds.codegen.printer import HELPERS, Printer, indent, template
from symslds.codegen.targets.python import PythonPrinter

_MATRIX_HELPERS = {"+": "sum", "-": "difference", "@": "product", "gain": HELPERS["gain"]}


def files(module: Module) -> dict[str, str]:
    printer, parts = _Numba(module), template("python.txt") | template("numba.txt")
    first, check = [], []
    for listing in module.listings:
        mathematics, checks = printer.functions(listing)
        more = {
            "prefix": printer.prefix,
            "size": printer.size,
            "parameters": len(module.parameters),
        }
        more |= {f"{array}_row": row for array, row in printer.rows.items()}
        first += [*mathematics, printer.fill(parts["the kernel"], **more)]
        check += checks
    more = {"lanes": printer.lanes, "work": module.main.operations + 1}
    more |= {"shortcut": len(module.listings) > 1}
    check.insert(0, printer.fill(parts["the check"]))
    return {
        ".py": printer.assemble(
            parts, [*first, printer.fill(parts["the driver"], **more)], check, **more
        )
    }


class _Numba(PythonPrinter):
    """`w` has `size` rows of lanes, and `rows` says where each of the driver's arrays starts."""

    power, inlines_matrices, repeats_short_parts = None, False, False
    reserved = [*keyword.kwlist, "np", "n", "w", "lane", "count", "range"]  # noqa: RUF012

    def __init__(self, module: Module) -> None:
        super().__init__(module, "np", self.reserved)
        # The values of all the lanes should fit in the cache.
        entries = max(listing.largest_matrix for listing in module.listings)
        is_small = entries <= 64 if entries else module.main.operations <= 400
        self.lanes = 64 if is_small else 32 if entries <= 600 else 1

    def begin(self, listing: Listing) -> None:
        super().begin(listing)
        self.prefix = "" if listing is self.module.listings[-1] else "mse_"
        self.size, self.rows, self.places = 0, {}, dict[Node, int]()
        for array in ("report", "floors", "valid", "gains", "parameters"):
            self.rows[array] = self.size
            self.size += len(self.fields) if array == "parameters" else listing.slots(array)

    def _offset(self, node: Node) -> int:
        if node.operation in ("slot", "parameter"):
            array, index = node.value if node.operation == "slot" else ("parameters", node.value)
            return (self.rows[array] + index) * self.lanes
        if node not in self.places:
            self.places[node] = self.size
            self.size += node.size
        return self.places[node] * self.lanes

    def _cell(self, node: Node) -> str:
        return f"w[{self._offset(node)} + lane]"

    def place(self, node: Node) -> str:
        if node.operation == "slot":
            return self._cell(node)
        return self.names.get(node) or super().place(node)

    def routine(self, routine: Routine, shadow: bool) -> list[str]:
        return Printer.routine(self, routine, shadow)

    def procedure(self, procedure: Procedure) -> str:
        given = [node for node in procedure.inputs if node.operation not in ("step", "slot")]
        values = [*given, *self.lined[procedure.name]]
        # Between operations on matrices, each scalar waits in `w`.
        has_matrices = any(node.shape for node in values)
        waiting = {node: self._cell(node) for node in values if has_matrices and not node.shape}
        lined = self.enter(procedure, waiting)
        stores = [(to, text) for to, text in self.stores(procedure) if text != waiting.get(to)]
        matrices = [node for node in given if node.shape]
        body = [
            f"{self.names[M]} = _load(w, {self._integers(M, *M.shape)}, count)" for M in matrices
        ]
        runs = [(is_matrix, self.lines([*run])) for is_matrix, run in groupby(lined, _is_matrix)]
        loads = [f"{self.names[node]} = {self._cell(node)}" for node in given if not has_matrices]
        kept = [self.assignment(self._cell(to), text) for to, text in stores if not to.shape]
        runs = [(False, loads), *runs, (False, [line for lines in kept for line in lines])]
        for is_matrix, run in groupby(runs, key=lambda run: run[0]):
            lines = [line for _, some in run for line in some]
            body += (
                lines
                if is_matrix or not lines
                else ["for lane in range(min(count, _LANES)):", *indent(lines)]
            )
        body += [f"_store(w, {self._integers(to)}, {text})" for to, text in stores if to.shape]
        return "@_inner\n" + self._numba_function(procedure.name, procedure.summary, body)

    def _integers(self, matrix: Node, *more: int) -> str:
        """Its offset, and more. Numba would compile a helper again for each literal integer."""
        return ", ".join(f"np.int64({value})" for value in (self._offset(matrix), *more))

    def calls(self, name: str, summary: str, procedures: list[Procedure]) -> str:
        body = [f"_{self.prefix}{procedure.name}(w, n, count)" for procedure in procedures]
        return "@_inlined\n" + self._numba_function(name, summary, body)

    def _numba_function(self, name: str, summary: str, body: list[str]) -> str:
        return self._function(self.prefix + name, summary, ["w", "n", "count"], body)

    def call(self, node: Node, operands: list[str]) -> str:
        if node.operation == "entry":
            return f"{operands[0]}[{node.value[0]}, {node.value[1]}, lane]"
        return super().call(node, operands)

    def statement(self, node: Node) -> list[str]:
        if not node.shape:
            return super().statement(node)
        name, operation, (rows, columns) = self.names[node], node.operation, node.shape
        operands = [self.names[o] if o.shape else self._in_each_lane(o) for o in node.operands]
        if operation == "matrix":
            table = self.table(entry.value if entry.is_number else 0 for entry in node.operands)
            # A constant array has another type, which would compile the helper again.
            lines = [f"{name} = _spread(_TABLE_{table}.reshape{node.shape}.copy(), count)"]
            computed = (i for i, entry in enumerate(node.operands) if not entry.is_number)
            return lines + [f"_put({name}, np.int64({i}), {operands[i]})" for i in computed]
        texts = {
            "zeros": f"np.zeros(({rows}, {columns}, count))",
            "identity": f"_spread(np.eye({rows}), count)",
            "negate": "_scale(np.full(count, -1.0), {})",
            "copy": "{}",
        }
        text = texts.get(operation, f"_{_MATRIX_HELPERS.get(operation, operation)}({{}})")
        return self.assignment(name, text.format(", ".join(operands)))

    def _in_each_lane(self, scalar: Node) -> str:
        if scalar.is_literal or scalar.operation == "step":
            return f"np.full(count, {self.code.text(scalar)})"
        sign = "-" * (scalar in self.code.negated)
        return f"{sign}w[{self._offset(scalar)} : {self._offset(scalar)} + count]"


def _is_matrix(node: Node) -> bool:
    return bool(node.shape)
