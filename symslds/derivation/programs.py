"""Turn the SymPy formulas of a filter given as equations into lists of matrix operations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache, reduce
from operator import add, mul
from typing import Any

import numpy as np
import sympy

from symslds.algebra.evaluate import FullEvaluator
from symslds.algebra.operators import subexpressions
from symslds.derivation.lines import STEP, Line, Lines, Text, read_lines
from symslds.derivation.own_filter import error_form
from symslds.model.matrix import Matrix
from symslds.model.program import Instruction, Operator, Program, ResolvedEquations
from symslds.model.text.from_sympy import from_sympy
from symslds.support.errors import SymsldsError, at_key

_LARGEST_DETERMINANT = 8


@lru_cache(maxsize=32)
def programs(text: Text, lag: int, constant: frozenset[str]) -> ResolvedEquations:
    """Its `inputs` lack the user's matrices. See `error_form` for `constant`."""
    lines = read_lines(text)
    form, scalars = error_form(lines, lag, constant), dict[str, Matrix]()
    claimed = {"claimed": lines.claimed} if lines.claimed else {}

    def lowered(
        at_start: bool, left_out: Any, after: dict[str, Any], letters: Mapping[str, Any]
    ) -> Program:
        """`after` holds formulas in what is carried after the lines have run."""
        lowering = _Lowering(lines, text.parameters, scalars, at_start)
        lowering.run(line for line in (lines.start if at_start else lines.step))
        results = {name: lowering.block(rows) for name, rows in letters.items()}
        last = lines.carried if at_start else lines.after
        carried = {name: lowering.evaluate(symbol) for name, symbol in last.items()}
        lowering.begin({lines.carried[name]: value for name, value in carried.items()})
        for name, formula in after.items():
            with at_key(name):
                results[name] = lowering.evaluate(formula)
        return lowering.program({n: v for n, v in carried.items() if n not in left_out}, results)

    written = {"estimate": lines.estimate} | claimed
    return ResolvedEquations(
        inputs=scalars,
        data=form.data,
        start=lowered(True, (), written, {}),
        step=lowered(False, (), written, {}),
        error_start=lowered(True, form.data, claimed, form.start),
        error_step=lowered(False, form.data, claimed, form.step),
        derived=form,
    )


@dataclass(frozen=True)
class _Value:
    """An instruction, with the operators that `Evaluator` needs."""

    owner: _Lowering
    index: int

    @property
    def step(self) -> Instruction:
        return self.owner.instructions[self.index]

    @property
    def shape(self) -> tuple[int, int]:
        return self.step.shape

    @property
    def is_zero(self) -> bool:
        return self.step.operator == "zeros"

    @property
    def inverted(self) -> _Value | None:
        """S, if this is inv(S)."""
        if self.step.operator != "divide":
            return None
        X, S = (_Value(self.owner, index) for index in self.step.operands)
        return S if X.step.operator == "identity" and not self.step.name else None

    @property
    def T(self) -> _Value:
        rows, columns = self.shape
        if self.step.operator == "identity" or self.shape == (1, 1):
            return self
        if self.step.operator == "transpose":
            return _Value(self.owner, self.step.operands[0])
        if self.is_zero:
            return self.owner.zeros(columns, rows)
        return self.owner.emit("transpose", (columns, rows), self)

    def __add__(self, other: _Value) -> _Value:
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        return self.owner.emit("add", self.shape, self, other)

    def __neg__(self) -> _Value:
        if self.step.operator == "negate":
            return _Value(self.owner, self.step.operands[0])
        return self if self.is_zero else self.owner.emit("negate", self.shape, self)

    def __matmul__(self, other: _Value) -> _Value:
        shape = self.shape[0], other.shape[1]
        if self.is_zero or other.is_zero:
            return self.owner.zeros(*shape)
        if "identity" in (self.step.operator, other.step.operator):
            return other if self.step.operator == "identity" else self
        # Forming an inverse first would lose digits.
        if S := other.inverted:
            return self.owner.emit("divide", shape, self, S)
        if S := self.inverted:
            return self.owner.emit("divide", (shape[1], shape[0]), other.T, S.T).T
        return self.owner.emit("product", shape, self, other)

    def __mul__(self, scalar: _Value) -> _Value:
        if scalar.step.operator == "negate":
            return -(self * -scalar)
        if self.shape == (1, 1):
            return self @ scalar
        if self.is_zero or scalar.is_zero:
            return self.owner.zeros(*self.shape)
        if scalar.step.operator == "identity":
            return self
        return self.owner.emit("scale", self.shape, scalar, self)

    def __pow__(self, power: int) -> _Value:
        product = reduce(mul, [self] * abs(power), self.owner.identity(1))
        return self.owner.inverse(product) if power < 0 else product

    def part(self, row: int, column: int, shape: tuple[int, int] = (1, 1)) -> _Value:
        if shape == self.shape:
            return self
        return self.owner.emit("part", shape, self, value=(row, column))

    def trace(self) -> _Value:
        return reduce(add, (self.part(i, i) for i in range(self.shape[0])))


class _Evaluator(FullEvaluator):
    arithmetic: _Lowering

    def _compute(self, expression: Any) -> _Value:
        lowering = self.arithmetic
        if not expression.is_Matrix and lowering.is_formula(expression):
            return lowering.scalar(expression)
        if isinstance(expression, sympy.BlockMatrix):
            return lowering.block(expression.blocks.tolist())
        return super()._compute(expression)


class _Lowering:
    """Collects the instructions of one program. It is also the `Arithmetic` of its evaluator."""

    def __init__(
        self, lines: Lines, parameters: Iterable[str], scalars: dict[str, Matrix], at_start: bool
    ) -> None:
        self.instructions: list[Instruction] = []
        self.known: dict[Instruction, int] = {}
        self.lines, self.scalars, self.at_start, self.place = lines, scalars, at_start, ""
        self.free = {STEP, *map(sympy.Symbol, parameters)}
        self.begin({})
        given = {name: s for name, s in lines.given.items() if s not in self.free}
        self.begin({s: self._input(name, s) for name, s in (given | lines.carried).items()})

    def begin(self, values: dict[Any, _Value]) -> None:
        """From here on, these symbols have these values."""
        self.symbols: dict[Any, _Value] = getattr(self, "symbols", {}) | values
        self.evaluate = _Evaluator(self, self.symbols, self.lines.sizes)

    def run(self, lines: Iterable[Line]) -> None:
        for line in lines:
            self.place = line.place
            with at_key(line.place):
                value = self.evaluate.define(line.symbol, self.evaluate(line.value))
            if value.step.operands and not value.step.name:
                self.instructions[value.index] = replace(value.step, name=line.name)
        self.place = ""

    def program(self, carried: dict[str, _Value], results: dict[str, _Value]) -> Program:
        """Without the instructions that none of these needs."""
        outputs = [value.index for value in (*carried.values(), *results.values())]
        kept = Program(tuple(self.instructions), {}, {}).needed(outputs)
        place = {old: new for new, old in enumerate(kept)}
        steps = (self.instructions[index] for index in kept)
        return Program(
            tuple(replace(s, operands=tuple(place[i] for i in s.operands)) for s in steps),
            {name: place[value.index] for name, value in carried.items()},
            {name: place[value.index] for name, value in results.items()},
        )

    def emit(
        self, operator: Operator, shape: tuple[int, int], *operands: _Value, value: Any = None
    ) -> _Value:
        step = Instruction(operator, tuple(operand.index for operand in operands), shape, value)
        if step not in self.known:
            self.known[step] = len(self.instructions)
            self.instructions.append(replace(step, line=self.place))
        return _Value(self, self.known[step])

    def _input(self, name: str, symbol: Any) -> _Value:
        rows, columns = map(self.evaluate.size, symbol.shape) if symbol.is_Matrix else (1, 1)
        return self.emit("input", (rows, columns), value=name)

    def is_formula(self, scalar: Any) -> bool:
        """Whether it holds only numbers, sizes, parameters and n."""
        parts = subexpressions(scalar)
        allowed = self.free | self.lines.sizes.keys()
        return not any(p.is_Matrix or (p.is_Symbol and p not in allowed) for p in parts)

    def scalar(self, formula: Any) -> _Value:
        formula = formula.subs(self.lines.sizes | ({STEP: 0} if self.at_start else {}))
        if formula.has(sympy.zoo, sympy.nan):
            raise SymsldsError("it has no value at the start, where n is 0")
        if formula.could_extract_minus_sign():
            return -self.scalar(-formula)
        if formula in (0, 1):
            return self.identity(1) if formula else self.zeros(1, 1)
        # The brackets keep the name apart from all of the user's.
        entries = np.full((1, 1, 1), from_sympy(formula), dtype=object)
        self.scalars.setdefault(name := f"({formula})", Matrix(entries, self.place))
        return self.emit("input", (1, 1), value=name)

    def block(self, rows: list[list[Any]]) -> _Value:
        return self._joined([list(map(self.evaluate, row)) for row in rows])

    def _joined(self, rows: list[list[_Value]]) -> _Value:
        cells = [cell for row in rows for cell in row]
        shape = sum(row[0].shape[0] for row in rows), sum(cell.shape[1] for cell in rows[0])
        if len(cells) == 1:
            return cells[0]
        if all(cell.is_zero for cell in cells):
            return self.zeros(*shape)
        return self.emit("block", shape, *cells, value=len(rows[0]))

    def number(self, value: Any) -> _Value:
        return self.scalar(sympy.Rational(value))

    def identity(self, size: int) -> _Value:
        return self.emit("identity", (size, size))

    def zeros(self, rows: int, columns: int) -> _Value:
        return self.emit("zeros", (rows, columns))

    def inverse(self, S: _Value) -> _Value:
        return self.emit("divide", S.shape, self.identity(S.shape[0]), S)

    def sqrt(self, scalar: _Value) -> _Value:
        return self.emit("sqrt", (1, 1), scalar)

    def log(self, scalar: _Value) -> _Value:
        return self.emit("log", (1, 1), scalar)

    def embedding(self, sizes: list[int], position: int) -> _Value:
        width = sizes[position]
        column = [self.zeros(size, width) for size in sizes]
        column[position] = self.identity(width)
        return self._joined([[cell] for cell in column])

    def vec(self, X: _Value) -> _Value:
        return self._joined([[X.part(0, j, (X.shape[0], 1))] for j in range(X.shape[1])])

    def kron(self, X: _Value, Y: _Value) -> _Value:
        rows, columns = map(range, X.shape)
        return self._joined([[Y * X.part(i, j) for j in columns] for i in rows])

    def det(self, X: _Value) -> _Value:
        if (size := X.shape[0]) > _LARGEST_DETERMINANT:
            raise SymsldsError(
                f"det is limited to {_LARGEST_DETERMINANT} rows, and this has {size}"
            )

        @cache
        def minor(columns: tuple[int, ...]) -> _Value:
            terms = (
                X.part(size - len(columns), j) * minor(columns[:at] + columns[at + 1 :])
                for at, j in enumerate(columns)
            )
            signed = [-term if at % 2 else term for at, term in enumerate(terms)]
            return reduce(add, signed) if signed else self.identity(1)

        return minor(tuple(range(size)))
