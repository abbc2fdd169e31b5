"""The one steady Riccati solver: compose the recursion with itself, doubling the steps each time.

Unlike a solver of the algebraic equation, this follows the recursion from the filter's own P0. So
it also serves where no stabilising solution exists, as with a constant bias or an unobservable
state, and it runs in any arithmetic.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import Models, at, of_mode
from symslds.numeric.gains import Gains, innovation, riccati_step
from symslds.numeric.problem import Numbers, Problem, Reader
from symslds.numeric.roundoff import finest_variances
from symslds.numeric.steady.attempts import Attempt, decided
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.verdicts import Fate, Verdicts, judged, most_doublings, sampled
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES, Arithmetic, as_doubles
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import (
    Array,
    Mask,
    deviations,
    identity,
    right_divide,
    solve,
    symmetrised,
)
from symslds.support.tolerances import ACCURACY, FORGOTTEN


class RiccatiMap(NamedTuple):
    """Some steps of the recursion, which take the covariance `start` to `end`.

    From start + D they end at end + F D (I + Y D)^-1 F'. F is the product of the closed-loop
    matrices, and Y the information that the measurements hold about the state at the start.
    """

    start: Array
    end: Array
    F: Array
    Y: Array

    def restarted(self, problem: Problem, P: Array) -> Restarted:
        D, I = P - self.start, identity(P.shape[-1], P)
        unseen = self.Y.diagonal(0, -2, -1)[..., None] == 0
        scale = np.where(unseen, 1 / deviations(D), deviations(self.Y))
        U = solve(problem.perturbed(I + self.Y @ D) / scale * scale.mT, I) * scale / scale.mT
        U = problem.perturbed(U)
        pull = self.F @ problem.perturbed(D @ U)
        end = problem.perturbed(symmetrised(self.end + pull @ self.F.mT))
        return Restarted(RiccatiMap(P, end, self.F @ U.mT, U @ self.Y), pull, U)

    def then(self, problem: Problem, later: RiccatiMap) -> RiccatiMap:
        """`later` must start where this ends."""
        Y = symmetrised(self.Y + self.F.mT @ later.Y @ self.F)
        F = later.F @ self.F
        return RiccatiMap(self.start, later.end, problem.perturbed(F), problem.perturbed(Y))

    def forgets(self) -> Mask:
        """For each block, whether the end no longer depends on the start."""
        return (np.abs(as_doubles(self.F)) <= FORGOTTEN).all(axis=(0, -3, -2, -1))


class Restarted(NamedTuple):
    """The same steps from another covariance.

    Let the score be the sum of F' A' H' S^-1 times each innovation, with F up to the step before.
    The restarted filter's estimate is the first one's plus `pull` times the first one's score, and
    its own score is U times that one.
    """

    map: RiccatiMap
    pull: Array
    U: Array


class FilterStep(NamedTuple):
    """One step of each member. `to_score` takes its innovation to its score."""

    model: Linear[Array]
    K: Array
    to_score: Array
    map: RiccatiMap


def filter_steps(problem: Problem, P: Array) -> Iterator[FilterStep]:
    gains, kernels = Gains(problem), problem.kernels
    for step in range(1, problem.system.steps + 1):
        model = Linear(*(M[0] for M in problem.filter_models(range(step, step + 1))))
        given = None if gains.given is None else at(gains.given, step)
        K, end = riccati_step(problem, P, model, given, gains.fixed)
        S, H, _ = innovation(problem, kernels.predicted_covariance(P, model.A, model.Q), model)
        G, observation = kernels.error_slopes(model.A, H, K)
        if given is not None:
            # A fixed gain does not respond to the covariance.
            G = kernels.error_slopes(model.A, model.H, K)[0]
            observation = observation * ~gains.fixed
        to_score = right_divide(observation.mT, S)
        yield FilterStep(model, K, to_score, RiccatiMap(P, end, G, to_score @ observation))
        P = end


def reference_start(cycle: Cycle, P: Array, from_zero: bool) -> Array:
    """The covariance that a map is built from. The result does not depend on it; round-off does.

    From zero nothing is ever subtracted. But F then overflows if an unstable state has no process
    noise, and for that the filter's own covariance P serves.
    """
    return advanced(cycle, 0 * P, rank_settles_after(cycle)) if from_zero else P


def rank_settles_after(cycle: Cycle) -> int:
    """Cycles after which the same noise-free sensors are left out at each step, from any start."""
    problem = cycle.problem
    return -(-(problem.size + 1) // cycle.length) if problem.has_noise_free_sensors else 0


def advanced(cycle: Cycle, P: Array, cycles: int) -> Array:
    if not cycles:
        return P
    problem, steps = cycle.in_long_run(cycles), range(1, cycles * cycle.length + 1)
    return Gains(problem).advance(P, steps, problem.filter_models(steps))[1][-1]


def first_covariance(cycle: Cycle, early: Cycle | None, cycles: int) -> Array:
    """The covariance after so many ordinary cycles from P0, in the arithmetic of `early` if any."""
    first = early or cycle
    with first.problem.arithmetic.context():
        P = advanced(first, Gains(first.problem).start(), cycles)
    return cycle.problem.arithmetic.converted(P)


def doublings(cycle: Cycle, P: Array, from_zero: bool) -> Iterator[tuple[Array, Mask]]:
    """The covariance 1, 2, 4, ... cycles after P, and the blocks in which P is forgotten."""
    problem = cycle.in_long_run()
    maps = (step.map for step in filter_steps(problem, reference_start(cycle, P, from_zero)))
    span = reduce(lambda first, later: first.then(problem, later), maps)
    for _ in range(most_doublings(problem)):
        yield span.restarted(problem, P).map.end, span.forgets()
        span = span.then(problem, span.restarted(problem, span.end).map)


def gain_scale(problem: Problem, finest: Array) -> Array:
    """(member, block, entry, sensor): a gain that would move each state by its own scale."""
    model = Linear(*(M[0] for M in problem.filter_models(range(1, 2))))
    H, R = (as_doubles(M[..., 0, :, :]) for M in (model.H, model.R))
    spread = R.diagonal(0, -2, -1) + (H**2 @ finest[..., None])[..., 0]
    return np.sqrt(finest[..., None] / np.where(spread > 0, spread, np.inf)[..., None, :])


def with_steady_gains(read: Reader, read_one_step: Reader) -> tuple[Reader, float]:
    """The same numbers with a matrix for each gain that is "steady", and those gains' round-off."""
    rules = read(DOUBLES)[1].gains
    wanted = [j for j, rule in enumerate(rules) if isinstance(rule, str) and rule == "steady"]
    if not wanted:
        return read, 0.0
    if read(DOUBLES)[1].traits.averages_modes:
        gains = dict.fromkeys(wanted, _steady_gain(read_one_step, None))
    else:
        gains = {j: _steady_gain(read_one_step, j) for j in wanted}

    @cache
    def with_matrices(arithmetic: Arithmetic) -> Numbers:
        system, filter = read(arithmetic)
        given = (
            arithmetic.array(gains[j][0]) if j in gains else g for j, g in enumerate(filter.gains)
        )
        return system, replace(filter, gains=tuple(given))

    return with_matrices, max(roundoff for _, roundoff in gains.values())


def _steady_gain(read: Reader, j: int | None) -> tuple[Array, float]:
    """Member j's, as a series of one step; with no j, that of the long-run average model."""
    system, filter = read(DOUBLES)
    finest = finest_variances(read).reshape(-1, 1 if system.diagonal else len(filter.x0))
    k = finest.shape[1]

    def alone(arithmetic: Arithmetic) -> Numbers:
        system, filter = read(arithmetic)
        if j is None:
            probabilities = chain.long_run_distributions(filter.transition[0], filter.prior).mean(
                axis=0
            )
            return system, replace(
                filter,
                prior=probabilities,
                transition=np.eye(len(probabilities))[None],
                gains=("recursive",),
            )
        member = Linear(*(of_mode(M, j) for M in filter.members.matrices))
        return system, replace(
            filter, members=Models(member, 1), gains=("recursive",), equations=None
        )

    def follow(attempt: Attempt, blocks: Array) -> Verdicts:
        problem = attempt.problem
        cycle, early = Cycle(problem, 1), Cycle(attempt.early, 1) if attempt.early else None
        twice, rows = cycle.in_long_run(2), []
        models, own = twice.filter_models(range(1, 3)), gain_scale(twice, finest[blocks])[0]
        first = first_covariance(cycle, early, k + 1 if early else rank_settles_after(cycle))
        for P, forgets in doublings(cycle, first, attempt.from_zero):
            # The gain one step on is the residual check: a gain can pause, or repeat in pairs.
            K = sampled(Gains(twice).advance(P, range(1, 3), models)[0][:, 0])
            rows.append(np.moveaxis(K, 0, 2).reshape(len(blocks), problem.copies, -1))
            if forgets.all() or np.isnan(rows[-1]).any(axis=(1, 2)).all():
                break
        values, own = np.array(rows), np.tile(own.reshape(len(blocks), -1), 2)
        scale = np.abs(values[:, :, 0]) + ACCURACY * own
        verdicts = judged(values, scale, own, forgets[:, None], bool(problem.arithmetic.digits))
        now, later = np.split(verdicts.value, 2, axis=1)
        repeats = np.tile(
            np.abs(now - later)
            <= ACCURACY * (np.abs(now) + ACCURACY * np.split(own, 2, axis=1)[0]),
            2,
        )
        verdicts.fate[(verdicts.fate == Fate.SETTLES) & ~repeats] = Fate.OSCILLATES
        return verdicts

    blocks, early_work = np.arange(len(finest)), 6.0 * k**3 * (k + 1)
    verdicts = decided(alone, blocks, follow, 20.0 * k**3 + 100, early_work, limits.DECIMAL_SECONDS)
    if (verdicts.fate != Fate.SETTLES).any():
        problem = "the Riccati recursion's gain does not settle, so there is no 'steady' gain"
        if not (verdicts.fate > Fate.SETTLES).any():
            problem = f"the 'steady' gain could not be found to {ACCURACY:g}; use 'recursive'"
        raise SymsldsError(problem, dotted(filter.key, "gain"))
    gain = np.split(verdicts.value, 2, axis=1)[0].reshape(len(filter.x0), -1)
    return gain[None], float(verdicts.roundoff.max())
