"""One step of a filter that is given as equations.

Its lines that do not depend on the data take the place of the Riccati recursion, and give the
letters of the derivation's general error step.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np

from symslds.algebra.evaluate import Evaluator
from symslds.codegen.algebras import Unrolled
from symslds.codegen.stepper import Stepper
from symslds.derivation import equations as d
from symslds.derivation.determinants import add
from symslds.derivation.entrywise import Entrywise
from symslds.derivation.specialised import Moments, State, Values, filter_values
from symslds.model.blocks import Block
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear
from symslds.model.program import Instruction, Program

# The user's names get this in front, to keep them apart from the derivation's.
_OWN = "own_"


class OwnStepper(Stepper):
    general = True

    def __init__(self, block: Block, algebra: Unrolled, axes: dict[Any, list[str]]) -> None:
        super().__init__(block, algebra, axes)
        assert self.resolved.equations
        self.equations = self.resolved.equations
        self.sizes[d.s] = self.equations.size

    def first_moments(self) -> Moments:
        program, values = self.equations.error_start, self._started(0)
        Lambda, s0 = (values[program.results[name]] for name in ("Lambda", "s0"))
        x0, P0, T = map(self.algebra.matrix, (self.truth.x0, self.truth.P0, self.resolved.tracks))
        evaluate = Evaluator(self.algebra, {d.x0: x0, d.P0: P0, d.x0d: s0, d.T: Lambda @ T}, {})
        return {name: evaluate(d.recursion().start[moment]) for name, moment in d.MOMENTS.items()}

    def filter_start(self, j: int) -> State:
        values, carried = self._started(j), self.equations.error_start.carried
        return {
            self._key(name, j): values[carried[name]] for name in self.equations.error_step.carried
        }

    def filter_step(
        self, j: int, own: Linear[Any], state: State, steady_gains: dict[int, Any]
    ) -> tuple[State, Values]:
        algebra, program, label = self.algebra, self.equations.error_step, self.members[j]

        def given(name: str) -> Any:
            if name in program.carried:
                return algebra.perturbed(_OWN + name, state[self._key(name, j)])
            if name == "gain" and j in steady_gains:
                return steady_gains[j]
            return algebra.matrix(self._input(name, j))

        algebra.section("The filter's own lines" + label.replace("_", ", for model "))
        wanted = [*program.carried.values(), *(program.results[name] for name in d.GENERAL)]
        values = self._run(program, wanted, given, label)
        letters = {
            symbol: self.named(name + label, values[program.results[name]], symbol)
            for name, symbol in d.GENERAL.items()
        }
        carried = {self._key(name, j): values[index] for name, index in program.carried.items()}
        return carried, filter_values(own, self.correlated) | letters

    def _key(self, name: str, j: int) -> str:
        # The member comes first, so that no two pairs of a name and a member share a key.
        return f"own{self.members[j]}_{name}"

    def _input(self, name: str, j: int) -> Matrix:
        """With a lag, the lines still read the member's own matrices, and not the stacked ones."""
        equations, member = self.equations, self.resolved.members[j]
        model = equations.members[j] if equations.members else member.model
        start = {"x0": equations.x0 or self.resolved.x0, "P0": equations.P0 or self.resolved.P0}
        matrix = (start | model._asdict() | {"gain": member.gain} | dict(equations.inputs))[name]
        assert isinstance(matrix, Matrix)
        return matrix

    def _started(self, j: int) -> dict[int, Any]:
        program = self.equations.error_start

        def given(name: str) -> Any:
            return self.algebra.at_first_step(self._input(name, j))

        wanted = [*program.carried.values(), program.results["Lambda"], program.results["s0"]]
        return self._run(program, wanted, given, self.members[j] + "_start")

    def _run(
        self, program: Program, wanted: list[int], given: Callable[[str], Any], label: str
    ) -> dict[int, Any]:
        values: dict[int, Any] = {}
        for index in program.needed(wanted):
            line = program.instructions[index]
            if line.operator == "input":
                values[index] = given(line.value)
            else:
                value = self._result(line, [values[i] for i in line.operands], f"line {index}")
                values[index] = (
                    self.named(_OWN + line.name + label, value, None) if line.name else value
                )
        return values

    def _result(self, line: Instruction, operands: list[Any], key: str) -> Any:
        """`key` sets the errors of the shadow run."""
        algebra, (rows, columns) = self.algebra, line.shape
        match line.operator:
            case "identity":
                return algebra.identity(rows)
            case "zeros":
                return algebra.zeros(rows, columns)
            case "add":
                return operands[0] + operands[1]
            case "negate":
                return -operands[0]
            case "transpose":
                return operands[0].T
            case "product":
                return algebra.rounded_product(key, *operands)
            case "scale":
                return algebra.perturbed(key, operands[1] * algebra.entry(operands[0], 0, 0))
            case "divide":
                return algebra.perturbed(key, self._divided(key, *operands))
            case "part":
                (whole,), (top, left) = operands, line.value
                height, width = whole.shape
                return (
                    self._picker(top, rows, height) @ whole @ self._picker(left, columns, width).T
                )
            case "block":
                tops = [*accumulate((X.shape[0] for X in operands[:: line.value]), initial=0)]
                lefts = [*accumulate((X.shape[1] for X in operands[: line.value]), initial=0)]
                return add(
                    self._picker(tops[place // line.value], X.shape[0], rows).T
                    @ X
                    @ self._picker(lefts[place % line.value], X.shape[1], columns)
                    for place, X in enumerate(operands)
                )
        value = algebra.graph.call(line.operator, algebra.entry(operands[0], 0, 0))
        return algebra.perturbed(key, algebra.from_entries(line.operator, np.array([[value]])))

    def _picker(self, first: int, count: int, size: int) -> Any:
        """The rows of the identity that pick so many entries out of `size`."""
        return self.algebra.from_entries(
            "pick", Entrywise.identity(self.algebra, size)[first:][:count]
        )

    def _divided(self, key: str, X: Any, S: Any) -> Any:
        """X inv(S), by the column operations that turn S into I.

        There is no pivoting, which a covariance does not need. The shadow run shows where it would.
        """
        algebra, size = self.algebra, S.shape[0]
        call, magnitudes = algebra.graph.call, algebra.absolute(S)
        for p in range(size):
            unit = self._picker(p, 1, size)
            pivot = algebra.entry(S, p, p)
            if pivot.moves:
                self.innovation_variances.append(call("abs", pivot))
            inverse = call("reciprocal", pivot)
            if self._has_silent_sensors():
                # One that does not report leaves a row and a column of zeros, and gets no gain.
                anything = algebra.total(unit @ magnitudes) + algebra.total(magnitudes @ unit.T)
                inverse = call("choose", anything, inverse, algebra.graph.zero)
            row = unit @ S
            shares = (unit - (row - row @ unit.T @ unit)) * inverse
            X, S = (
                M - M @ unit.T @ unit + algebra.rounded_product(key, M @ unit.T, shares)
                for M in (X, S)
            )
        return X

    def _has_silent_sensors(self) -> bool:
        noises = (
            self.algebra.entries(member.model.R).diagonal() for member in self.resolved.members
        )
        return any(noise.is_zero or noise.moves for diagonal in noises for noise in diagonal)
