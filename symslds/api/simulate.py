"""Measure filters' errors by running them on sampled data."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from symslds.api.error_moments import keeps_covariance
from symslds.api.result import ErrorMoments
from symslds.api.simulated_result import simulated_result
from symslds.filters.base import Filter
from symslds.filters.study import Study, as_study, checked_steps, one_filter
from symslds.model.numeric import bind_filter, bind_system
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.simulation.chunk import Outcome, Tallies
from symslds.simulation.experiment import Experiment
from symslds.simulation.measured import Measured, measure
from symslds.simulation.rare_events import Probe, probe_rare_events
from symslds.simulation.run import Resources, prepare, run
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES
from symslds.support.errors import SymsldsError, quoted
from symslds.support.linalg import Array

DEFAULT_RUNS = 20_000
# With a `precision`: the runs to start from, and the most that they are multiplied by at a time.
FIRST_RUNS, _MOST_GROWTH = 2_000, 30
# More runs may never make a heavy tail trusted, so it is given only so many.
_MOST_UNTRUSTED_RUNS = 1_000_000


def simulate(
    model: SLDS | Study,
    filter: Filter | str | None = None,
    steps: int | None = None,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    *,
    covariance: bool | None = None,
    executor: Executor | None = None,
    compiled: bool | None = None,
    progress: bool = True,
) -> ErrorMoments:
    """Sample the system `runs` times, run the filter on each sample, and measure its error.

    Parameters
    ----------
    model : SLDS or Study
        The true system.
    filter : Filter or str, optional
        The filter, or its name in a Study.
    steps : int, optional
        The number of steps N. A Study has its own.
    runs : int
        The number of samples, 2 or more.
    seed : int
        One seed gives the same samples for every filter, on any executor, with or without Numba.
    covariance : bool, optional
        Whether to keep each step's (k, k) covariance. By default it is kept if it is small.
    executor : concurrent.futures.Executor, optional
        Where to run. The default is a thread for each core.
    compiled : bool, optional
        Whether to use Numba. By default it is used where it repays its start-up.
    progress : bool
        Whether to show a progress bar on a terminal, once a second has passed.

    Returns
    -------
    ErrorMoments
        `mse` (N + 1,) is the plain mean of sum(weights e_n^2) over the runs, and `stderr` its
        standard error. `notes` says if rare events or round-off keep them from being trusted.
    """
    study = as_study(model, None, steps)
    filters, steps = {"": one_filter(study, filter)[1]}, checked_steps(study.steps)
    together = simulate_together(
        study.model, filters, steps, runs, seed, covariance, executor, compiled, progress
    )
    return together.results[""]


@dataclass(frozen=True)
class Simulation:
    """Filters run on the same samples, with their plain means as `results`.

    `groups` has each multiple-model filter's counts (N + 1, r, J) of true modes and picks, for
    separate groups of the runs.
    """

    results: dict[str, ErrorMoments]
    measured: dict[str, Measured]
    tallies: Tallies
    groups: dict[str, list[Array]]
    _conditional: Simulation | None = None

    @property
    def runs(self) -> int:
        return int(self.tallies.squared.mass)

    @property
    def best(self) -> Simulation:
        """The same with the variance reduced, if that was asked for and worth its cost."""
        return self._conditional or self

    @np.errstate(all="ignore")
    def paired_stderr(self, first: str, second: str, factor: float = 1.0) -> tuple[Array, float]:
        """The standard error of MSE(first) - factor MSE(second): at each step, and of the mean."""
        pair = [list(self.results).index(name) for name in (first, second)]
        contrast = np.array([1.0, -factor])
        by_step, of_mean = (
            np.sqrt(
                np.abs(tally.scatter[..., pair, :][..., pair] @ contrast @ contrast)
                / (tally.mass * (tally.mass - 1))
            )
            for tally in (self.tallies.squared, self.tallies.horizon)
        )
        a, b = self.measured[first], self.measured[second]
        # A run that was not drawn may mislead one of the two filters and not the other.
        by_step = np.hypot(by_step, np.maximum(a.unseen, factor * b.unseen))
        return by_step, math.hypot(of_mean, max(a.mean_unseen, factor * b.mean_unseen))


@DOUBLES.context()
def simulate_together(
    model: SLDS,
    filters: dict[str, ResolvedFilter],
    steps: int,
    runs: int,
    seed: int,
    covariance: bool | None = None,
    executor: Executor | None = None,
    compiled: bool | None = None,
    progress: bool = False,
    *,
    reduce_variance: bool = False,
    precision: float | None = None,
    repeats: int = 1,
    consistency: bool = False,
) -> Simulation:
    """Run `filters` on the same samples. Most arguments are as for `simulate`.

    Parameters
    ----------
    reduce_variance : bool
        Run the known-mode filter too, for the far less noisy estimates of `Simulation.best`.
    precision : float, optional
        Go on from `runs` until the best estimate of each mean MSE has this relative standard
        error: that of each IMM and GPB or, if there is none, that of every filter.
    repeats : int
        How many such simulations the caller will make, as a sweep does. They may repay compiling.
    consistency : bool
        Measure the NIS and NEES of the filters that take a Kalman step.
    """
    runs, seed = limits.sample_count(runs), limits.seed(seed)
    if precision is not None:
        check_precision(precision)
    full = keeps_covariance(covariance, steps, model.states)
    system = bind_system(model._truth, model.parameters, steps)
    estimators = [bind_filter(each, model.parameters, system) for each in filters.values()]
    offsets = [each.offset for each in filters.values()]
    checked = [replace(each, checks_consistency=consistency) for each in estimators]
    experiment = prepare(system, checked, offsets, full, reduce_variance)
    resources = Resources(executor, compiled, progress, repeats)

    def probe(count: int) -> Probe | None:
        return probe_rare_events(system, estimators, offsets, model.modes, count, seed, resources)

    job = _Job(list(filters), experiment, seed, resources, probe)
    outcome = run(experiment, runs, seed, 0, resources)
    if precision is None:
        return job.summarise(outcome)
    must_simulate = [name for name, each in filters.items() if each.traits.is_multiple_model]
    return _run_to_precision(job, outcome, must_simulate or list(filters), precision)


def check_precision(precision: object) -> None:
    if (
        isinstance(precision, bool)
        or not isinstance(precision, int | float | np.floating)
        or not 0 < precision < 1
    ):
        problem = "expected a relative standard error between 0 and 1, such as 0.01 for 1%"
        raise SymsldsError(f"{problem}; got {quoted(precision)}", "precision")


@dataclass(frozen=True)
class _Job:
    """`probe` looks at the events that are rare in a given number of runs."""

    names: list[str]
    experiment: Experiment
    seed: int
    resources: Resources
    probe: Callable[[int], Probe | None]

    @np.errstate(all="ignore")
    def summarise(self, outcome: Outcome) -> Simulation:
        probe = self.probe(int(outcome.plain.squared.mass))
        groups = {
            name: [group for group in counts.swapaxes(0, 1) if group.any()]
            for name, counts in zip(self.names, outcome.sums.confusion, strict=True)
            if counts is not None
        }

        def from_tallies(tallies: Tallies) -> Simulation:
            results, measured = {}, {}
            for i, name in enumerate(self.names):
                measured[name] = measure(self.experiment, outcome, i, tallies is not outcome.plain)
                results[name] = simulated_result(self.experiment, outcome, i, measured[name], probe)
            return Simulation(results, measured, tallies, groups)

        conditional = from_tallies(outcome.conditional) if outcome.conditional else None
        return replace(from_tallies(outcome.plain), _conditional=conditional)


def _run_to_precision(
    job: _Job, outcome: Outcome, names: list[str], precision: float
) -> Simulation:
    """Add batches of runs until these filters' standard errors are small enough, and trusted.

    The batches' sizes follow from the results alone, so the seed still fixes the answer.
    """
    batch = 0
    while True:
        simulation = job.summarise(outcome)
        runs, best = simulation.runs, simulation.best
        needed = {name: _runs_needed(best.measured[name], runs, precision) for name in names}
        untrusted = [name for name in names if needed[name] and not best.results[name]._trusted]
        goal = max(_MOST_UNTRUSTED_RUNS if name in untrusted else needed[name] for name in names)
        if goal <= runs:
            break
        if goal > limits.RUNS:
            problem = (
                f"{precision:g} would take about {goal:.0e} runs; the limit is {limits.RUNS:,}"
            )
            raise SymsldsError(problem, "precision")
        more = math.ceil(min(1.1 * goal, _MOST_GROWTH * runs)) - runs
        batch += 1
        outcome += run(job.experiment, max(more, 2), job.seed, batch, job.resources)
    for name in untrusted:
        note = f"{runs:,} runs did not reach the precision {precision:g}"
        best.results[name] = replace(best.results[name], notes=(*best.results[name].notes, note))
    return simulation


def _runs_needed(measured: Measured, runs: int, precision: float) -> float:
    """0 where more runs would not help: the error is 0, withheld or infinite."""
    mse, unseen = float(measured.mse[1:].mean()), measured.mean_unseen
    seen = math.sqrt(max(measured.mean_stderr - unseen, 0.0) * (measured.mean_stderr + unseen))
    if not (0 < mse < math.inf and seen <= mse):
        return 0.0
    # With k times the runs, the relative variance is a / k + (b / k)^2 of the one that is wanted.
    a, b = (seen / mse / precision) * (seen / mse / precision), unseen / mse / precision
    return max(runs * (a / 2 + math.hypot(a / 2, b)), 1.0)
