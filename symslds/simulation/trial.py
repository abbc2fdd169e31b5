"""One chunk of runs: sample the system once, run every filter on it, and tally the errors."""

from __future__ import annotations

from concurrent.futures import CancelledError
from dataclasses import dataclass
from threading import Event

import numpy as np

from symslds.model.numeric import NumericFilter, NumericSystem
from symslds.simulation.filters import LinearFilter, MixingFilter
from symslds.simulation.schedule import Schedule
from symslds.simulation.world import Noise, World
from symslds.support.linalg import Array
from symslds.support.tally import Tally

_WINDOW_NUMBERS = 2**16


@dataclass(frozen=True)
class Experiment:
    """Each filter's plan is its schedule or, if its gains depend on the run, its fixed gains."""

    system: NumericSystem
    noise: Noise
    estimators: list[NumericFilter]
    plans: list[Schedule | list[Array | None]]
    seed: int
    full: bool
    compiled: bool


@dataclass(frozen=True)
class Outcome:
    """Sums over runs, from step 0. The lists have an entry for each filter."""

    errors: list[Tally]  # (steps + 1, k)
    claimed: list[Array]  # (steps + 1, k)
    confusion: list[Array]  # (steps + 1, true mode, pick)
    squared: Tally  # (steps + 1, filters), with the cross products
    horizon: Tally  # (filters,): the squared error averaged over steps 1 and on
    reach: Array  # (steps + 1,): the largest |x| met

    def __add__(self, other: Outcome) -> Outcome:
        return Outcome(
            [a + b for a, b in zip(self.errors, other.errors, strict=True)],
            [a + b for a, b in zip(self.claimed, other.claimed, strict=True)],
            [a + b for a, b in zip(self.confusion, other.confusion, strict=True)],
            self.squared + other.squared,
            self.horizon + other.horizon,
            np.maximum(self.reach, other.reach),
        )


@np.errstate(all="ignore")
def run_chunk(experiment: Experiment, index: int, runs: int, stop: Event | None) -> Outcome:
    system, estimators = experiment.system, experiment.estimators
    seed = np.random.SeedSequence(experiment.seed, spawn_key=(index,))
    world = World(system, experiment.noise, runs, seed)
    filters = [
        LinearFilter(estimator, plan, runs)
        if isinstance(plan, Schedule)
        else MixingFilter(estimator, plan, runs, experiment.compiled)
        for estimator, plan in zip(estimators, experiment.plans, strict=True)
    ]
    r = system.modes.count
    errors: list[list[Tally]] = [[] for _ in filters]
    claimed = [[runs * estimator.P0.diagonal()[None]] for estimator in estimators]
    confusion = [np.zeros((system.steps + 1, r, e.members.count)) for e in estimators]
    squared: list[Tally] = []
    reach: list[Array] = []

    def record(x: Array, estimates: list[Array]) -> Array:
        squares = np.empty((len(x), len(filters), runs))
        for f, estimator in enumerate(estimators):
            e = (x if estimator.tracks is None else estimator.tracks @ x) - estimates[f]
            errors[f].append(Tally.of(e, experiment.full))
            squares[:, f] = estimator.weights @ (e * e)
        squared.append(Tally.of(squares, cross=True))
        reach.append(np.abs(x[..., :64]).max(axis=(1, 2)))
        return squares.sum(axis=0)

    length = max(1, _WINDOW_NUMBERS // (len(system.x0) * runs))
    summed = np.zeros((len(filters), runs))
    record(world.x[None], [estimator.x0 for estimator in estimators])
    for first in range(1, system.steps + 1, length):
        if stop and stop.is_set():
            raise CancelledError
        steps = range(first, min(first + length, system.steps + 1))
        samples = world.advance(steps)
        outputs = [running.advance(steps, samples) for running in filters]
        summed += record(samples.x, [output.estimates for output in outputs])
        for f, output in enumerate(outputs):
            claimed[f].append(output.claimed)
            counts = confusion[f][first : steps.stop]
            if counts.shape[2] > 1:
                cells = (np.arange(len(steps))[:, None] * r + samples.modes) * counts.shape[2]
                counts.flat[:] = np.bincount((cells + output.picks).ravel(), minlength=counts.size)
    return Outcome(
        [_in_sequence(parts) for parts in errors],
        [np.concatenate(parts) for parts in claimed],
        confusion,
        _in_sequence(squared),
        Tally.of(summed / system.steps, cross=True),
        np.concatenate(reach),
    )


def _in_sequence(parts: list[Tally]) -> Tally:
    means, scatters = zip(*((part.mean, part.scatter) for part in parts), strict=True)
    return Tally(parts[0].mass, np.concatenate(means), np.concatenate(scatters))
