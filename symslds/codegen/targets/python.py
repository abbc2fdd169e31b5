"""What the NumPy and Numba targets share: expressions, constants and the public functions."""

import keyword
from string import Template

from symslds.codegen.graph import Node
from symslds.codegen.printer import WIDTH, Printer, folded, listed, template
from symslds.codegen.program import Program
from symslds.codegen.statements import indented, number

_NUMPY_NAMES = {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_HELPERS = ("pivot", "require", "finite", "choose", "max", "in_range")
_OWN_WORDS = "np min range n step steps every given out row w lane count start first stop"


class PythonPrinter(Printer):
    reserved = [*keyword.kwlist, *_OWN_WORDS.split()]  # noqa: RUF012
    # The lines above each printed function.
    decorators: tuple[str, ...] = ()

    def helper(self, name: str, *arguments: object) -> str:
        self.helpers.add(name)
        return f"_{name}({', '.join(map(str, arguments))})"

    def call(self, node: Node, operands: list[str]) -> str:
        if node.operation == "table":
            table = self.table(map(number, node.value))
            return f"_TABLE_{table}[min(step, {len(node.value)}) - 1]"
        if node.operation in _HELPERS:
            return self.helper(node.operation, *operands)
        return f"np.{_NUMPY_NAMES.get(node.operation, node.operation)}({', '.join(operands)})"

    def assignment(self, name: str, text: str) -> list[str]:
        line = f"{name} = {text}"
        return [line] if len(line) <= WIDTH else [f"{name} = (", *folded(text), ")"]

    def remark(self, text: str) -> str:
        return f"# {text}"

    def step_loop(self, step: list[str], output: list[str], moves: list[str]) -> list[str]:
        step_number = ["n = np.float64(step)"] if self.program.having("step") else []
        output = ["if every or step == steps:", *indented(["row = step if every else 0", *output])]
        return ["for step in range(1, steps + 1):", *indented(step_number + step + output + moves)]

    def function(self, name: str, arguments: list[str], body: list[str]) -> str:
        return "\n".join(
            [*self.decorators, listed(f"def _{name}(", arguments, "):"), *indented(body)]
        )

    def range_function(self, program: Program) -> str:
        self.begin(program)
        used = program.having("parameter")
        body = ['"""0 where the parameters give a valid model, and NaN elsewhere."""']
        body += [*self.lines("before"), f"return {self.code[program.initial[0]]}"]
        return self.function("in_range", [self.code[node] for node in used], body)

    def text(self, parts: dict[str, str], functions: list[str]) -> str:
        """Put the module together from its target's template `parts` and its printed functions."""
        module, shared = self.module, template("python.txt")
        if module.ranges:
            functions = [self.range_function(module.ranges), *functions]
        defaults = [f"{p.name!a}: {p.default!r}" for p in module.parameters]
        constants = [listed("DEFAULTS = {", defaults, "}")]
        if module.formula:
            usage = [
                f"{module.formula}(**parameters) has the shape of the parameters, which broadcast."
            ]
            public = Template(shared["formula"]).substitute(
                name=module.formula, steps=module.fixed_steps
            )
            imports = ""
        else:
            usage, public = shared["usage"].splitlines(), shared["recursion"]
            imports = "from typing import NamedTuple\n"
            constants += [
                f"LAST_STEP = {module.last_step}  # where the model's per_step values end",
                listed("_ENTRIES = np.array([", map(str, module.entries), "])"),
            ]
        constants += [
            listed(f"_TABLE_{i} = np.array([", row, "])") for row, i in self.tables.items()
        ]
        head = '"""' + "\n".join(module.description(usage)) + '\n"""\n\n# fmt: off\n'
        head += Template(parts["imports"]).substitute(typing=imports).lstrip("\n")
        blocks = [head + "\n\n" + "\n".join(constants), public, shared["arguments"], parts["run"]]
        return "\n\n\n".join([*blocks, *self.helper_texts(parts), *functions]) + "\n"
