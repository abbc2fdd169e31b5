"""Split a simulation into chunks of bounded memory, and pool them."""

from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from threading import Event

import numpy as np

from symslds.model.filters import MULTIPLE_MODEL_KINDS
from symslds.model.numeric import NumericFilter, NumericSystem
from symslds.simulation.averaging import as_run
from symslds.simulation.schedule import Schedule, bank_schedule, best_linear_schedule, given_gains
from symslds.simulation.trial import Experiment, Outcome, run_chunk
from symslds.simulation.world import Noise
from symslds.support import extras, limits, parallel
from symslds.support.linalg import Array
from symslds.support.progress import track

_CHUNK_RUNS = 2560
_GROUPS = 16
# Multiply-adds. Below these NumPy is done before Numba has loaded its cache, or has filled it.
_WORTH_LOADING, _WORTH_COMPILING = 2e9, 4e10
_LARGEST_COMPILED_STATE = 24


@dataclass(frozen=True)
class Pooled:
    """`groups` holds each filter's confusion counts for separate groups of runs."""

    outcome: Outcome
    groups: list[list[Array]]


def run(
    system: NumericSystem,
    estimators: list[NumericFilter],
    runs: int,
    seed: int,
    *,
    full: bool = False,
    executor: Executor | None = None,
    compiled: bool | None = None,
    progress: bool = False,
) -> Pooled:
    runs = limits.sample_count(runs)
    seed = limits.seed(seed)
    estimators = [as_run(system, estimator) for estimator in estimators]
    z, r, count = len(system.x0), system.modes.count, len(estimators)
    per_step = count * (3 * z + full * z * z + count) + sum(r * e.members.count for e in estimators)
    limits.check_memory(8 * system.steps * per_step, "the simulation's results", "use fewer steps")
    work = runs * system.steps * sum(map(_step_work, estimators))
    limits.check_runs(runs, work / runs + system.steps * z * z * count)
    if compiled:
        extras.require("numba", "a compiled simulation")
    elif compiled is None:
        cached = any(Path(__file__).parent.glob("__pycache__/mixing.run_steps-*.nbi"))
        worth = work > (_WORTH_LOADING if cached else _WORTH_COMPILING)
        compiled = worth and z <= _LARGEST_COMPILED_STATE and extras.installed("numba")
    with np.errstate(all="ignore"):
        plans = [_plan(system, estimator) for estimator in estimators]
    experiment = Experiment(system, Noise.of(system), estimators, plans, seed, full, compiled)

    # The size depends on the system and the runs alone, so that the samples do too.
    size = max(1, min(2**22 // (r * z * z), -(-runs // 8), _CHUNK_RUNS))
    starts = range(0, runs, size)
    # Our own threads are told to stop on Ctrl-C; the pool would wait for their chunks.
    stop = Event()
    chunks = (
        (experiment, index, min(size, runs - start), None if executor else stop)
        for index, start in enumerate(starts)
    )
    total: Outcome | None = None
    groups: dict[int, list[Array]] = {}
    threads = parallel.cores()
    with ThreadPoolExecutor(threads) as local, np.errstate(all="ignore"), ExitStack() as leaving:
        leaving.callback(stop.set)
        in_flight = parallel.IN_FLIGHT if executor else 2 * threads
        outcomes = parallel.in_order(run_chunk, chunks, executor or local, in_flight)
        for index, outcome in enumerate(track(outcomes, len(starts), "simulating", progress)):
            total = total + outcome if total else outcome
            earlier = groups.get(index % _GROUPS) or [0 * counts for counts in outcome.confusion]
            groups[index % _GROUPS] = [
                a + b for a, b in zip(earlier, outcome.confusion, strict=True)
            ]
    assert total
    return Pooled(total, [list(parts) for parts in zip(*groups.values(), strict=True)])


def _has_own_covariance(estimator: NumericFilter) -> bool:
    return estimator.kind in MULTIPLE_MODEL_KINDS or estimator.path_gain


def _step_work(estimator: NumericFilter) -> float:
    """Roughly the multiply-adds of one step of one run, where Numba can help."""
    J, k = estimator.members.count, len(estimator.x0)
    updates = J * J if estimator.kind == "gpb2" else J
    return _has_own_covariance(estimator) * (updates * (100 + 6 * k**3) + 2 * (J * k) ** 2)


def _plan(system: NumericSystem, estimator: NumericFilter) -> Schedule | list[Array | None]:
    if _has_own_covariance(estimator):
        return given_gains(system, estimator)
    if estimator.kind == "best-linear":
        return best_linear_schedule(system, estimator)
    return bank_schedule(system, estimator)
