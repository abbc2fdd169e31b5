"""Build a program by doing its operations on stand-ins for the matrices.

A stand-in has the operators of a NumPy array, so code that was written for arrays records itself.
Equal operations are recorded once, and a product with a constant zero not at all.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, matmul
from typing import Any

import numpy as np

from symslds.model.program import Function, Instruction, Operator, Program, apply
from symslds.support import linalg
from symslds.support.linalg import Array

# Small whole numbers stay exact under these, so constants are worked out at once.
_FOLDED = ("add", "subtract", "negate", "product", "multiply", "scale", "transpose")


class ProgramBuilder:
    """`line` is the place that is noted in the instructions to come.

    A constant may be a stack (..., row, column), as the engine's matrices are.
    """

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.line = ""
        self._known: dict[Hashable, int] = {}

    def program(self, carried: Mapping[str, Operand], results: Mapping[str, Operand]) -> Program:
        """Without the instructions that none of these needs."""
        next_values, outputs = (
            {name: self.recorded(X).index for name, X in each.items()}
            for each in (carried, results)
        )
        return Program(tuple(self.instructions), next_values, outputs).only(outputs)

    def input(self, name: str, shape: Sequence[int]) -> Recorded:
        return self.emit("input", shape, value=name)

    def repeating(self, series: Array) -> Recorded:
        return self.emit("repeating", series.shape[-2:], value=series)

    def constant(self, values: Array) -> Recorded:
        return self.emit("constant", values.shape[-2:], value=values)

    def zeros(self, rows: int, columns: int) -> Recorded:
        return self.constant(np.zeros((rows, columns)))

    def identity(self, size: int) -> Recorded:
        return self.constant(np.eye(size))

    def recorded(self, X: Operand) -> Recorded:
        return X if isinstance(X, Recorded) else self.constant(np.atleast_2d(X).astype(float))

    def inverse(self, S: Recorded) -> Recorded:
        return self.divide(self.identity(S.shape[0]), S)

    def divide(self, X: Operand, S: Operand) -> Recorded:
        X = self.recorded(X)
        return X if X.is_zero else self.emit("divide", X.shape, X, self.recorded(S))

    def function(self, name: Function, X: Recorded) -> Recorded:
        return self.emit("function", X.shape, X, value=name)

    def block(self, rows: Sequence[Sequence[Operand]]) -> Recorded:
        table = [list(map(self.recorded, row)) for row in rows]
        cells = [cell for row in table for cell in row]
        if len(cells) == 1:
            return cells[0]
        if all(cell.values is not None for cell in cells):
            return self.constant(linalg.block([[cell.values for cell in row] for row in table]))
        shape = sum(row[0].shape[0] for row in table), sum(cell.shape[1] for cell in table[0])
        return self.emit("block", shape, *cells, value=len(table[0]))

    def part(self, X: Recorded, rows: Sequence[int], columns: Sequence[int]) -> Recorded:
        kept = tuple(rows), tuple(columns)
        if kept == tuple(tuple(range(size)) for size in X.shape):
            return X
        if X.values is not None:
            return self.constant(X.values[..., rows, :][..., columns])
        return self.emit("part", (len(rows), len(columns)), X, value=kept)

    def finish(self, instruction: Instruction, result: Recorded, operands: object) -> Recorded:
        return result

    def name(self, X: Recorded, name: str) -> None:
        """A result keeps the first name that it is given."""
        if X.instruction.operands and not X.instruction.name:
            self.instructions[X.index] = replace(X.instruction, name=name)

    def emit(
        self, operator: Operator, shape: Sequence[int], *operands: Recorded, value: Any = None
    ) -> Recorded:
        rows, columns = shape
        if operator != "constant" and not rows * columns:
            return self.zeros(rows, columns)
        indices = tuple(operand.index for operand in operands)
        instruction = Instruction(operator, indices, (rows, columns), value, line=self.line)
        if operator in _FOLDED and all(operand.values is not None for operand in operands):
            folded: Any = apply(self, instruction, [operand.values for operand in operands])
            return self.constant(folded)
        label = (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
        if (key := (operator, indices, label)) not in self._known:
            self._known[key] = len(self.instructions)
            self.instructions.append(instruction)
        return Recorded(self, self._known[key])


@dataclass(frozen=True)
class Recorded:
    """The stand-in for the result of one instruction."""

    builder: ProgramBuilder
    index: int

    dtype = np.dtype(float)
    __array_ufunc__ = None  # so that `array @ recorded` comes here

    @property
    def instruction(self) -> Instruction:
        return self.builder.instructions[self.index]

    @property
    def shape(self) -> tuple[int, int]:
        return self.instruction.shape

    @property
    def values(self) -> Array | None:
        """Its entries, if it is a constant."""
        return self.instruction.value if self.instruction.operator == "constant" else None

    @property
    def is_zero(self) -> bool:
        return self.values is not None and not self.values.any()

    @property
    def is_identity(self) -> bool:
        rows, columns = self.shape
        is_square_constant = self.values is not None and rows == columns
        return is_square_constant and bool(np.all(self.values == np.eye(rows)))

    @property
    def mT(self) -> Recorded:
        if self.shape == (1, 1):
            return self
        return self._undone("transpose") or self.builder.emit("transpose", self.shape[::-1], self)

    T = mT

    def __neg__(self) -> Recorded:
        return self._undone("negate") or self.builder.emit("negate", self.shape, self)

    def __add__(self, other: Operand) -> Recorded:
        other = self._shaped_alike(other)
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        for first, second in ((self, other), (other, self)):
            if subtracted := second._undone("negate"):
                if subtracted == first:
                    return self.builder.zeros(*self.shape)
                return self.builder.emit("subtract", self.shape, first, subtracted)
        return self.builder.emit("add", self.shape, self, other)

    def __sub__(self, other: Operand) -> Recorded:
        return self + -other

    def __rsub__(self, other: Operand) -> Recorded:
        return -self + other

    def __mul__(self, other: Operand) -> Recorded:
        other = self.builder.recorded(other)
        if self.shape == (1, 1):
            return self @ other if other.shape == (1, 1) else other * self
        if self.is_zero or other.is_zero:
            return self.builder.zeros(*self.shape)
        if other.shape != (1, 1):
            return self.builder.emit("multiply", self.shape, self, self._shaped_alike(other))
        if other.is_identity:
            return self
        if other._undone("negate") or (-other).is_identity:
            return -(self * -other)
        return self.builder.emit("scale", self.shape, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: Operand) -> Recorded:
        builder, other = self.builder, self.builder.recorded(other)
        shape = self.shape[0], other.shape[1]
        if self.is_zero or other.is_zero:
            return builder.zeros(*shape)
        for sign, X in ((self, other), (other, self)):
            if sign.values is not None and (sign.is_identity or (-sign).is_identity):
                return X if sign.is_identity else -X
        # Forming an inverse first would lose digits.
        if S := other._inverted():
            return builder.divide(self, S)
        if S := self._inverted():
            return builder.divide(other.mT, S.mT).mT
        return builder.emit("product", shape, self, other)

    def __rmatmul__(self, other: Array) -> Recorded:
        return self.builder.recorded(other) @ self

    def __pow__(self, power: int) -> Recorded:
        product = reduce(matmul, [self] * abs(power), self.builder.identity(self.shape[0]))
        return self.builder.inverse(product) if power < 0 else product

    def __getitem__(self, index: tuple[Any, ...]) -> Recorded:
        """As X[..., columns] or X[..., rows, columns], with at most one array of indices."""
        picks = (slice(None), *index[1:])[-2:]
        kept = (np.arange(n)[pick].tolist() for n, pick in zip(self.shape, picks, strict=True))
        return self.builder.part(self, *kept)

    def entry(self, row: int, column: int) -> Recorded:
        return self.builder.part(self, [row], [column])

    def trace(self) -> Recorded:
        return reduce(add, (self.entry(i, i) for i in range(self.shape[0])))

    def sum(self, axis: int, keepdims: bool) -> Recorded:
        assert (axis, keepdims) == (-1, True)
        return self @ np.ones((self.shape[1], 1))

    def _undone(self, operator: Operator) -> Recorded | None:
        """Its operand, if it is the result of this operator."""
        is_result = self.instruction.operator == operator
        return Recorded(self.builder, self.instruction.operands[0]) if is_result else None

    def _inverted(self) -> Recorded | None:
        """S, if this is inv(S) and the user has not given it a name."""
        X = self._undone("divide")
        if X and X.is_identity and not self.instruction.name:
            return Recorded(self.builder, self.instruction.operands[1])
        return None

    def _shaped_alike(self, other: Operand) -> Recorded:
        """Only a constant broadcasts."""
        other = self.builder.recorded(other)
        if other.shape == self.shape:
            return other
        assert other.values is not None
        return self.builder.constant(other.values * np.ones(self.shape))


Operand = Recorded | Array | int
