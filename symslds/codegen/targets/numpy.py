"""Print a module that imports NumPy alone and broadcasts over its parameters."""

from symslds.codegen.graph import Node
from symslds.codegen.module import Module
from symslds.codegen.printer import template
from symslds.codegen.statements import indented
from symslds.codegen.targets.python import PythonPrinter

_MATRIX_OPERATIONS = {
    "+": "{} + {}",
    "-": "{} - {}",
    "@": "{} @ {}",
    "entrywise_product": "{} * {}",
    "negate": "-{}",
    "absolute": "np.abs({})",
}


def files(module: Module) -> dict[str, str]:
    printer, functions = _NumPy(module), []
    for title, program in module.programs.items():
        printer.begin(program)
        used = program.having("parameter")
        loads = [f"{printer.code[node]} = given[{node.value}]" for node in used]
        arguments = ["steps", "every", "given", "out"]
        functions.append(printer.function(title, arguments, loads + printer.body()))
    return {".py": printer.text(template("numpy.txt"), functions)}


class _NumPy(PythonPrinter):
    def call(self, node: Node, operands: list[str]) -> str:
        if node.operation == "entry":
            return f"{operands[0]}[..., {node.value[0]}, {node.value[1]}]"
        if node.operation == "max":
            return f"np.maximum({', '.join(operands)})"
        return super().call(node, operands)

    def matrix(self, node: Node, name: str, operands: list[str]) -> list[str]:
        operation = node.operation
        if operation == "matrix":
            computed = [
                f"({divmod(place, node.shape[1])}, {text})"
                for place, (entry, text) in enumerate(zip(node.operands, operands, strict=True))
                if not entry.is_number
            ]
            text = f"_TABLE_{self.constant_part(node)}.reshape{node.shape}"
            text = self.helper("with_entries", text, *computed) if computed else text
        elif operation in ("zeros", "identity"):
            text = f"np.zeros({node.shape})" if operation == "zeros" else f"np.eye({node.shape[0]})"
        elif operation in _MATRIX_OPERATIONS:
            text = _MATRIX_OPERATIONS[operation].format(*operands)
        else:
            text = self.helper(operation, *operands, *(node.value or ()))
        return self.assignment(name, text)

    def settling_loop(self, unsettled: str, body: list[str]) -> list[str]:
        body = [*body, f"if not np.any({unsettled} > 0):", "    break"]
        return [f"for _ in range({self.program.settle_steps}):", *indented(body)]

    def stores(self, texts: list[str], at_start: bool) -> list[str]:
        row = 0 if at_start else "row"
        return [f"out[{row}, {index}] = {text}" for index, text in enumerate(texts)]
