"""A filter given as equations, as lists of matrix operations that need no SymPy to run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from symslds.model.matrix import Matrix
from symslds.model.mode import Mode

Operator = Literal[
    "input",  # `value` is its name
    "identity",
    "zeros",
    "add",
    "negate",
    "product",
    "scale",  # a 1 x 1 matrix times any matrix
    "transpose",
    "divide",  # X inv(S), without any row and column of S that are both exactly zero
    "sqrt",
    "log",
    "block",  # row by row; `value` is the number of blocks in a row
    "part",  # `value` is the row and the column of its first entry
]


@dataclass(frozen=True)
class Instruction:
    """One operation on the results of earlier ones. A scalar is 1 x 1.

    `name` is what the user's line calls the result, and `line` is that line's place.
    """

    operator: Operator
    operands: tuple[int, ...]
    shape: tuple[int, int]
    value: Any = None
    name: str = ""
    line: str = ""


@dataclass(frozen=True, eq=False)
class Program:
    """`carried` gives the instruction that holds each carried name's next value.

    An input is one of the member's matrices or its `gain`, x0, P0, y, a carried name, or a key of
    `ResolvedEquations.inputs`.
    """

    instructions: tuple[Instruction, ...]
    carried: Mapping[str, int]
    results: Mapping[str, int]

    def needed(self, wanted: Iterable[int]) -> list[int]:
        """These instructions and all that they rest on, in order."""
        kept = set(wanted)
        for index in reversed(range(len(self.instructions))):
            if index in kept:
                kept.update(self.instructions[index].operands)
        return sorted(kept)

    def ever_needed(self, wanted: Iterable[int]) -> set[int]:
        """`needed`, and also what feeds those from the steps before."""
        kept = set(self.needed(wanted))
        inputs = (self.instructions[index] for index in kept)
        names = {step.value for step in inputs if step.operator == "input"}
        fed = {index for name, index in self.carried.items() if name in names}
        return kept if fed <= kept else self.ever_needed(kept | fed)

    def depending_on(self, inputs: Iterable[str]) -> set[int]:
        names, found = set(inputs), set[int]()
        for index, step in enumerate(self.instructions):
            if found.intersection(step.operands) or (
                step.operator == "input" and step.value in names
            ):
                found.add(index)
        return found

    def is_zero(self, index: int) -> bool:
        return self.instructions[index].operator == "zeros"

    def operations(self, indices: Iterable[int]) -> int:
        """The floating-point operations of these instructions, for dense matrices."""
        total = 0
        for step in (self.instructions[index] for index in indices):
            rows, columns = step.shape
            if step.operator == "product":
                total += 2 * rows * columns * self.instructions[step.operands[0]].shape[1]
            elif step.operator == "divide":
                total += 2 * rows * columns**2 + columns**3 // 3
            elif step.operator in ("add", "scale", "sqrt", "log"):
                total += rows * columns
        return total


@dataclass(frozen=True, eq=False)
class ResolvedEquations:
    """The lines of a filter as they were written, and the step of its error derived from them.

    - `inputs` are the user's `matrices`, and each formula in numbers, parameters and n.
    - `data` are the carried names that depend on y. Each member has its own copy of the others.
    - `start` and `step` are the lines, with the results "estimate" and, if given, "claimed".
    - `error_start` and `error_step` carry no data. Their results are "claimed" and the letters of
      `derivation.equations.general_error_step`, with "Lambda" and "s0" for the start.
    - `derived` is the same in SymPy, a `derivation.own_filter.ErrorForm`.
    - `members`, `x0` and `P0` are set once the filter's own have been stacked for a `lag`.
    """

    inputs: Mapping[str, Matrix]
    data: tuple[str, ...]
    start: Program
    step: Program
    error_start: Program
    error_step: Program
    derived: Any
    members: list[Mode] | None = None
    x0: Matrix | None = None
    P0: Matrix | None = None

    @property
    def size(self) -> int:
        """The entries of the carried error: the estimate's, then those of the other data."""
        return self.error_start.instructions[self.error_start.results["s0"]].shape[0]

    @property
    def claims(self) -> bool:
        return "claimed" in self.step.results
