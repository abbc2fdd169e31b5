"""Print a program as straight-line code: the fastest form, but each model's is compiled anew."""

from collections.abc import Iterator

from symslds.simulation.program import LANES, StepCode, TracedStep
from symslds.simulation.tracing import TracedValue, Value

_LONGEST_EXPRESSION = 200


def straight_line(program: TracedStep) -> StepCode:
    return program.kernel._replace(text="\n".join(_lines(program)) + "\n")


def _lines(program: TracedStep) -> Iterator[str]:
    texts: dict[TracedValue, str] = {}

    def text(value: Value) -> str:
        return texts[value] if isinstance(value, TracedValue) else repr(float(value))

    yield "def step(work, fixed, varying, tape):"
    for term in program.uses:
        if term.operation in ("fixed", "varying"):
            texts[term] = f"c{len(texts)}"
            yield f"    {texts[term]} = {term.operation}[{term.arguments[0]}]"
    # Constant offsets into one array let the compiler see that the lanes are independent.
    yield f"    for lane in range({LANES}):"
    for term, uses in program.uses.items():
        if term in texts:
            continue
        if term.operation == "work":
            expression = f"work[{term.arguments[0] * LANES} + lane]"
        elif term.operation.isidentifier():
            expression = f"{term.operation}({', '.join(map(text, term.arguments))})"
        else:
            expression = f"({f' {term.operation} '.join(map(text, term.arguments))})"
        # Each variable costs time to compile. A read needs one, since its row may be overwritten.
        if uses > 1 or term.operation == "work" or len(expression) > _LONGEST_EXPRESSION:
            name = f"t{len(texts)}"
            yield f"        {name} = {expression}"
            expression = name
        texts[term] = expression
    for row, value in program.stores.items():
        yield f"        work[{row * LANES} + lane] = {text(value)}"
