"""A system and a filter as arrays of floats, for the numeric engine and the simulator.

A matrix has the axes (step, mode, row, column). The first two have length 1 where nothing depends
on them, so that shared work broadcasts. Vectors are columns. In a `diagonal` problem each matrix
is stored as the column of its diagonal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from symslds.model import chain
from symslds.model.design import ResolvedFilter
from symslds.model.filters import MULTIPLE_MODEL_KINDS
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.model.system import ResolvedSystem
from symslds.support import limits
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array


def during(array: Array, steps: range) -> Array:
    """The part of a series that holds for these steps, which count from 1."""
    return array if len(array) == 1 else array[steps.start - 1 : steps.stop - 1]


def at(array: Array, step: int) -> Array:
    return array[0 if len(array) == 1 else step - 1]


def of_mode(matrices: Array, index: int) -> Array:
    """One mode's or member's series, with a mode axis of length 1."""
    return matrices[:, min(index, matrices.shape[1] - 1), None]


def averaged(matrices: Array, laws: Array) -> Array:
    """Average over the mode axis, about the likeliest mode.

    Entries that all modes share then come out exactly, as does a mode that is certain.
    """
    if matrices.shape[1] == 1:
        return matrices
    count = max(len(matrices), len(laws))
    laws, result = (
        np.broadcast_to(laws, (count, laws.shape[1])),
        np.empty((count, 1, *matrices.shape[2:])),
    )
    likeliest = laws.argmax(axis=1)
    for mode in set(likeliest.tolist()):
        steps = likeliest == mode
        own = matrices if len(matrices) == 1 else matrices[steps]
        spread = (own - own[:, mode, None]).reshape(*own.shape[:2], -1)
        result[steps] = own[:, mode, None] + (laws[steps, None] @ spread).reshape(
            -1, *result.shape[1:]
        )
    return result


@dataclass(frozen=True)
class Models:
    """`count` linear models over time; with `laws`, their one average at each step."""

    matrices: Linear[Array]
    count: int
    laws: Array | None = None

    def during(self, steps: range) -> Linear[Array]:
        parts = (during(matrix, steps) for matrix in self.matrices)
        if self.laws is None:
            return Linear(*parts)
        return Linear(*(averaged(part, during(self.laws, steps)) for part in parts))

    def at(self, step: int) -> Linear[Array]:
        return Linear(*(matrix[0] for matrix in self.during(range(step, step + 1))))


@dataclass(frozen=True)
class NumericSystem:
    """Row n - 1 of `laws` is the law of S_n; entry n - 1 of `transition` leads on from S_n."""

    steps: int
    diagonal: bool
    modes: Models
    x0: Array
    P0: Array
    transition: Array
    laws: Array
    weights: Array

    def entering(self, step: int) -> Array:
        """P(S_step = k | S_{step - 1} = i); every row is the prior at the first step."""
        if step == 1:
            return np.broadcast_to(self.laws[0], self.transition.shape[1:])
        return at(self.transition, step - 1)


@dataclass(frozen=True)
class NumericFilter:
    """A ResolvedFilter in numbers.

    `gains` holds each member's rule or matrix series. `tracks` is None for the identity.
    `detection` is (step, true mode, member). `transition` and `prior` are the chain that a
    multiple-model filter believes.
    """

    kind: str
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

    @property
    def path_gain(self) -> bool:
        return any(isinstance(gain, str) and gain == "path" for gain in self.gains)


def is_diagonal(truth: ResolvedSystem, design: ResolvedFilter | None = None) -> bool:
    """Whether the coordinates are coupled by nothing but the mode."""
    models = list(truth.modes.values())
    matrices = [truth.P0]
    if design:
        if not design.full_state or design.kind in ("best-linear", *MULTIPLE_MODEL_KINDS):
            return False
        models += [member.model for member in design.members]
        matrices += [design.P0, *(m.gain for m in design.members if isinstance(m.gain, Matrix))]
    return all(m.diagonal for m in matrices + [getattr(s, key) for s in models for key in "AQHR"])


def bind_system(
    truth: ResolvedSystem, values: Mapping[str, float], steps: int, diagonal: bool = False
) -> NumericSystem:
    transition = _transitions(truth.transition, values, steps)
    prior = _prior(truth.prior, truth.transition, values, "prior")
    limits.check_memory(steps * len(prior), "the law of the modes", "use fewer steps")
    return NumericSystem(
        steps=steps,
        diagonal=diagonal,
        modes=_models(list(truth.modes.values()), values, steps, diagonal),
        x0=truth.x0.numbers(values)[0],
        P0=truth.P0.numbers(values, dense=not diagonal)[0],
        transition=transition,
        laws=chain.mode_laws(transition, prior, steps),
        weights=truth.weights.numbers(values)[0, :, 0],
    )


def bind_filter(
    design: ResolvedFilter, values: Mapping[str, float], system: NumericSystem
) -> NumericFilter:
    steps, dense = system.steps, not system.diagonal
    members = _models([member.model for member in design.members], values, steps, system.diagonal)
    gains = [member.gain for member in design.members]
    if design.kind == "average":
        settled = (system.laws == system.laws[0]).all()
        members = replace(members, count=1, laws=system.laws[:1] if settled else system.laws)
        gains = gains[:1]
    detection = np.ones((1, system.modes.count, 1))
    if design.detection:
        detection = design.detection.numbers(values, steps)
    transition, prior = system.transition, system.laws[0]
    if design.kind in MULTIPLE_MODEL_KINDS:
        transition, prior = _believed_chain(design, values, system)
    return NumericFilter(
        kind=design.kind,
        key=design.key,
        members=members,
        gains=tuple(g if isinstance(g, str) else g.numbers(values, steps, dense) for g in gains),
        tracks=None if design.full_state else design.tracks.numbers(values)[0],
        x0=design.x0.numbers(values)[0],
        P0=design.P0.numbers(values, dense=dense)[0],
        weights=design.weights.numbers(values)[0, :, 0],
        detection=detection,
        transition=transition,
        prior=prior,
    )


def _models(
    models: Sequence[Mode], values: Mapping[str, float], steps: int, diagonal: bool
) -> Models:
    def stacked(matrices: tuple[Matrix, ...]) -> Array:
        if all(matrix.same_as(matrices[0]) for matrix in matrices):
            return matrices[0].numbers(values, steps, not diagonal)[:, None]
        parts = np.broadcast_arrays(*(m.numbers(values, steps, not diagonal) for m in matrices))
        limits.check_memory(len(parts) * parts[0].size, "the modes' matrices", "use fewer steps")
        return np.stack(parts, axis=1)

    return Models(Linear(*map(stacked, zip(*models, strict=True))), len(models))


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
        raise SymsldsError("missing; a chain that varies with the step has no stationary law", key)
    return chain.stationary_law(transition.numbers(values)[0], key)


def _believed_chain(
    design: ResolvedFilter, values: Mapping[str, float], system: NumericSystem
) -> tuple[Array, Array]:
    if design.transition:
        prior = _prior(design.prior, design.transition, values, dotted(design.key, "prior"))
        return _transitions(design.transition, values, system.steps), prior
    kept = np.array(design.stands_for)
    prior = design.prior.numbers(values)[0, 0] if design.prior else system.laws[0, kept]
    return chain.rescaled(system.transition[:, kept][:, :, kept]), chain.rescaled(prior)
