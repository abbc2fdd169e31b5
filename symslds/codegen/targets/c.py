"""Print C99 that needs only the standard library and also compiles as C++, and its header.

What outlives a function is kept in one struct, and so is every matrix, so that the stack that a
call needs is small at any size.
"""

import re
from collections import defaultdict

from symslds.codegen.functions import Procedure
from symslds.codegen.graph import Node
from symslds.codegen.module import Module
from symslds.codegen.naming import comment, identifiers
from symslds.codegen.printer import HELPERS, Printer, comma_list, fold, indent, template

# A workspace of up to this many doubles is put on the stack.
_ON_STACK = 8192

# Keywords of C and C++, and the standard headers' macros that are not in capitals.
_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl complex
    concept const constexpr continue default delete do double else enum errno explicit export extern
    false float for friend goto if imaginary inline int linux long math_errhandling mutable
    namespace new noexcept noreturn not not_eq nullptr operator or or_eq private protected public
    register requires restrict return short signed sizeof static static_assert stderr stdin stdout
    struct switch template this thread_local throw true try typedef typeid typename typeof union
    unix unsigned using virtual void volatile while xor xor_eq I
"""
# What the printed functions call or declare, and the macros that look like a model's names.
_OWN_WORDS = """
    n v p flushed scale sum transpose product entrywise_product absolute fill_diagonal report gains
    floors valid scratch M_E M_PI M_PI_2 M_PI_4 M_1_PI M_2_PI M_2_SQRTPI M_LN2 M_LN10 M_LOG2E
    M_LOG10E M_SQRT2 NAN
"""
_FUNCTIONS = {"abs": "fabs", "power": "pow"} | HELPERS


def files(module: Module) -> dict[str, str]:
    printer = _C(module)
    return {".c": printer.source(), printer.name + ".h": printer.header()}


class _C(Printer):
    """`kept` has the fields of the struct, and `scratch` counts the doubles for other matrices."""

    reserved = [*(_KEYWORDS + _OWN_WORDS).split(), *HELPERS.values()]  # noqa: RUF012

    def __init__(self, module: Module) -> None:
        # A field has its parameter's own name where C allows it. Capitals are often macros.
        risky = re.compile(r"[^A-Za-z].*|[A-Z]{2}.*|[A-Z]_.*|")
        fields = identifiers(
            "p_" + word if word in _KEYWORDS.split() or risky.fullmatch(word) else word
            for word in identifiers(parameter.name for parameter in module.parameters)
        )
        super().__init__(module, fields)
        (word,) = identifiers([module.name])
        self.name = word if word[:1].isalpha() and word != "run" else "model_" + word
        self.parts, self.kept, self.scratch = template("c.txt"), dict[Node, None](), 1

    def settings(self) -> dict[str, object]:
        names = {"name": self.name, "NAME": self.name.upper(), "entries": len(self.module.entries)}
        arrays = sum(self.listing.slots(array) + 1 for array in ("report", "gains", "floors"))
        size = len(self.fields) + 3 + arrays + self.scratch + sum(node.size for node in self.kept)
        # The shadow run has a struct of its own. The driver's own arrays follow.
        size = size * (1 + self.listing.has_shadow) + 2 * arrays
        sizes = {"workspace": size, "on_stack": _ON_STACK, "fits": size <= _ON_STACK}
        return super().settings() | names | sizes

    def header(self) -> str:
        usage = [f"Copy {self.name}_defaults, change some fields, and pass its address."]
        description = "\n".join(f" * {line}".rstrip() for line in self.module.description(usage))
        fields = [
            f"double {field};" + ("" if field == p.name else f"  /* {comment(p.name)} */")
            for field, p in zip(self.fields, self.module.parameters, strict=True)
        ]
        text = "\n".join(indent(fields or ["double unused;"]))
        return self.fill(self.parts["the header"], description=description, fields=text) + "\n"

    def source(self) -> str:
        module = self.module
        mathematics, check = self.functions(module.main)
        defaults = [
            "NAN" if p.default is None else repr(float(p.default)) for p in module.parameters
        ]
        kept = (self.names[node] + f"[{node.size}]" * bool(node.shape) for node in self.kept)
        more = {
            "source": comment(module.source),
            "defaults": comma_list(f"{self.name}_defaults = {{", defaults or ["0"], "}"),
            "kept": "\n".join(
                indent([comma_list("double ", [*kept, f"scratch[{self.scratch}]"], ";")])
            ),
            "places": comma_list("{", map(str, module.entries), "}"),
        }
        head, driver = (self.fill(self.parts[part], **more) for part in ("the head", "the driver"))
        constants = [f"#define {name} {v!r}" for name, v in self.constants.items()]
        constants += [
            comma_list(f"static const double table_{i}[] = {{", row, "};")
            for row, i in self.tables.items()
        ]
        body = [*mathematics, "/* The check. */" * bool(check), *check, driver]
        blocks = [head, "\n".join(constants), *self.helpers(self.parts, body), *body]
        return "\n\n".join(filter(None, blocks)) + "\n"

    def place(self, node: Node) -> str:
        match node.operation:
            case "step" | "constant":
                return "n" if node.moves else node.value[0]
            case "slot":
                return "v->{}[{}]".format(*node.value)
            case "parameter":
                return "v->p." + self.names[node]
        self.kept[node] = None
        return "v->" + self.names[node]

    def procedure(self, procedure: Procedure) -> str:
        lined = self.enter(procedure, {})
        self._lay_out(procedure)
        body = self.lines(lined)
        for place, text in self.stores(procedure):
            if place.shape:
                body.append(f"scale({place.size}, {self.place(place)}, 1, {text});")
            else:
                is_carried = place.operation == "variable" and any(n.moves for n in lined)
                body += self.assignment(
                    self.place(place), f"flushed({text})" if is_carried else text
                )
        return self._function(procedure.name, procedure.summary, ["(void)v, (void)n;", *body])

    def calls(self, name: str, summary: str, procedures: list[Procedure]) -> str:
        return self._function(name, summary, [f"{one.name}(v, n);" for one in procedures])

    def _function(self, name: str, summary: str, body: list[str]) -> str:
        head = f"/* {summary} */\nstatic void {name}(values *v, double n)"
        return "\n".join([head, "{", *indent(body), "}"])

    def _lay_out(self, procedure: Procedure) -> None:
        """Find each matrix a place in the scratch space, which is used again after its last use."""
        last_use = {operand: node for node in procedure.nodes for operand in node.operands}
        lasting = {*procedure.exports, *(value for _, value in procedure.stores)}
        # An entry may be read later than its place in the order, inside an expression.
        lasting.update(node.operands[0] for node in procedure.nodes if node.operation == "entry")
        self.offsets: dict[Node, int] = {}
        free, size = defaultdict[int, list[int]](list), max(map(_room, procedure.nodes), default=0)
        for node in (node for node in procedure.nodes if node.shape):
            if not free[node.size]:
                free[node.size], size = [size], size + node.size
            self.offsets[node] = free[node.size].pop()
            for operand in dict.fromkeys(node.operands):
                if operand in self.offsets and operand not in lasting and last_use[operand] is node:
                    free[operand.size].append(self.offsets[operand])
        self.scratch = max(self.scratch, size)

    def call(self, node: Node, operands: list[str]) -> str:
        if node.operation == "table":
            return f"at_step(table_{self.table(node.value)}, {len(node.value)}, n)"
        if node.operation == "entry":
            return f"{operands[0]}[{node.value[0] * node.operands[0].shape[1] + node.value[1]}]"
        return f"{_FUNCTIONS.get(node.operation, node.operation)}({', '.join(operands)})"

    def assignment(self, name: str, text: str) -> list[str]:
        return fold(f"{'const double ' * name.isidentifier()}{name} = {text};")

    def remark(self, text: str) -> str:
        return f"/* {text} */"

    def statement(self, node: Node) -> list[str]:
        if not node.shape:
            return super().statement(node)
        name, (rows, columns), more = self.names[node], node.shape, []
        operands = [self.code.text(operand) for operand in node.operands]
        call: tuple[object, ...]
        match operation := node.operation:
            case "matrix":
                table = self.table(entry.value if entry.is_number else 0 for entry in node.operands)
                call = "scale", node.size, name, 1, f"table_{table}"
                computed = (i for i, entry in enumerate(node.operands) if not entry.is_number)
                more = [f"{name}[{i}] = {operands[i]};" for i in computed]
            case "zeros" | "identity":
                call = "fill_diagonal", rows, columns, name, int(not node.is_zero)
            case "+" | "-":
                call = "sum", node.size, name, operands[0], operation + "1", operands[1]
            case "negate" | "copy" | "scale":
                call = (
                    "scale",
                    node.size,
                    name,
                    *[-1 if operation == "negate" else 1, *operands][-2:],
                )
            case "@":
                call = "product", rows, node.operands[0].shape[1], columns, name, *operands
            case "transpose":
                call = operation, rows, columns, name, *operands
            case "gain":
                call = HELPERS[operation], rows, columns, name, *operands, "v->scratch"
            case _:
                call = operation, node.size, name, *operands
        pointer = f"double *const {name} = v->scratch + {self.offsets[node]};"
        return [pointer, f"{call[0]}({', '.join(map(str, call[1:]))});", *more]


def _room(node: Node) -> int:
    """The doubles that the template's function for this node works in."""
    states, sensors = node.shape if node.operation == "gain" else (0, 0)
    return states * (states + 3) + sensors * (2 * sensors + 1)
