"""`cycle` and `every`, as formulas in the step n."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from symslds.model.matrix import Matrix
from symslds.model.rewrites.products import sum_of_products
from symslds.model.text.expression import (
    STEP,
    Computed,
    Entry,
    Expression,
    Name,
    Number,
    Operation,
    evaluate,
    exact,
    joined,
)
from symslds.support.arithmetic import Arithmetic, as_doubles


def _remainder(divisor: Entry) -> Expression:
    return Operation("%", (Name(STEP), exact(divisor)))


@dataclass(frozen=True)
class Cycle(Computed):
    """Entry k of `entries`, counted from 1, at steps k, k + len(entries), and so on."""

    entries: tuple[Entry, ...]

    @property
    def operands(self) -> tuple[Expression, ...]:
        formulas = (entry for entry in self.entries if isinstance(entry, Expression))
        return _remainder(len(self.entries)), *formulas

    def value(self, values: Mapping[str, Any], arithmetic: Arithmetic) -> Any:
        steps = as_doubles(values[STEP])
        phases = (steps.astype(int) - 1) % len(self.entries)
        numbers = [0.0 if isinstance(entry, Expression) else entry for entry in self.entries]
        result = np.array(arithmetic.array(numbers)[phases])
        for phase, entry in enumerate(self.entries):
            if isinstance(entry, Expression) and (now := phases == phase).any():
                result[now] = evaluate(entry, {**values, STEP: steps[now]}, arithmetic)
        return result

    def formula(self, exact: bool) -> Expression:
        length, when = len(self.entries), dict[Entry, list[Expression]]()
        for step, entry in enumerate(self.entries, start=1):
            is_now = Operation("==", (_remainder(length), Number(Fraction(step % length))))
            when.setdefault(entry, []).append(is_now)
        total = sum_of_products((entry, joined("+", tests)) for entry, tests in when.items())
        assert isinstance(total, Expression)
        return total


def cycled(matrix: Matrix) -> Matrix:
    """A `per_step` matrix, repeated for ever."""
    entries = matrix.entries[:1].astype(object)
    for row, column in np.ndindex(entries.shape[1:]):
        series = tuple(matrix.entries[:, row, column].tolist())
        if len(set(series)) > 1:
            entries[0, row, column] = Cycle(series)
    return replace(matrix, entries=entries, per_step=False).compact()


def silenced(matrix: Matrix, every: Matrix, rows: bool, columns: bool) -> Matrix:
    """Zero the `rows` or `columns` of each sensor k at the steps that every[k] does not divide.

    With its parts of H, d, R and M zero, a sensor reads exactly 0 and every filter expects that.
    So no gain, even a fixed one, and no likelihood can take anything from it.
    """
    intervals = every.entries[0, :, 0].tolist()
    reports = {k: Operation("==", (_remainder(k), exact(0.0))) for k in intervals if k != 1}
    entries = matrix.entries.astype(object)
    steps = np.arange(1, len(entries) + 1)
    for row, column in np.argwhere((entries != 0).any(axis=0)):
        sensors = [row] if rows or matrix.diagonal else []
        sensors += [column] if columns and not matrix.diagonal else []
        series = entries[:, row, column]
        for interval in dict.fromkeys(intervals[k] for k in sorted(sensors) if intervals[k] != 1):
            if matrix.per_step and isinstance(interval, float):
                series[steps % interval != 0] = 0.0
            else:
                series[:] = [sum_of_products([(entry, reports[interval])]) for entry in series]
    return replace(matrix, entries=entries).compact().given_that(every)
