"""Measure filters' errors by running them on sampled data."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from symslds.api.error_moments import keeps_covariance
from symslds.api.result import ErrorMoments
from symslds.api.simulated_result import is_trusted, simulated_results
from symslds.filters.base import Filter
from symslds.filters.study import Study, as_study, checked_steps, one_filter
from symslds.model.numeric import NumericSystem, bind_filter, bind_system
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.simulation.chunk import Outcome, Tallies
from symslds.simulation.experiment import Experiment
from symslds.simulation.rare_events import probe_rare_modes
from symslds.simulation.run import Resources, prepare, run
from symslds.support import limits
from symslds.support.errors import SymsldsError, quoted
from symslds.support.linalg import Array

DEFAULT_RUNS = 20_000
# With a `precision`: the runs to start from, and the most that they are multiplied by at a time.
FIRST_RUNS, _MOST_GROWTH = 2_000, 30
# The standard error of a heavy tail may never fall, so it is given only so many runs.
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
    outcome: Tallies
    groups: dict[str, list[Array]]
    _conditional: Simulation | None = None

    @property
    def runs(self) -> int:
        return int(self.outcome.squared.mass)

    @property
    def best(self) -> Simulation:
        """The same with the variance reduced, if that was asked for and worth its cost."""
        return self._conditional or self

    @np.errstate(all="ignore")
    def paired(self, first: str, second: str, factor: float = 1.0) -> tuple[Array, float]:
        """The standard error of MSE(first) - factor MSE(second): at each step, and of the mean."""
        pair = [list(self.results).index(name) for name in (first, second)]
        contrast = np.array([1.0, -factor])
        by_step, of_mean = (
            np.sqrt(
                np.abs(tally.scatter[..., pair, :][..., pair] @ contrast @ contrast)
                / (tally.mass * (tally.mass - 1))
            )
            for tally in (self.outcome.squared, self.outcome.horizon)
        )
        return by_step, float(of_mean)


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
    """
    runs, seed = limits.sample_count(runs), limits.seed(seed)
    if precision is not None:
        check_precision(precision)
    full = keeps_covariance(covariance, steps, model.states)
    system = bind_system(model._truth, model.parameters, steps)
    estimators = [bind_filter(each, model.parameters, system) for each in filters.values()]
    offsets = [each.offset for each in filters.values()]
    experiment = prepare(system, estimators, offsets, full, reduce_variance)
    resources = Resources(executor, compiled, progress, repeats)
    job = _Job(list(filters), model.modes, system, experiment, seed, resources)
    outcome = run(experiment, runs, seed, 0, resources)
    if precision is None:
        return job.summary(outcome)
    must_simulate = [name for name, each in filters.items() if each.traits.is_multiple_model]
    return _continued(job, outcome, must_simulate or list(filters), precision)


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
    names: list[str]
    modes: tuple[str, ...]
    system: NumericSystem
    experiment: Experiment
    seed: int
    resources: Resources

    def summary(self, outcome: Outcome) -> Simulation:
        runs = int(outcome.plain.squared.mass)
        probe = probe_rare_modes(self.system, self.experiment, runs, self.seed, self.resources)
        groups = {
            name: [group for group in counts.swapaxes(0, 1) if group.any()]
            for name, counts in zip(self.names, outcome.sums.confusion, strict=True)
            if counts is not None
        }

        def of(tallies: Tallies) -> Simulation:
            conditional = tallies is outcome.conditional
            results = simulated_results(self.experiment, outcome, conditional, probe, self.modes)
            with np.errstate(all="ignore"):
                return Simulation(dict(zip(self.names, results, strict=True)), tallies, groups)

        conditional = of(outcome.conditional) if outcome.conditional else None
        return replace(of(outcome.plain), _conditional=conditional)


def _continued(job: _Job, outcome: Outcome, names: list[str], precision: float) -> Simulation:
    """Add batches of runs until these filters' standard errors are small enough.

    Their sizes follow from the results alone, so the seed still fixes the answer.
    """
    batch = 0
    while True:
        simulation = job.summary(outcome)
        runs, results = simulation.runs, simulation.best.results
        needed = {name: _runs_needed(results[name], precision) for name in names}
        short = [name for name in names if needed[name] > runs]
        goal = max(
            (
                n if is_trusted(results[name]) else min(n, _MOST_UNTRUSTED_RUNS)
                for name, n in needed.items()
            ),
        )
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
    for name in short:
        note = f"{runs:,} runs did not reach the precision {precision:g}"
        results[name] = replace(results[name], notes=(*results[name].notes, note))
    return simulation


def _runs_needed(result: ErrorMoments, precision: float) -> float:
    """0 where more runs would not help: the error is 0, withheld or infinite."""
    assert result.count
    assert result.mean_stderr is not None
    if not 0 < result.mean_stderr <= result.mean_mse < math.inf:
        return 0.0
    excess = result.mean_stderr / result.mean_mse / precision
    return result.count * excess * excess
