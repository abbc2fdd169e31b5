"""Run the lines of a filter given as equations, as far as they do not depend on the data.

They stand where the Riccati recursion stands for the other filters. In place of the covariance
there is one column: the claim's entries, then those of all that is carried. In place of the gain
there is [K, B, F, J0, c0].
"""

from collections.abc import Mapping
from decimal import Decimal
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import during
from symslds.model.program import Instruction, Program
from symslds.numeric.problem import Problem
from symslds.support.arithmetic import as_doubles
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array, Mask, block, identity, restricted, solve, zeros

LETTERS = ("K", "B", "F", "J0", "c0")

# A line that has no value with this many digits has none with more.
_CONCLUSIVE_DIGITS = 120


class OwnGains:
    """Has the methods of `Gains`."""

    def __init__(self, problem: Problem) -> None:
        assert problem.filter.equations
        self.problem, self.equations = problem, problem.filter.equations
        self.program = program = self.equations.programs.error_step
        self.like = problem.filter.P0
        self.stack = problem.members, *self.like.shape[:-3], problem.copies
        # Only the lines that feed the next step are run step by step.
        in_loop = program.depending_on(program.carried)
        self.loop = [i for i in program.needed(program.carried.values()) if i in in_loop]
        self.before = [i for i in range(len(program.instructions)) if i not in in_loop]
        self.after = sorted(in_loop.difference(self.loop))
        self.k = len(problem.filter.weights)

    def start(self) -> Array:
        program, values = self._started()
        return self._packed(program, values, 1)[0]

    def first_error(self) -> tuple[Array, Array]:
        """Lambda and s0, for the first error Lambda T x_0 - s0."""
        program, values = self._started()
        Lambda, s0 = (values[program.results[name]][0, 0] for name in ("Lambda", "s0"))
        return Lambda, s0 if self.equations.with_offsets else 0 * s0

    def advance(self, P: Array, steps: range, models: Linear[Array]) -> tuple[Array, Array]:
        program, count = self.program, len(steps)
        inputs = self._inputs(steps)
        values = self._run(program, self.before, {}, inputs)
        uses = {i for index in self.loop for i in program.instructions[index].operands}
        shared = {i: values[i] for i in self.before if i in uses or i in program.carried.values()}
        carried, rows = self._unpacked(P), []
        for t in range(count):
            now = {i: M[t % len(M)] for i, M in shared.items()}
            now = self._run(program, self.loop, now, carried)
            rows.append(now | carried)
            carried = {name: now[index] for name, index in program.carried.items()}

        def series(key: Any) -> Array:
            parts = [row[key] for row in rows]
            if parts[0].shape != parts[-1].shape:
                parts = list(np.broadcast_arrays(*parts))
            return np.array(parts)

        read = {i for index in self.after for i in program.instructions[index].operands}
        read.update(program.carried.values(), program.results.values())
        values |= {index: series(index) for index in self.loop if index in read}
        names = (program.instructions[index].value for index in self.after)
        self._run(program, self.after, values, {n: series(n) for n in names if n in carried})

        letters = [values[program.results[name]] for name in LETTERS]
        if not self.equations.with_offsets:
            letters[-1] = 0 * letters[-1]
        gains, packed = block([letters]), self._packed(program, values, count)
        gains = np.broadcast_to(gains, (count, *self.stack, *gains.shape[-2:]))
        if self._is_conclusive and not (good := _finite_steps(gains) & _finite_steps(packed)).all():
            t = int(good.argmin())
            now = {index: M[t % len(M)] for index, M in values.items()}
            self._blame(program, now | {i: rows[t][i] for i in self.loop}, steps[t])
        return gains, packed

    def claimed(self, P: Array) -> Array:
        return as_doubles(P[..., : self.k**2, 0]).reshape(*P.shape[:-2], self.k, self.k)

    def letters(self, gains: Array) -> list[Array]:
        """K, B, F, J0 and c0."""
        program = self.program
        widths = (program.instructions[program.results[name]].shape[1] for name in LETTERS)
        return [gains[..., a:b] for a, b in pairwise(accumulate(widths, initial=0))]

    @property
    def _is_conclusive(self) -> bool:
        return (self.problem.arithmetic.digits or 0) >= _CONCLUSIVE_DIGITS

    def _started(self) -> tuple[Program, dict[Any, Array]]:
        program = self.equations.programs.error_start
        every = list(range(len(program.instructions)))
        values = self._run(program, every, {}, self._inputs(range(1, 2)))
        if self._is_conclusive:
            self._blame(program, values, 0)
        return program, values

    def _blame(self, program: Program, values: Mapping[Any, Array], step: int) -> None:
        """Name the first line whose value is not finite, if there is one."""
        for index in sorted(values):
            if not _finite(values[index][..., :1, :, :]).all():
                line = program.instructions[index]
                causes = {"divide": "it inverts a singular matrix, or divides by zero"}
                cause = causes.get(
                    line.operator, f"its {line.operator} is not a finite real number"
                )
                place = dotted(self.problem.filter.key, line.line or "step")
                raise SymsldsError(f"at step {step}, {cause}", place)

    def _inputs(self, steps: range) -> dict[str, Array]:
        inputs = {name: during(M, steps) for name, M in self.equations.inputs.items()}
        if not isinstance(gain := self.problem.filter.gains[0], str):
            inputs.setdefault("gain", during(gain, steps)[:, None])
        return inputs

    def _packed(self, program: Program, values: Mapping[Any, Array], count: int) -> Array:
        claim = zeros((self.k, self.k), self.like)
        if "claimed" in program.results:
            claim = values[program.results["claimed"]]
        parts = [claim, *(values[program.carried[name]] for name in self.program.carried)]
        column = block([[M.reshape(*M.shape[:-2], -1, 1)] for M in parts])
        return np.broadcast_to(column, (count, *self.stack, *column.shape[-2:]))

    def _unpacked(self, P: Array) -> dict[str, Array]:
        carried, first = {}, self.k**2
        for name, index in self.program.carried.items():
            rows, columns = self.program.instructions[index].shape
            entries = P[..., first : (first := first + rows * columns), 0]
            carried[name] = entries.reshape(*P.shape[:-2], rows, columns)
        return carried

    def _run(
        self,
        program: Program,
        indices: list[int],
        values: dict[Any, Array],
        inputs: Mapping[str, Array],
    ) -> dict[Any, Array]:
        """Add these instructions' results to `values`."""
        perturbed = self.problem.perturbed
        for index in indices:
            step = program.instructions[index]
            if step.operator == "input":
                values[index] = inputs[step.value]
                continue
            value = self._result(step, [values[operand] for operand in step.operands])
            rounds = (
                step.name or step.operator == "divide" or (step.line and step.operator == "add")
            )
            values[index] = perturbed(value) if rounds else value
        return values

    def _result(self, step: Instruction, operands: list[Array]) -> Array:
        match step.operator:
            case "product":
                return operands[0] @ operands[1]
            case "add":
                return operands[0] + operands[1]
            case "transpose":
                return operands[0].mT
            case "negate":
                return -operands[0]
            case "scale":
                return operands[0] * operands[1]
            case "divide":
                return self._divided(*operands)
            case "sqrt":
                return np.sqrt(operands[0])
            case "log":
                return (np.vectorize(Decimal.ln) if self.like.dtype == object else np.log)(
                    operands[0]
                )
            case "part":
                (top, left), (rows, columns) = step.value, step.shape
                return operands[0][..., top : top + rows, left : left + columns]
            case "block":
                firsts = range(0, len(operands), step.value)
                return block([operands[first : first + step.value] for first in firsts])
        constant = zeros((1, *(1,) * len(self.stack), *step.shape), self.like)
        return (
            constant if step.operator == "zeros" else constant + identity(step.shape[0], constant)
        )

    def _divided(self, X: Array, S: Array) -> Array:
        """X inv(S). S is scaled first, so that the pivots do not depend on units."""
        diagonal = np.abs(S.diagonal(0, -2, -1))
        if not diagonal.all():
            kept = (S != 0).any(axis=-1) | (S != 0).any(axis=-2)
            # Without a sensor that is switched off, a zero here is a fault in the lines.
            if not self.problem.has_singular_noise:
                kept = kept | (X != 0).any(axis=-2)
            X, S = X * kept[..., None, :], restricted(S, kept)
            diagonal = diagonal + (diagonal == 0)
        if S.shape[-1] == 1:
            return X / S
        scale = np.sqrt(diagonal)[..., None]
        return (solve((S / scale / scale.mT).mT, X.mT / scale) / scale).mT


def _finite(values: Array) -> Array:
    """Decimals do not overflow, so what is not finite there has no value."""
    return np.vectorize(Decimal.is_finite, otypes=[bool])(values)


def _finite_steps(series: Array) -> Mask:
    return _finite(series).reshape(len(series), -1).all(axis=1)
