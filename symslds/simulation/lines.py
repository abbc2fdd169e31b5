"""The values of a filter's own lines, as far as they do not depend on the data.

People write P = (I - K H) P, which loses every digit to a vague prior in doubles. What is to be
checked is the error of the lines as mathematics, so they are evaluated in decimals where that is
quick.
"""

import decimal
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from symslds.model.numeric import at
from symslds.model.program import Instruction, Program
from symslds.simulation.arrays import join
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array

_DECIMALS = decimal.Context(prec=80, traps=[], Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)
# About ten seconds' worth.
_MOST_DECIMAL_OPERATIONS = 5e7

Values = dict[int, Array]
_decimals: Any = np.frompyfunc(Decimal, 1, 1)
_decimal_log: Any = np.frompyfunc(Decimal.ln, 1, 1)


class Lines:
    """`inputs` are series (step, member, rows, columns), and values are (member, rows, columns).

    `data` are the carried names that depend on y, and `key` is the filter's place, for messages.
    """

    def __init__(
        self,
        start: Program,
        step: Program,
        data: Iterable[str],
        inputs: Mapping[str, Array],
        key: str,
    ) -> None:
        self.start, self.step, self.inputs, self.key = start, step, inputs, key
        self.on_data = step.depending_on(["y", *data])
        self.free = [i for i in range(len(step.instructions)) if i not in self.on_data]
        self.data = tuple(data)
        self.sensors_pause = not inputs["R"].diagonal(0, -2, -1).all()

    def values(self, steps: int, members: int, wanted: list[int]) -> Iterator[Values]:
        """All values of the start, and then the `wanted` ones at each step, in doubles."""
        work = steps * members * self.step.operations(self.free)
        number = _decimals if work <= _MOST_DECIMAL_OPERATIONS else np.asarray
        constant = {name: number(M[0]) for name, M in self.inputs.items() if len(M) == 1}
        program, carried = self.start, dict[str, Array]()
        for n in range(steps + 1):
            varying = {k: number(at(M, max(n, 1))) for k, M in self.inputs.items() if len(M) > 1}
            indices = self.free if n else range(len(program.instructions))
            values = self._evaluated(program, indices, constant | varying | carried, n)
            yield {index: values[index].astype(float) for index in (wanted if n else values)}
            carried = {k: values[i] for k, i in program.carried.items() if k not in self.data}
            program = self.step

    def _evaluated(
        self, program: Program, indices: Iterable[int], inputs: Mapping[str, Array], n: int
    ) -> Values:
        values: Values = {}
        exact = inputs["x0"].dtype == np.object_
        with decimal.localcontext(_DECIMALS):
            for index in indices:
                line = program.instructions[index]
                operands = [values[operand] for operand in line.operands]
                if line.operator == "input":
                    values[index] = inputs[line.value]
                elif (value := _result(line, operands, exact, self.sensors_pause)) is not None:
                    values[index] = value
                else:
                    cause = _CAUSES[line.operator]
                    raise SymsldsError(
                        f"at step {n}, {cause}", dotted(self.key, line.line or "step")
                    )
        return values


_CAUSES = {
    "divide": "it inverts a singular matrix, or divides by zero",
    "sqrt": "its sqrt is not a finite real number",
    "log": "its log is not a finite real number",
}


def _result(
    line: Instruction, operands: list[Array], exact: bool, sensors_pause: bool
) -> Array | None:
    """None if it has no value. With `exact`, the numbers are decimals."""
    match line.operator, operands:
        case "product", [X, Y]:
            return X @ Y
        case "divide", [X, S]:
            return _quotient(X, S, sensors_pause)
        case "sqrt", [X]:
            return None if (X < 0).any() else np.sqrt(X)
        case "log", [X]:
            logarithm = _decimal_log if exact else np.log
            return None if (X <= 0).any() else logarithm(X)
        case "identity" | "zeros", []:
            matrix = np.eye(*line.shape) if line.operator == "identity" else np.zeros(line.shape)
            return (_decimals(matrix) if exact else matrix)[None]
    return rearranged(line, [operand[..., None] for operand in operands])[..., 0]


def rearranged(line: Instruction, operands: list[Array]) -> Array:
    """The operations that are alike for data and the rest, on (..., rows, columns, runs)."""
    match line.operator, operands:
        case "add", [X, Y]:
            return X + Y
        case "negate", [X]:
            return -X
        case "scale", [factor, X]:
            return factor * X
        case "transpose", [X]:
            return X.swapaxes(-3, -2)
        case "part", [X]:
            (top, left), (rows, columns) = line.value, line.shape
            return X[..., top : top + rows, left : left + columns, :]
        case "block", cells:
            starts = range(0, len(cells), line.value)
            return join([join(cells[i : i + line.value], -2) for i in starts], -3)
    raise AssertionError(line.operator)


def _quotient(X: Array, S: Array, sensors_pause: bool) -> Array | None:
    """X inv(S) for each member, by Gauss-Jordan elimination on the columns of [S; X].

    An index whose row and column of S are both 0 is left out, if X has 0 there too or if it may be
    a sensor that does not report at this step.
    """
    results = []
    for both in join([S, X], -2):
        size = both.shape[1]
        columns = both[:size] if sensors_pause else both
        used = np.flatnonzero((columns != 0).any(axis=0) | (both[:size] != 0).any(axis=1))
        result, rest = 0 * both[size:], both[[*used, *range(size, len(both))]][:, used]
        for i in range(len(used)):
            pivot = i + np.abs(rest[i, i:]).argmax()
            if rest[i, pivot] == 0:
                return None
            column = rest[:, pivot] / rest[i, pivot]
            rest[:, pivot] = rest[:, i]
            rest = rest - np.outer(column, rest[i])
            rest[:, i] = column
        result[:, used] = rest[len(used) :]
        results.append(result)
    return np.array(results)
