"""Print a module in Python, as pure functions that broadcast over the parameters.

The parameters and the constants are attributes of `p`. What changes is passed and returned.
"""

import keyword

from symslds.codegen.functions import Procedure, Routine
from symslds.codegen.graph import Node
from symslds.codegen.module import Module
from symslds.codegen.naming import legal_names
from symslds.codegen.printer import HELPERS, WIDTH, Printer, comma_list, fold, indent, template

_NUMPY_NAMES = {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_NUMPY_NAMES |= {"entrywise_product": "multiply", "absolute": "abs"}


def numpy_files(module: Module) -> dict[str, str]:
    return {".py": PythonPrinter(module, "np").text("numpy.txt")}


def jax_files(module: Module) -> dict[str, str]:
    return {".py": PythonPrinter(module, "jnp").text("jax.txt")}


class PythonPrinter(Printer):
    """`library` is the name under which the module imports NumPy or its like.

    `prefix` tells apart the functions of the current listing, in a module that has two.
    """

    power = "**"
    inlines_matrices = True
    reserved = [*keyword.kwlist, "np", "jnp", "n", "p", "gains", "state", "report"]  # noqa: RUF012

    def __init__(self, module: Module, library: str) -> None:
        names = (parameter.name for parameter in module.parameters)
        super().__init__(module, legal_names(names, [*keyword.kwlist, "gains"]))
        self.library, self.prefix = library, ""
        self.state: list[Node] | None = None

    def settings(self) -> dict[str, object]:
        is_renamed = self.fields != [parameter.name for parameter in self.module.parameters]
        fields = self.fields if is_renamed else "DEFAULTS"
        own = {"np": self.library, "prefix": self.prefix, "fields": fields, "renamed": is_renamed}
        return super().settings() | own

    def text(self, file: str) -> str:
        mathematics, check = self.functions(self.module.main)
        parts = template("python.txt") | template(file)
        # Decimals serve where every number passes through the scalars of a step.
        redone = not (self.listing.largest_matrix or self.listing.slots("gains"))
        redone = redone and self.listing.has_shadow and not self.module.summary
        more = {"redone": redone, "operations": self.listing.operations + 1}
        driver, checker = (self.fill(parts[part], **more) for part in ("the driver", "the check"))
        return self.assemble(parts, [*mathematics, driver], [checker, *check], **more)

    def assemble(
        self, parts: dict[str, str], first: list[str], check: list[str], **more: object
    ) -> str:
        """Put the module together from its template's `parts` and its printed functions."""
        module = self.module
        usage = self.fill(parts["the usage"], **more).splitlines()
        # A line may break at any space, so none is left inside a string.
        keys = (ascii(name).replace(" ", "\\x20") for name in (p.name for p in module.parameters))
        defaults = (f"{key}: {p.default!r}" for key, p in zip(keys, module.parameters, strict=True))
        head = ['"""' + "\n".join(module.description(usage)) + '\n"""\n\n# fmt: off']
        entries = comma_list("np.array([", map(str, module.entries), "])")
        more |= {"defaults": comma_list("DEFAULTS = {", defaults, "}"), "entries": entries}
        head += [
            self.fill(parts["the imports"], **more),
            "",
            self.fill(parts["the constants"], **more),
        ]
        head += [comma_list(f"_TABLE_{i} = np.array([", r, "])") for r, i in self.tables.items()]
        head += [f"_{name} = {value!r}" for name, value in self.constants.items()]
        first = ["\n".join(head), self.fill(parts["the public functions"], **more), *first]
        helpers = self.helpers(parts, [*first[1:], *check], **more)
        return "\n\n\n".join(filter(None, [*first, *helpers, *check])) + "\n"

    def routine(self, routine: Routine, shadow: bool) -> list[str]:
        self.state = routine.state
        if shadow and routine.run(True) == routine.run(False):
            return [f"_{self.prefix}shadow_{routine.name} = _{self.prefix}{routine.name}"]
        return list(filter(None, super().routine(routine, shadow)))

    def procedure(self, procedure: Procedure) -> str:
        if procedure.puts_errors_in:
            return ""  # its few statements stand between the calls
        # A constant that later functions read is assigned to `p` at once.
        lined = self.enter(procedure, {node: self.place(node) for node in procedure.exports})
        body = self.lines(lined)
        if procedure.stores:
            body += self._return(procedure)
        elif results := [self.place(node) for node in procedure.exports if node.moves]:
            body += fold("return " + _values(results))
        return self._function(procedure.name, procedure.summary, self._arguments(procedure), body)

    def calls(self, name: str, summary: str, procedures: list[Procedure]) -> str:
        body = []
        for one in procedures:
            if one.puts_errors_in:
                body += self.lines(self.enter(one, {}))
                for place, text in self.stores(one):
                    body += self.assignment(self.place(place), text)
                continue
            # What only the shadow run reads is left aside by the other.
            read = {node for other in procedures for node in other.inputs}
            results = [self.place(n) if n in read else "_" for n in one.exports if n.moves]
            start = f"{_values(results, 20)} = " if results else ""
            start = "return " if one is procedures[-1] else start
            body.append(comma_list(f"{start}_{self.prefix}{one.name}(", self._arguments(one), ")"))
        return self._function(name, summary, self._arguments(None), body)

    def _arguments(self, procedure: Procedure | None) -> list[str]:
        """A whole routine takes all the state, and a part of one only what it reads."""
        if procedure is None or procedure.name in (r.name for r in self.listing.routines):
            return ["p"] if self.state is None else ["p", "n", *map(self.place, self.state)]
        moving = [self.place(node) for node in procedure.inputs if node.moves]
        reads_n = "n" in moving or any(node.operation == "table" for node in procedure.nodes)
        reads_n = reads_n or procedure.name == "in_range_at"
        return ["p", *["n"] * reads_n, *(name for name in moving if name != "n")]

    def _return(self, procedure: Procedure) -> list[str]:
        stores = self.stores(procedure)[len(procedure.exports) :]
        state = [text for place, text in stores if place.operation == "variable"]
        report = [text for place, text in stores if place.operation == "slot"]
        if procedure.name in ("in_range", "in_range_at") or self.module.is_formula:
            return fold("return " + _values(report))
        if procedure.name == "negligible":
            return fold("return " + _tuple(report))
        if len(line := f"return {_tuple(state)}, {_tuple(report)}") <= WIDTH:
            return [line]
        return [*fold("state = " + _tuple(state)), *fold("return state, " + _tuple(report))]

    def _function(self, name: str, summary: str, arguments: list[str], body: list[str]) -> str:
        head = comma_list(f"def _{self.prefix}{name}(", arguments, "):")
        return "\n".join([head, *indent([f'"""{summary}"""', *body])])

    def place(self, node: Node) -> str:
        match node.operation:
            case "step" | "constant":
                return "n" if node.moves else "_" + node.value[0]
            case "slot":
                return f"p.gains[{node.value[1]}]"
        return self.names[node] if node.moves else "p." + self.names[node]

    def call(self, node: Node, operands: list[str]) -> str:
        operation, text = node.operation, ", ".join(operands)
        match operation:
            case "table":
                return f"_at_step(_TABLE_{self.table(node.value)}, n)"
            case "entry":
                matrix = text if node.operands[0] in self.code.texts else f"({text})"
                return f"{matrix}[..., {node.value[0]}, {node.value[1]}]"
            case "matrix":
                rows = zip(*[iter(operands)] * node.shape[1], strict=True)
                return f"_matrix({', '.join('[' + ', '.join(row) + ']' for row in rows)})"
            case "zeros" | "identity":
                size = f"zeros({node.shape})" if node.is_zero else f"eye({node.shape[0]})"
                return f"{self.library}.{size}"
            case "pivot" if node.operands[1].is_zero:
                return f"_{HELPERS[operation]}({operands[0]})"
            case "sqrt" if self.library == "jnp":
                return f"_sqrt({text})"
            case _ if operation in (*HELPERS, "scale", "transpose"):
                return f"_{HELPERS.get(operation, operation)}({text})"
        return f"{self.library}.{_NUMPY_NAMES.get(operation, operation)}({text})"

    def assignment(self, name: str, text: str) -> list[str]:
        line = f"{name} = {text}"
        return [line] if len(line) <= WIDTH else fold(f"{name} = ({text})")

    def remark(self, text: str) -> str:
        return f"# {text}"


def _tuple(texts: list[str]) -> str:
    return f"({', '.join(texts)}{',' * (len(texts) == 1)})"


def _values(texts: list[str], width: int = WIDTH - 24) -> str:
    """A short tuple needs no brackets, and a lone value stands for itself."""
    return ", ".join(texts) if len(", ".join(texts)) <= width else f"({', '.join(texts)})"
