"""Rigorous bounds on the known-mode error, E[trace P_n], at any horizon.

Carry one covariance for each history of the last L modes, and merge away the oldest mode at each
step. The Riccati map is monotone and concave in P, so by Jensen's inequality merging by the
arithmetic mean gives an upper bound. It is also monotone and concave in the information P^-1, so
merging by the harmonic mean gives a lower bound.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symslds.model.numeric import NumericSystem
from symslds.numeric.gains.riccati import riccati_step
from symslds.numeric.moments import variances
from symslds.numeric.paths.enumeration import path_cost, path_work
from symslds.numeric.problem import Problem, Reader
from symslds.numeric.recursion.horizon import exact_series
from symslds.numeric.recursion.windows import step_work
from symslds.numeric.roundoff import (
    Stages,
    estimated_roundoff,
    negligible_variances,
    untrusted,
    with_enough_digits,
)
from symslds.numeric.series import OVERFLOW, weighted
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES, as_doubles
from symslds.support.linalg import (
    Array,
    independent,
    reciprocal,
    restricted,
    right_divide,
    symmetrised,
)

# Bounds this close are tight enough to judge a filter by.
TIGHT = 1e-3


class Bounds(NamedTuple):
    """`memory` is L."""

    lower: Array
    upper: Array
    memory: int


class Bracket(NamedTuple):
    """`variance` is (step, lower or upper, entry). `last` is the last upper P, given each mode."""

    variance: Array
    roundoff: Array
    memory: int
    last: Array

    def bounds(self, weights: Array) -> Bounds:
        with np.errstate(all="ignore"):
            mse = weighted(self.variance, weights)
        # After an overflow, or where round-off has won, the error is only known not to be negative.
        known = np.isfinite(mse) & ~untrusted(self.roundoff)[:, None]
        lower, upper = np.where(known, np.maximum(mse, 0.0), [0.0, np.inf]).T
        return Bounds(np.minimum(lower, upper), upper, self.memory)


def floor_bounds(read: Reader, work: float = 2e8) -> Bounds:
    """`read` gives the system with its known-mode filter."""
    system, filter = read(DOUBLES)
    if system.modes.count > 1:
        return floor_bracket(read, work).bounds(system.weights)

    # With one mode the floor is a Kalman filter's claim, which can be compiled and can settle.
    def claimed(stages: Stages) -> Bracket:
        series = exact_series(stages, False, negligible_variances(read))
        both = np.stack([series.claimed_variance] * 2, axis=1)
        return Bracket(both, series.roundoff, 1, np.empty(0))

    return with_enough_digits(read, claimed, step_work(system, filter)).bounds(system.weights)


def floor_bracket(read: Reader, work: float, from_zero: bool = False) -> Bracket:
    """Lengthen the memory until the bounds are tight or `work` multiply-adds are spent.

    With `from_zero`, the lower bound starts from P = 0, and only the last step need be tight.
    """
    system, negligible = read(DOUBLES)[0], negligible_variances(read)
    r = system.modes.count

    def tightest(stages: Stages) -> Bracket:
        def affordable(memory: int) -> bool:
            histories = float(r) ** np.minimum(np.arange(1, stages.opening + 1), memory)
            in_decimals = stages.decimal_seconds(histories.mean() * path_work(system))
            return (
                r**memory * system.steps * path_cost(system) <= work
                and in_decimals <= limits.DECIMAL_SECONDS / 20
            )

        bracket = with_memory(stages, 1, negligible, from_zero)
        while r > 1 and not untrusted(bracket.roundoff).any():
            bounds, memory = bracket.bounds(system.weights), bracket.memory
            longer = list(
                filter(affordable, range(memory + 1, min(2 * memory + 2, system.steps + 1)))
            )
            is_tight = bounds.upper - bounds.lower <= TIGHT * bounds.upper
            if not longer or (is_tight[-1] if from_zero else is_tight.all()):
                break
            bracket = with_memory(stages, longer[-1], negligible, from_zero)
        return bracket

    return with_enough_digits(read, tightest, r * r * path_work(system), copies=2)


def with_memory(stages: Stages, memory: int, negligible: Array, from_zero: bool = False) -> Bracket:
    system = stages.rest.system
    means, roundoff = (
        np.full((system.steps + 1, 2, len(negligible)), np.inf),
        np.zeros(system.steps + 1),
    )
    counted, grown = system.weights > 0, np.zeros(means.shape[1:], dtype=bool)
    for step, (P, probability) in enumerate(_histories(stages, memory, from_zero)):
        spread = as_doubles(variances(P, system.diagonal))
        mean = np.tensordot(probability, spread, (0, 1))
        means[step] = mean[:, 0]
        grown |= np.isfinite(means[step]) & (spread[:, :, 0].max(axis=1) >= OVERFLOW)
        errors = estimated_roundoff(mean, np.abs(means[step]) + negligible)
        lost = grown[:, counted].any(axis=1, keepdims=True) & np.isinf(errors)
        roundoff[step] = np.where(lost, 0.0, errors)[:, counted].max(initial=0.0)
    by_mode = probability.reshape(-1, system.modes.count)
    by_mode = (by_mode * reciprocal(by_mode.sum(axis=0)))[..., None, None]
    last = as_doubles(P[1, :, 0]).reshape(*by_mode.shape[:2], *P.shape[-2:])
    return Bracket(means, roundoff, memory, (by_mode * last).sum(axis=0))


def _histories(stages: Stages, memory: int, from_zero: bool) -> Iterator[tuple[Array, Array]]:
    """At each step, P (lower or upper, history, copy, ...) and each history's probability.

    The newest mode varies fastest.
    """
    system: NumericSystem = stages.first.system
    r = system.modes.count
    P, probability = np.array([system.P0 * (not from_zero), system.P0])[:, None], np.ones(1)
    yield P, probability
    for problem, steps in stages:
        P = problem.arithmetic.converted(P)
        for step in steps:
            probability = (
                probability[:, None] * system.entering(step)[np.arange(len(probability)) % r]
            )
            P = P[:, :, None]
            if step > memory:
                P, probability = _forget_oldest(problem, P, probability)
            _, P = riccati_step(problem, P, problem.system.modes.at(step))
            P = np.where(probability[..., None, None, None] > 0, P, problem.arithmetic.number(0))
            P, probability = P.reshape(2, probability.size, *P.shape[3:]), probability.ravel()
            yield P, probability


def _forget_oldest(problem: Problem, P: Array, probability: Array) -> tuple[Array, Array]:
    r = probability.shape[1]
    probability = probability.reshape(r, -1, r)
    lower, upper = P.reshape(2, r, -1, 1, *P.shape[-3:])
    harmonic, mean, mass = lower[0], upper[0], probability[0]
    for oldest in range(1, r):
        parts = np.stack([mass, probability[oldest]], axis=-1)
        mass = parts.sum(axis=-1)
        parts = problem.probabilities(parts * reciprocal(mass)[..., None])
        kept, added = (parts[..., i, None, None, None] for i in range(2))
        mean = kept * mean + added * upper[oldest]
        harmonic = _harmonic_mean(problem, harmonic, lower[oldest], kept, added)
    return np.array(np.broadcast_arrays(harmonic, mean)), mass


def _harmonic_mean(problem: Problem, U: Array, V: Array, u: Array, v: Array) -> Array:
    """(u U^-1 + v V^-1)^-1, as a parallel sum so that U and V may be singular."""
    between = problem.perturbed(v * U + u * V)
    if problem.system.diagonal:
        mean = U * reciprocal(between) * V
    else:
        # Leaving out a direction can only lower the result, which then is still a lower bound.
        kept = independent(between, problem.arithmetic.rank_tolerance * variances(between, False))
        # Any asymmetry would be amplified at each step.
        mean = symmetrised(right_divide(U * kept[..., None, :], restricted(between, kept)) @ V)
    return np.where(v == 0, U, np.where(u == 0, V, mean))
