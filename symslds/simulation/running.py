"""What the simulator asks of a filter."""

from typing import Any, NamedTuple, Protocol

from symslds.simulation.arrays import draw, select
from symslds.simulation.truth import Sample
from symslds.support.linalg import Array


class Output(NamedTuple):
    estimate: Array  # (k, runs)
    claimed: Array  # (k, runs): the variances that the filter reports
    pick: Array | None = None  # (1, runs): the member that it finds likeliest, if it weighs them


class RunningFilter(Protocol):
    """A filter as a step on sampled data, written in the operations of `arrays`.

    `start` is its state before the first step, and `series` every number that a step reads. Both
    are arrays within tuples, with a last axis of length 1 for the runs. The arrays of `series`
    have the step as their first axis, of length 1 if they are constant, and `step` is given their
    entries for its step as `now`. `numbers` is the size of a step's largest array for one run,
    and `operations` a rough count of its multiply-adds. `notes` are cautions for the user.
    """

    start: Any
    series: Any
    numbers: int
    operations: int
    notes: tuple[str, ...]

    def step(self, state: Any, now: Any, sample: Sample) -> tuple[Any, Output]: ...


def detected(rates: Array, sample: Sample) -> Array:
    """The member that the paper's detector picks. `rates` are the `thresholds` for each mode."""
    return draw(select(rates, sample.mode), sample.detector)
