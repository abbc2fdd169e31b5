"""The best linear filter in the long run.

Its stacked model settles as the state's own moments do. From there it is a Kalman filter on a
system of one mode, whose limit is found like any other.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import Models
from symslds.numeric.best_linear import (
    Stacked,
    StackedError,
    StateMoments,
    coupled_states,
    filtered,
    stacked_work,
)
from symslds.numeric.problem import Numbers, Problem, Reader
from symslds.numeric.roundoff import DIGITS, seconds
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.radius import state_radius
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES, Arithmetic, as_doubles
from symslds.support.linalg import Array, deviations
from symslds.support.tolerances import ACCURACY, CONVERGED, MARGINAL_RADIUS

_COPIES = 3
# Moments are built up over many steps, each of which rounds them.
_SAME = 100 * CONVERGED
# Of the map of the state's moments, if that is to be squared.
_MOST_UNKNOWNS = 600


class SettledStack(NamedTuple):
    """The stacked system with its filter, from where it has settled, and its period.

    Getting there in decimals takes `seconds`. If it `skips` steps of the filter on the way, only a
    limit that does not depend on the start is right.
    """

    read: Reader
    period: int
    seconds: float
    skips: bool


def settled_stacks(read: Reader, period: int, source: str | None) -> Iterator[SettledStack]:
    """The ways in which the state's moments are shown to settle, the quickest first.

    They obey a linear recursion, whose map can be squared to skip to the far future. If they are
    stepped instead, and are stable, they have settled once they stay put for as long as it takes to
    halve a gap. With a `source` of the error budget, the true system has only that one.
    """
    system, filter = read(DOUBLES)
    coupled, work = coupled_states(system), stacked_work(system, filter.key)
    unknowns = system.modes.count * (len(coupled) + 1) ** 2

    def stacked_in(steps: int, digits: int | None, copies: int = 1) -> Stacked:
        cycle = Cycle(Problem.read(read, digits, copies, copies > 1), period)
        return Stacked(cycle.from_start(steps + 2 * cycle.length), coupled, source)

    def after(steps: int, doublings: int = 0) -> SettledStack:
        stack = _as_one_mode(read, partial(stacked_in, steps), steps, length, doublings)
        return SettledStack(stack, length, steps * seconds(work, 80, _COPIES), doublings > 0)

    cycle = Cycle(Problem.read(read, None, 1), period)
    radius = state_radius(system, period, coupled) if len(coupled) else 0.0
    is_stable, length = radius < 1 - MARGINAL_RADIUS, cycle.length
    # The means decay at the root of the rate of the second moments.
    halving = 2 * math.log(0.5) / math.log(radius) if is_stable and radius else 1
    least = max(halving, length * 2 ** cycle.doublings_to_mix(least=CONVERGED**2), 1)
    if is_stable and math.isfinite(least) and unknowns <= _MOST_UNKNOWNS:
        yield after(length, 8 + int(math.log2(least)))
    # What is not stable must be seen to stay put for ever, which takes decimals. Doubles are quick
    # to show what plainly does not.
    if not is_stable and (
        128 * seconds(unknowns**3, DIGITS[0], 1) > limits.DECIMAL_SECONDS
        or not _stays_put(stacked_in(length, None), length, length, (16, 17), ACCURACY)
    ):
        return
    most = int(min(2**12 if is_stable and unknowns <= _MOST_UNKNOWNS else 2**14, 2e10 / work))
    steps = _steps_to_settle(stacked_in(most, None), length, least, most)
    if steps and (is_stable or _stays_put(stacked_in(steps, DIGITS[0]), steps, length, (0, 64))):
        yield after(steps)


def _as_one_mode(
    read: Reader,
    stacked_in: Callable[[int | None, int], Stacked],
    steps: int,
    length: int,
    doublings: int,
) -> Reader:
    """The stacked system and its filter, after these steps and then any 2^`doublings` cycles."""
    system, filter = read(DOUBLES)

    @cache
    def opened(digits: int | None) -> tuple[StackedError, list[Linear[Array]], list[Linear[Array]]]:
        stacked = stacked_in(digits, _COPIES)
        models: list[tuple[Linear[Array], Linear[Array]]] = []
        with stacked.problem.arithmetic.context():
            moments, state = stacked.start()
            for step in range(1, steps + length + 1):
                if doublings and step == steps + 1:
                    moments = _doubled(stacked, moments, step, length, doublings)
                moments, believed, true = stacked.models(moments, step)
                state = filtered(stacked.problem, state, believed, true)
                models = [*models, (believed, true)][-length:]
        return state, [pair[0] for pair in models], [pair[1] for pair in models]

    def numbers(arithmetic: Arithmetic) -> Numbers:
        state, believed, true = opened(arithmetic.digits)
        state, one = StackedError(*(M[arithmetic.shadow] for M in state)), np.ones((1, 1, 1))

        def series(models: list[Linear[Array]]) -> Models:
            each = Linear(
                *(np.array(M)[:, None, arithmetic.shadow] for M in zip(*models, strict=True))
            )
            return Models(each, 1)

        return (
            replace(
                system,
                modes=series(true),
                x0=state.bias,
                P0=state.cov,
                transition=one,
                distributions=one[0],
            ),
            replace(
                filter,
                members=series(believed),
                x0=0 * state.bias,
                P0=state.P,
                gains=("recursive",),
                detection=one,
            ),
        )

    return numbers


def _steps_to_settle(stacked: Stacked, length: int, least: float, most: int) -> int:
    """A whole number of cycles whose later half has at least `least` steps; or 0."""
    (moments, _), last = stacked.start(), None
    for step in range(1, most + 1 if 2 * least <= most else 0):
        moments, *worlds = stacked.models(moments, step)
        cycles, rest = divmod(step, length)
        if rest or cycles & (cycles - 1):
            continue
        # Powers of two would miss a rotation by a quarter turn, so the next cycle must agree too.
        now, then = _signature(moments, worlds), _a_cycle_later(stacked, moments, step, length)
        if step >= 2 * least and last and _same(now, last) and _same(now, then):
            return step
        last = now
    return 0


def _stays_put(
    stacked: Stacked, steps: int, length: int, doublings: tuple[int, int], tolerance: float = _SAME
) -> bool:
    """Whether the moments are the same 2^j cycles after these steps, for both j of `doublings`."""
    with stacked.problem.arithmetic.context():
        moments, _ = stacked.start()
        for step in range(1, steps + 1):
            moments, *_ = stacked.models(moments, step)
        later = (_doubled(stacked, moments, steps + 1, length, times) for times in doublings)
        first, second = (_a_cycle_later(stacked, M, steps, length) for M in later)
        return _same(first, second, tolerance)


def _doubled(
    stacked: Stacked, moments: StateMoments, step: int, length: int, times: int
) -> StateMoments:
    """The moments after 2^`times` cycles from this step. From here on the mean is held."""
    stacked.holds_mean, second = True, moments.second.swapaxes(1, 2)
    maps = (stacked.moment_map(moments.mean, n) for n in range(step, step + length))
    power = reduce(lambda first, later: later @ first, maps)
    for _ in range(times):
        power = stacked.problem.perturbed(power @ power)
        # No shadow watches the probabilities, and each squaring would double their sum's error.
        onward = power[..., -stacked.r :, -stacked.r :]
        onward /= onward.sum(axis=-2, keepdims=True)
    probabilities = np.broadcast_to(moments.probabilities, (*second.shape[:2], stacked.r))
    flat = np.concatenate([second.reshape(*second.shape[:2], -1), probabilities], axis=-1)
    flat, probabilities = np.split((power @ flat[..., None])[..., 0], [-stacked.r], axis=-1)
    return StateMoments(
        moments.mean, flat.reshape(second.shape).swapaxes(1, 2), probabilities[0, 0]
    )


def _a_cycle_later(
    stacked: Stacked, moments: StateMoments, done: int, length: int
) -> list[tuple[Array, Array]]:
    for step in range(done + 1, done + length + 1):
        moments, *worlds = stacked.models(moments, step)
    return _signature(moments, worlds)


def _signature(moments: StateMoments, worlds: list[Linear[Array]]) -> list[tuple[Array, Array]]:
    """What the stacked model depends on, each with the size that its changes count against."""
    second, mean = as_doubles(moments.second), as_doubles(moments.mean)
    # One source's share of a moment may decay for ever, so it counts against the larger world's.
    spread = deviations(second.sum(axis=1, keepdims=True).max(axis=0, keepdims=True))
    noise = np.maximum(*(np.abs(as_doubles(world.R)) for world in worlds))
    return [
        (second, spread * spread.mT),
        (mean, np.abs(mean) + spread[0, 0, :, :-1]),
        *((world.R, noise) for world in worlds),
    ]


def _same(
    first: list[tuple[Array, Array]], second: list[tuple[Array, Array]], tolerance: float = _SAME
) -> bool:
    return all(
        (np.abs(as_doubles(a - b)) <= tolerance * size).all()
        for (a, size), (b, _) in zip(first, second, strict=True)
    )
