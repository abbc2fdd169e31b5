"""Print C99 that allocates nothing and needs only libm, and its header."""

import re
from string import Template

from symslds.codegen.graph import Node
from symslds.codegen.module import Module, comment, identifiers
from symslds.codegen.program import SETTLE_STEPS, Variable
from symslds.codegen.statements import Statements, indented, number
from symslds.codegen.targets.python import template, wrapped

# Keywords of C and C++, and the standard headers' macros that are not in capitals.
_RESERVED = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl complex
    concept const constexpr continue default delete do double else enum errno explicit export extern
    false float for friend goto if imaginary inline int linux long math_errhandling mutable
    namespace new noexcept noreturn not not_eq nullptr operator or or_eq private protected public
    register requires restrict return short signed sizeof static static_assert stderr stdin stdout
    struct switch template this thread_local throw true try typedef typeid typename typeof union
    unix unsigned using virtual void volatile while xor xor_eq I
"""


class _C:
    """A `Dialect`. It collects the tables and the helpers that the statements turn out to need."""

    def __init__(self) -> None:
        self.tables: dict[tuple[float, ...], str] = {}
        self.helpers: set[str] = set()

    def helper(self, name: str, *arguments: object) -> str:
        self.helpers.add(name)
        return f"{'larger' if name == 'max' else name}({', '.join(map(str, arguments))})"

    def call(self, node: Node, operands: list[str]) -> str:
        match node.operation:
            case "table":
                name, size = (
                    self.tables.setdefault(node.value, f"table_{len(self.tables) + 1}"),
                    len(node.value),
                )
                return f"{name}[(step < {size} ? step : {size}) - 1]"
            case "entry":
                return f"{operands[0]}[{node.value[0] * node.operands[0].shape[1] + node.value[1]}]"
            case "reciprocal":
                return f"(1 / ({operands[0]}))"
            case "pivot" | "require" | "choose" | "max":
                return self.helper(node.operation, *operands)
        function = {"abs": "fabs", "power": "pow"}.get(node.operation, node.operation)
        return f"{function}({', '.join(operands)})"

    def assignment(self, name: str, text: str) -> str:
        return f"const double {name} = {text};"

    def remark(self, text: str) -> str:
        return f"/* {text} */"

    def matrix(self, node: Node, name: str, operands: list[str]) -> list[str]:
        rows, columns = node.shape
        size = rows * columns
        match node.operation:
            case "matrix" | "zeros" | "identity":
                diagonal = [f"[{i * (rows + 1)}] = 1" for i in range(rows)]
                entries = operands or (["0"] if node.operation == "zeros" else diagonal)
                return wrapped(f"const double {name}[{size}] = {{", entries, "};").splitlines()
            case "+" | "-":
                call = self.helper(
                    "sum", size, name, operands[0], node.operation + "1", operands[1]
                )
            case "negate" | "scale":
                call = self.helper("scale", size, name, *["-1", *operands][-2:])
            case "@":
                call = self.helper(
                    "product", rows, node.operands[0].shape[1], columns, name, *operands
                )
            case "transpose":
                call = self.helper("transpose", rows, columns, name, *operands)
            case _:
                call = self.helper("inverse", rows, name, *operands)
        return [f"double {name}[{size}];", call + ";"]

    def copy(self, name: str, like: Node, text: str, declare: bool) -> list[str]:
        if not like.shape:
            return [f"{'double ' * declare}{name} = {text};"]
        size = like.shape[0] * like.shape[1]
        return [f"double {name}[{size}];"] * declare + [
            self.helper("scale", size, name, 1, text) + ";"
        ]


def prefix(module: Module) -> str:
    (word,) = identifiers([module.name])
    return word if word[:1].isalpha() and word != "run" else "model_" + word


def _fields(module: Module) -> list[str]:
    """A parameter's own name where C allows it. Names in capitals are often macros."""
    words = identifiers(parameter.name for parameter in module.parameters)
    risky = re.compile(r"[^A-Za-z].*|[A-Z]{2}.*|[A-Z]_.*|")
    return identifiers(
        "p_" + word if word in _RESERVED.split() or risky.fullmatch(word) else word
        for word in words
    )


def print_c(module: Module) -> tuple[str, str]:
    """The source and its header."""
    name, fields, dialect, parts = prefix(module), _fields(module), _C(), template("c.txt")
    limit = "" if module.last_step is None else f" || steps > {module.last_step}"
    fill = {"name": name, "NAME": name.upper(), "bad_steps": "steps < 0" + limit}
    kernels = ["\n".join(_kernel(module, title, dialect)) for title in module.programs]
    if module.formula:
        declarations, public = (
            f"double {name}_{module.formula}(const {name}_parameters *parameters);",
            [],
        )
    else:
        declarations = f"#define {name.upper()}_ENTRIES {len(module.entries)}\n\n" + Template(
            parts["declarations"]
        ).substitute(fill)
        public = [Template(parts["definitions"]).substitute(fill)]

    summary = [f"Copy {name}_defaults, change some fields, and pass its address."]
    banner = "\n".join(
        ["/*", *(f" * {line}".rstrip() for line in module.description(summary)), " */"]
    )
    members = [
        f"double {field};  /* {comment(p.name)} */" if field != p.name else f"double {field};"
        for field, p in zip(fields, module.parameters, strict=True)
    ]
    header = [
        banner,
        f"#ifndef {name.upper()}_H\n#define {name.upper()}_H",
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        "\n".join(
            ["typedef struct {", *indented(members or ["double unused;"]), f"}} {name}_parameters;"]
        ),
        f"extern const {name}_parameters {name}_defaults;",
        declarations,
        "#ifdef __cplusplus\n}\n#endif\n\n#endif",
    ]
    defaults = ["NAN" if p.default is None else number(p.default) for p in module.parameters] or [
        "0"
    ]
    tables = [
        wrapped(f"static const double {table}[] = {{", list(map(number, values)), "};")
        for values, table in dialect.tables.items()
    ]
    if not module.formula:
        tables.append(
            wrapped("static const int entries[] = {", list(map(str, module.entries)), "};")
        )
    source = [
        f"/* Generated by symslds from {comment(module.source)}; do not edit. */",
        f'#include "{name}.h"\n\n#include <math.h>',
        wrapped(f"const {name}_parameters {name}_defaults = {{", defaults, "};"),
        *tables,
        *(text for title, text in parts.items() if title in dialect.helpers),
        *kernels,
        *public,
    ]
    return "\n\n".join(source) + "\n", "\n\n".join(header) + "\n"


def _kernel(module: Module, title: str, dialect: _C) -> list[str]:
    program, name, fields = module.programs[title], prefix(module), _fields(module)
    code = Statements(
        program, identifiers((p.name for p in module.parameters), "p_"), dialect, program.phase
    )
    loads = [
        dialect.assignment(code[n], f"parameters->{fields[n.value]}")
        for n in program.nodes
        if n.operation == "parameter"
    ]
    lines = [*(loads or ["(void)parameters;"]), *code.lines("before")]
    given = f"const {name}_parameters *parameters"
    if module.formula:
        return [
            f"double {name}_{title}({given})",
            "{",
            *indented([*lines, f"return {code[program.initial[0]]};"]),
            "}",
        ]

    def start(variables: list[Variable]) -> list[str]:
        return [
            line
            for v in variables
            for line in dialect.copy(code[v.node], v.node, code[v.first], True)
        ]

    def move(variables: list[Variable]) -> list[str]:
        copies, moves = code.moves(variables)
        first = [
            line for copy, node in copies for line in dialect.copy(copy, node, code[node], True)
        ]
        return first + [
            line for node, text in moves for line in dialect.copy(code[node], node, text, False)
        ]

    if program.settling:
        body = [*code.lines("settle"), *move(program.settling)]
        lines += [
            *start(program.settling),
            f"for (long turn = 0; turn < {SETTLE_STEPS} && change > 0; turn++) {{",
            *indented(body),
            "}",
            *code.lines("after"),
        ]
    body = ["const double n = step;"] * any(node.operation == "step" for node in program.nodes)
    body += [
        *code.lines("step"),
        *_stores(module, code, program.outputs, "every * step"),
        *move(program.variables),
    ]
    lines += [*_stores(module, code, program.initial, "0"), *start(program.variables)]
    lines += ["for (long step = 1; step <= steps; step++) {", *indented(body), "}"]
    outputs = "double *mse" + ",\n    double *bias, double *variance" * (title == "moments")
    return [
        f"static void run_{title}({given}, int steps, int every, {outputs})",
        "{",
        *indented(lines),
        "}",
    ]


def _stores(module: Module, code: Statements, nodes: list[Node], row: str) -> list[str]:
    mse, *others = (code[node] for node in nodes)
    lines = [f"mse[{row}] = {mse};"]
    if others:
        size, place = len(module.entries), f"{row} * {len(module.entries)} + i"
        body = [
            f"bias[{place}] = found[entries[i]];",
            f"variance[{place}] = found[{len(others) // 2} + entries[i]];",
        ]
        block = [
            *wrapped("const double found[] = {", others, "};").splitlines(),
            f"for (int i = 0; i < {size}; i++) {{",
            *indented(body),
            "}",
        ]
        lines += ["{", *indented(block), "}"]
    return lines
