"""Print one MATLAB function file, which also runs in GNU Octave.

An unrolled program takes all the parameter points at once, as columns. One with matrices takes
them one at a time.
"""

from string import Template

from symslds.codegen.graph import Node
from symslds.codegen.module import Module, comment, identifiers
from symslds.codegen.printer import WIDTH, Printer, folded, template
from symslds.codegen.program import Program
from symslds.codegen.statements import indented, number

_KEYWORDS = """
    break case catch classdef continue do else elseif end for function global if otherwise parfor
    persistent return spmd switch try until while
"""
_OWN_WORDS = """
    steps given out step n turn tables pivot require check_finite choose larger in_range gain
    real_or_nan run_mse run_moments run_steady_mse run_mse_at constant_tables read_parameters
    evaluate abs min max any all eye zeros ones size sum sqrt exp log sin cos tan floor reshape
"""
_HELPERS = {"finite": "check_finite", "max": "larger"} | {
    name: name for name in ("pivot", "require", "choose")
}
# MATLAB goes on in complex numbers where these have no real value.
_PARTIAL = ("sqrt", "log", "log10", "asin", "acos", "acosh", "atanh", "power")
_MATRIX_OPERATIONS = {
    "+": "{} + {}",
    "-": "{} - {}",
    "@": "{} * {}",
    "scale": "{} * {}",
    "entrywise_product": "{} .* {}",
    "negate": "-{}",
    "transpose": "{}'",
    "absolute": "abs({})",
}


def files(module: Module) -> dict[str, str]:
    return {".m": _Matlab(module).text()}


class _Matlab(Printer):
    times = ".*"
    reserved = (_KEYWORDS + _OWN_WORDS).split()

    def text(self) -> str:
        module, parts = self.module, template("matlab.txt")
        functions = [self._kernel(title, program) for title, program in module.programs.items()]
        if module.ranges:
            self.begin(module.ranges)
            body = [*self.lines("before"), f"out = {self.code[module.ranges.initial[0]]};"]
            title = "% 0 where the parameters give a valid model, and NaN elsewhere."
            functions.insert(0, self._function("in_range(given)", [title, *self._loads(), *body]))
        tables = [
            self.assignment(f"out{{{i}}}", f"[{', '.join(row)}]") for row, i in self.tables.items()
        ]
        body = ["out = {};", *(line for table in tables for line in table)]
        functions.append(self._function("constant_tables()", body))

        (name,) = _legal([module.name], "model_", self.reserved)
        fields = _legal([p.name for p in module.parameters], "p_", _KEYWORDS.split())
        defaults = ("[]" if p.default is None else number(p.default) for p in module.parameters)
        kind = "formula" if module.formula else "recursion"
        usage = Template(parts[kind + " usage"]).substitute(name=name).splitlines()
        usage += [
            f"The parameter {comment(p.name)} is called {field}."
            for p, field in zip(module.parameters, fields, strict=True)
            if field != p.name
        ]
        public = Template(parts[kind]).substitute(
            name=name,
            description="\n".join(f"% {line}".rstrip() for line in module.description(usage)),
            names=_statement("names", "{" + ", ".join(f"'{field}'" for field in fields) + "}"),
            defaults=_statement("defaults", "{" + ", ".join(defaults) + "}"),
            entries=_statement("entries", f"[{', '.join(str(e + 1) for e in module.entries)}]"),
            last_step="Inf" if module.last_step is None else module.last_step,
            formula=module.formula,
            steps=module.fixed_steps,
        )
        self.helpers |= {"arguments", "each point" if module.main.largest_matrix else "all points"}
        return "\n\n".join([public, *self.helper_texts(parts), *functions]) + "\n"

    def _kernel(self, title: str, program: Program) -> str:
        self.begin(program)
        head = [f"out = zeros(size(given, 1), steps + 1, {len(program.initial)});", *self._loads()]
        return self._function(f"run_{title}(steps, given, tables)", head + self.body())

    def _loads(self) -> list[str]:
        used = self.program.having("parameter")
        return [f"{self.code[node]} = given(:, {node.value + 1});" for node in used]

    @staticmethod
    def _function(signature: str, body: list[str]) -> str:
        return "\n".join([f"function out = {signature}", *indented(body), "end"])

    def helper(self, name: str, *arguments: object) -> str:
        self.helpers.add(name)
        return f"{name}({', '.join(map(str, arguments))})"

    def call(self, node: Node, operands: list[str]) -> str:
        match node.operation:
            case "table":
                return (
                    f"tables{{{self.table(map(number, node.value))}}}(min(step, {len(node.value)}))"
                )
            case "entry":
                return f"{operands[0]}({node.value[0] + 1}, {node.value[1] + 1})"
            case "reciprocal":
                return f"(1 ./ ({operands[0]}))"
            case "in_range":
                return "in_range(given)"
            case operation if operation in _HELPERS:
                return self.helper(_HELPERS[operation], *operands)
        text = f"{node.operation}({', '.join(operands)})"
        return self.helper("real_or_nan", text) if node.operation in _PARTIAL else text

    def matrix(self, node: Node, name: str, operands: list[str]) -> list[str]:
        operation, (rows, columns) = node.operation, node.shape
        if operation == "matrix":
            table = self.constant_part(node)
            lines = [f"{name} = reshape(tables{{{table}}}, {columns}, {rows})';"]
            for place, entry in enumerate(node.operands):
                if not entry.is_number:
                    row, column = divmod(place, columns)
                    lines.append(f"{name}({row + 1}, {column + 1}) = {operands[place]};")
            return lines
        if operation in ("zeros", "identity"):
            # Octave's eye is a special type, whose products skip NaN.
            return [
                f"{name} = zeros({rows}, {columns}){'' if node.is_zero else f' + eye({rows})'};"
            ]
        if operation == "gain":
            return self.assignment(name, self.helper("gain", *operands, *node.value))
        return self.assignment(name, _MATRIX_OPERATIONS[operation].format(*operands))

    def assignment(self, name: str, text: str) -> list[str]:
        if len(line := f"{name} = {text};") <= WIDTH:
            return [line]
        *rows, last = folded(text + ";")
        return [f"{name} = ...", *(row + " ..." for row in rows), last]

    def remark(self, text: str) -> str:
        return f"% {text}"

    def settling_loop(self, unsettled: str, body: list[str]) -> list[str]:
        body = [*body, f"if ~any({unsettled} > 0)", "    break", "end"]
        return [f"for turn = 1:{self.program.settle_steps}", *indented(body), "end"]

    def step_loop(self, step: list[str], output: list[str], moves: list[str]) -> list[str]:
        step_number = ["n = step;"] if self.program.having("step") else []
        return ["for step = 1:steps", *indented(step_number + step + output + moves), "end"]

    def stores(self, texts: list[str], at_start: bool) -> list[str]:
        row = 1 if at_start else "step + 1"
        return [f"out(:, {row}, {index}) = {text};" for index, text in enumerate(texts, start=1)]


def _statement(name: str, text: str) -> str:
    """An assignment inside the public function."""
    *rows, last = folded(f"{name} = {text};")
    return "\n    ".join([*(row + " ..." for row in rows), last])


def _legal(names: list[str], prefix: str, reserved: list[str]) -> list[str]:
    """The names themselves where MATLAB allows them."""
    words = identifiers(names)
    return identifiers(w if w[:1].isalpha() and w not in reserved else prefix + w for w in words)
