"""A filter given as equations. Its lines are run as written; their derived form is never read."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symslds.model.numeric import NumericFilter
from symslds.model.program import Instruction, Program
from symslds.simulation.arrays import product, select, selected_times, thresholds
from symslds.simulation.lines import Lines, Values, rearranged
from symslds.simulation.running import FilterOutput, RunningFilter, detected
from symslds.simulation.truth import SampledStep
from symslds.support import limits
from symslds.support.linalg import Array


class _Series(NamedTuple):
    """`constants` are the values free of data that the other lines, or the results, read."""

    constants: tuple[Array, ...]
    claimed: Array | None
    rates: Array


class EquationsFilter(RunningFilter):
    """The state is what is carried and depends on y. It is stepped with the detected member."""

    def __init__(self, estimator: NumericFilter, steps: int, lag: int) -> None:
        assert estimator.equations
        written, members = estimator.equations.programs, estimator.members.count
        self.program, self.lag = _with_inverses(written.step, written.data), lag
        inputs = estimator.equations.inputs
        lines = Lines(written.start, self.program, written.data, inputs, estimator.key)
        self.data, self.on_data = lines.data, sorted(lines.on_data)
        read = {
            self.program.results["estimate"],
            *(self.program.carried[name] for name in self.data),
        }
        read.update(*(self.program.instructions[index].operands for index in self.on_data))
        self.constants = sorted(read - lines.on_data)

        sizes = [math.prod(line.shape) for line in self.program.instructions]
        kept = len(estimator.x0) + sum(sizes[index] for index in self.constants)
        limits.check_memory(steps * members * kept, "a filter's gains", "use fewer steps")
        self.numbers = max((sizes[index] for index in self.on_data), default=1)
        self.operations = min(members, 3) * self.program.operations(self.on_data) // 2 + 1

        claim = self.program.results.get("claimed")
        values = lines.values(
            steps, members, [*self.constants, *([] if claim is None else [claim])]
        )
        self._begin(written.start, next(values))
        rows = [
            [row[index] for index in self.constants]
            + ([] if claim is None else [_diagonal(row[claim])])
            for row in values
        ]
        series = [_series(column) for column in zip(*rows, strict=True)]
        self.series = _Series(
            constants=tuple(series[: len(self.constants)]),
            claimed=None if claim is None else series[-1],
            rates=thresholds(estimator.detection if members > 1 else np.ones((1, 1, 1))),
        )

    def _begin(self, start: Program, values: Values) -> None:
        self.start = tuple(values[start.carried[name]][0, ..., None] for name in self.data)
        claim = start.results.get("claimed")
        claimed = None if claim is None else _diagonal(values[claim]).mean(axis=0)[:, None]
        self.first = FilterOutput(values[start.results["estimate"]][0], claimed)

    def step(
        self, state: tuple[Array, ...], now: _Series, sample: SampledStep
    ) -> tuple[tuple[Array, ...], FilterOutput]:
        pick = detected(now.rates, sample)
        inputs = dict(zip(self.data, state, strict=True)) | {"y": sample.y[:, None]}
        constants = dict(zip(self.constants, now.constants, strict=True))
        values: Values = {}

        def value(index: int) -> Array:
            return values[index] if index in values else select(constants[index], pick)

        for index in self.on_data:
            line = self.program.instructions[index]
            if line.operator == "input":
                values[index] = inputs[line.value]
            elif line.operator != "product":
                values[index] = rearranged(line, list(map(value, line.operands)))
            elif line.operands[0] in constants and line.shape[1] == 1:
                table, v = constants[line.operands[0]], values[line.operands[1]]
                values[index] = selected_times(table, pick, v[:, 0])[:, None]
            else:
                values[index] = product(*map(value, line.operands))
        following = tuple(value(self.program.carried[name]) for name in self.data)
        claimed = None if now.claimed is None else select(now.claimed, pick)
        return following, FilterOutput(value(self.program.results["estimate"])[:, 0], claimed)


def _with_inverses(program: Program, data: tuple[str, ...]) -> Program:
    """The same, with each X inv(S) whose X depends on the data as X times (I inv(S))."""
    on_data = program.depending_on(["y", *data])
    lines: list[Instruction] = []
    moved: list[int] = []
    for index, line in enumerate(program.instructions):
        line = replace(line, operands=tuple(moved[operand] for operand in line.operands))
        if line.operator == "divide" and index in on_data:
            X, S = line.operands
            lines.append(Instruction("identity", (), lines[S].shape))
            lines.append(replace(line, operands=(len(lines) - 1, S), shape=lines[S].shape))
            line = replace(line, operator="product", operands=(X, len(lines) - 1))
        moved.append(len(lines))
        lines.append(line)
    carried, results = (
        {k: moved[i] for k, i in d.items()} for d in (program.carried, program.results)
    )
    return Program(tuple(lines), carried, results)


def _diagonal(matrices: Array) -> Array:
    return matrices.diagonal(0, 1, 2).copy()


def _series(by_step: tuple[Array, ...]) -> Array:
    """(step, member, ..., 1), with one step if it is constant."""
    members = max(map(len, by_step))
    series = np.array([np.broadcast_to(M, (members, *M.shape[1:])) for M in by_step])[..., None]
    return series[:1] if (series == series[:1]).all() else series
