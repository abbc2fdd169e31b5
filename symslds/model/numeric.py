"""A system and a filter as arrays of floats, for the numeric engine and the simulator.

A matrix has the axes (step, mode, row, column). The first two have length 1 where nothing depends
on them, so that shared work broadcasts. Vectors are columns. In a `diagonal` problem each matrix
is stored as the column of its diagonal.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal
from weakref import WeakValueDictionary

import numpy as np

from symslds.model import chain
from symslds.model.lines import ResolvedLines
from symslds.model.long_series import lazy_shadow, step_by_step
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.rewrites.products import assembled
from symslds.model.system import ResolvedSystem
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES, Arithmetic
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array

# A filter shares the series that it inherits from the truth.
_SERIES_IN_USE: WeakValueDictionary[Any, Any] = WeakValueDictionary()


def during(array: Array, steps: range) -> Array:
    """The part of a series that holds for these steps, which count from 1."""
    return array if len(array) == 1 else array[steps.start - 1 : steps.stop - 1]


def at(array: Array, step: int) -> Array:
    return array[0 if len(array) == 1 else step - 1]


def of_mode(matrices: Array, index: int) -> Array:
    """One mode's or member's series, with a mode axis of length 1."""
    return matrices[:, min(index, matrices.shape[1] - 1), None]


@dataclass(frozen=True)
class Models:
    """`count` linear models over time."""

    matrices: Linear[Array]
    count: int

    def during(self, steps: range) -> Linear[Array]:
        return Linear(*(during(matrix, steps) for matrix in self.matrices))

    def at(self, step: int) -> Linear[Array]:
        return Linear(*(at(matrix, step) for matrix in self.matrices))


@dataclass(frozen=True)
class NumericSystem:
    """Row n - 1 of `distributions` is that of S_n; `transition[n - 1]` leads on from S_n.

    Where those are a schedule, `believed` is the transition and the prior that filters see.
    """

    steps: int
    diagonal: bool
    modes: Models
    x0: Array
    P0: Array
    transition: Array
    distributions: Array
    weights: Array
    believed: tuple[Array, Array] | None = None
    delay: tuple[int, ...] = ()

    def entering(self, step: int) -> Array:
        """P(S_step = k | S_{step - 1} = i); every row is the prior at the first step."""
        if step == 1:
            return np.broadcast_to(self.distributions[0], self.transition.shape[1:])
        return at(self.transition, step - 1)


@dataclass(frozen=True)
class NumericFilter:
    """A ResolvedFilter in numbers.

    `gains` holds each member's rule or matrix series. `tracks` is None for the identity.
    `detection` is (step, true mode, member). `transition` and `prior` are the chain that the
    filter believes. `inputs` are the series that its `lines` read beside its model. Without
    offsets, the letters s0 and c0 count as zero.

    Only the simulator sees `delay`, the rows of the `outputs` that have a weight, and the series
    B and D of a `drive`. For the engine, `rewrites.stacking` has turned them into a plain model.
    """

    kind: str
    traits: Traits
    key: str
    members: Models
    gains: tuple[str | Array, ...]
    tracks: Array | None
    x0: Array
    P0: Array
    weights: Array
    detection: Array
    transition: Array
    prior: Array
    predictions: int = 0
    lines: ResolvedLines | None = None
    inputs: Mapping[str, Array] = field(default_factory=dict)
    with_offsets: bool = True
    present: int = 0
    delay: tuple[int, ...] = ()
    outputs: Array | None = None
    drive: tuple[Array, Array] | None = None
    # For the simulator: whether to measure its NIS and NEES.
    checks_consistency: bool = False

    @property
    def gain_rule(self) -> Literal["riccati", "lines"]:
        return "lines" if self.lines else "riccati"

    @property
    def size(self) -> int:
        """The entries of the carried error. The first len(weights) of them are reported."""
        return self.lines.size if self.lines else self.x0.shape[-2]

    @property
    def path_gain(self) -> bool:
        return any(isinstance(gain, str) and gain == "path" for gain in self.gains)


def is_diagonal(truth: ResolvedSystem, resolved: ResolvedFilter | None = None) -> bool:
    """Whether the coordinates are coupled by nothing but the mode, and the noises not at all."""
    models = list(truth.modes.values())
    matrices = [truth.P0]
    if truth.delay or truth.scored_outputs:
        return False
    if resolved:
        if not resolved.goes_by_coordinate:
            return False
        models += [member.model for member in resolved.members]
        matrices += [resolved.P0, *(m.gain for m in resolved.members if isinstance(m.gain, Matrix))]
    matrices += [matrix for model in models for matrix in (model.A, model.Q, model.H, model.R)]
    return all(matrix.diagonal for matrix in matrices) and all(model.M.is_zero for model in models)


def bind_system(
    truth: ResolvedSystem,
    values: Mapping[str, float],
    steps: int,
    diagonal: bool = False,
    arithmetic: Arithmetic = DOUBLES,
) -> NumericSystem:
    """Probabilities and weights are doubles in every `arithmetic`."""
    transition = _transitions(truth.transition, values, steps)
    prior = _prior(truth.prior, truth.transition, values, "prior")
    limits.check_memory(steps * len(prior), "the probabilities of the modes", "use fewer steps")
    numbers = _reader(values, steps, diagonal, arithmetic)
    believed = None
    if truth.schedule and (Z := truth.believed_transition):
        believed = _transitions(Z, values, steps), _prior(truth.believed_prior, Z, values, "prior")
    return NumericSystem(
        believed=believed,
        delay=truth.delay,
        steps=steps,
        diagonal=diagonal,
        modes=_models(
            list(truth.modes.values()), _lazy_reader(values, steps, diagonal, arithmetic)
        ),
        x0=numbers(truth.x0)[0],
        P0=numbers(truth.P0)[0],
        transition=transition,
        distributions=chain.mode_distributions(transition, prior, steps),
        weights=truth.weights.numbers(values)[0, :, 0],
    )


def bind_filter(
    resolved: ResolvedFilter,
    values: Mapping[str, float],
    system: NumericSystem,
    arithmetic: Arithmetic = DOUBLES,
) -> NumericFilter:
    numbers = _reader(values, system.steps, system.diagonal, arithmetic)
    lazily = _lazy_reader(values, system.steps, system.diagonal, arithmetic)
    gains = [member.gain for member in resolved.members]
    detection = np.ones((1, system.modes.count, 1))
    if resolved.detection:
        detection = resolved.detection.numbers(values, system.steps)
    transition, prior = system.transition, system.distributions[0]
    traits, inputs = resolved.traits, resolved.lines.inputs if resolved.lines else {}
    if system.believed:
        transition, prior = system.believed
    if traits.is_multiple_model:
        transition, prior = _chain_of_bank(resolved, values, system.steps, transition, prior)
    drive, outputs = resolved.members[0].drive, resolved.output_rows()
    return NumericFilter(
        kind=resolved.kind,
        traits=resolved.traits,
        key=resolved.key,
        members=_models([member.model for member in resolved.members], lazily),
        gains=tuple(gain if isinstance(gain, str) else numbers(gain) for gain in gains),
        tracks=None if resolved.full_state else numbers(resolved.tracks)[0],
        x0=numbers(resolved.x0)[0],
        P0=numbers(resolved.P0)[0],
        weights=resolved.weights.numbers(values)[0, :, 0],
        detection=detection,
        transition=transition,
        prior=prior,
        predictions=resolved.predictions,
        present=resolved.present,
        delay=resolved.delay,
        outputs=numbers(assembled(outputs))[0] if outputs else None,
        drive=(numbers(drive.B), numbers(drive.D)) if drive else None,
        lines=resolved.lines,
        inputs={name: numbers(matrix) for name, matrix in inputs.items()},
    )


def _reader(
    values: Mapping[str, float], steps: int, diagonal: bool, arithmetic: Arithmetic
) -> Callable[[Matrix], Array]:
    given = tuple(values.items())

    def numbers(matrix: Matrix) -> Array:
        is_small = matrix.shape[0] * matrix.shape[1] <= 1024
        if is_small and not any(each.varies for each in (matrix, *matrix.conditions)):
            return _evaluated_once(matrix, given, not diagonal, arithmetic).copy()
        return matrix.numbers(values, steps, not diagonal, arithmetic)

    return numbers


def _lazy_reader(
    values: Mapping[str, float], steps: int, diagonal: bool, arithmetic: Arithmetic
) -> Callable[[Matrix], Any]:
    """As `_reader`, but it spares the memory that a long series takes."""
    numbers = _reader(values, steps, diagonal, arithmetic)

    def lazily(matrix: Matrix) -> Any:
        if not matrix.varies:
            return numbers(matrix)
        key = matrix, tuple(values.items()), steps, diagonal, arithmetic
        if (series := _SERIES_IN_USE.get(key)) is None:
            series = None if diagonal else lazy_shadow(matrix, values, steps, arithmetic)
            _SERIES_IN_USE[key] = series = numbers(matrix) if series is None else series
        return series

    return lazily


@lru_cache(maxsize=256)
def _evaluated_once(matrix: Matrix, values: Any, dense: bool, arithmetic: Arithmetic) -> Array:
    """The filters of a comparison share most of their matrices with the truth and each other."""
    return matrix.numbers(dict(values), 1, dense, arithmetic)


def _models(models: Sequence[Mode], numbers: Callable[[Matrix], Array]) -> Models:
    def stacked(*series: Array) -> Array:
        if len(series) == 1:
            return series[0][:, None]
        parts = np.broadcast_arrays(*series)
        limits.check_memory(len(parts) * parts[0].size, "the modes' matrices", "use fewer steps")
        return np.stack(parts, axis=1)

    def by_mode(matrices: tuple[Matrix, ...]) -> Array:
        shared = all(matrix is matrices[0] or matrix.same_as(matrices[0]) for matrix in matrices)
        return step_by_step(stacked, *map(numbers, matrices[:1] if shared else matrices))

    return Models(Linear(*map(by_mode, zip(*models, strict=True))), len(models))


def _transitions(matrix: Matrix, values: Mapping[str, float], steps: int) -> Array:
    """The last step has no successor, so its entry only repeats the one before."""
    series = matrix.numbers(values, max(steps - 1, 1))
    return series if len(series) == 1 else np.concatenate([series, series[-1:]])


def _prior(
    prior: Matrix | None, transition: Matrix, values: Mapping[str, float], key: str
) -> Array:
    if prior:
        return prior.numbers(values)[0, 0]
    if transition.varies:
        raise SymsldsError(
            "missing; a chain that varies with the step has no stationary distribution", key
        )
    return chain.stationary_distribution(transition.numbers(values)[0], key)


def _chain_of_bank(
    resolved: ResolvedFilter,
    values: Mapping[str, float],
    steps: int,
    transition: Array,
    prior: Array,
) -> tuple[Array, Array]:
    """A multiple-model filter's own chain, or else the modes' chain restricted to its members."""
    if resolved.transition:
        prior = _prior(resolved.prior, resolved.transition, values, dotted(resolved.key, "prior"))
        return _transitions(resolved.transition, values, steps), prior
    kept = np.array(resolved.stands_for)
    prior = resolved.prior.numbers(values)[0, 0] if resolved.prior else prior[kept]
    return chain.rescaled(transition[:, kept][:, :, kept]), chain.rescaled(prior)
