"""Measure filters' errors by running them on sampled data."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from symslds.api.error_moments import keeps_covariance
from symslds.api.result import ErrorMoments, weighted
from symslds.model.design import ResolvedFilter
from symslds.model.filters import MULTIPLE_MODEL_KINDS, Filter
from symslds.model.numeric import NumericFilter, NumericSystem, bind_filter, bind_system
from symslds.model.study import Study, as_study, checked_steps, one_filter
from symslds.model.system import SLDS
from symslds.simulation.run import run
from symslds.simulation.trial import Outcome
from symslds.support.linalg import Array, Mask

DEFAULT_RUNS = 20_000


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

    `mse[n]` is the mean of sum(weights e_n^2) over the runs and `stderr[n]` its standard error.
    One seed gives the same samples for every filter, on any `executor` (default: threads on all
    cores). `compiled` forces Numba on or off; by default it is used where it repays its start-up.
    """
    study = as_study(model, None, steps)
    designs, steps = {"": one_filter(study, filter)[1]}, checked_steps(study.steps)
    together = simulate_together(
        study.model, designs, steps, runs, seed, covariance, executor, compiled, progress
    )
    return together.results[""]


@dataclass(frozen=True)
class Simulation:
    """Filters run on the same samples. `groups` has confusion counts for separate sets of runs."""

    results: dict[str, ErrorMoments]
    outcome: Outcome
    groups: dict[str, list[Array]]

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
    designs: dict[str, ResolvedFilter],
    steps: int,
    runs: int,
    seed: int,
    covariance: bool | None,
    executor: Executor | None,
    compiled: bool | None,
    progress: bool,
) -> Simulation:
    full = keeps_covariance(covariance, steps, model.states)
    system = bind_system(model._truth, model.parameters, steps)
    estimators = [bind_filter(found, model.parameters, system) for found in designs.values()]
    pooled = run(
        system,
        estimators,
        runs,
        seed,
        full=full,
        executor=executor,
        compiled=compiled,
        progress=progress,
    )
    with np.errstate(all="ignore"):
        results = [
            _result(pooled.outcome, f, system, estimator) for f, estimator in enumerate(estimators)
        ]
    return Simulation(
        dict(zip(designs, results, strict=True)),
        pooled.outcome,
        dict(zip(designs, pooled.groups, strict=True)),
    )


def _result(
    outcome: Outcome, index: int, system: NumericSystem, estimator: NumericFilter
) -> ErrorMoments:
    errors, counts = outcome.errors[index], outcome.confusion[index]
    mse, stderr = outcome.squared.mean[:, index].copy(), outcome.squared.stderr[:, index]
    bias, cov = errors.mean, errors.spread if errors.spread.ndim == 3 else None
    variance = errors.spread if cov is None else cov.diagonal(0, 1, 2).copy()

    notes = []
    swamped = _swamped(outcome.reach, mse, system)
    overflowed = np.logical_or.accumulate(~np.isfinite(mse)) & ~swamped
    if swamped.any():
        notes.append(
            f"from step {swamped.argmax()}, x is so large that round-off swamps the simulation"
        )
        for series in (mse, stderr, bias, variance, *([] if cov is None else [cov])):
            series[swamped] = np.nan
    if overflowed.any():
        notes.append(f"diverges: the simulated error overflows at step {overflowed.argmax()}")
        mse[overflowed] = np.inf
    claimed = outcome.claimed[index] / errors.mass
    detects = estimator.kind in MULTIPLE_MODEL_KINDS and estimator.members.count > 1
    return ErrorMoments(
        kind=estimator.kind,
        method="simulated",
        mse=mse,
        bias=bias,
        variance=variance,
        cov=cov,
        claimed_mse=weighted(claimed, estimator.weights),
        claimed_variance=claimed,
        stderr=stderr,
        mean_stderr=float(outcome.horizon.stderr[index]),
        count=int(errors.mass),
        diverging=bool(overflowed.any()),
        confusion=counts / counts.sum(axis=2, keepdims=True) if detects else None,
        notes=tuple(notes),
    )


def _swamped(reach: Array, mse: Array, system: NumericSystem) -> Mask:
    """The steps from which x cannot hold the noise, and x - estimate is mostly round-off."""
    modes = system.modes.matrices
    noise = np.sqrt(max(modes.Q.max(), modes.R.max()) or system.P0.max())
    grain = np.finfo(float).eps * reach
    lost = (noise > 0) & (grain > 0.05 * noise) & (mse < (20 * grain) ** 2)
    return np.logical_or.accumulate(lost)
