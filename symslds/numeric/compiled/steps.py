"""The two halves of the recursion's step, recorded from the code that takes them in NumPy.

The copies are perturbed at the same stages, so the round-off is estimated in the same way. What a
window gives for each of its steps is overwritten by the next window.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import during
from symslds.numeric.compiled import recording
from symslds.numeric.compiled.recording import Recorded, Recording
from symslds.numeric.compiled.tape import Tape
from symslds.numeric.gains import riccati_step
from symslds.numeric.moments import Moments
from symslds.numeric.problem import Problem
from symslds.numeric.series import OVERFLOW
from symslds.numeric.step import Stepper
from symslds.numeric.window import GainSteps, MomentSteps, Window
from symslds.support import extras
from symslds.support.linalg import Array

# So many steps of a tiny model in NumPy take about as long as importing Numba; on a model of so
# much work or more, a tape saves twice as much a step. The loop that runs a tape is compiled only
# once for all models, so that is not counted.
_LEAST_STEPS, _DOUBLE_SAVING_WORK = 10_000, 40_000
# Past these, NumPy's time goes into arithmetic rather than into calls, and a tape saves nothing.
_MOST_WORK, _MOST_DIAGONAL_WORK, _MOST_CASES = 4e6, 2e4, 72

# How many perturbations of a matrix there are before they repeat.
_PERTURBATIONS = 13


def worth_compiling(problem: Problem, steps: int, work: float) -> bool:
    """Whether Numba can take these `steps` of `work` multiply-adds each, and would save time."""
    system = problem.system
    return (
        steps * (1 + min(1, work / _DOUBLE_SAVING_WORK)) >= _LEAST_STEPS
        and work <= (_MOST_DIAGONAL_WORK if system.diagonal else _MOST_WORK)
        and system.modes.count * (system.modes.count + problem.members) <= _MOST_CASES
        and problem.arithmetic.digits is None
        and not problem.filter.equations
        and not problem.has_noise_free_sensors
        and extras.installed("numba")
    )


class _Recorder:
    """Records a step, and remembers where in a window each of its inputs is to be found."""

    def __init__(self, problem: Problem, full: bool, first: Window) -> None:
        self.problem, self.first = problem, first
        self.only_variances = not (full or problem.system.diagonal)
        self.recording = Recording()
        self.cycles: dict[Recorded, Array] = {}
        self.sources: dict[Recorded, Callable[[Window], Array]] = {}

    def given(self, source: Callable[[Window], Array], varies: bool) -> Any:
        """`source` gives a series (step, copy, row, column)."""
        series = source(self.first)
        if not varies:
            return series[0]
        self.sources[M := self.recording.input(series.shape[-2:])] = source
        return M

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

    def perturbed(self, X: Any) -> Any:
        shape = X.shape[-2:]
        if 0 in shape:
            return X
        # Drawing one more leaves the next matrix of this shape at another point of the cycle.
        factors = [self.problem.perturbed(np.ones(shape)) for _ in range(_PERTURBATIONS + 1)]
        self.cycles[factor := self.recording.input(shape)] = np.array(factors[1:])
        return X * factor

    def reported(self, C: Any) -> Any:
        """A covariance, or the column of its diagonal if no more is kept."""
        if not self.only_variances:
            return C
        index = np.arange(C.shape[-1])[:, None]
        return C[..., index, index]

    def as_covariance(self, reported: Array) -> Array:
        """The inverse of `reported`, but that only the diagonal is right if only that is kept."""
        size = reported.shape[-2]
        shape = *reported.shape[:-1], size
        return np.broadcast_to(reported, shape) if self.only_variances else reported

    def tape(self, carried: dict[Any, Any], outputs: list[Any]) -> Tape:
        copies, length = self.problem.copies, len(self.first.steps)
        return Tape(self.recording, carried, self.cycles, outputs, copies, length)

    def inputs(self, tape: Tape, window: Window) -> dict[Recorded, Array]:
        return {M: source(window) for M, source in self.sources.items() if tape.reads(M)}


class CompiledGains(_Recorder):
    """The filter's own covariances and gains. No window may be longer than the `first`."""

    def __init__(self, problem: Problem, full: bool, first: Window) -> None:
        super().__init__(problem, full, first)
        stand_in: Any = SimpleNamespace(
            kernels=_with_recorded_division(problem.kernels),
            perturbed=self.perturbed,
            has_singular_noise=False,  # the recorded division skips a sensor that is off
            has_noise_free_sensors=False,
        )
        carried, gains = {}, []
        for model, rule in zip(self.members(), problem.filter.gains, strict=False):
            P = self.recording.input(problem.filter.P0.shape[-2:])
            K, carried[P] = riccati_step(stand_in, P, model, self._fixed_gain(rule))
            gains.append(K)
        used = self.weights(lambda window: window.used, problem.members > 1)
        self.code = self.tape(
            carried, [_mean(used, list(map(self.reported, carried.values()))), *gains]
        )

    def _fixed_gain(self, rule: str | Array) -> Any:
        if isinstance(rule, str):
            return None
        return self.given(partial(_in_window, rule), len(rule) > 1)

    def advance(self, P: Array, window: Window) -> GainSteps | None:
        """None if the numbers come near overflow, which needs the care that NumPy's step takes."""
        after, (claimed, *K) = self.code.run(P, self.inputs(self.code, window), len(window.steps))
        if not all(M.max() < OVERFLOW for M in (*after, claimed)):
            return None
        gains = np.stack(K, axis=1) if len(K) > 1 else K[0][:, None]
        return GainSteps(np.array(after), gains, self.as_covariance(claimed))


class CompiledMoments(_Recorder):
    """The moments of [x; e], given the gains. No window may be longer than the `first`."""

    def __init__(self, stepper: Stepper, full: bool, first: Window, moments: Moments) -> None:
        super().__init__(problem := stepper.problem, full, first)
        system, new = problem.system, self.recording.input
        truths, members = self.modes(), self.members()
        shape = problem.size, 1 if system.diagonal else members[0].H.shape[-2]
        self.gains = [new(shape) for _ in members]
        before = [Moments(*(new(M.shape[-2:]) for M in moments)) for _ in truths]

        def given_mode(i: int) -> Moments:
            start, needed = Moments(*map(self.perturbed, before[i])), stepper.coupling.by_mode[i]
            cases = [
                stepper.advance(start, stepper.coefficients(truths[i], own, K, needed))
                for own, K in zip(members, self.gains, strict=True)
            ]
            return self._mixture(
                lambda window: window.detection[:, i], len(problem.filter.detection) > 1, cases
            )

        by_mode = list(map(given_mode, range(len(truths))))
        *after, overall = (
            self._mixture(partial(_of_case, attrgetter("mixing"), row), True, by_mode)
            for row in range(len(truths) + 1)
        )
        self.kept = [key for key, M in enumerate(moments) if M.size]
        carried = {
            old[key]: new[key] for old, new in zip(before, after, strict=True) for key in self.kept
        }
        self.code = self.tape(carried, [overall.me, self.reported(overall.Cee)])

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
        modes, count = self.problem.system.modes.count, len(window.steps)
        state = [moments[key][i % len(moments[key])] for i in range(modes) for key in self.kept]
        given = self.inputs(self.code, window) | dict(
            zip(self.gains, K.swapaxes(0, 1), strict=True)
        )
        after, (mean, cov) = self.code.run(state, given, count)
        if not all(np.isfinite(M).all() for M in (*after, cov)):
            return None
        parts = list(moments)
        for place, key in enumerate(self.kept):
            parts[key] = np.array(after[place :: len(self.kept)])
        return MomentSteps(Moments(*parts), mean, self.as_covariance(cov))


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


def _with_recorded_division(kernels: Any) -> SimpleNamespace:
    """The printed kernels. Division is all that `kalman_gain` does without an operator."""
    divisions = {"right_divide": recording.right_divide, "reciprocal": recording.reciprocal}
    gain = FunctionType(kernels.kalman_gain.__code__, vars(kernels) | divisions)
    return SimpleNamespace(**(vars(kernels) | {"kalman_gain": gain}))
