"""A matrix of a model: its entries, its shape, and its numbers at each step."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from symslds.model import checks
from symslds.model.arrays import Entries, Given, check_dense
from symslds.model.text.expression import STEP, Expression, Name, evaluate, names_in
from symslds.model.text.period import period
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES, Arithmetic, as_doubles
from symslds.support.errors import SymsldsError, at_key
from symslds.support.linalg import Array, symmetrised

# Which values are allowed. Each but "any" is a function of `checks`.
Rule = Literal[
    "any",
    "covariance",
    "joint_covariance",
    "weights",
    "positive",
    "counts",
    "rates",
    "distributions",
]


@dataclass(frozen=True, eq=False)
class Matrix:
    """`entries` is (steps or 1, rows, columns), or (steps or 1, rows, 1) if it holds a diagonal.

    `conditions` are matrices that it was made from, such as dt, which must meet their own rules.
    """

    entries: Entries
    key: str = ""
    diagonal: bool = False
    per_step: bool = False
    rule: Rule = "any"
    conditions: tuple[Matrix, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        _, rows, columns = self.entries.shape
        return rows, rows if self.diagonal else columns

    @cached_property
    def formulas(self) -> dict[int, Expression]:
        """The entries that are not plain numbers, by identity: one may fill a whole diagonal."""
        if self.entries.dtype != object:
            return {}
        return {id(entry): entry for entry in self.entries.flat if isinstance(entry, Expression)}

    @cached_property
    def names(self) -> dict[str, Name]:
        return {name.name: name for entry in self.formulas.values() for name in names_in(entry)}

    def __getstate__(self) -> dict[str, Any]:
        """Identities do not survive pickling, so neither may `formulas`."""
        return {key: value for key, value in vars(self).items() if key != "formulas"}

    @property
    def varies(self) -> bool:
        return self.per_step or STEP in self.names

    def period(self, values: Mapping[str, float]) -> int | None:
        """The number of steps after which it repeats: 1 if it is constant, None if it does not."""
        with at_key(self.key):
            return None if self.per_step else period(self.formulas.values(), values)

    @property
    def is_identity(self) -> bool:
        return self.diagonal and bool((self.entries == 1).all())

    @property
    def is_zero(self) -> bool:
        return bool((self.entries == 0).all())

    def full(self) -> Entries:
        """The entries with a diagonal written out."""
        return written_out(self.entries) if self.diagonal else self.entries

    def as_given(self) -> Given:
        """As a value that reads back to this matrix."""
        arrays = self.entries[..., 0] if self.diagonal else self.entries
        return Given(tuple(arrays), self.per_step, self.diagonal)

    def compact(self) -> Matrix:
        """The same matrix, as floats if it has no formula and as its diagonal if it is one."""
        entries = self.entries if self.formulas else self.entries.astype(float, copy=False)
        _, rows, columns = entries.shape
        if self.rule in ("any", "covariance") and rows == columns and not self.diagonal:
            diagonal = entries.diagonal(0, 1, 2)
            if np.count_nonzero(entries) == np.count_nonzero(diagonal):
                return replace(self, entries=diagonal[..., None].copy(), diagonal=True)
        return replace(self, entries=entries)

    def given_that(self, *others: Matrix) -> Matrix:
        """The same matrix, refused wherever one of these is. Plain numbers are checked now."""
        conditions = [*self.conditions, *(c for other in others for c in other.conditions)]
        for other in (other for other in others if other.rule != "any"):
            if other.formulas:
                conditions.append(replace(other, conditions=()) if other.conditions else other)
            else:
                with at_key(other.key):
                    other.checked(other.entries)
        return replace(self, conditions=tuple(dict.fromkeys(conditions)))

    def same_as(self, other: Matrix) -> bool:
        return self.diagonal == other.diagonal and np.array_equal(self.entries, other.entries)

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> Matrix:
        if self.diagonal and list(rows) == list(columns):
            return replace(self, entries=self.entries[:, list(rows)])
        return replace(
            self, entries=self.full()[:, list(rows)][:, :, list(columns)], diagonal=False
        )

    def distinct(self) -> Matrix:
        """For a diagonal or a column, the same with each repeated entry once."""
        if self.entries.shape[2] > 1 or self.per_step:
            return self
        firsts = {entry: row for row, entry in enumerate(self.entries[0, :, 0].tolist())}
        return replace(self, entries=self.entries[:, list(firsts.values())])

    def numbers(
        self,
        values: Mapping[str, float],
        steps: int = 1,
        dense: bool = True,
        arithmetic: Arithmetic = DOUBLES,
    ) -> Array:
        """Checked numbers for steps 1..`steps`; the first axis has length 1 if they do not vary."""
        for condition in self.conditions:
            condition.numbers(values, steps, dense=False)
        with at_key(self.key):
            if self.per_step and len(self.entries) < steps:
                raise SymsldsError(
                    f"per_step has {len(self.entries)} values but {steps} are needed"
                )
            count = max(steps, 1) if self.varies else 1
            size = self.shape[0] * self.shape[1] if dense else self.entries[0].size
            if dense and self.diagonal:
                check_dense(self.shape[0])
            limits.check_memory(count * size, "its value at every step", "use fewer steps")
            if self.entries.dtype != object:
                result = arithmetic.array(self.entries[:count])
            elif count > 1 and (cycle := self.period(values) or count) < count:
                result = self._checked_values(values, cycle, arithmetic)[np.arange(count) % cycle]
            else:
                result = self._checked_values(values, count, arithmetic)
        return written_out(result, arithmetic.number(0)) if dense and self.diagonal else result

    def _checked_values(
        self, values: Mapping[str, float], count: int, arithmetic: Arithmetic
    ) -> Array:
        result = self._evaluated(values, count, arithmetic)
        if arithmetic == DOUBLES:
            return self.checked(result)
        if self.rule != "covariance":
            return result
        unperturbed = self._evaluated(values, count, Arithmetic(arithmetic.digits))
        return self._repaired(result, as_doubles(unperturbed), arithmetic)

    def _evaluated(self, values: Mapping[str, float], count: int, arithmetic: Arithmetic) -> Array:
        entries = self.entries[:count]
        is_formula = np.vectorize(lambda entry: isinstance(entry, Expression))(entries)
        result = np.array(arithmetic.array(np.where(is_formula, 0.0, entries)))
        if self.per_step:
            for place in map(tuple, np.argwhere(is_formula)):
                at_step = {**values, STEP: place[0] + 1}
                result[place] = np.asarray(evaluate(entries[place], at_step, arithmetic))[()]
            return result
        result = result.repeat(count, axis=0)
        series = {
            key: _over_steps(formula, values, count, arithmetic)
            for key, formula in self.formulas.items()
        }
        for row, column in np.argwhere(is_formula[0]):
            result[:, row, column] = series[id(entries[0, row, column])]
        return result

    def _repaired(self, covariance: Array, doubles: Array, arithmetic: Arithmetic) -> Array:
        """Give a covariance in another arithmetic the repair that its `doubles` get."""
        repair = self.checked(doubles) - (doubles if self.diagonal else symmetrised(doubles))
        with arithmetic.context():
            covariance = covariance if self.diagonal else symmetrised(covariance)
            return covariance + arithmetic.converted(repair)

    def checked(self, numbers: Array) -> Array:
        if self.rule == "covariance":
            return (
                checks.variances(numbers) if self.diagonal else checks.covariance(numbers, self.key)
            )
        return numbers if self.rule == "any" else getattr(checks, self.rule)(numbers)


def _over_steps(
    formula: Expression, values: Mapping[str, float], count: int, arithmetic: Arithmetic
) -> Array:
    """Its value at steps 1..count. An error names the first step that has none."""

    def problem(steps: int) -> str:
        try:
            evaluate(formula, {**values, STEP: np.arange(1.0, steps + 1)})
        except SymsldsError as error:
            return error.problem
        return ""

    try:
        return evaluate(formula, {**values, STEP: np.arange(1.0, count + 1)}, arithmetic)
    except SymsldsError:
        if problem(0):
            raise
        step = bisect(range(count + 1), False, key=lambda steps: bool(problem(steps)))
        raise SymsldsError(f"{problem(step)} at step {step}") from None


def written_out(diagonals: Entries, zero: Any = 0.0) -> Entries:
    count, size, _ = diagonals.shape
    check_dense(size)
    result = np.full((count, size, size), zero, dtype=diagonals.dtype)
    result[:, range(size), range(size)] = diagonals[..., 0]
    return result


def with_conditions(matrices: Iterable[Matrix | str | None]) -> Iterator[Matrix]:
    """Each one that is a matrix, followed by its conditions."""
    for matrix in matrices:
        if isinstance(matrix, Matrix):
            yield from (matrix, *matrix.conditions)
