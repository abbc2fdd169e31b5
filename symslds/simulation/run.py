"""Split a simulation into chunks of bounded memory, and pool them."""

from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from symslds.model.numeric import NumericFilter, NumericSystem
from symslds.simulation.chain import ModeChain, true_chain
from symslds.simulation.choice import kernel_for
from symslds.simulation.chunk import GROUPS, MOST_SHADOWS, Outcome, run_chunk
from symslds.simulation.experiment import Experiment
from symslds.simulation.filters import running_filter
from symslds.simulation.kalman import step_size
from symslds.simulation.path_gain import PathGainFilter
from symslds.simulation.program import LANES
from symslds.simulation.stacked import Stack, scored_entries
from symslds.support import limits, parallel
from symslds.support.progress import track

# Rows whose length is a power of two would compete for the same lines of the cache.
_CHUNK_RUNS, _FEWEST_SPLIT_RUNS = 31 * LANES - MOST_SHADOWS, 512
_CHUNK_NUMBERS = 2**23
# The known-mode filter is left out if it would cost over this many times as much as the filters
# compared. That happens when they track a few states of many.
_DEAREST_KNOWN_MODE = 4


@dataclass(frozen=True)
class Resources:
    """How to do the work; none of it changes a result beyond round-off.

    `repeats` is the number of such simulations that will be made, which may repay compiling.
    """

    executor: Executor | None = None
    compiled: bool | None = None
    progress: bool = False
    repeats: int = 1


@np.errstate(all="ignore")
def prepare(
    system: NumericSystem,
    estimators: list[NumericFilter],
    offsets: list[int],
    full: bool,
    conditional: bool,
    chain: ModeChain | None = None,
) -> Experiment:
    """`offsets` are each filter's `ahead` less its `lag`.

    With `conditional`, the known-mode filter runs too, unless that is too costly. The modes are
    drawn from `chain`, which is the system's own by default.
    """
    (m, z), r, count = system.modes.matrices.H.shape[2:], system.modes.count, len(estimators)
    numbers = (1 + conditional) * count * (4 * z + full * z * z + count)
    numbers += sum(GROUPS * r * e.members.count for e in estimators if e.traits.is_multiple_model)
    limits.check_memory(8 * system.steps * numbers, "the simulation's results", "use fewer steps")
    filters = [
        running_filter(estimator, system.steps, max(-offset, 0), max(offset, 0))
        for estimator, offset in zip(estimators, offsets, strict=True)
    ]
    # The lines have been read, and their derived form must not travel to the workers.
    estimators = [_as_scored(replace(estimator, lines=None)) for estimator in estimators]
    known_mode = None
    past, affordable = max(system.delay, default=0), sum(f.operations for f in filters)
    if conditional and step_size(z * (past + 1), m)[1] <= _DEAREST_KNOWN_MODE * affordable:
        stack = Stack(np.eye(z), past)
        models = stack.models(system.modes.matrices, system.delay)
        known_mode = PathGainFilter(members=models, **stack.start(system.x0, system.P0))
    return Experiment(system, chain or true_chain(system), estimators, filters, known_mode, full)


def _as_scored(estimator: NumericFilter) -> NumericFilter:
    """With its outputs as further entries of what it tracks, and of its start."""
    if estimator.outputs is None:
        return estimator
    scored, T = scored_entries(estimator), estimator.tracks
    start = Stack(scored, 0).start(estimator.x0, estimator.P0)
    return replace(estimator, tracks=scored if T is None else scored @ T, **start)


@np.errstate(all="ignore")
def run(experiment: Experiment, runs: int, seed: int, batch: int, resources: Resources) -> Outcome:
    """Each `batch` of a `seed` has random numbers of its own."""
    limits.check_runs(runs, experiment.steps * experiment.operations)
    kernel = kernel_for(experiment, runs * resources.repeats, resources.compiled)
    # The size depends on the system and the runs alone, so that the samples do too.
    fits = _CHUNK_NUMBERS // (experiment.modes * experiment.states**2)
    size = max(1, min(fits, max(-(-runs // 2), _FEWEST_SPLIT_RUNS), _CHUNK_RUNS))
    if smoothers := sum(bool(running.backward) for running in experiment.filters):
        numbers = smoothers * size * experiment.steps * (experiment.states + 2 * experiment.sensors)
        limits.check_memory(numbers, "the smoother's runs", "use fewer steps or runs")
    starts, executor = range(0, runs, size), resources.executor
    # Our own threads are told to stop on Ctrl-C; the pool would wait for their chunks.
    stop = None if executor else Event()
    chunks = (
        (
            experiment,
            kernel,
            np.random.SeedSequence(seed, spawn_key=(batch, index)),
            range(start, min(start + size, runs)),
            stop,
        )
        for index, start in enumerate(starts)
    )
    total: Outcome | None = None
    threads = parallel.cores()
    with ThreadPoolExecutor(threads) as local, ExitStack() as leaving:
        if stop:
            leaving.callback(stop.set)
        in_flight = parallel.IN_FLIGHT if executor else 2 * threads
        outcomes = parallel.in_order(run_chunk, chunks, executor or local, in_flight)
        for outcome in track(outcomes, len(starts), "simulating", resources.progress):
            total = total + outcome if total else outcome
    assert total
    return total
