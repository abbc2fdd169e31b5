"""Exact moments along given paths of true and detected modes: (14) and (17), many paths at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, NumericSystem, at
from symslds.numeric.moments import Moments, variances
from symslds.numeric.problem import Problem
from symslds.numeric.recursion.coupling import coupling
from symslds.numeric.recursion.error_step import ErrorStep
from symslds.numeric.recursion.history import Step
from symslds.numeric.roundoff import Stages
from symslds.numeric.series import Series
from symslds.support import limits
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array
from symslds.support.tally import NOTHING, Tally
from symslds.support.tolerances import PROBABILITY_TOLERANCE

Indices = NDArray[np.intp]


class Branches(NamedTuple):
    """Paths one step longer: the path that each extends, its true mode and its detected member."""

    parent: Indices
    mode: Indices
    member: Indices
    probability: Array

    def take(self, which: Indices | slice) -> Branches:
        return Branches(
            self.parent[which], self.mode[which], self.member[which], self.probability[which]
        )


@dataclass(frozen=True)
class Paths:
    """Each path's last mode, its moments, the covariance that it claims, and its `last` step."""

    mode: Indices
    probability: Array
    moments: Moments
    P: Array
    last: Step | None = None


def pair_probabilities(system: NumericSystem, filter: NumericFilter, step: int) -> Array:
    """[h, i, j] = P(true mode i and detected member j at this step | mode h before it)."""
    return system.entering(step)[:, :, None] * at(filter.detection, step)


def branch(pairs: Array, mode: Indices, probability: Array) -> Branches:
    """Every possible next step of every path."""
    parent, i, j = np.nonzero((pairs > 0)[mode])
    return Branches(parent, i, j, probability[parent] * pairs[mode[parent], i, j])


def is_matched(problem: Problem) -> bool:
    """Whether it is told the mode and starts from the truth, so that its claim is its error."""
    system, filter = problem.system, problem.filter
    true = (system.x0, system.P0, *system.modes.matrices)
    own = (filter.x0, filter.P0, *filter.members.matrices)
    return filter.traits.is_floor and all(map(np.array_equal, true, own))


def _gather(matrix: Array, which: Indices) -> Array:
    return matrix if len(matrix) == 1 else matrix[which]


class PathMoments:
    """Extends paths by a step. With `keeps_steps`, they keep it for its innovation to be read."""

    def __init__(self, stages: Stages, keeps_steps: bool = False) -> None:
        self.stages, self.keeps_steps = stages, keeps_steps
        self.matched = is_matched(stages.first) and not keeps_steps
        coupled, problem = coupling(stages.first, keeps_steps), stages.rest
        self.error_steps = {each: ErrorStep(each, coupled) for each, _ in stages}
        self.batch = max(1, 2**18 // problem.system.P0[0].size)
        # For gains that do not depend on the path: each member's K, P and claim at each step.
        self.schedule: list[tuple[Array, Array, Array]] = []
        if not problem.filter.path_gain:
            size = (
                problem.system.steps * problem.members * problem.copies * problem.filter.P0[0].size
            )
            limits.check_memory(3 * size, "the gains of every step", "use method exact")

    def root(self, count: int = 1) -> Paths:
        """`count` paths of no steps, each with probability 1."""
        error_step = self.error_steps[problem := self.stages.first]
        start = Moments(*(M[None] for M in error_step.start()))
        P = error_step.gains.start()[:1]
        P = P if problem.filter.path_gain else error_step.gains.claimed(P)[:1]
        return Paths(np.zeros(count, dtype=np.intp), np.ones(count), start, P)

    def extend(self, paths: Paths, branches: Branches, step: int) -> Paths:
        problem = self.stages.at(step)
        error_step, converted = self.error_steps[problem], problem.arithmetic.converted
        gains, models = error_step.gains, problem.filter_models(range(step, step + 1))
        own = Linear(*(_gather(M[0], branches.member) for M in models))
        before = _gather(paths.P, branches.parent)
        if problem.filter.path_gain:
            inputs = {n: _gather(at(M, step), branches.member) for n, M in gains.inputs.items()}
            K, P = gains.step(before := converted(before), own, inputs)
        else:
            K, _, P = (_gather(M, branches.member) for M in self._scheduled(step, models))
        if self.matched:
            return Paths(branches.mode, branches.probability, paths.moments._replace(Cee=P), P)
        true = Linear(*(_gather(M, branches.mode) for M in problem.system.modes.at(step)))
        needed = error_step.coupling.by_mode[branches.mode]
        last = (problem.perturbed(converted(_gather(M, branches.parent))) for M in paths.moments)
        taken = Step(error_step, true, own, needed, Moments(*last), before, K, P)
        moments = error_step.advance(taken.moments, taken.coefficients(gains.letters(K, own)))
        kept = taken if self.keeps_steps else None
        return Paths(branches.mode, branches.probability, moments, P, kept)

    def squares(self, paths: Paths) -> Array:
        """The mean square of each entry of the error, on each path."""
        moments, diagonal = paths.moments, self.stages.rest.system.diagonal
        spread = variances(moments.Cee[:, 0], diagonal)
        squares = as_doubles(moments.me[:, 0, :, 0]) ** 2 + as_doubles(spread)
        squares = squares[:, : len(self.stages.rest.filter.weights)]
        return np.broadcast_to(squares, (len(paths.mode), squares.shape[1]))

    def _scheduled(self, step: int, models: Linear[Array]) -> tuple[Array, Array, Array]:
        if step > len(self.schedule):
            problem = self.stages.at(step)
            gains = self.error_steps[problem].gains
            P = problem.arithmetic.converted(self.schedule[-1][1] if step > 1 else gains.start())
            (K,), (P,) = gains.advance(P, range(step, step + 1), models)
            self.schedule.append((K, P, gains.claimed(P)))
        return self.schedule[step - 1]


class PathSums:
    """The sums over paths, (16) and (19), gathered step by step."""

    def __init__(self, problem: Problem, full: bool, negligible: Array) -> None:
        self.problem, self.full, self.negligible = problem, full, negligible
        self.errors = [NOTHING] * (problem.system.steps + 1)
        # Means are pooled as offsets from the first at each step, so that a large bias hides no
        # spread between them.
        self.first_mean: dict[int, Array] = {}
        self.claimed: list[Array | float] = [0.0] * (problem.system.steps + 1)

    def add(self, step: int, paths: Paths, weights: Array) -> None:
        def total(C: Array) -> Array:
            C = as_doubles(C if self.full else variances(C, self.problem.system.diagonal))
            return C[0] * weights.sum() if len(C) == 1 else np.tensordot(weights, C, 1)

        means = paths.moments.me[..., 0]
        offsets = means - self.first_mean.setdefault(step, means[0])
        means = np.moveaxis(as_doubles(offsets), 0, -1)
        if means.shape[-1] == 1:
            between = Tally.of(means, self.full, weights.sum(keepdims=True))
        else:
            between = Tally.of(means, self.full, weights)
        scatter = between.scatter + total(paths.moments.Cee)
        self.errors[step] += Tally(between.mass, between.mean, scatter)
        self.claimed[step] = self.claimed[step] + total(paths.P)

    def series(self, mass: float = 1.0) -> Series:
        """The pooled moments, where all paths would weigh `mass`. Those left out have no error."""
        series = Series.blank(self.problem, self.full, self.negligible)
        put = series.put if self.full else series.put_entries
        for step, (tally, claimed) in enumerate(zip(self.errors, self.claimed, strict=True)):
            if step in self.first_mean:
                tally = replace(tally, mean=tally.mean + as_doubles(self.first_mean[step]))
            if (missing := mass - tally.mass) > PROBABILITY_TOLERANCE * mass:
                tally += Tally(missing, np.zeros_like(tally.mean), np.zeros_like(tally.scatter))
            mean = tally.mean[..., None] if self.full else tally.mean
            put(step, mean, tally.spread, np.asarray(claimed) / mass)
        return series.ended(self.problem.filter.weights)
