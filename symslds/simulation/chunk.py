"""One chunk of runs: draw its random numbers, step it, and tally its errors.

A few runs are made twice on the same random numbers, the second time with x and y perturbed in
their last digits. The differences between these shadow runs and the originals measure round-off.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from copy import deepcopy
from dataclasses import dataclass
from itertools import product
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from symslds.simulation.arrays import arrays_in, map_arrays
from symslds.simulation.compiled import CompiledStepper
from symslds.simulation.experiment import Experiment, Record
from symslds.simulation.program import StepCode
from symslds.simulation.stepper import NumpyStepper
from symslds.support import extras
from symslds.support.linalg import Array
from symslds.support.tally import Tally

MOST_SHADOWS = 16
# A shadow run's relative perturbation is this many times that of rounding.
EXAGGERATION = 16
JITTER = EXAGGERATION * float(np.finfo(float).eps)
# The picks are counted separately in this many groups of runs, which a jackknife needs.
GROUPS = 8
# Steps are tallied a window at a time. It must fit the cache, and not keep Ctrl-C waiting.
_WINDOW_NUMBERS, _WINDOW_OPERATIONS = 2**19, 10**8


@dataclass(frozen=True)
class Tallies:
    """Of each filter's error and squared error, or of what stands in for them, from step 0."""

    errors: list[Tally]  # (steps + 1, k)
    squared: Tally  # (steps + 1, filters), with the cross products
    largest: Array  # (steps + 1, filters): the largest squared error of any run
    horizon: Tally  # (filters,): the squared error averaged over steps 1 and on

    def __add__(self, other: Tallies) -> Tallies:
        return Tallies(
            [a + b for a, b in zip(self.errors, other.errors, strict=True)],
            self.squared + other.squared,
            np.maximum(self.largest, other.largest),
            self.horizon + other.horizon,
        )


class Sums(NamedTuple):
    """Sums over the runs. The step is the first axis, and the tuples have an entry a filter."""

    claimed: tuple[Array | None, ...]
    member_gaps: tuple[Array | None, ...]
    normalised: tuple[Array, ...]  # (steps + 1, 4): the NIS, the NEES and their squares, or 0
    confusion: tuple[Array | None, ...]  # (steps + 1, group, true mode, pick)
    known: tuple[Array | None, ...]
    known_covariance: Array | None
    # Over the shadow runs only: the squared change in the error, |x| and |y|.
    perturbed: tuple[Array, ...]
    x: Array
    y: Array


@dataclass(frozen=True)
class Outcome:
    """`conditional` tallies the gaps to the known-mode filter, and the expected squared errors."""

    plain: Tallies
    conditional: Tallies | None
    sums: Sums
    shadows: int

    def __add__(self, other: Outcome) -> Outcome:
        both = (
            self.conditional + other.conditional if self.conditional and other.conditional else None
        )
        sums = map_arrays(np.add, self.sums, other.sums)
        return Outcome(self.plain + other.plain, both, sums, self.shadows + other.shadows)


@np.errstate(all="ignore")
def run_chunk(
    experiment: Experiment,
    kernel: StepCode | None,
    seed: np.random.SeedSequence,
    numbers: range,
    stop: Event | None = None,
) -> Outcome:
    """`numbers` counts this chunk's runs among all the runs. A run's number decides its group."""
    runs, groups = len(numbers), np.array(numbers) % GROUPS
    shadows = min(MOST_SHADOWS, -(-runs // 8))
    plain = _Tallying(experiment, runs)
    conditional = _Tallying(experiment, runs) if experiment.known_mode else None
    sums = _ByStep(experiment.steps)

    def records() -> Iterator[Record]:
        for record in _step_records(experiment, kernel, deepcopy(seed), runs, shadows):
            if stop and stop.is_set():
                raise CancelledError
            yield record

    smooths = any(running.backward for running in experiment.filters)
    for record in _smoothed(experiment, records) if smooths else records():
        plain.add([errors.error for errors in record.filters], record.squared)
        if conditional:
            conditional.add([errors.gap for errors in record.filters], record.expected)
        sums.append(_sum_record(experiment, record, groups, shadows))
    return Outcome(plain.result(), conditional.result() if conditional else None, sums.all, shadows)


def _step_records(
    experiment: Experiment,
    kernel: StepCode | None,
    seed: np.random.SeedSequence,
    runs: int,
    shadows: int,
) -> Iterator[Record]:
    """Step 0, and then a window of steps at a time. The shadows come after the other runs.

    The numbers drawn depend on the seed and the system alone, and not on the filters.
    """
    width, normals = runs + shadows, experiment.truth.normals
    noise, modes, detector = (np.random.Generator(np.random.SFC64(s)) for s in seed.spawn(3))
    initial = noise.standard_normal((experiment.states, width))
    initial[:, runs:] = initial[:, :shadows]
    state = experiment.start(initial, JITTER * (np.arange(width) >= runs)[None])
    first = experiment.first_record(state)
    yield map_arrays(lambda M: np.broadcast_to(M, (1, len(M), width)), first)

    fits = _WINDOW_NUMBERS // (width * sum(map(len, arrays_in(first))))
    quick = _WINDOW_OPERATIONS // (max(width, 256) * experiment.operations)
    window = max(1, min(fits, quick, experiment.steps))
    stepper = (
        CompiledStepper(kernel, state, width, window)
        if kernel and extras.installed("numba")  # a worker on another machine may lack it
        else NumpyStepper(experiment, state, width, window)
    )
    draws = np.zeros((window, normals + 2, width))
    detects = any(estimator.detection.shape[-1] > 1 for estimator in experiment.estimators)
    for n in range(1, experiment.steps + 1, window):
        steps = range(n, min(n + window, experiment.steps + 1))
        for row in draws[: len(steps)]:
            noise.standard_normal(out=row[:normals])
            if experiment.modes > 1:
                modes.random(out=row[-2])
            if detects:
                detector.random(out=row[-1])
        draws[..., runs:] = draws[..., :shadows]
        yield stepper.advance(steps, draws[: len(steps)])


def _smoothed(experiment: Experiment, records: Callable[[], Iterator[Record]]) -> Iterator[Record]:
    """The runs are made twice: first for the smoothers' innovations, and then to be corrected."""
    passes = {f: each.backward for f, each in enumerate(experiment.filters) if each.backward}
    seen = [{f: np.array(record.filters[f].innovation) for f in passes} for record in records()][1:]
    added = {f: passes[f].corrections(np.concatenate([r[f] for r in seen])) for f in passes}
    first = 0
    for record in (map_arrays(np.array, each) for each in records()):
        for f, (t, n) in product(passes, enumerate(range(first, first + len(record.x)))):
            own, P, k = record.filters[f], passes[f].claimed[n], record.filters[f].error.shape[1]
            own.error[t] -= added[f][n, :k]
            own.claimed[t] = P.variances()[:k]
            record.squared[t, f] = experiment.estimators[f].weights @ own.error[t] ** 2
            if record.expected is not None:
                own.gap[t], record.expected[t, f] = own.error[t], record.squared[t, f]
            if own.normalised is not None:
                own.normalised[t, 1:] = P.normalised_square(own.error[t, experiment.own_states[f]])
        first += len(record.x)
        yield record


class _ByStep:
    """Arrays within tuples, gathered along their first axis from step 0 on."""

    def __init__(self, steps: int) -> None:
        self.steps, self.filled = steps, 0
        self.all: Any = None

    def append(self, window: Any) -> None:
        if self.all is None:
            self.all = map_arrays(lambda M: np.empty((self.steps + 1, *M.shape[1:])), window)
        for whole, part in zip(arrays_in(self.all), arrays_in(window), strict=True):
            whole[self.filled : self.filled + len(part)] = part
        self.filled += len(part)


class _Tallying:
    def __init__(self, experiment: Experiment, runs: int) -> None:
        self.full, self.runs = experiment.full, runs
        self.by_step = _ByStep(experiment.steps)
        self.summed = np.zeros((len(experiment.filters), runs))

    def add(self, errors: list[Any], squared: Any) -> None:
        squared = squared[..., : self.runs]
        if self.by_step.filled:
            self.summed += squared.sum(axis=0)
        tallies = [Tally.of(error[..., : self.runs], self.full) for error in errors]
        tallies.append(Tally.of(squared, cross=True))
        self.by_step.append((tuple((t.mean, t.scatter) for t in tallies), squared.max(axis=-1)))

    def result(self) -> Tallies:
        moments, largest = self.by_step.all
        *errors, squared = (Tally(float(self.runs), mean, scatter) for mean, scatter in moments)
        return Tallies(errors, squared, largest, Tally.of(self.summed / self.by_step.steps, True))


def _sum_record(experiment: Experiment, record: Record, groups: Array, shadows: int) -> Sums:
    runs = len(groups)

    def summed(values: Any) -> Any:
        return map_arrays(lambda M: M[..., :runs].sum(axis=-1), values)

    confusion = []
    for errors, estimator in zip(record.filters, experiment.estimators, strict=True):
        shape = len(record.x), GROUPS, experiment.modes, estimator.members.count
        weighs = estimator.traits.is_multiple_model
        confusion.append(_count_cells(errors.cell, shape, groups) if weighs else None)
    normalised = tuple(
        np.zeros((len(record.x), 4)) if M is None else summed(np.hstack([M, M * M]))
        for M in (errors.normalised for errors in record.filters)
    )
    changes = (e.error[..., runs:] - e.error[..., :shadows] for e in record.filters)
    return Sums(
        claimed=summed(tuple(errors.claimed for errors in record.filters)),
        member_gaps=summed(tuple(errors.member_gaps for errors in record.filters)),
        normalised=normalised,
        confusion=tuple(confusion),
        known=summed(tuple(errors.known for errors in record.filters)),
        known_covariance=summed(record.known_covariance),
        perturbed=tuple(np.vecdot(change, change) for change in changes),
        x=np.abs(record.x[..., runs:]).sum(axis=-1),
        y=np.abs(record.y[..., runs:]).sum(axis=-1),
    )


def _count_cells(cells: Array | None, shape: tuple[int, int, int, int], groups: Array) -> Array:
    if cells is None:
        return np.zeros(shape)
    steps, _, modes, members = shape
    index = cells[:, 0, : len(groups)].astype(np.intp)
    index += (np.arange(steps)[:, None] * GROUPS + groups) * (modes * members)
    return np.bincount(index.ravel(), minlength=math.prod(shape)).reshape(shape)
