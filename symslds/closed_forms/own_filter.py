"""A filter given as equations, in the terms of the built-in ones.

Its carried error e = Lambda T x - s takes a step with the same letters J, G, c and N as theirs, so
everything that solves for the moments serves it too. Only the letters come from its own lines.
"""

from collections.abc import Mapping
from functools import reduce
from operator import add, matmul
from typing import Any

import numpy as np
import sympy

from symslds.algebra.evaluate import Evaluator
from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import each
from symslds.closed_forms.gains.constant import constant_gain
from symslds.derivation import equations as d
from symslds.derivation.specialised import Specialised, filter_values, true_values
from symslds.model.blocks import Block
from symslds.model.mode import Linear
from symslds.model.program import Instruction, Program


def specialised(block: Block, definitions: Definitions) -> Specialised:
    return (OwnFilter if block.resolved.equations else Specialised)(block, definitions)


class OwnFilter(Specialised):
    """`k` is the size of the carried error, of which the estimate's error is the first part."""

    algebra: Definitions

    def __init__(self, block: Block, definitions: Definitions) -> None:
        super().__init__(block, definitions)
        assert block.resolved.equations
        self.equations = block.resolved.equations
        self.general_sizes = self.sizes | {d.s: self.equations.size}
        self.k = self.equations.size
        self.sizes = self.sizes | {d.k: self.k}

    def first_moments(self) -> dict[str, Any]:
        program, matrix = self.equations.error_start, self.algebra.matrix
        start = self._run(program, 0, {}, "_start")
        Lambda, s0 = (start[program.results[name]] for name in ("Lambda", "s0"))
        values = {d.x0: matrix(self.truth.x0), d.P0: matrix(self.truth.P0), d.x0d: s0}
        evaluate = Evaluator(
            self.algebra, values | {d.T: Lambda @ matrix(self.resolved.tracks)}, self.sizes
        )
        return {name: evaluate(self.recursion.start[moment]) for name, moment in d.MOMENTS.items()}

    def filter_start(self, j: int) -> dict[str, Any]:
        program = self.equations.error_start
        start = self._run(program, j, {}, "_start")
        return {_key(name, self.members[j]): start[i] for name, i in program.carried.items()}

    def filter_step(
        self, j: int, own: Linear[Any], state: dict[str, Any], steady_gains: dict[int, Any]
    ) -> tuple[dict[str, Any], dict[Any, Any]]:
        program, label = self.equations.error_step, self.members[j]
        values = self._run(program, j, {name: state[_key(name, label)] for name in program.carried})
        carried = {_key(name, label): values[index] for name, index in program.carried.items()}
        letters = {
            letter: self.algebra.named(name + label, values[program.results[name]])
            for name, letter in d.GENERAL.items()
        }
        return carried, filter_values(own) | letters

    def _coefficients(self, i: int, j: int, of_filter: dict[Any, Any]) -> dict[Any, Any]:
        true = true_values(self.model(list(self.truth.modes.values())[i]), self.correlated)
        values = true | of_filter | {d.T: self.algebra.matrix(self.resolved.tracks)}
        evaluate = Evaluator(self.algebra, values, self.general_sizes)
        letters = {letter.name: letter for letter in self.recursion.coefficients}
        for symbol, expression in d.recursion(self.correlated, general=True).coefficients.items():
            letter = letters[symbol.name]
            mode = "" if letter == d.G else self.modes[i]
            value = self.named(letter.name + mode + self.members[j], evaluate(expression), letter)
            true[letter] = evaluate.define(symbol, value)
        return true

    def _run(
        self, program: Program, j: int, carried: Mapping[str, Any], suffix: str = ""
    ) -> list[Any]:
        """The value of each instruction, for member j."""
        values: list[Any] = []
        for step in program.instructions:
            if step.operator == "input":
                value = carried[step.value] if step.value in carried else self._input(step.value, j)
            else:
                value = _result(self.algebra, step, [values[index] for index in step.operands])
            name = step.name + self.members[j] + suffix
            values.append(self.algebra.named(name, value) if step.name else value)
        return values

    def _input(self, name: str, j: int) -> Any:
        """With a lag the members are stacked, but the lines read them as they were written."""
        equations, member = self.equations, self.resolved.members[j]
        model = equations.members[j] if equations.members else member.model
        if name == "gain" and name not in equations.inputs:
            return constant_gain(self, self.algebra, self.model(model), j)
        starts = {"x0": equations.x0 or self.resolved.x0, "P0": equations.P0 or self.resolved.P0}
        return self.algebra.matrix((model._asdict() | starts | dict(equations.inputs))[name])


def _key(name: str, label: str) -> str:
    """A carried name in the state, where the prefix keeps it apart from the moments."""
    return f"own {name}{label}"


def _result(definitions: Definitions, step: Instruction, operands: list[Any]) -> Any:
    match step.operator:
        case "identity":
            return definitions.identity(step.shape[0])
        case "zeros":
            return definitions.zeros(*step.shape)
        case "add" | "product":
            return reduce(add if step.operator == "add" else matmul, operands)
        case "negate":
            return -operands[0]
        case "scale":
            return operands[0] * operands[1]
        case "transpose":
            return operands[0].T
        case "divide":
            return operands[0] @ definitions.inverse(operands[1])
        case "part":
            (top, left), (rows, columns) = step.value, step.shape
            return operands[0][top : top + rows, left : left + columns]
        case "block":
            firsts = range(0, len(operands), step.value)
            return np.block([operands[first : first + step.value] for first in firsts])
    return each({"sqrt": sympy.sqrt, "log": sympy.log}[step.operator], operands[0])
