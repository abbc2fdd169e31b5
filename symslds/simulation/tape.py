"""Make a program a tape of instructions. One compiled loop then runs that of any model."""

from collections.abc import Iterator

import numpy as np

from symslds.simulation.program import LANES, StepCode, TracedStep
from symslds.simulation.tracing import TracedValue, Value

# What each instruction puts in its row, from the rows a, b and c, or from the constant at a.
_INSTRUCTIONS = {
    "+*": "{c} + {a} * {b}",
    "-*": "{c} - {a} * {b}",
    "*": "{a} * {b}",
    "+": "{a} + {b}",
    "-": "{a} - {b}",
    "/": "{a} / {b}",
    "copy": "{a}",
    "fixed": "fixed[a]",
    "varying": "varying[a]",
    "maximum": "maximum({a}, {b})",
    "exceeds": "exceeds({a}, {b})",
    "exp": "exp({a})",
    "log": "log({a})",
}
_CODES = {name: code for code, name in enumerate(_INSTRUCTIONS)}


def write_tape(program: TracedStep) -> StepCode:
    writer = _Writer(program)
    fused = {
        term: parts for term in program.uses if (parts := _fusable_product(term, program.uses))
    }
    absorbed = {product for product, _ in fused.values()}
    for term in program.uses:
        if term in fused:
            product, rest = fused[term]
            writer.compute(term, term.operation + "*", (*product.arguments, rest))
        elif term not in absorbed and term.operation not in ("work", "fixed", "varying"):
            writer.compute(term, term.operation, term.arguments)
    writer.store(program.stores)
    return program.kernel._replace(
        text="\n".join(_interpreter()) + "\n",
        fixed=np.array(writer.fixed),
        tape=np.array(writer.tape, np.uint32),
        rows=writer.rows,
    )


def _interpreter() -> Iterator[str]:
    rows = {name: f"work[{name} + lane]" for name in "abc"}
    yield "def step(work, fixed, varying, tape):"
    yield "    for i in range(len(tape)):"
    yield "        code, to, a, b, c = tape[i, 0], tape[i, 1], tape[i, 2], tape[i, 3], tape[i, 4]"
    for code, expression in enumerate(_INSTRUCTIONS.values()):
        yield f"        {'elif' if code else 'if'} code == {code}:"
        yield f"            for lane in range({LANES}):"
        yield f"                work[to + lane] = {expression.format(**rows)}"


def _fusable_product(
    term: TracedValue, uses: dict[TracedValue, int]
) -> tuple[TracedValue, Value] | None:
    """A product that only this sum or difference uses, and its other operand."""
    if term.operation not in ("+", "-"):
        return None
    first, second = term.arguments
    orders = [(second, first), (first, second)] if term.operation == "+" else [(second, first)]
    for product, rest in orders:
        if isinstance(product, TracedValue) and product.operation == "*" and uses[product] == 1:
            return product, rest
    return None


class _Writer:
    """Gives each value a row of the work array, and frees the row after the value's last use."""

    def __init__(self, program: TracedStep) -> None:
        self.uses_left, self.rows = dict(program.uses), program.kernel.rows
        self.fixed = program.kernel.fixed.tolist()
        self.offsets: dict[Value, int] = {}
        self.free: list[int] = []
        self.tape: list[tuple[int, ...]] = []

    def compute(self, term: TracedValue, instruction: str, operands: tuple[Value, ...]) -> None:
        # The result's row is chosen first: the compiler's fast loop needs it to be no operand's.
        self.offsets[term] = self._emit(instruction, [self._offset(value) for value in operands])
        for value in operands:
            if isinstance(value, TracedValue) and value.operation != "work":
                self.uses_left[value] -= 1
                if not self.uses_left[value]:
                    self.free.append(self.offsets[value])

    def store(self, stores: dict[int, Value]) -> None:
        """An input is copied aside first, since its own row may be overwritten."""
        sources = {row: self._offset(value) for row, value in stores.items()}
        for row, value in stores.items():
            if isinstance(value, TracedValue) and value.operation == "work":
                sources[row] = self._emit("copy", [sources[row]])
        for row, source in sources.items():
            self.tape.append((_CODES["copy"], row * LANES, source, 0, 0))

    def _offset(self, value: Value) -> int:
        """A constant is spread over a row at its first use."""
        if value not in self.offsets:
            if not isinstance(value, TracedValue):
                self.offsets[value] = self._emit("fixed", [len(self.fixed)])
                self.fixed.append(float(value))
            elif value.operation == "work":
                self.offsets[value] = int(value.arguments[0] * LANES)  # type: ignore[arg-type]
            else:
                self.offsets[value] = self._emit(value.operation, list(value.arguments))
        return self.offsets[value]

    def _emit(self, instruction: str, operands: list) -> int:
        if not self.free:
            self.free.append(self.rows * LANES)
            self.rows += 1
        to = self.free.pop()
        self.tape.append((_CODES[instruction], to, *operands, 0, 0)[:5])
        return to
