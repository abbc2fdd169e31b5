"""The known-mode error in the long run: whether it is bounded, bounds on its limit, an estimate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import Models, NumericSystem, of_mode
from symslds.numeric.floor import TIGHT, Bracket, floor_bracket
from symslds.numeric.moments import variances
from symslds.numeric.paths.enumeration import default_samples, path_cost, path_work
from symslds.numeric.paths.sampling import ACCEPTED_IN_ESTIMATES, sample_paths
from symslds.numeric.problem import Numbers, Problem, Reader, pattern
from symslds.numeric.roundoff import (
    finest_variances,
    negligible_variances,
    untrusted,
    with_enough_digits,
)
from symslds.numeric.series import OVERFLOW, weighted
from symslds.numeric.steady.columns import Columns
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.error import error_limits
from symslds.numeric.steady.verdicts import Fate
from symslds.support.arithmetic import DOUBLES, Arithmetic
from symslds.support.limits import DECIMAL_SECONDS
from symslds.support.linalg import Array, Mask, block, closure, reciprocal, symmetrised
from symslds.support.tolerances import ACCURACY, PERTURBATION

# Bounds this close put their midpoint within 1% of the limit.
_GOOD_ENOUGH = 0.02
_MOST_STEPS = 2**14


def unbounded_states(read: Reader, most_seconds: float) -> Mask:
    """The states whose known-mode error is shown to be unbounded, in a model that does not vary.

    Take modes with the same A and H, under which a Kalman filter's error grows g-fold each step. If
    the chain stays among them for n steps with probability about p^n, and p g >= 1, then those
    stays alone make the mean unbounded. For a scalar plant that loses packets this is necessary
    too.

    Only which states a noise reaches matters to g, so the noises of several modes may be pooled.
    That fails if a reading can reveal a noise exactly; then each mode stands alone.
    """
    system = read(DOUBLES)[0]
    unbounded = np.zeros(len(system.x0), dtype=bool)
    pools = not (
        Problem.read(read, None, 1).has_noise_free_sensors or system.modes.matrices.M.any()
    )
    for group in _alike(system, pools):
        Z, A = system.transition[0], of_mode(system.modes.matrices.A, group[0])[0, 0]
        stay = np.abs(np.linalg.eigvals(Z[np.ix_(group, group)])).max()
        squares = np.abs(A[:, 0] if system.diagonal else np.linalg.eigvals(A)) ** 2
        # A repeated pole at 1 is computed only roughly.
        if not stay * squares.max() > 1 - TIGHT:
            continue
        limits = error_limits(_staying(read, group, pools), 1, most_seconds)
        at = Columns(len(system.x0) // len(limits.fate))["square"]
        grows, rates = limits.fate[:, at].ravel() == Fate.GROWS, limits.rate[:, at].ravel()
        # Growth like a power of n is ended by any chance of leaving, however small.
        unbounded |= grows & chain.is_closed(Z, group)
        for state in np.flatnonzero(grows & (rates > ACCURACY)):
            # The measured rate is rough, but it picks out the pole.
            poles = squares[state, None] if system.diagonal else squares
            g = poles[np.abs(np.log(poles) - rates[state]).argmin()]
            unbounded[state] |= stay * g >= 1 - PERTURBATION * DOUBLES.epsilon
    return unbounded


def _alike(system: NumericSystem, pools: bool) -> Iterator[list[int]]:
    possible = chain.reachable(system.transition[0])[system.distributions[0] > 0].any(axis=0)
    groups: dict[bytes | int, list[int]] = {}
    model = system.modes.matrices
    for i in np.flatnonzero(possible).tolist():
        key = of_mode(model.A, i).tobytes() + of_mode(model.H, i).tobytes()
        groups.setdefault(key if pools else i, []).append(i)
    for group in groups.values():
        # The noise of one part of the group need not reach a part that the chain cannot go on to.
        for part in chain.communicating_classes(system.transition[0][np.ix_(group, group)]):
            yield [group[place] for place in part]


def _staying(read: Reader, group: list[int], pools: bool) -> Reader:
    """One mode that stands for the group, with its Kalman filter, from entering the group."""

    def numbers(arithmetic: Arithmetic) -> Numbers:
        system, filter = read(arithmetic)
        model, one = system.modes.matrices, np.ones((1, 1, 1))
        possible = chain.reachable(system.transition[0])[system.distributions[0] > 0].any(axis=0)
        before = np.flatnonzero(possible & system.transition[0][:, group].any(axis=1)).tolist()
        P0 = system.P0 * bool(system.distributions[0, group].any())
        P0 = P0 + sum(of_mode(model.Q, i)[0, 0] for i in before if pools and i not in group)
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
    cycle: Cycle,
    linear_limit: Callable[[], Array],
) -> FloorLimit:
    """Bounds on the limit, as means over the `cycle`. They hold however few steps are taken.

    The floor's two maps are run with the chain at its long-run distribution. The lower one starts
    from P = 0, as if the filter were told the state then, so it can only be too small. The upper
    one starts from a large P. If it ends strictly below that P, then by concavity it brings any
    start down as far.

    Where they are slow to close, two exact limits may be tighter. `linear_limit` gives each state's
    mean square error under some linear filter, or inf, and `dense` reads a constant model as full
    matrices for `_with_mean_information`.
    """
    system, filter = read_for(1)(DOUBLES)
    weights, length, linear_limit = filter.weights, cycle.length, cache(linear_limit)
    shares = cycle.in_long_run().system.distributions
    # A mode that dies out may take a growing error with it, unless some filter is bounded.
    has_passing_modes = (cycle.possible_modes() & ~shares.any(axis=0)).any()
    may_forget = not has_passing_modes or np.isfinite(weighted(linear_limit(), weights))

    @cache
    def exact_bounds() -> Array:
        is_bounded = np.isfinite(weighted(upper := linear_limit(), weights))
        return np.array(
            [_with_mean_information(dense) if is_bounded and dense else 0 * weights, upper]
        )

    def in_long_run(steps: int, start: Array) -> Reader:
        def numbers(arithmetic: Arithmetic) -> Numbers:
            system, filter = read_for(steps)(arithmetic)
            P0 = arithmetic.array(start[:, None] if system.diagonal else np.diag(start))
            distributions = chain.mode_distributions(system.transition, shares[0], steps)
            return replace(system, P0=P0, distributions=distributions), replace(filter, P0=P0)

        return cache(numbers)

    def start_above(bracket: Bracket) -> Array:
        """A diagonal that lies well above the last P, whatever its correlations."""
        largest = variances(bracket.last, system.diagonal).max(axis=0)
        factor = 4 if system.diagonal else 4 * len(weights)
        return finest + factor * np.where(largest < OVERFLOW, largest, 0)

    def has_stalled(bracket: Bracket) -> Mask:
        """Whether more steps would hardly close each state's bounds. That only saves work."""
        ends = len(bracket.variance) // 2, len(bracket.variance)
        half, late = (bracket.variance[n - length : n].mean(axis=0) for n in ends)
        return np.ptp(half, axis=0) - np.ptp(late, axis=0) <= _GOOD_ENOUGH / 8 * late[1]

    # Quick runs with the shortest memory show how large a start, and how many steps, are needed.
    start = finest = finest_variances(read_for(1))
    for steps in (32 * length, 64 * length, 128 * length, 256 * length):
        bracket = floor_bracket(in_long_run(steps, start), 0, from_zero=True)
        if start is not finest and has_stalled(bracket)[weights > 0].all():
            break
        start = start_above(bracket)

    bounds = np.array([0 * weights, np.full_like(weights, np.inf)])
    while steps <= _MOST_STEPS * length and steps * path_cost(system) * system.modes.count <= 2e9:
        read = in_long_run(steps, start)
        bracket = floor_bracket(read, min(2e8, 8e5 * steps), from_zero=True)
        if untrusted(bracket.roundoff)[-1]:
            break
        late, stalled = bracket.variance[-length:].mean(axis=0), has_stalled(bracket)
        has_overflowed = not weighted(late[1], weights) < OVERFLOW
        late[1, ~(_is_below(bracket.last, start, cycle.problem) & may_forget)] = np.inf
        bounds = _tightest(bounds, late)
        if np.isfinite(weighted(bounds[1], weights)) and stalled[weights > 0].all():
            limit = _midpoints(bounds, weights)
            return limit if np.isfinite(limit.mse) else _sampled_limit(read, bounds, stalled)
        bounds = _tightest(bounds, exact_bounds())
        if has_overflowed or np.isfinite(_midpoints(bounds, weights).mse):
            break
        steps, start = 4 * steps, start_above(bracket)
    return _midpoints(_tightest(bounds, exact_bounds()), weights)


def _is_below(P: Array, diagonal: Array, problem: Problem) -> Mask:
    """The states for which each of the stack P is strictly below a matrix with this `diagonal`.

    A state that is not scored, and that no sensor sees, may grow without harm to the others.
    """
    system, least = problem.system, 1 - ACCURACY
    if system.diagonal:
        return (P[..., 0] <= least * diagonal).all(axis=0)
    A, H = (pattern(M).any(axis=0) for M in (system.modes.matrices.A, system.modes.matrices.H))
    roots = reciprocal(np.sqrt(diagonal))
    for states in (np.ones(len(A), dtype=bool), closure(H.any(axis=0) | (system.weights > 0), A)):
        scaled = symmetrised(P * roots * roots[:, None])[:, states][..., states]
        if np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled).max() <= least:
            return states
    return np.zeros(len(A), dtype=bool)


def _tightest(first: Array, second: Array) -> Array:
    """Each is (lower or upper, state)."""
    upper = np.fmin(first[1], second[1])
    return np.array([np.minimum(np.fmax(first[0], second[0]), upper), upper])


def _midpoints(bounds: Array, weights: Array) -> FloorLimit:
    def midpoint(lower: Array, upper: Array) -> Array:
        return np.where(upper - lower <= _GOOD_ENOUGH * lower, (lower + upper) / 2, np.nan)

    lower, upper = weighted(bounds, weights)
    return FloorLimit(lower, upper, float(midpoint(lower, upper)), midpoint(*bounds))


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


def _sampled_limit(read: Reader, bounds: Array, has_arrived: Mask) -> FloorLimit:
    """An estimate from the later half of the steps, in which the bounds have ceased to close."""
    system, filter = read(DOUBLES)
    samples, negligible = max(64, default_samples(system) // 4), negligible_variances(read)
    estimate = with_enough_digits(
        read,
        lambda stages: sample_paths(stages, False, negligible, samples, 0, False),
        samples * path_work(system),
        ACCEPTED_IN_ESTIMATES,
        copies=2,
    )
    later = slice(system.steps // 2 + 1, None)
    variance = np.clip(estimate.series.variance[later].mean(axis=0), *bounds)
    if untrusted(estimate.roundoff, ACCEPTED_IN_ESTIMATES)[later].any():
        variance[:] = np.nan
    lower, upper, mse = weighted(np.array([*bounds, variance]), filter.weights)
    variance[~(has_arrived & np.isfinite(bounds[1]))] = np.nan
    return FloorLimit(lower, upper, mse, variance, float(estimate.stderr(later)))
