"""The gain rule of a filter given as equations: its lines that do not depend on the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate
from typing import Any

import numpy as np

from symslds.model.mode import Letters, Linear
from symslds.model.program import Function, Instruction, Program
from symslds.model.program_builder import Recorded
from symslds.numeric.division import builder_of, right_divide
from symslds.numeric.gains.rule import Gains, Inputs
from symslds.numeric.problem import Problem
from symslds.support import linalg
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array, reciprocal, restricted, zeros

# A line that has no value with this many digits has none with more.
_CONCLUSIVE_DIGITS = 120


@dataclass(frozen=True)
class ArrayBackEnd:
    """Runs a program on the engine's stacks of matrices, and records what it does to stand-ins.

    With `checked_step`, the first result that is not a number is refused, as one of that step.
    """

    problem: Problem
    checked_step: int | None = None

    def constant(self, values: Array) -> Array:
        return self.problem.arithmetic.converted(values)

    def block(self, rows: list[list[Array]]) -> Any:
        builder = builder_of(*(X for row in rows for X in row))
        return builder.block(rows) if builder else linalg.block(rows)

    def part(self, X: Array, rows: Sequence[int], columns: Sequence[int]) -> Array:
        return X[..., list(rows), :][..., list(columns)]

    def function(self, name: Function, X: Array) -> Any:
        if isinstance(X, Recorded):
            return X.builder.function(name, X)
        log = np.vectorize(Decimal.ln) if X.dtype == object else np.log
        return np.sqrt(X) if name == "sqrt" else log(X)

    def divide(self, X: Array, S: Array) -> Array:
        if not builder_of(X, S) and not S.diagonal(0, -2, -1).all():
            kept = (S != 0).any(axis=-1) | (S != 0).any(axis=-2)
            # Without a sensor that is switched off, a zero that matters is a fault in the lines.
            if not self.problem.has_singular_noise:
                kept = kept | (X != 0).any(axis=-2)
            X, S = X * kept[..., None, :], restricted(S, kept)
        return right_divide(X, S)

    def finish(self, instruction: Instruction, result: Array, operands: list[Array]) -> Array:
        operator = instruction.operator
        if self.checked_step is not None and not all(map(Decimal.is_finite, result.flat)):
            cause = f"its {instruction.value or operator} is not a finite real number"
            if operator == "divide":
                cause = "it inverts a singular matrix, or divides by zero"
            place = dotted(self.problem.filter.key, instruction.line or "step")
            raise SymsldsError(f"at step {self.checked_step}, {cause}", place)
        is_own_sum = instruction.line and operator in ("add", "subtract")
        rounds = instruction.name or is_own_sum or operator == "divide"
        return self.problem.perturbed(result) if rounds else result


class LinesGains(Gains):
    """P is the claim with all that is carried below it, and K is the letters side by side."""

    can_double = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        filter = problem.filter
        assert filter.lines
        self.first, self.program = filter.lines.start_program, filter.lines.step_program
        self.back_end, self.leaks_state = ArrayBackEnd(problem), not self.program.is_zero("J0")
        given = {"x0": filter.x0[None], "P0": filter.P0[None], **filter.inputs}
        self.inputs = {name: series[:, None] for name, series in given.items()}
        self.nonzero = [name for name in Letters._fields if not self.program.is_zero(name)] or ["K"]
        self.is_conclusive = (problem.arithmetic.digits or 0) >= _CONCLUSIVE_DIGITS

    def start(self) -> Array:
        return self._stack(self._packed(*self._run_start()))

    def first_error(self) -> tuple[Array, Array]:
        _, results = self._run_start()
        Lambda, s0 = (self._stack(results[name])[0] for name in ("Lambda", "s0"))
        return Lambda, s0 if self.problem.filter.with_offsets else 0 * s0

    def step(self, P: Array, model: Linear[Array], inputs: Inputs) -> tuple[Array, Array]:
        return self._step(self._unpacked(P), model, inputs)

    def advance(self, P: Array, steps: range, models: Linear[Array]) -> tuple[Array, Array]:
        # Only the lines that feed the next step are run step by step. The others then take all
        # the steps at once, unless a fault is to be traced to its step.
        loop = self.program if self.is_conclusive else self.program.only([])
        carried, before = self._unpacked(P), []
        each_step = self.each_step(steps, models) if loop.instructions else ()
        for n, (model, inputs) in zip(steps, each_step, strict=False):
            before.append(carried)
            carried, _ = _run(loop, self._back_end_at(n), model, {**inputs, **carried})
        series = {name: np.array([self._stack(c[name]) for c in before]) for name in carried}
        K, P = self._step(series, models, self.inputs_during(steps))
        return self._stack(K, len(steps)), self._stack(P, len(steps))

    def letters(self, K: Array, model: Linear[Array]) -> Letters[Array]:
        shapes = {name: self.program.shape(name) for name in Letters._fields}
        stack, like = (1,) * (len(K.shape) - 2), self.problem.filter.P0
        letters = {name: zeros((*stack, *shape), like) for name, shape in shapes.items()}
        widths = [shapes[name][1] for name in self.nonzero]
        for name, columns in zip(self.nonzero, _slices(widths), strict=True):
            if name != "c0" or self.problem.filter.with_offsets:
                letters[name] = K[..., columns]
        return Letters(**letters)

    def relative_gap(self, old: Array, new: Array) -> float:
        change = np.abs(new - old)
        return np.inf if change[old == 0].any() else float((change * reciprocal(np.abs(old))).max())

    def _back_end_at(self, step: int) -> ArrayBackEnd:
        return ArrayBackEnd(self.problem, step) if self.is_conclusive else self.back_end

    def _run_start(self) -> tuple[dict[str, Array], dict[str, Array]]:
        first = range(1, 2)
        model, inputs = next(self.each_step(first, self.problem.filter_models(first)))
        return _run(self.first, self._back_end_at(0), model, inputs)

    def _step(self, carried: Inputs, model: Linear[Array], inputs: Inputs) -> tuple[Array, Array]:
        carried, results = _run(self.program, self.back_end, model, {**inputs, **carried})
        K = self.back_end.block([[results[name] for name in self.nonzero]])
        return K, self._packed(carried, results)

    def _stack(self, X: Array, *steps: int) -> Array:
        """X with all of the axes (member, ..., copy) before its rows, and with any `steps`."""
        problem = self.problem
        stack = problem.members, *problem.filter.P0.shape[:-3], problem.copies
        return np.broadcast_to(X, (*steps, *stack, *X.shape[-2:]))

    def _packed(self, carried: Inputs, results: Inputs) -> Array:
        like, k = self.problem.filter.P0, len(self.problem.filter.weights)
        parts = [results.get("claimed", zeros((k, k), like)), *carried.values()]
        width, block = max(X.shape[-1] for X in parts), self.back_end.block

        def padded(X: Array) -> Array:
            rows, columns = X.shape[-2:]
            return X if columns == width else block([[X, zeros((rows, width - columns), like)]])

        return block([[padded(X)] for X in parts])

    def _unpacked(self, P: Array) -> dict[str, Array]:
        program = self.program
        shapes = [program.instructions[index].shape for index in program.carried.values()]
        _, *rows = _slices([len(self.problem.filter.weights), *(height for height, _ in shapes)])
        places = zip(program.carried, rows, shapes, strict=True)
        return {name: P[..., at, :width] for name, at, (_, width) in places}


def _run(
    program: Program, back_end: ArrayBackEnd, model: Linear[Array], inputs: Inputs
) -> tuple[dict[str, Array], dict[str, Array]]:
    return program.run(back_end, {**model._asdict(), **inputs}.__getitem__)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(end - size, end) for end, size in zip(accumulate(sizes), sizes, strict=True)]
