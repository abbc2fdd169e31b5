"""The known-mode error in the long run: whether it is bounded, bounds on its limit, an estimate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import Models, NumericSystem, of_mode
from symslds.numeric.floor import TIGHT, floor_bracket
from symslds.numeric.paths import default_samples, path_cost, path_work
from symslds.numeric.problem import Numbers, Reader
from symslds.numeric.roundoff import checked, negligible_variances, untrusted
from symslds.numeric.sampling import ACCEPTED_IN_ESTIMATES, sampled
from symslds.numeric.series import weighted
from symslds.numeric.steady.error import Columns, error_limits
from symslds.numeric.steady.verdicts import Fate
from symslds.support.arithmetic import DOUBLES, Arithmetic
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import ACCURACY, MARGINAL_RADIUS

# Bounds this close put their midpoint within 1% of the limit.
_GOOD_ENOUGH = 0.02
_MOST_STEPS = 2**14


def unbounded_states(read: Reader, most_seconds: float) -> Mask:
    """The states whose known-mode error is shown to be unbounded, in a model that does not vary.

    Take modes with the same A and H, under which a Kalman filter's error grows g-fold each step. If
    the chain stays among them for n steps with probability about p^n, and p g >= 1, then those
    stays alone make the mean unbounded. For a scalar plant that loses packets this is necessary
    too.
    """
    system = read(DOUBLES)[0]
    unbounded = np.zeros(len(system.x0), dtype=bool)
    for group in _alike(system):
        Z, A = system.transition[0], of_mode(system.modes.matrices.A, group[0])[0, 0]
        stay = np.abs(np.linalg.eigvals(Z[np.ix_(group, group)])).max()
        squares = np.abs(A[:, 0] if system.diagonal else np.linalg.eigvals(A)) ** 2
        # A repeated pole at 1 is computed only roughly.
        if not stay * squares.max() > 1 - TIGHT:
            continue
        limits = error_limits(_staying(read, group), 1, most_seconds)
        at = Columns(len(system.x0) // len(limits.fate))["square"]
        grows, rates = limits.fate[:, at].ravel() == Fate.GROWS, limits.rate[:, at].ravel()
        for state in np.flatnonzero(grows):
            # The measured rate is rough, but it picks out the pole.
            poles = squares[state, None] if system.diagonal else squares
            g = (
                poles[np.abs(np.log(poles) - rates[state]).argmin()]
                if rates[state] > ACCURACY
                else 1
            )
            unbounded[state] |= stay * g >= 1 - MARGINAL_RADIUS
    return unbounded


def _alike(system: NumericSystem) -> Iterator[list[int]]:
    possible = chain.reachable(system.transition[0])[system.laws[0] > 0].any(axis=0)
    groups: dict[bytes, list[int]] = {}
    model = system.modes.matrices
    for i in np.flatnonzero(possible).tolist():
        key = of_mode(model.A, i).tobytes() + of_mode(model.H, i).tobytes()
        groups.setdefault(key, []).append(i)
    for group in groups.values():
        # The noise of one part of the group need not reach a part that the chain cannot go on to.
        reach = chain.reachable(system.transition[0][np.ix_(group, group)])
        parts = {tuple(np.array(group)[row].tolist()) for row in reach & reach.T}
        yield from map(list, sorted(parts))


def _staying(read: Reader, group: list[int]) -> Reader:
    """One mode that stands for the group, with its Kalman filter, from entering the group."""

    def numbers(arithmetic: Arithmetic) -> Numbers:
        system, filter = read(arithmetic)
        model, one = system.modes.matrices, np.ones((1, 1, 1))
        possible = chain.reachable(system.transition[0])[system.laws[0] > 0].any(axis=0)
        before = np.flatnonzero(possible & system.transition[0][:, group].any(axis=1)).tolist()
        P0 = system.P0 * bool(system.laws[0, group].any())
        P0 = P0 + sum(of_mode(model.Q, i)[0, 0] for i in before if i not in group)
        first = Linear(*(of_mode(M, group[0]) for M in model))
        alone = Models(first._replace(Q=np.sum([of_mode(model.Q, i) for i in group], axis=0)), 1)
        return (
            replace(system, modes=alone, P0=P0, transition=one, laws=one[0]),
            replace(
                filter, members=alone, x0=system.x0, P0=P0, gains=("recursive",), detection=one
            ),
        )

    return numbers


@dataclass(frozen=True)
class FloorLimit:
    """Bounds on the limit of the MSE, and an estimate of each variance; NaN if there is none.

    `stderr` is None if the estimate is the midpoint of the bounds.
    """

    lower: float
    upper: float
    variance: Array
    stderr: float | None
    steps: int


def floor_limit(
    read_for: Callable[[int], Reader], cycle: int, linear_limit: Callable[[], float]
) -> FloorLimit:
    """Follow the floor's bounds until they settle, as means over a `cycle` of steps.

    `linear_limit` gives the limit of some filter that is known to be bounded, or inf. That shows
    the floor to be bounded where the bounds settle too slowly to show it themselves.
    """
    steps, ceiling = 256 * cycle, None
    while True:
        read = read_for(steps)
        system, filter = read(DOUBLES)
        bracket = floor_bracket(read, 2e8)
        early, late = (
            bracket.variance[n - cycle + 1 : n + 1].mean(axis=0) for n in (steps // 2, steps)
        )
        if untrusted(bracket.roundoff)[-1]:
            break
        lower, upper = weighted(late, filter.weights)
        change = weighted(np.abs(late - early), filter.weights)
        if not change[1] <= ACCURACY / 1000 * upper and ceiling is None:
            ceiling = linear_limit()
        known = ceiling is not None and np.isfinite(ceiling)
        if np.isfinite(upper) and (change <= (TIGHT if known else ACCURACY / 1000) * upper).all():
            # What is left of a decay like 1/n, or any faster one, is at most its last change.
            lower, upper = lower - 2 * change[0], upper + 2 * change[1]
            return _estimated(read, cycle, late, lower, min(upper, ceiling or np.inf))
        steps *= 4
        if steps > _MOST_STEPS or steps * path_cost(system) * system.modes.count > 2e9:
            break
        if not np.isfinite(upper):
            break
    unknown = np.full(len(filter.x0), np.nan)
    return FloorLimit(0.0, linear_limit() if ceiling is None else ceiling, unknown, None, steps)


def _estimated(read: Reader, cycle: int, late: Array, lower: float, upper: float) -> FloorLimit:
    system, filter = read(DOUBLES)
    close = late[1] - late[0] <= _GOOD_ENOUGH * late[0]
    if close[filter.weights > 0].all():
        return FloorLimit(
            lower, upper, np.where(close, late.mean(axis=0), np.nan), None, system.steps
        )
    samples, negligible = max(64, default_samples(system) // 4), negligible_variances(read)
    estimate = checked(
        read,
        lambda stages: sampled(stages, False, negligible, samples, 0, False),
        samples * path_work(system),
        ACCEPTED_IN_ESTIMATES,
        copies=2,
    )
    later = slice(system.steps // 2 + 1, None)
    variance = np.clip(estimate.series.variance[later].mean(axis=0), *late)
    if untrusted(estimate.roundoff, ACCEPTED_IN_ESTIMATES)[later].any():
        variance[:] = np.nan
    return FloorLimit(lower, upper, variance, float(estimate.stderr(later)), system.steps)
