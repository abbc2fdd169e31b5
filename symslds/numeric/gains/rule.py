"""What the engine asks of a gain rule."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

from symslds.model.mode import Letters, Linear
from symslds.model.numeric import during
from symslds.numeric.problem import Problem
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array

Inputs = Mapping[str, Array]


class Gains(ABC):
    """A gain rule in numbers.

    Each member of the filter carries one matrix P from step to step, whose top left corner is the
    covariance that it claims. A step also gives a matrix K, from which `letters` follow. In a
    Kalman filter these are the covariance and the gain.
    """

    # Whether P takes the Riccati step. That can be composed with itself, and it never widens a
    # relative gap between two covariances.
    can_double: bool
    # Whether J0 is other than 0, so that x enters the error even where the model is right.
    leaks_state: bool = False
    # The series that a step reads beside the model, each (step, member, ...).
    inputs: Inputs

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def start(self) -> Array:
        """P at step 0: (member, ...)."""

    @abstractmethod
    def first_error(self) -> tuple[Array | None, Array]:
        """Lambda and s0, for the first error Lambda T x_0 - s0. None stands for I."""

    @abstractmethod
    def step(self, P: Array, model: Linear[Array], inputs: Inputs) -> tuple[Array, Array]:
        """K and the next P. The arguments broadcast, and may be stand-ins for a tape."""

    @abstractmethod
    def letters(self, K: Array, model: Linear[Array]) -> Letters[Array]: ...

    @abstractmethod
    def relative_gap(self, old: Array, new: Array) -> float:
        """How far apart two values of P are, in a measure that is free of units."""

    @abstractmethod
    def advance(self, P: Array, steps: range, models: Linear[Array]) -> tuple[Array, Array]:
        """K and P at these steps, (step, member, ...), from the last P."""

    def uses_sensors(self, member: int) -> bool:
        """False only if its gain is always 0."""
        return True

    def claimed(self, P: Array) -> Array:
        """The claimed covariances, as doubles."""
        k = len(self.problem.filter.weights)
        return as_doubles(P[..., :k, :k])

    def inputs_during(self, steps: range) -> Inputs:
        return {name: during(series, steps) for name, series in self.inputs.items()}

    def each_step(
        self, steps: range, models: Linear[Array]
    ) -> Iterator[tuple[Linear[Array], Inputs]]:
        series = self.inputs_during(steps)
        varies = any(len(M) > 1 for M in (*models, *series.values()))
        for t in range(len(steps)):
            if t == 0 or varies:
                model = Linear(*(M[t % len(M)] for M in models))
                inputs = {name: M[t % len(M)] for name, M in series.items()}
            yield model, inputs
