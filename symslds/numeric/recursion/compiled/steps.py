"""The two halves of the recursion's step, recorded from the code that takes them in NumPy.

The copies are perturbed at the same stages, so the round-off is estimated in the same way. What a
window gives for each of its steps is overwritten by the next window.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import during
from symslds.model.program_builder import Operand, ProgramBuilder
from symslds.numeric.gains.rule import Gains
from symslds.numeric.moments import Moments
from symslds.numeric.problem import Problem
from symslds.numeric.recursion.compiled.tape import Tape
from symslds.numeric.recursion.error_step import ErrorStep
from symslds.numeric.recursion.windows import GainSteps, MomentSteps, Window
from symslds.numeric.series import OVERFLOW
from symslds.support import extras
from symslds.support.linalg import Array

# Numba takes half a second to import, which this many steps of a tiny model repay. The loop that
# runs a tape is compiled only once for all models, so that time is not counted.
_LEAST_STEPS = 10_000
# Recording a step takes about as long as this many steps in NumPy.
_RECORDING_STEPS = 200
# From this many multiply-adds a step, a tape saves twice as much time, and half the steps will do.
_DOUBLE_SAVING_WORK = 40_000
# Past these, NumPy's time goes into arithmetic rather than into calls, and a tape saves nothing.
_MOST_WORK, _MOST_DIAGONAL_WORK, _MOST_CASES = 4e6, 2e4, 72

_repeats = ContextVar("repeats", default=0)


@contextmanager
def repeated(times: int) -> Iterator[None]:
    """Inside, each recursion is one of about so many alike, which share the cost of the import."""
    token = _repeats.set(times)
    try:
        yield
    finally:
        _repeats.reset(token)


def worth_compiling(problem: Problem, steps: int, work: float) -> bool:
    """Whether Numba can take these `steps` of `work` multiply-adds each, and would save time."""
    system = problem.system
    steps += _repeats.get() * max(0, steps - _RECORDING_STEPS)
    return (
        steps * (1 + min(1, work / _DOUBLE_SAVING_WORK)) >= _LEAST_STEPS
        and work <= (_MOST_DIAGONAL_WORK if system.diagonal else _MOST_WORK)
        and system.modes.count * (system.modes.count + problem.members) <= _MOST_CASES
        and problem.arithmetic.digits is None
        and not problem.has_noise_free_sensors
        and extras.installed("numba")
    )


class _Recorder:
    """Records a step, and remembers where in a window each of its inputs is to be found.

    What does not vary stays an array, so NumPy works out at once whatever depends on that alone.
    """

    def __init__(self, problem: Problem, full: bool, first: Window) -> None:
        self.problem, self.first = problem, first
        self.only_variances = not (full or problem.system.diagonal)
        self.builder = ProgramBuilder()
        self.sources: dict[str, Callable[[Window], Array]] = {}

    def given(self, source: Callable[[Window], Array], varies: bool) -> Any:
        """`source` gives a series (step, copy, row, column)."""
        series = source(self.first)
        if not varies:
            return series[0]
        self.sources[name := f"given {len(self.sources)}"] = source
        return self.builder.input(name, series.shape[-2:])

    def each_given(self, source: Callable[[Window], Array], varies: bool) -> list[Any]:
        """`source` gives a series (step, case, copy, row, column)."""
        cases = range(source(self.first).shape[1])
        return [self.given(partial(_of_case, source, case), varies) for case in cases]

    def modes(self) -> list[Linear[Any]]:
        modes = self.problem.system.modes
        matrices = [
            self.each_given(partial(_in_window, series), len(series) > 1)
            for series in modes.matrices
        ]
        return _models(matrices, modes.count)

    def members(self) -> list[Linear[Any]]:
        averages = self.problem.filter.traits.averages_modes
        matrices = [
            self.each_given(
                attrgetter(f"models.{key}"), len(M) > 1 or (averages and M.shape[1] > 1)
            )
            for key, M in self.problem.filter.members.matrices._asdict().items()
        ]
        return _models(matrices, self.problem.members)

    def weights(self, source: Callable[[Window], Array], varies: bool) -> list[Any]:
        """The columns of a series (step, case), each as a 1 x 1 matrix."""
        return self.each_given(lambda window: source(window)[..., None, None, None], varies)

    def reported(self, C: Any) -> Any:
        """A covariance, or the column of its diagonal if no more is kept."""
        k = len(self.problem.filter.weights)
        C = C[..., :k, :k]
        return (C * np.eye(k)).sum(axis=-1, keepdims=True) if self.only_variances else C

    def as_covariance(self, reported: Array) -> Array:
        """The inverse of `reported`, but that only the diagonal is right if only that is kept."""
        size = reported.shape[-2]
        shape = *reported.shape[:-1], size
        return np.broadcast_to(reported, shape) if self.only_variances else reported

    def record(self, carried: Mapping[str, Operand], results: Mapping[str, Operand]) -> None:
        problem, program = self.problem, self.builder.program(carried, results)
        self.tape = Tape(program, problem.copies, len(self.first.steps), problem.has_singular_noise)

    def run(self, window: Window, given: Mapping[str, Array]) -> dict[str, Array]:
        read = {name: self.sources[name](window) for name in self.sources.keys() & self.tape.inputs}
        return self.tape.run({**read, **given}, len(window.steps))


class CompiledGains(_Recorder):
    """The steps of a gain rule. No window may be longer than the `first`."""

    def __init__(self, gains: Gains, full: bool, first: Window) -> None:
        super().__init__(problem := gains.problem, full, first)
        inputs = {
            name: self.each_given(partial(_in_window, series), len(series) > 1)
            for name, series in gains.inputs.items()
        }
        carried, results, shape = {}, {}, gains.start().shape[-2:]
        for j, model in enumerate(self.members()):
            P: Any = self.builder.input(f"P {j}", shape)
            own = {name: M[j % len(M)] for name, M in inputs.items()}
            results[f"K {j}"], carried[f"P {j}"] = gains.step(P, model, own)
        used = self.weights(attrgetter("used"), problem.members > 1)
        claimed = _mean(used, list(map(self.reported, carried.values())))
        self.record(carried, results | {"claimed": claimed})

    def advance(self, P: Array, window: Window) -> GainSteps | None:
        """None if the numbers come near overflow, which needs the care that NumPy's step takes."""
        members = range(self.problem.members)
        found = self.run(window, {f"P {j}": P[j] for j in members})
        P, K = np.array([found[f"P {j}"] for j in members]), [found[f"K {j}"] for j in members]
        if not all(M.max() < OVERFLOW for M in (P, found["claimed"])):
            return None
        gains = np.stack(K, axis=1) if len(K) > 1 else K[0][:, None]
        return GainSteps(P, gains, self.as_covariance(found["claimed"]))


class CompiledMoments(_Recorder):
    """The moments of [x; e], given the gains. No window may be longer than the `first`."""

    def __init__(
        self, error_step: ErrorStep, full: bool, first: Window, moments: Moments, K: Array
    ) -> None:
        """`moments` and `K` give the shapes."""
        super().__init__(problem := error_step.problem, full, first)
        new: Callable[..., Any] = self.builder.input
        members = [
            (own, error_step.gains.letters(new(f"K {j}", K.shape[-2:]), own))
            for j, own in enumerate(self.members())
        ]

        def given_mode(i: int, true: Linear[Any]) -> Moments:
            before = (new(f"{key} {i}", M.shape[-2:]) for key, M in moments._asdict().items())
            start, needed = Moments(*map(problem.perturbed, before)), error_step.coupling.by_mode[i]
            steps = (error_step.coefficients(true, *member, needed) for member in members)
            cases = [error_step.advance(start, step) for step in steps]
            return self._mixture(
                lambda window: window.detection[:, i], len(problem.filter.detection) > 1, cases
            )

        by_mode = [given_mode(i, true) for i, true in enumerate(self.modes())]
        *after, overall = (
            self._mixture(partial(_of_case, attrgetter("mixing"), row), True, by_mode)
            for row in range(len(by_mode) + 1)
        )
        # Where no coordinate of x reaches the error, its moments are empty.
        self.keys = [key for key, M in moments._asdict().items() if M.size]
        carried = {f"{key} {i}": getattr(M, key) for i, M in enumerate(after) for key in self.keys}
        self.record(carried, {"mean": overall.me, "cov": self.reported(overall.Cee)})

    def _mixture(
        self, source: Callable[[Window], Array], varies: bool, cases: list[Moments]
    ) -> Moments:
        """As `moments.mixture`, for the weights (step, case) of one mixture."""
        if len(cases) == 1:
            return cases[0]
        weights = self.weights(source, varies)
        roots = self.weights(lambda window: np.sqrt(source(window)), varies)
        mx, me, *covariances = (_mean(weights, parts) for parts in zip(*cases, strict=True))
        for root, case in zip(roots, cases, strict=True):
            gaps = (case.mx - mx) * root, (case.me - me) * root
            covariances = self.problem.kernels.add_spread_of_means(*gaps, *covariances)
        return Moments(mx, me, *covariances)

    def advance(self, moments: Moments, window: Window, K: Array) -> MomentSteps | None:
        """None if the numbers overflow, as for the gains."""
        modes, parts = range(self.problem.system.modes.count), moments._asdict()
        given = {f"{key} {i}": parts[key][i % len(parts[key])] for key in self.keys for i in modes}
        found = self.run(window, given | {f"K {j}": K[:, j] for j in range(K.shape[1])})
        after = {key: np.array([found[f"{key} {i}"] for i in modes]) for key in self.keys}
        if not all(np.isfinite(M).all() for M in (*after.values(), found["cov"])):
            return None
        return MomentSteps(
            moments._replace(**after), found["mean"], self.as_covariance(found["cov"])
        )


def _in_window(series: Array, window: Window) -> Array:
    return during(series, window.steps)


def _of_case(source: Callable[[Window], Array], case: int, window: Window) -> Array:
    return source(window)[:, case]


def _models(matrices: list[list[Any]], count: int) -> list[Linear[Any]]:
    """`matrices` has, for each letter, one for each of the models or one that they share."""
    return [Linear(*(M[i % len(M)] for M in matrices)) for i in range(count)]


def _mean(weights: Sequence[Any], cases: Sequence[Any]) -> Any:
    """What all the cases share comes out exactly."""
    if all(case is cases[0] for case in cases):
        return cases[0]
    return sum(case * weight for weight, case in zip(weights, cases, strict=True))
