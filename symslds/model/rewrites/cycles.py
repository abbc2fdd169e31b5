"""`cycle` and `every`, as formulas in the step n."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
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
class CycleEntry(Computed):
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
            entries[0, row, column] = CycleEntry(series)
    return replace(matrix, entries=entries, per_step=False).compact()


def silenced(matrix: Matrix, every: Matrix, rows: bool, columns: bool) -> Matrix:
    """Zero the `rows` or `columns` of each sensor k at the steps that every[k] does not divide.

    With its parts of H, d, R and M zero, a sensor reads exactly 0 and every filter expects that.
    So no gain, even a fixed one, and no likelihood can take anything from it.
    """
    intervals = every.entries[0]
    of_rows = intervals if rows or matrix.diagonal else 1.0
    of_columns = intervals.T if columns and not matrix.diagonal else 1.0
    if matrix.per_step and not every.formulas:
        steps = np.arange(1, len(matrix.entries) + 1)[:, None, None]
        reports = (steps % of_rows == 0) & (steps % of_columns == 0)
        return replace(matrix, entries=np.where(reports, matrix.entries, 0.0)).compact()

    @cache
    def masked(entry: Entry, *own: Entry) -> Entry:
        distinct = sorted(set(own) - {1.0}, key=str)
        reports = [Operation("==", (_remainder(interval), exact(0.0))) for interval in distinct]
        return sum_of_products([(entry, *reports)])

    entries = np.asarray(np.frompyfunc(masked, 3, 1)(matrix.entries, of_rows, of_columns))
    return replace(matrix, entries=entries).compact().given_that(every)
