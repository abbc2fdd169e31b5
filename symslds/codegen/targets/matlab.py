"""Print one MATLAB function file, which also runs in GNU Octave.

Unrolled code takes all the parameter points at once, as columns. Code with matrices takes them one
at a time. What outlives a function is a field of the struct `v`.
"""

from symslds.codegen.functions import Procedure
from symslds.codegen.graph import Node
from symslds.codegen.module import Module
from symslds.codegen.naming import STAGES, comment, legal_names
from symslds.codegen.printer import HELPERS, Printer, fold, indent, template

_KEYWORDS = """
    break case catch classdef continue do else elseif end for function global if otherwise parfor
    persistent return spmd switch try until while
"""
_OWN_WORDS = """
    n v p report gains floors valid tables real_or_nan at_step evaluate evaluate_point as_columns
    read_parameters find_gains start step shadow_start shadow_step entry abs min max any all eye
    full zeros ones size sum sqrt exp log sin cos tan floor power times transpose vertcat
"""
# MATLAB goes on in complex numbers where these have no real value.
_PARTIAL = ("sqrt", "log", "log10", "asin", "acos", "acosh", "atanh", "power")
_FUNCTIONS = {"entrywise_product": "times", "scale": "times", "absolute": "abs"} | HELPERS


def files(module: Module) -> dict[str, str]:
    return {".m": _Matlab(module).text()}


class _Matlab(Printer):
    times, divide, power, matrix_times, inlines_matrices = ".*", "./", ".^", "*", True
    reserved = [*(_KEYWORDS + _OWN_WORDS).split(), *HELPERS.values(), *STAGES]  # noqa: RUF012

    def __init__(self, module: Module) -> None:
        names = (parameter.name for parameter in module.parameters)
        super().__init__(module, legal_names(names, _KEYWORDS.split()))

    def text(self) -> str:
        module, parts = self.module, template("matlab.txt")
        mathematics, check = self.functions(module.main)
        taken = [*self.reserved, *(procedure.name for procedure in self.listing.procedures)]
        (name,) = legal_names([module.name], taken, "model_")
        usage = self.fill(parts["the usage"], name=name).splitlines()
        usage += [
            f"The parameter {comment(p.name)} is called {field}."
            for p, field in zip(module.parameters, self.fields, strict=True)
            if field != p.name
        ]
        defaults = (
            "[]" if p.default is None else repr(float(p.default)) for p in module.parameters
        )
        values = {
            "names": "{" + ", ".join(f"'{field}'" for field in self.fields) + "}",
            "defaults": "{" + ", ".join(defaults) + "}",
            "entries": f"[{', '.join(str(entry + 1) for entry in module.entries)}]",
        }
        constants = {f"v.{name}": repr(v) for name, v in self.constants.items()}
        constants |= {f"v.tables{{{i}}}": f"[{', '.join(row)}]" for row, i in self.tables.items()}
        more = {key: self._assignments({key: text}) for key, text in values.items()} | {
            "name": name,
            "description": "\n".join(f"% {line}".rstrip() for line in module.description(usage)),
            "constants": self._assignments(constants),
            "matrices": self.listing.largest_matrix,
        }
        public, driver = (self.fill(parts[part], **more) for part in ("the function", "the driver"))
        body = [*mathematics, driver, *check]
        return "\n\n".join([public, *body, *self.helpers(parts, [public, *body])]) + "\n"

    def _assignments(self, values: dict[str, str]) -> str:
        return "\n".join(indent(line for pair in values.items() for line in self.assignment(*pair)))

    def place(self, node: Node) -> str:
        match node.operation:
            case "step" | "constant":
                return "n" if node.moves else "v." + node.value[0]
            case "slot":
                return f"v.{node.value[0]}{{{node.value[1] + 1}}}"
        return ("v.p." if node.operation == "parameter" else "v.") + self.names[node]

    def procedure(self, procedure: Procedure) -> str:
        body = self.lines(self.enter(procedure, {n: self.place(n) for n in procedure.exports}))
        for place, text in self.stores(procedure)[len(procedure.exports) :]:
            body += self.assignment(self.place(place), text)
        return self._function(procedure.name, procedure.summary, body)

    def calls(self, name: str, summary: str, procedures: list[Procedure]) -> str:
        return self._function(name, summary, [f"v = {one.name}(v, n);" for one in procedures])

    def _function(self, name: str, summary: str, body: list[str]) -> str:
        return "\n".join([f"function v = {name}(v, n)", *indent([f"% {summary}", *body]), "end"])

    def call(self, node: Node, operands: list[str]) -> str:
        operation = node.operation
        match operation:
            case "table":
                return f"at_step(v.tables{{{self.table(node.value)}}}, n)"
            case "entry":
                return f"entry({operands[0]}, {node.value[0] + 1}, {node.value[1] + 1})"
            case "matrix":
                rows = zip(*[iter(operands)] * node.shape[1], strict=True)
                return f"vertcat({', '.join('[' + ', '.join(row) + ']' for row in rows)})"
            case "zeros" | "identity":
                # Octave's eye is a special type, whose products skip NaN.
                return f"zeros{node.shape}" if node.is_zero else f"full(eye({node.shape[0]}))"
            case "transpose" if node.operands[0] in self.code.texts:
                return operands[0] + "'"
        text = f"{_FUNCTIONS.get(operation, operation)}({', '.join(operands)})"
        return f"real_or_nan({text})" if operation in _PARTIAL else text

    def assignment(self, name: str, text: str) -> list[str]:
        *rows, last = fold(f"{name} = {text};")
        return [*(row + " ..." for row in rows), last]

    def remark(self, text: str) -> str:
        return f"% {text}"
