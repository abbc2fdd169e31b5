"""Estimate a sum over paths from a sample that does not miss the rare ones.

On an unstable plant that loses packets, the mean error comes from outages too rare to be drawn
plainly. So each step takes every continuation of every kept path, and then thins them: similar
paths are pooled (the weighted ensemble of Huber and Kim, 1996), and two of each pool go on,
weighted so that they keep its probability and its mean error. That is unbiased. With one survivor
it would be too, but the error would drift at each step, and the estimate get a tail that hides from
its standard error. Independent ensembles give that standard error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symslds.numeric.paths.moments import (
    Branches,
    Indices,
    PathMoments,
    Paths,
    PathSums,
    branch,
    pair_probabilities,
)
from symslds.numeric.roundoff import Stages
from symslds.numeric.series import Series, weighted
from symslds.support import limits
from symslds.support.linalg import Array, reciprocal
from symslds.support.progress import track
from symslds.support.tolerances import SATURATED

# Round-off below this is lost in the sampling error.
ACCEPTED_IN_ESTIMATES = SATURATED / 100

_ENSEMBLES = 32
_LARGEST_ENSEMBLE = 4096


class SampledPaths(NamedTuple):
    """`by_ensemble` (N + 1, ensembles) holds independent estimates of the MSE."""

    series: Series
    by_ensemble: Array

    @property
    def roundoff(self) -> Array:
        return self.series.roundoff

    def stderr(self, steps: slice | None = None) -> Array:
        """Of the MSE at each step, or of its mean over `steps`."""
        estimates = self.by_ensemble if steps is None else self.by_ensemble[steps].mean(axis=0)
        scale = np.abs(estimates).max(axis=-1, keepdims=True)  # squares would overflow sooner
        spread = (estimates * reciprocal(scale)).std(axis=-1, ddof=1) * scale[..., 0]
        return spread / np.sqrt(estimates.shape[-1])


def sample_paths(
    stages: Stages, full: bool, negligible: Array, samples: int, seed: int, progress: bool
) -> SampledPaths:
    """About `samples` paths are carried from step to step, and at least one for each pair."""
    problem, moments = stages.rest, PathMoments(stages)
    steps, pairs = problem.system.steps, int(problem.filter.detection.any(axis=0).sum())
    count = min(samples, _ENSEMBLES if pairs <= 2 * _ENSEMBLES else _ENSEMBLES // 4)
    count = max(count, samples // _LARGEST_ENSEMBLE)
    size = samples // count
    limits.check_memory(12 * (size + pairs) * pairs, "sampling the paths", "use fewer modes")
    limits.check_memory(steps * count, "the samples' errors", "use fewer samples or steps")
    together = int(np.clip(min(moments.batch, 2**21 // pairs) // (size + pairs), 1, count))
    sums, by_ensemble = PathSums(problem, full, negligible), np.empty((steps + 1, count))
    random, firsts = np.random.default_rng(seed), range(0, count, together)

    def work() -> Iterator[None]:
        for first in firsts:
            columns = by_ensemble[:, first : first + together]
            for step, paths, ensemble, squares in _followed(
                moments, columns.shape[1], size, random
            ):
                sums.add(step, paths, paths.probability)
                errors = weighted(squares, problem.filter.weights)
                columns[step] = np.bincount(ensemble, paths.probability * errors)
                yield

    for _ in track(work(), len(firsts) * (steps + 1), "paths", progress):
        pass
    return SampledPaths(sums.series(count), by_ensemble)


def _followed(
    moments: PathMoments, count: int, size: int, random: np.random.Generator
) -> Iterator[tuple[int, Paths, Indices, Array]]:
    """Each step's paths for `count` ensembles, with each path's ensemble and squared errors."""
    system, filter = moments.stages.rest.system, moments.stages.rest.filter
    paths, ensemble = moments.root(count), np.arange(count)
    for step in range(system.steps):
        squares = moments.squares(paths)
        yield step, paths, ensemble, squares
        # Each entry counts against its own mean, so that a small one's rare growth is seen too.
        severity = np.nan_to_num(squares @ reciprocal(paths.probability @ squares), posinf=0.0)
        branches = branch(
            pair_probabilities(system, filter, step + 1), paths.mode, paths.probability
        )
        branches = branches.take(np.flatnonzero(branches.probability))
        if len(branches.mode) > count * size:
            branches = _thinned(branches, ensemble, severity, size, random)
        paths, ensemble = moments.extend(paths, branches, step + 1), ensemble[branches.parent]
    yield system.steps, paths, ensemble, moments.squares(paths)


def _thinned(
    branches: Branches,
    ensembles: Indices,
    severities: Array,
    size: int,
    random: np.random.Generator,
) -> Branches:
    """About `size` of each ensemble's branches. The last two arrays go by parent."""
    pair = branches.mode * (branches.member.max() + 1) + branches.member
    kind = ensembles[branches.parent] * (pair.max() + 1) + pair
    rank = severities.argsort().argsort()[branches.parent]
    order = np.argsort(kind * len(severities) + rank)
    branches, kind = branches.take(order), kind[order]
    ensemble, p = ensembles[branches.parent], branches.probability

    # Each pool keeps two. A third of the pools go by probability, a third by share of the error,
    # and a third by the root of the probability, which keeps rare paths whose error has yet to
    # grow.
    scores = (p, p * severities[branches.parent], np.sqrt(p))
    places = size / 6 * sum(v * reciprocal(np.bincount(ensemble, v))[ensemble] for v in scores)
    place = np.floor(np.cumsum(places) - places / 2)
    opens_pool = np.append(True, (np.diff(place) != 0) | (np.diff(kind) != 0))
    chosen, weights = _survivors(np.flatnonzero(opens_pool), p, severities[branches.parent], random)
    return branches.take(chosen)._replace(probability=weights)


def _survivors(
    starts: Indices, p: Array, severity: Array, random: np.random.Generator
) -> tuple[Indices, Array]:
    """From each pool, a path on either side of its mean severity, and their new probabilities.

    A pair is drawn in proportion to both probabilities and to the gap between its severities. Then
    each path's expected weight is its own probability.
    """
    ends = np.append(starts[1:], len(p))
    pool = np.repeat(np.arange(len(starts)), ends - starts)

    def pooled(values: Array) -> Array:
        return np.add.reduceat(values, starts)

    def drawn(weights: Array) -> Indices:
        edges = np.cumsum(weights / pooled(weights)[pool])
        uniform = np.arange(len(starts)) + random.random(len(starts))
        return np.clip(np.searchsorted(edges, uniform), starts, ends - 1)

    total = pooled(p)
    share = p / total[pool]
    excess = severity - pooled(share * severity)[pool]
    above, below = share * np.maximum(excess, 0), share * np.maximum(-excess, 0)
    differs = (pooled(above) > 0) & (pooled(below) > 0)
    # The gap is a sum of two distances from the mean, so one of the pair is drawn by its distance.
    high_by_distance = (random.random(len(starts)) < pooled(share * (excess <= 0)))[pool]
    low = np.where(high_by_distance, share * (excess <= 0), below)
    high = np.where(high_by_distance, above, share * (excess > 0))
    low, high = (drawn(np.where(differs[pool], side, share)) for side in (low, high))
    rise, fall = np.maximum(excess[high], 0), np.maximum(-excess[low], 0)
    differs &= rise > 0
    gap = np.where(differs, rise + fall, 1.0)
    weights = (
        np.column_stack([np.where(differs, rise, 1.0), differs * fall]) * (total / gap)[:, None]
    )
    kept = weights.ravel() > 0
    return np.column_stack([low, high]).ravel()[kept], weights.ravel()[kept]
