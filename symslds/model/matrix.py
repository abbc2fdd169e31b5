"""A matrix of a model: its entries, its shape, and its numbers at each step."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from symslds.model import checks
from symslds.model.arrays import Entries, Given, read
from symslds.model.text.expression import STEP, Expression, Name, evaluate, names_in
from symslds.model.text.period import period
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES, Arithmetic, as_doubles
from symslds.support.errors import SymsldsError, at_key
from symslds.support.linalg import Array, symmetrised

# How a lone number and a flat list are read.
Layout = Literal["square", "vector", "row", "column"]
Rule = Literal["any", "covariance", "weights", "rates", "distributions"]


@dataclass(frozen=True, eq=False)
class Matrix:
    """`entries` is (steps or 1, rows, columns), or (steps or 1, rows, 1) if it holds a diagonal."""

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
        return _written_out(self.entries) if self.diagonal else self.entries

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
        with at_key(self.key):
            if self.per_step and len(self.entries) < steps:
                raise SymsldsError(
                    f"per_step has {len(self.entries)} values but {steps} are needed"
                )
            count = max(steps, 1) if self.varies else 1
            size = self.shape[0] * self.shape[1] if dense else self.entries[0].size
            if dense and self.diagonal:
                _check_dense(self.shape[0])
            limits.check_memory(count * size, "its value at every step", "use fewer steps")
            if self.entries.dtype != object:
                result = arithmetic.array(self.entries[:count])
            elif arithmetic == DOUBLES:
                result = self.checked(self._evaluated(values, count, DOUBLES))
            else:
                result = self._evaluated(values, count, arithmetic)
                if self.rule == "covariance":
                    unperturbed = self._evaluated(values, count, Arithmetic(arithmetic.digits))
                    result = self._repaired(result, as_doubles(unperturbed), arithmetic)
        return _written_out(result, arithmetic.number(0)) if dense and self.diagonal else result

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


def _check_dense(size: int) -> None:
    if size > limits.DENSE_STATES:
        raise SymsldsError(
            f"this needs dense matrices of {size:,} states, past the limit of "
            f"{limits.DENSE_STATES:,}; larger models must be diagonal, with filters of kind "
            "kalman, average or switching, and no simulation or full covariance"
        )


def _written_out(diagonals: Entries, zero: Any = 0.0) -> Entries:
    count, size, _ = diagonals.shape
    _check_dense(size)
    result = np.full((count, size, size), zero, dtype=diagonals.dtype)
    result[:, range(size), range(size)] = diagonals[..., 0]
    return result


def shaped(
    value: Any,
    key: str,
    layout: Layout,
    shape: tuple[int | None, int],
    rule: Rule = "any",
    why: str = "",
) -> Matrix:
    """Read `value` as a matrix of `shape`, where None leaves the rows free.

    `why` ends the message about a wrong shape: where the size comes from, and what to do.
    """
    with at_key(key):
        given = read(value)
        rows, columns = shape
        diagonal = layout != "vector" and all(_is_diagonal(a, given, layout) for a in given.arrays)
        parts = []
        for array in given.arrays:
            part = _laid_out(array, given, layout, rows or columns)
            found = (len(part), len(part)) if part.ndim == 1 else part.shape
            rows = rows or found[0]
            if found != (rows, columns):
                raise SymsldsError(_wrong_shape(array, found, (rows, columns), layout, why))
            if part.ndim == 1:
                part = part[:, None] if diagonal else _written_out(part[None, :, None])[0]
            parts.append(part)
        return settled(Matrix(np.stack(parts), key, diagonal, given.per_step, rule))


def settled(matrix: Matrix) -> Matrix:
    """Check plain numbers once and for all, and store a diagonal matrix as its diagonal."""
    entries = matrix.entries
    if matrix.rule == "distributions":
        entries = checks.unrounded(entries, matrix.key)
    if entries.dtype == object and not replace(matrix, entries=entries).formulas:
        entries = entries.astype(float)
    if entries.dtype != object:
        checked = matrix.checked(entries)
        # Dividing by a sum that is 1 but for round-off would spoil exact decimals.
        entries = np.clip(entries, 0, 1) if matrix.rule == "distributions" else checked
    _, rows, columns = entries.shape
    if matrix.rule in ("any", "covariance") and rows == columns and not matrix.diagonal:
        diagonal = entries.diagonal(0, 1, 2)
        if np.count_nonzero(entries) == np.count_nonzero(diagonal):
            return replace(matrix, entries=diagonal[..., None].copy(), diagonal=True)
    return replace(matrix, entries=entries)


def _is_diagonal(array: Entries, given: Given, layout: Layout) -> bool:
    return array.ndim == 0 or (array.ndim == 1 and (given.diagonal or layout == "square"))


def _laid_out(array: Entries, given: Given, layout: Layout, size: int) -> Entries:
    """Two axes for a matrix or a column; one for a diagonal."""
    if array.ndim == 0:
        array = np.repeat(array, size)
        return array[:, None] if layout == "vector" else array
    if layout == "vector":
        return array.reshape(-1, 1) if array.size == max(array.shape) else array
    if array.ndim == 1 and not _is_diagonal(array, given, layout):
        return array[None, :] if layout == "row" else array[:, None]
    return array


def _wrong_shape(
    array: Entries, found: tuple[int, ...], shape: tuple[int, int], layout: Layout, why: str
) -> str:
    expected = f"a list of {shape[0]}" if layout == "vector" else "a {} x {} matrix".format(*shape)
    got = " x ".join(map(str, found))
    if array.ndim == 1:
        reading = {"square": "a diagonal", "vector": "", "row": "one row", "column": "one column"}
        got = f"a list of {len(array)}" + (f", read as {reading[layout]}" * (layout != "vector"))
    elif array.ndim == 0:
        got = "a number, which stands for a multiple of I"
    elif layout != "square" and found[0] == shape[1] != found[1]:
        got += " (is it transposed?)"
    return f"expected {expected}, got {got}" + (f"; {why}" if why else "")


def constant(matrix: Matrix) -> Matrix:
    """For the values that have no step, such as x0."""
    if matrix.varies:
        raise SymsldsError("cannot depend on the step", matrix.key)
    return matrix
