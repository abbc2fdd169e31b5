"""A program is a straight line of matrix operations. This is its form and its one interpreter.

A user's lines become a program, and so does a step of the engine that is to be compiled. A back
end says what a matrix is: a NumPy array, entries in SymPy, or nodes of generated code.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol, TypeVar

from symslds.support.linalg import Array

# A back end's matrix. It has the operators + - * @ and the transpose `mT`.
M = TypeVar("M")

# By entry. The reciprocal of 0 is 0.
Function = Literal["sqrt", "log", "reciprocal"]
Operator = Literal[
    "input",  # `value` is its name
    "constant",  # `value` is its array
    "repeating",  # `value` is a series of arrays that it takes in turn; only a tape runs this
    "add",
    "subtract",
    "negate",
    "product",
    "multiply",  # by entry
    "scale",  # any matrix times a 1 x 1 one
    "transpose",
    "divide",  # X inv(S); see `BackEnd.divide`
    "function",  # `value` is a Function
    "block",  # row by row; `value` is the number of blocks in a row
    "part",  # `value` is the rows and the columns that are kept
]


@dataclass(frozen=True, eq=False)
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


class BackEnd(Protocol[M]):
    """What the interpreter cannot get from the matrices' own operators."""

    def constant(self, values: Array) -> M: ...

    def block(self, rows: list[list[M]]) -> M: ...

    def part(self, X: M, rows: Sequence[int], columns: Sequence[int]) -> M: ...

    def function(self, name: Function, X: M) -> M: ...

    def divide(self, X: M, S: M) -> M:
        """X inv(S), for any regular S. It pivots, and a singular S gives no finite result.

        A sensor that does not report leaves a row and a column of zeros in S. These are passed
        over, and that column of the result is 0.
        """

    def finish(self, instruction: Instruction, result: M, operands: list[M]) -> M:
        """Called on each result, to name it, check it, or perturb it as rounding might."""


@dataclass(frozen=True, eq=False)
class Program:
    """`results` gives the instruction that holds each, and `carried` each input's next value."""

    instructions: tuple[Instruction, ...]
    carried: Mapping[str, int]
    results: Mapping[str, int]

    def run(
        self, back_end: BackEnd[M], given: Callable[[str], M]
    ) -> tuple[dict[str, M], dict[str, M]]:
        """What is carried on, and the results. `given` returns the input of a name."""
        values: dict[int, M] = {}
        for index, instruction in enumerate(self.instructions):
            if instruction.operator == "input":
                values[index] = given(instruction.value)
                continue
            operands = [values[operand] for operand in instruction.operands]
            result = apply(back_end, instruction, operands)
            values[index] = back_end.finish(instruction, result, operands)
            for operand in self.last_used_by[index]:
                del values[operand]
        return (
            {name: values[index] for name, index in self.carried.items()},
            {name: values[index] for name, index in self.results.items()},
        )

    @cached_property
    def last_used_by(self) -> list[list[int]]:
        """For each instruction, the operands whose memory is free once it has run."""
        last = {i: at for at, each in enumerate(self.instructions) for i in each.operands}
        freed: list[list[int]] = [[] for _ in self.instructions]
        for operand in sorted(last.keys() - {*self.carried.values(), *self.results.values()}):
            freed[last[operand]].append(operand)
        return freed

    def only(self, results: Iterable[str]) -> Program:
        """The instructions that these results and what is carried rest on."""
        wanted = {name: self.results[name] for name in results}
        kept = sorted(self.needed([*self.carried.values(), *wanted.values()]))
        place = {old: new for new, old in enumerate(kept)}
        instructions = (self.instructions[index] for index in kept)
        return Program(
            tuple(replace(i, operands=tuple(place[j] for j in i.operands)) for i in instructions),
            {name: place[index] for name, index in self.carried.items()},
            {name: place[index] for name, index in wanted.items()},
        )

    def needed(self, wanted: Iterable[int]) -> set[int]:
        """These instructions and all that they rest on within one run."""
        kept = set(wanted)
        for index in reversed(range(len(self.instructions))):
            if index in kept:
                kept.update(self.instructions[index].operands)
        return kept

    def inputs_of(self, wanted: Iterable[int]) -> set[str]:
        instructions = (self.instructions[index] for index in self.needed(wanted))
        return {each.value for each in instructions if each.operator == "input"}

    def depending_on(self, inputs: Iterable[str]) -> set[int]:
        names, found = set(inputs), set[int]()
        for index, each in enumerate(self.instructions):
            is_named = each.operator == "input" and each.value in names
            if is_named or found.intersection(each.operands):
                found.add(index)
        return found

    def shape(self, result: str) -> tuple[int, int]:
        return self.instructions[self.results[result]].shape

    def is_zero(self, result: str) -> bool:
        instruction = self.instructions[self.results[result]]
        return instruction.operator == "constant" and not instruction.value.any()

    def operations(self, indices: Iterable[int]) -> int:
        """The floating-point operations of these instructions, for dense matrices."""
        total = 0
        for each in (self.instructions[index] for index in indices):
            rows, columns = each.shape
            if each.operator == "product":
                total += 2 * rows * columns * self.instructions[each.operands[0]].shape[1]
            elif each.operator == "divide":
                total += 2 * rows * columns**2 + columns**3 // 3
            elif each.operator in ("add", "subtract", "multiply", "scale", "function"):
                total += rows * columns
        return total


def apply(back_end: BackEnd[M], instruction: Instruction, operands: list[Any]) -> M:
    """The result of one instruction."""
    value = instruction.value
    match instruction.operator:
        case "product":
            return operands[0] @ operands[1]
        case "add":
            return operands[0] + operands[1]
        case "subtract":
            return operands[0] - operands[1]
        case "transpose":
            return operands[0].mT
        case "negate":
            return -operands[0]
        case "multiply" | "scale":
            return operands[0] * operands[1]
        case "divide":
            return back_end.divide(*operands)
        case "function":
            return back_end.function(value, *operands)
        case "part":
            return back_end.part(operands[0], *value)
        case "block":
            return back_end.block([operands[i : i + value] for i in range(0, len(operands), value)])
    assert instruction.operator == "constant"
    return back_end.constant(value)
