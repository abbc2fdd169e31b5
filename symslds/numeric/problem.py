"""A system and a filter in one arithmetic, with the shadow copies that reveal round-off.

Every matrix has an axis for the copies just before its rows. Copy 0 is the result. The others are
perturbed at each stage of a recursion, by a little more than rounding would.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import cycle
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from symslds.model import chain
from symslds.model.long_series import LazySeries, step_by_step, unperturbed
from symslds.model.mode import Linear
from symslds.model.numeric import (
    Models,
    NumericFilter,
    NumericSystem,
    bind_filter,
    bind_system,
    during,
)
from symslds.model.program_builder import Recorded
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.stacking import stacked
from symslds.model.system import ResolvedSystem
from symslds.numeric.kernels import correlated, dense, diagonal
from symslds.support.arithmetic import DOUBLES, Arithmetic, as_doubles
from symslds.support.linalg import Array, Mask, independent, reciprocal
from symslds.support.tolerances import PERTURBATION, RANK_TOLERANCE

# How many perturbations of a matrix there are before they repeat.
_PERTURBATIONS = 13

Numbers = tuple[NumericSystem, NumericFilter]
# Reads a system and a filter in any arithmetic.
Reader = Callable[[Arithmetic], Numbers]


def reader(
    truth: ResolvedSystem,
    resolved: ResolvedFilter,
    values: Mapping[str, float],
    steps: int,
    diagonal: bool,
) -> Reader:
    truth, resolved = stacked(truth, resolved)

    @cache
    def read(arithmetic: Arithmetic) -> Numbers:
        system = bind_system(truth, values, steps, diagonal, arithmetic)
        return system, bind_filter(resolved, values, system, arithmetic)

    return read


def reader_of_doubles(system: NumericSystem, filter: NumericFilter) -> Reader:
    return lambda arithmetic: mapped(arithmetic.array, (system, filter))


def mapped(function: Callable[..., Array], *versions: Numbers) -> Numbers:
    """Replace each matrix by `function` of its versions. Probabilities and weights stay."""

    def each(pick: Callable[..., Any]) -> Any:
        values = [pick(*version) for version in versions]
        return function(*values) if isinstance(values[0], np.ndarray) else values[0]

    def models(pick: Callable[..., Models]) -> Models:
        groups = [pick(*version) for version in versions]
        matrices = map(function, *(group.matrices for group in groups))
        return replace(groups[0], matrices=Linear(*matrices))

    system, filter = versions[0]
    return replace(
        system,
        modes=models(lambda system, _: system.modes),
        x0=each(lambda system, _: system.x0),
        P0=each(lambda system, _: system.P0),
    ), replace(
        filter,
        members=models(lambda _, filter: filter.members),
        gains=tuple(each(lambda _, filter, j=j: filter.gains[j]) for j in range(len(filter.gains))),
        tracks=each(lambda _, filter: filter.tracks),
        x0=each(lambda _, filter: filter.x0),
        P0=each(lambda _, filter: filter.P0),
        inputs={name: each(lambda _, f, name=name: f.inputs[name]) for name in filter.inputs},
    )


@dataclass(frozen=True, eq=False)
class Problem:
    system: NumericSystem
    filter: NumericFilter
    arithmetic: Arithmetic
    copies: int
    _factors: dict[tuple[int, ...], Iterator[Array]] = field(default_factory=dict, repr=False)

    @staticmethod
    def read(read: Reader, digits: int | None, copies: int, doubt_input: bool = False) -> Problem:
        """With `doubt_input`, the last copy also perturbs the model's own last digits."""

        def with_copies(*versions: Array) -> Any:
            if isinstance(versions[-1], LazySeries):
                series = step_by_step(lambda *parts: np.stack(parts, axis=-3), *versions)
                series.unperturbed = versions[0][..., None, :, :]
                return series
            alike = all(np.array_equal(versions[0], other) for other in versions[1:])
            return np.stack(versions[:1] if alike else versions, axis=-3)

        arithmetics = [Arithmetic(digits, copy) for copy in range(copies)]
        arithmetics[-1] = replace(arithmetics[-1], doubts_input=doubt_input and bool(digits))
        read(DOUBLES)  # only doubles check the model's ranges
        with arithmetics[0].context():
            return Problem(*mapped(with_copies, *map(read, arithmetics)), arithmetics[0], copies)

    @cached_property
    def kernels(self) -> ModuleType | SimpleNamespace:
        if any(
            (unperturbed(models.matrices.M) != 0).any()
            for models in (self.system.modes, self.filter.members)
        ):
            return SimpleNamespace(**vars(dense) | vars(correlated))
        return diagonal if self.system.diagonal else dense

    @property
    def size(self) -> int:
        """The number of entries of the carried error."""
        return self.filter.size

    @property
    def members(self) -> int:
        """The number of models that the filter runs."""
        return 1 if self.filter.traits.averages_modes else self.filter.members.count

    @cached_property
    def has_singular_noise(self) -> bool:
        """Whether some R of the filter is singular."""
        return bool(self._without_own_noise.any())

    @cached_property
    def has_noise_free_sensors(self) -> bool:
        """The same, but not counting a sensor that is switched off, with zeros in H and in R."""
        if not self.has_singular_noise:
            return False
        models = self.filter.members.matrices
        H, R = (unperturbed(M)[..., 0, :, :] != 0 for M in (models.H, models.R))
        return bool((self._without_own_noise & (H.any(axis=-1) | R.any(axis=-1))).any())

    @cached_property
    def _without_own_noise(self) -> Mask:
        R = as_doubles(unperturbed(self.filter.members.matrices.R)[..., 0, :, :])
        if self.system.diagonal:
            return R[..., 0] == 0
        return ~independent(R, RANK_TOLERANCE * R.diagonal(0, -2, -1))

    @cached_property
    def believed(self) -> Array:
        """The probabilities that the filter gives the modes at each step, as rows."""
        return chain.mode_distributions(
            self.filter.transition, self.filter.prior, self.system.steps
        )

    def perturbed(self, X: Array) -> Array:
        """X, with each entry of its shadow copies off by a few units in the last place."""
        shape = X.shape[-2:]
        if isinstance(X, Recorded):
            # Drawing one more leaves the next matrix of this shape at another point of the cycle.
            factors = [self.perturbed(np.ones(shape)) for _ in range(_PERTURBATIONS + 1)]
            return X * X.builder.repeating(np.array(factors[1:]))
        if shape not in self._factors:
            count = max(2, min(_PERTURBATIONS, 2**16 // (1 + shape[0] * shape[1])))
            noise = np.random.default_rng(0).uniform(-1, 1, (count, self.copies, *shape))
            noise[:, 0] = 0
            step = PERTURBATION * self.arithmetic.epsilon
            self._factors[shape] = cycle(1 + step * self.arithmetic.converted(noise))
        return X * next(self._factors[shape])

    def probabilities(self, rows: Array) -> Array:
        """Rows that sum to 1 in this arithmetic too; a row of zeros stays."""
        if self.arithmetic.digits is None:
            return rows
        rows = self.arithmetic.array(rows)
        return rows * reciprocal(rows.sum(axis=-1, keepdims=True))

    def filter_models(self, steps: range) -> Linear[Array]:
        """The models that the filter runs at these steps: (step, member, copy, row, column)."""
        models = self.filter.members.during(steps)
        if not self.filter.traits.averages_modes:
            return models
        rows = during(self.believed, steps)
        rows = self.probabilities(rows[:1] if (rows == rows[0]).all() else rows)
        return Linear(*(averaged(M, rows, self.perturbed) for M in models))


def pattern(series: Array) -> Mask:
    """(mode, row, column): where copy 0 of a series (step, mode, ...) is ever nonzero."""
    nonzero = unperturbed(series)[..., 0, :, :].astype(bool, copy=False)
    return nonzero.any(axis=(0, *range(2, nonzero.ndim - 2)))


def averaged(
    matrices: Array, probabilities: Array, perturbed: Callable[[Array], Array] = np.asarray
) -> Array:
    """Average a series (step, mode, ...) with the modes' `probabilities` (step, mode).

    It is taken about the likeliest mode, so entries that all modes share come out exactly, as does
    a mode that is certain. Only the others are rounded, so only they are `perturbed`.
    """
    if matrices.shape[1] == 1:
        return matrices
    count = max(len(matrices), len(probabilities))
    probabilities = np.broadcast_to(probabilities, (count, probabilities.shape[1]))
    likeliest, shift = np.empty((2, count, 1, *matrices.shape[2:]), dtype=matrices.dtype)
    modes = probabilities.argmax(axis=1)
    for mode in set(modes.tolist()):
        steps = modes == mode
        own = matrices if len(matrices) == 1 else matrices[steps]
        likeliest[steps] = own[:, mode, None]
        spread = (own - own[:, mode, None]).reshape(*own.shape[:2], -1)
        shift[steps] = (probabilities[steps, None] @ spread).reshape(-1, *shift.shape[1:])
    return np.where(shift != 0, perturbed(likeliest + shift), likeliest)
