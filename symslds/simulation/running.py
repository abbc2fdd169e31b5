"""What the simulator asks of a filter."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from symslds.simulation.arrays import draw, select
from symslds.simulation.factors import Factors
from symslds.simulation.fixed_interval import BackwardPass
from symslds.simulation.truth import SampledStep
from symslds.support.linalg import Array


class FilterOutput(NamedTuple):
    estimate: Array  # (k, runs)
    claimed: Array | None  # (k, runs): the variances that the filter reports, if it does
    pick: Array | None = None  # (1, runs): the member that it finds likeliest, if it weighs them
    # (2, runs): the largest squared gap from its estimate to a member's, weighted as the MSE is,
    # and the largest such gap divided by 1 - log(that member's probability).
    member_gaps: Array | None = None
    # If it is a Kalman filter: its innovation (m, runs) and, if they are kept, its S and P.
    innovation: Array | None = None
    S: Factors | None = None
    P: Factors | None = None


class RunningFilter(ABC):
    """A filter as a step on sampled data, written in the operations of `arrays`.

    `start` is its state before the first step, and `series` every number that a step reads. Both
    are arrays within tuples, with a last axis of length 1 for the runs. The arrays of `series`
    have the step as their first axis, of length 1 if they are constant.
    """

    start: Any
    series: Any
    # The size of a step's largest array for one run, and a rough count of its multiply-adds.
    numbers: int
    operations: int
    # Its output at step 0, if that is not x0 and P0.
    first: FilterOutput | None = None
    # Its estimate at step n is of the state at step n - lag.
    lag: int = 0
    # For a fixed-interval smoother, what is done once its steps have been taken.
    backward: BackwardPass | None = None
    # Reasons not to trust its simulation.
    notes: tuple[str, ...] = ()

    @abstractmethod
    def step(self, state: Any, now: Any, sample: SampledStep) -> tuple[Any, FilterOutput]:
        """The next state and the output. `now` holds the entries of `series` for this step."""


def detected(rates: Array, sample: SampledStep) -> Array:
    """The member that the paper's detector picks. `rates` are the `thresholds` for each mode."""
    return draw(select(rates, sample.mode), sample.detector)
