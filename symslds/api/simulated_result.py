"""Make a result of a simulation's moments, with notes on where it cannot be trusted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.api.result import ErrorMoments
from symslds.numeric.series import weighted
from symslds.simulation.chunk import Outcome
from symslds.simulation.experiment import Experiment
from symslds.simulation.measured import Measured
from symslds.simulation.rare_events import Probe, few_runs_carry
from symslds.support.linalg import Array


def with_doubt(result: ErrorMoments, reason: str) -> ErrorMoments:
    note = f"the simulation cannot be trusted: {reason}"
    return replace(result, notes=(*result.notes, note), _trusted=False)


def simulated_result(
    experiment: Experiment, outcome: Outcome, index: int, measured: Measured, probe: Probe | None
) -> ErrorMoments:
    """The result for the filter at `index`, whose moments are `measured`."""
    runs, estimator = int(outcome.plain.squared.mass), experiment.estimators[index]
    counts, confusion = outcome.sums.confusion[index], None
    if counts is not None and estimator.members.count > 1:
        confusion = counts.sum(axis=1) / counts.sum(axis=(1, 3))[..., None]
    result = ErrorMoments(
        kind=estimator.kind,
        method="simulated",
        mse=measured.mse,
        bias=measured.bias,
        variance=measured.variance,
        cov=measured.cov,
        claimed_mse=weighted(measured.claimed_variance, estimator.weights),
        claimed_variance=measured.claimed_variance,
        stderr=measured.stderr,
        mean_stderr=measured.mean_stderr,
        count=runs,
        diverging=bool(measured.overflowed.any()),
        confusion=confusion,
        notes=tuple(_notes_on_range(measured)),
        **_consistency(outcome.sums.normalised[index] / runs, runs, measured),
    )
    for reason in experiment.filters[index].notes:
        result = with_doubt(result, reason)
    if event := probe and probe.costly_event(index, measured.mse, measured.stderr):
        reason = "may add more to the error than the standard error shows"
        return with_doubt(result, f"{event} for {runs:,} runs, and {reason}")
    if few_runs_carry(measured.mse, measured.largest_share, runs):
        reason = f"a few of its {runs:,} runs carry the mean, so the true error may be far larger"
        return with_doubt(result, reason)
    return result


def _consistency(means: Array, runs: int, measured: Measured) -> dict[str, Any]:
    """The result's fields, from the means of the NIS, the NEES and their squares."""
    if not means.any():
        return {}
    means[0] = means[measured.swamped.any(axis=1)] = np.nan
    nis, nees = values = means[:, :2].T
    stderr = np.sqrt((means[:, 2:].T - values**2) / (runs - 1))
    return {"nis": nis, "nees": nees, "_stderr_of": dict(zip(("nis", "nees"), stderr, strict=True))}


def _notes_on_range(measured: Measured) -> Iterator[str]:
    if np.isnan(measured.mse).any():
        step = np.isnan(measured.mse).argmax()
        yield f"from step {step}, x is so large that round-off swamps the simulation"
    elif measured.swamped.any():
        step = measured.swamped.any(axis=1).argmax()
        yield f"from step {step}, round-off swamps the simulated error of some states"
    if measured.overflowed.any():
        yield f"diverges: the simulated error overflows at step {measured.overflowed.argmax()}"
