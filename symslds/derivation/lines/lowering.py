"""Turn the SymPy formulas of a filter given as equations into programs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache, lru_cache, reduce
from operator import add
from typing import Any

import numpy as np
import sympy

from symslds.algebra.evaluate import FullEvaluator
from symslds.algebra.operators import subexpressions
from symslds.derivation.lines.error_form import error_form
from symslds.derivation.lines.reading import GIVEN, STEP, LinesText, read_lines
from symslds.model.lines import Lines, ResolvedLines
from symslds.model.matrix import Matrix
from symslds.model.program import Operator, Program
from symslds.model.program_builder import ProgramBuilder, Recorded
from symslds.model.text.from_sympy import from_sympy
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key

_LARGEST_DETERMINANT = 8
_MOST_INSTRUCTIONS = 100_000


@lru_cache(maxsize=32)
def lower(
    text: LinesText, lag: int, constant: frozenset[str]
) -> tuple[ResolvedLines, Program, Program]:
    """The lines without the user's matrices; and their start and step as written, data and all.

    The last two have the result "estimate". See `error_form` for `constant`.
    """
    lines = read_lines(text)
    form, formulas = error_form(lines, lag, constant), dict[str, Matrix]()
    data = tuple(name for name, symbol in lines.carried.items() if symbol in form.on_data)

    def programs(
        at_start: bool, letters: Mapping[str, list[list[sympy.Expr]]]
    ) -> tuple[Program, Program]:
        lowering = _Lowering(lines, text.parameters, lag, formulas, at_start)
        evaluate = lowering.evaluate
        for line in lines.start if at_start else form.lines.step:
            lowering.line = line.place
            with at_key(line.place):
                lowering.name(evaluate.define(line.symbol, evaluate(line.value)), line.name)
        lowering.line = ""
        results = {name: lowering.block_of(rows) for name, rows in letters.items()}
        last = lines.carried if at_start else lines.after
        carried = {name: evaluate(symbol) for name, symbol in last.items()}
        # The estimate and the claim are formulas in what is carried after the lines have run.
        afterwards = lowering.evaluator({lines.carried[name]: X for name, X in carried.items()})
        with at_key("estimate"):
            as_written = lowering.program(carried, {"estimate": afterwards(lines.estimate)})
        if lines.claimed:
            with at_key("claimed"):
                results["claimed"] = afterwards(lines.claimed)
        without_data = {name: X for name, X in carried.items() if name not in data}
        return lowering.program(without_data, results), as_written

    start, written_start = programs(True, form.start)
    step, written_step = programs(False, form.step)
    values = (line.value for line in (*lines.start, *lines.step))
    used = set(subexpressions(*values, lines.estimate, lines.claimed or lines.estimate))
    for name in (name for name in text.parameters if lines.given[name] in used):
        formulas[name] = _scalar_matrix(lines.given[name], "step")
    return ResolvedLines(lines, data, formulas, form, start, step), written_start, written_step


def _scalar_matrix(formula: sympy.Expr, place: str) -> Matrix:
    return Matrix(np.full((1, 1, 1), from_sympy(formula), dtype=object), place)


class _Evaluator(FullEvaluator):
    arithmetic: _Lowering

    def _compute(self, expression: sympy.Expr) -> Recorded:
        lowering = self.arithmetic
        if not expression.is_Matrix and lowering.is_formula(expression):
            return lowering.scalar(expression)
        if isinstance(expression, sympy.BlockMatrix):
            return lowering.block([list(map(self, row)) for row in expression.blocks.tolist()])
        return super()._compute(expression)


class _Lowering(ProgramBuilder):
    """Builds the start's or the step's program. It is also the `Operations` of its evaluator.

    A scalar formula in the parameters and n becomes an input, and is added to `formulas`.
    """

    def __init__(
        self,
        lines: Lines,
        parameters: Iterable[str],
        lag: int,
        formulas: dict[str, Matrix],
        at_start: bool,
    ) -> None:
        super().__init__()
        self.lines, self.lag, self.formulas, self.at_start = lines, lag, formulas, at_start
        self.free = {STEP, *map(sympy.Symbol, parameters)}
        self.size = FullEvaluator(self, {}, lines.sizes).size
        symbols = (lines.given | lines.carried).items()
        self.inputs = {s: self._input_for(name, s) for name, s in symbols if s not in self.free}
        self.evaluate = self.evaluator({})

    def evaluator(self, values: dict[sympy.Expr, Recorded]) -> _Evaluator:
        return _Evaluator(self, self.inputs | values, self.lines.sizes)

    def emit(
        self, operator: Operator, shape: Sequence[int], *operands: Recorded, value: Any = None
    ) -> Recorded:
        if len(self.instructions) > _MOST_INSTRUCTIONS:
            raise SymsldsError(
                f"the lines take over {_MOST_INSTRUCTIONS:,} matrix operations, which is the limit"
            )
        return super().emit(operator, shape, *operands, value=value)

    def _input_for(self, name: str, symbol: sympy.Expr) -> Recorded:
        """With a lag the model is stacked, and the lines read its block for the present state."""
        shape = tuple(map(self.size, symbol.shape)) if symbol.is_Matrix else (1, 1)
        axes = zip(shape, GIVEN.get(name, "11"), strict=True)
        whole = [size * (self.lag + 1 if axis == "z" else 1) for size, axis in axes]
        return self.input(name, whole)[..., -shape[0] :, -shape[1] :]

    def is_formula(self, scalar: sympy.Expr) -> bool:
        """Whether it holds only numbers, sizes, parameters and n."""
        parts = subexpressions(scalar)
        allowed = self.free | self.lines.sizes.keys()
        return not any(p.is_Matrix or (p.is_Symbol and p not in allowed) for p in parts)

    def scalar(self, formula: sympy.Expr) -> Recorded:
        formula = formula.subs(self.lines.sizes | ({STEP: 0} if self.at_start else {}))
        if formula.has(sympy.zoo, sympy.nan):
            raise SymsldsError("it has no value at the start, where n is 0")
        if formula.could_extract_minus_sign():
            return -self.scalar(-formula)
        if formula in (0, 1):
            return self.identity(1) if formula else self.zeros(1, 1)
        # The brackets keep the name apart from all of the user's.
        self.formulas.setdefault(name := f"({formula})", _scalar_matrix(formula, self.line))
        return self.input(name, (1, 1))

    def block_of(self, rows: list[list[sympy.Expr]]) -> Recorded:
        return self.block([list(map(self.evaluate, row)) for row in rows])

    def number(self, value: Fraction) -> Recorded:
        return self.scalar(sympy.Rational(value))

    def sqrt(self, scalar: Recorded) -> Recorded:
        return self.function("sqrt", scalar)

    def log(self, scalar: Recorded) -> Recorded:
        return self.function("log", scalar)

    def embedding(self, sizes: list[int], position: int) -> Recorded:
        return self.constant(np.eye(sum(sizes), sizes[position], -sum(sizes[:position])))

    def vec(self, X: Recorded) -> Recorded:
        return self.block([[X[..., j : j + 1]] for j in range(X.shape[1])])

    def kron(self, X: Recorded, Y: Recorded) -> Recorded:
        rows, columns = np.multiply(X.shape, Y.shape)
        if rows * columns > limits.ENTRIES_IN_LINES:
            raise SymsldsError(
                f"kron gives a {rows:,} x {columns:,} matrix, past the limit of "
                f"{limits.ENTRIES_IN_LINES:,} entries"
            )
        return self.block(
            [[Y * X.entry(i, j) for j in range(X.shape[1])] for i in range(X.shape[0])]
        )

    def det(self, X: Recorded) -> Recorded:
        if (size := X.shape[0]) > _LARGEST_DETERMINANT:
            raise SymsldsError(
                f"det is limited to {_LARGEST_DETERMINANT} rows, and this has {size}"
            )

        @cache
        def minor(columns: tuple[int, ...]) -> Recorded:
            terms = (
                X.entry(size - len(columns), j) * minor(columns[:at] + columns[at + 1 :])
                for at, j in enumerate(columns)
            )
            signed = [-term if at % 2 else term for at, term in enumerate(terms)]
            return reduce(add, signed) if signed else self.identity(1)

        return minor(tuple(range(size)))
