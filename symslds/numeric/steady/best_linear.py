"""The best linear filter in the long run.

Its stacked model settles as the state's own moments do. From there it is a Kalman filter on a
system of one mode, whose limit is found like any other.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import Models
from symslds.numeric.best_linear import (
    Stacked,
    StackedError,
    coupled_states,
    filtered,
    stacked_work,
)
from symslds.numeric.problem import Numbers, Problem, Reader
from symslds.numeric.roundoff import seconds
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.radius import state_radius
from symslds.support.arithmetic import DOUBLES, Arithmetic, as_doubles
from symslds.support.linalg import Array, deviations
from symslds.support.tolerances import CONVERGED, MARGINAL_RADIUS

_COPIES = 3


def settled_stacked(
    read: Reader, period: int, source: str | None
) -> tuple[Reader, int, float] | None:
    """The stacked system with its filter, from where it has settled; None if it does not.

    Also its period, and the time that it takes to get there in decimals. With a `source` of the
    error budget, the true system has only that one.
    """
    system, filter = read(DOUBLES)
    coupled, work = coupled_states(system), stacked_work(system, filter.key)
    with DOUBLES.context():
        cycle = Cycle(Problem.read(read, None, 1), period)
        stable = not len(coupled) or state_radius(system, period, coupled) < 1 - MARGINAL_RADIUS
        most = min(2**14 if stable else 2**9, 2e10 / work)
        if not (steps := _steps_to_settle(cycle, coupled, int(most), source)):
            return None

    @cache
    def opened(digits: int | None) -> tuple[StackedError, list[Linear[Array]], list[Linear[Array]]]:
        problem = Cycle(Problem.read(read, digits, _COPIES, True), period).from_start(steps)
        stacked = Stacked(problem, coupled, source)
        models: list[tuple[Linear[Array], Linear[Array]]] = []
        with problem.arithmetic.context():
            prediction, state = stacked.start()
            for step in range(1, steps + 1):
                prediction, believed, true = stacked.models(prediction, step)
                state = filtered(problem, state, believed, true)
                models = [*models, (believed, true)][-cycle.length :]
        return state, [pair[0] for pair in models], [pair[1] for pair in models]

    def numbers(arithmetic: Arithmetic) -> Numbers:
        state, believed, true = opened(arithmetic.digits)
        state, one = StackedError(*(M[arithmetic.shadow] for M in state)), np.ones((1, 1, 1))

        def series(models: list[Linear[Array]]) -> Models:
            each = Linear(
                *(np.array(M)[:, None, arithmetic.shadow] for M in zip(*models, strict=True))
            )
            return Models(each, 1)

        weights = np.pad(filter.weights, (0, len(state.P) - len(filter.weights)))
        return (
            replace(
                system,
                modes=series(true),
                x0=state.bias,
                P0=state.cov,
                transition=one,
                distributions=one[0],
                weights=weights,
            ),
            replace(
                filter,
                members=series(believed),
                x0=0 * state.bias,
                P0=state.P,
                gains=("recursive",),
                detection=one,
                weights=weights,
            ),
        )

    return numbers, cycle.length, steps * seconds(work, 80, _COPIES)


def _steps_to_settle(cycle: Cycle, coupled: Array, most: int, source: str | None) -> int:
    """A whole number of cycles, or 0."""
    stacked, last = Stacked(cycle.from_start(max(most, 1)), coupled, source), None
    prediction, _ = stacked.start()
    for step in range(1, most + 1):
        prediction, *worlds = stacked.models(prediction, step)
        cycles, rest = divmod(step, cycle.length)
        if rest or cycles & (cycles - 1):
            continue
        # Powers of two would miss a rotation by a quarter turn, so the step after must agree too.
        now = _signature(prediction.second, prediction.mean, worlds)
        later = prediction
        for following in range(cycle.length):
            later, *next_worlds = stacked.models(later, min(step + following + 1, most))
        then = _signature(later.second, later.mean, next_worlds)
        if last is not None and all(_same(now, other) for other in (last, then)):
            return step
        last = now
    return 0


def _signature(
    second: Array, mean: Array, worlds: list[Linear[Array]]
) -> list[tuple[Array, Array]]:
    """What the stacked model depends on, each with the size that its changes count against."""
    # One source's share of a moment may decay for ever, so it counts against the larger world's.
    spread = deviations(second.sum(axis=1, keepdims=True).max(axis=0, keepdims=True))
    noise = np.maximum(*(np.abs(world.R) for world in worlds))
    return [
        (second, spread * spread.mT),
        (mean, np.abs(mean) + spread[0, 0, :, :-1]),
        *((world.R, noise) for world in worlds),
    ]


def _same(first: list[tuple[Array, Array]], second: list[tuple[Array, Array]]) -> bool:
    return all(
        (np.abs(as_doubles(a - b)) <= 100 * CONVERGED * size).all()
        for (a, size), (b, _) in zip(first, second, strict=True)
    )
