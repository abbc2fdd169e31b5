"""The known-mode error in the long run: whether it is bounded, bounds on its limit, an estimate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import Models, NumericSystem, of_mode
from symslds.numeric.floor import TIGHT, Bracket, floor_bracket
from symslds.numeric.paths.enumeration import default_samples, path_cost, path_work
from symslds.numeric.paths.sampling import ACCEPTED_IN_ESTIMATES, sample_paths
from symslds.numeric.problem import Numbers, Reader
from symslds.numeric.roundoff import negligible_variances, untrusted, with_enough_digits
from symslds.numeric.series import weighted
from symslds.numeric.steady.columns import Columns
from symslds.numeric.steady.error import error_limits
from symslds.numeric.steady.verdicts import Fate
from symslds.support.arithmetic import DOUBLES, Arithmetic
from symslds.support.limits import DECIMAL_SECONDS
from symslds.support.linalg import Array, Mask, block
from symslds.support.tolerances import ACCURACY, CONVERGED, MARGINAL_RADIUS, PERTURBATION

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
    possible = chain.reachable(system.transition[0])[system.distributions[0] > 0].any(axis=0)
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
        possible = chain.reachable(system.transition[0])[system.distributions[0] > 0].any(axis=0)
        before = np.flatnonzero(possible & system.transition[0][:, group].any(axis=1)).tolist()
        P0 = system.P0 * bool(system.distributions[0, group].any())
        P0 = P0 + sum(of_mode(model.Q, i)[0, 0] for i in before if i not in group)
        first = Linear(*(of_mode(M, group[0]) for M in model))
        alone = Models(first._replace(Q=np.sum([of_mode(model.Q, i) for i in group], axis=0)), 1)
        return (
            replace(system, modes=alone, P0=P0, transition=one, distributions=one[0]),
            replace(
                filter, members=alone, x0=system.x0, P0=P0, gains=("recursive",), detection=one
            ),
        )

    return numbers


@dataclass(frozen=True)
class FloorLimit:
    """Bounds on the limit of the MSE, and estimates of it and of each variance, or NaN.

    `stderr` is None if the estimate is the midpoint of the bounds.
    """

    lower: float
    upper: float
    mse: float
    variance: Array
    stderr: float | None = None


def floor_limit(
    read_for: Callable[[int], Reader],
    dense: Reader | None,
    cycle: int,
    linear_limit: Callable[[], Array],
) -> FloorLimit:
    """Follow the floor's bounds until they settle, as means over a `cycle` of steps.

    `linear_limit` gives each state's mean square error under some filter that is known to be
    bounded, or inf. That is the upper bound where the floor's own settle too slowly. The lower
    one then comes from `dense`, which reads a constant model as full matrices.
    """

    @cache
    def by_doubling() -> FloorLimit:
        weights, upper = read_for(1)(DOUBLES)[1].weights, linear_limit()
        bounded = np.isfinite(weighted(upper, weights))
        lower = _with_mean_information(dense) if bounded and dense else np.zeros_like(upper)
        middle = np.where(upper - lower <= _GOOD_ENOUGH * lower, (lower + upper) / 2, np.nan)
        least, most = weighted(np.array([np.minimum(lower, upper), upper]), weights)
        mse = (least + most) / 2 if most - least <= _GOOD_ENOUGH * least else np.nan
        return FloorLimit(least, most, mse, middle)

    steps = 256 * cycle
    while True:
        read = read_for(steps)
        system, filter = read(DOUBLES)
        bracket = floor_bracket(read, 2e8)
        if untrusted(bracket.roundoff)[-1]:
            break
        late, moved, slows = _trend(bracket, cycle, negligible_variances(read))
        (lower, upper), change = weighted(late, filter.weights), weighted(moved, filter.weights)
        if not np.isfinite(upper):
            break
        nears_limit = slows[:, filter.weights > 0].all()
        settled = nears_limit and change[1] <= ACCURACY / 1000 * upper
        ceiling = np.inf if settled else by_doubling().upper
        bounded = settled or np.isfinite(ceiling)
        if bounded and nears_limit and (change <= _GOOD_ENOUGH / 8 * upper).all():
            limit = _estimated(
                read, late, lower - 2 * change[0], min(upper + 2 * change[1], ceiling)
            )
            # A state that adds little to the MSE may still be far from its own limit.
            arrived = (slows & (moved <= _GOOD_ENOUGH / 8 * late)).all(axis=0)
            instead = np.nan if settled else by_doubling().variance
            return replace(limit, variance=np.where(arrived, limit.variance, instead))
        steps *= 4
        if steps > _MOST_STEPS or steps * path_cost(system) * system.modes.count > 2e9:
            break
        if not settled and np.isfinite(by_doubling().mse):
            break
    return by_doubling()


def _trend(bracket: Bracket, cycle: int, negligible: Array) -> tuple[Array, Array, Mask]:
    """The last bounds, how far they moved in the later half of the steps, and whether they slow.

    If each such move is at most 2/3 of the one before, as in a decay like 1/n or any faster one,
    those to come add up to at most twice the last.
    """
    steps = len(bracket.variance) - 1
    ends = steps // 4, steps // 2, steps
    means = np.array([bracket.variance[n - cycle + 1 : n + 1].mean(axis=0) for n in ends])
    before, moved = np.abs(np.diff(means, axis=0))
    noise = (CONVERGED + PERTURBATION * bracket.roundoff[-1]) * means[-1] + negligible
    return means[-1], moved, moved <= 2 / 3 * before + noise


def _with_mean_information(read: Reader) -> Array:
    """A lower bound on the limit of each variance, if only the sensors switch; otherwise zeros.

    The Riccati map is concave in the information, so by Jensen's inequality it is better to get
    the mean information at every step: that of all the modes' sensors, each with its R divided by
    its mode's probability. That is one Kalman filter, whose limit is found however slow it is.
    """
    system = read(DOUBLES)[0]
    model, none = system.modes.matrices, np.zeros(len(system.x0))
    if model.A.shape[1] > 1 or model.Q.shape[1] > 1 or model.M.any():
        return none
    shares = chain.long_run_distributions(system.transition[0], system.distributions[0]).mean(
        axis=0
    )
    modes = np.flatnonzero(shares).tolist()

    def numbers(arithmetic: Arithmetic) -> Numbers:
        system, filter = read(arithmetic)
        model, one, weights = system.modes.matrices, np.ones((1, 1, 1)), arithmetic.array(shares)
        H = block([[of_mode(model.H, i)] for i in modes])
        R = block(
            [[of_mode(model.R, i) / weights[i] if i == j else None for j in modes] for i in modes]
        )
        stacked = Linear(
            A=model.A, b=of_mode(model.b, 0), Q=model.Q, H=H, d=0 * H[..., :1], R=R, M=0 * H.mT
        )
        alone = Models(stacked, 1)
        return (
            replace(system, modes=alone, transition=one, distributions=one[0]),
            replace(filter, members=alone, gains=("recursive",), detection=one),
        )

    limits, at = error_limits(numbers, 1, DECIMAL_SECONDS / 4), Columns(len(none))["claimed"]
    # A limit that remembers the start also remembers the first steps' probabilities.
    holds = limits.forgotten[0, at] | np.allclose(
        system.distributions[0], shares, rtol=ACCURACY, atol=0
    )
    return np.where(holds & (limits.fate[0, at] == Fate.SETTLES), limits.value[0, at], 0.0)


def _estimated(read: Reader, late: Array, lower: float, upper: float) -> FloorLimit:
    system, filter = read(DOUBLES)
    close = late[1] - late[0] <= _GOOD_ENOUGH * late[0]
    if close[filter.weights > 0].all():
        middle = np.where(close, late.mean(axis=0), np.nan)
        return FloorLimit(lower, upper, float(weighted(middle, filter.weights)), middle)
    samples, negligible = max(64, default_samples(system) // 4), negligible_variances(read)
    estimate = with_enough_digits(
        read,
        lambda stages: sample_paths(stages, False, negligible, samples, 0, False),
        samples * path_work(system),
        ACCEPTED_IN_ESTIMATES,
        copies=2,
    )
    later = slice(system.steps // 2 + 1, None)
    variance = np.clip(estimate.series.variance[later].mean(axis=0), *late)
    if untrusted(estimate.roundoff, ACCEPTED_IN_ESTIMATES)[later].any():
        variance[:] = np.nan
    mse = float(weighted(variance, filter.weights))
    return FloorLimit(lower, upper, mse, variance, float(estimate.stderr(later)))
