"""Make results of a simulation's tallies, with notes on where they cannot be trusted."""

from collections.abc import Iterator, Sequence

import numpy as np

from symslds.api.result import ErrorMoments
from symslds.numeric.series import weighted
from symslds.simulation.chunk import Outcome
from symslds.simulation.experiment import Experiment
from symslds.simulation.measured import Measured, measured
from symslds.simulation.rare_events import Probe, few_runs_carry

_UNTRUSTED = "the simulation cannot be trusted: "


def is_trusted(result: ErrorMoments) -> bool:
    return not any(note.startswith(_UNTRUSTED) for note in result.notes)


def simulated_results(
    experiment: Experiment,
    outcome: Outcome,
    conditional: bool,
    probe: Probe | None,
    modes: Sequence[str],
) -> Iterator[ErrorMoments]:
    runs = int(outcome.plain.squared.mass)
    for index, estimator in enumerate(experiment.estimators):
        result = measured(experiment, outcome, index, conditional)
        doubts = list(experiment.filters[index].notes)
        if probe and probe.finds_more(index, result):
            doubts.append(
                f"the mode {modes[probe.rarest]} is too rare for {runs:,} runs, and rare modes may "
                "add more to the error than the standard error shows"
            )
        elif few_runs_carry(result, runs):
            doubts.append(
                f"a few of its {runs:,} runs carry the mean, so the true error may be far larger"
            )
        counts = outcome.sums.confusion[index]
        confusion = None
        if counts is not None and estimator.members.count > 1:
            confusion = counts.sum(axis=1) / counts.sum(axis=(1, 3))[..., None]
        yield ErrorMoments(
            kind=estimator.kind,
            method="simulated",
            mse=result.mse,
            bias=result.bias,
            variance=result.variance,
            cov=result.cov,
            claimed_mse=weighted(result.claimed_variance, estimator.weights),
            claimed_variance=result.claimed_variance,
            stderr=result.stderr,
            mean_stderr=result.mean_stderr,
            count=runs,
            diverging=bool(result.overflowed.any()),
            confusion=confusion,
            notes=(*_notes_on_range(result), *(_UNTRUSTED + doubt for doubt in doubts)),
        )


def _notes_on_range(result: Measured) -> Iterator[str]:
    if np.isnan(result.mse).any():
        step = np.isnan(result.mse).argmax()
        yield f"from step {step}, x is so large that round-off swamps the simulation"
    elif result.swamped.any():
        step = result.swamped.any(axis=1).argmax()
        yield f"from step {step}, round-off swamps the simulated error of some states"
    if result.overflowed.any():
        yield f"diverges: the simulated error overflows at step {result.overflowed.argmax()}"
