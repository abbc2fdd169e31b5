"""Sum over all paths, or over the likeliest."""

import math
from collections.abc import Iterator

import numpy as np

from symslds.model.numeric import NumericFilter, NumericSystem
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
from symslds.numeric.series import Series
from symslds.support import limits
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array
from symslds.support.progress import track
from symslds.support.tolerances import CONVERGED

AUTOMATIC_PATHS = 2**17
_KEPT_PATHS = 2**17
_WORK = 2e11


def count_paths(system: NumericSystem, filter: NumericFilter) -> Array:
    """The number of possible paths at steps 1..N; inf once it is past the limit."""
    ending, counts = np.eye(system.modes.count)[0], np.full(system.steps, math.inf)
    for step in range(1, system.steps + 1):
        ending = ending @ (pair_probabilities(system, filter, step) > 0).sum(axis=2)
        if ending.sum() > limits.PATHS:
            break
        counts[step - 1] = ending.sum()
    return counts


def path_work(system: NumericSystem) -> float:
    """Roughly the multiply-adds of one step of one path."""
    z = system.x0.shape[-2]
    return 20 * (z if system.diagonal else z**3 + 2 * z * z)


def path_cost(system: NumericSystem) -> float:
    """The same in doubles, with NumPy's overhead for tiny models."""
    return 1000 + path_work(system)


def default_samples(system: NumericSystem) -> int:
    return int(np.clip(_WORK / 20 / (system.steps * path_cost(system)), 64, 4096))


def worth_enumerating(system: NumericSystem, filter: NumericFilter) -> bool:
    counts = count_paths(system, filter)
    affordable = max(4 * AUTOMATIC_PATHS, default_samples(system) * system.steps)
    return bool(
        counts[-1] <= AUTOMATIC_PATHS and counts.sum() <= min(affordable, _WORK / path_cost(system))
    )


def check_enumerable(system: NumericSystem, filter: NumericFilter) -> Array:
    """The number of paths at each step, if they can all be followed."""
    counts = count_paths(system, filter)
    if counts.sum() * path_cost(system) > _WORK:
        size = f"more than {limits.PATHS:,}" if math.isinf(counts[-1]) else f"{counts[-1]:,.0f}"
        exact = "" if filter.path_gain else "exact, "
        raise SymsldsError(
            f"{system.steps} steps have {size} paths, too many to enumerate; use fewer steps, or "
            f"the method {exact}sampled or pruned",
            filter.key,
        )
    return counts


def every_path(moments: PathMoments) -> Iterator[tuple[int, Paths]]:
    """Batches of paths, each with its step. Depth first, so memory stays bounded."""
    system, filter = moments.stages.rest.system, moments.stages.rest.filter
    step, paths = 0, moments.root()
    waiting: list[tuple[int, Paths, Branches]] = []
    while True:
        yield step, paths
        if step < system.steps:
            pairs = pair_probabilities(system, filter, step + 1)
            branches = branch(pairs, paths.mode, paths.probability)
            for first in range(0, len(branches.mode), moments.batch):
                batch = branches.take(slice(first, first + moments.batch))
                waiting.append((step + 1, paths, batch))
        if not waiting:
            return
        step, parents, branches = waiting.pop()
        paths = moments.extend(parents, branches, step)


def enumerated(stages: Stages, full: bool, negligible: Array, progress: bool = False) -> Series:
    """The sum over every path."""
    system, filter = stages.rest.system, stages.rest.filter
    moments, sums = PathMoments(stages), PathSums(stages.rest, full, negligible)
    count = system.steps + int(count_paths(system, filter).sum() / moments.batch)
    for step, paths in track(every_path(moments), count, "paths", progress):
        sums.add(step, paths, paths.probability)
    return sums.series()


class Pruning:
    """The `keep` likeliest paths at each step, or the fewest whose probabilities reach `mass`.

    `counts` and `kept_mass` say how many those are, and their probability, at steps 0..N.
    """

    def __init__(
        self, system: NumericSystem, filter: NumericFilter, keep: int | None, mass: float | None
    ) -> None:
        self.system, self.filter = system, filter
        self.target = math.inf if mass is None else mass - 10 * CONVERGED
        self.keep = limits.whole_number(
            self._enough() if keep is None else keep, "keep", 1, _KEPT_PATHS
        )
        self.carried = np.minimum(self.keep * system.modes.count, count_paths(system, filter))
        numbers = 60 * self.carried.max() * system.P0.size
        limits.check_memory(numbers, f"{self.keep:,} paths", "keep fewer")
        self.counts, masses = [1], [1.0]
        for branches in self._likeliest(self.keep):
            sums = branches.probability[: self.keep].cumsum()
            self.counts.append(min(len(sums), 1 + int(np.searchsorted(sums, self.target))))
            masses.append(min(1.0, sums[self.counts[-1] - 1]))
        self.kept_mass = np.array(masses)

    def series(self, stages: Stages, full: bool, negligible: Array) -> Series:
        moments, sums = PathMoments(stages), PathSums(stages.rest, full, negligible)
        paths = moments.root()
        sums.add(0, paths, paths.probability)
        for step, branches in enumerate(self._likeliest(self.keep), start=1):
            paths = moments.extend(paths, branches, step)
            counted = np.arange(len(paths.mode)) < self.counts[step]
            sums.add(step, paths, np.where(counted, paths.probability, 0.0))
        return sums.series()

    def _likeliest(self, keep: int) -> Iterator[Branches]:
        """The `keep` likeliest paths into each mode, likeliest first.

        A beam of `keep` in all could lose a path that is among the likeliest later; this cannot.
        """
        mode, probability = np.zeros(1, dtype=np.intp), np.ones(1)
        for step in range(1, self.system.steps + 1):
            branches = branch(pair_probabilities(self.system, self.filter, step), mode, probability)
            order: Indices = np.argsort(-branches.probability, kind="stable")
            modes = branches.mode[order]
            ranks = [np.flatnonzero(modes == i)[:keep] for i in range(self.system.modes.count)]
            branches = branches.take(order[np.sort(np.concatenate(ranks))])
            mode, probability = branches.mode, branches.probability
            yield branches

    def _enough(self) -> int:
        """A number of paths that reaches the mass at every step, from the probabilities alone."""
        keep = 2
        while any(b.probability[:keep].sum() < self.target for b in self._likeliest(keep)):
            if keep >= _KEPT_PATHS:
                raise SymsldsError(
                    f"a probability of {self.target:g} takes more than {_KEPT_PATHS:,} paths, "
                    "which is the limit; ask for less, use fewer steps, or use the method "
                    "sampled",
                    self.filter.key,
                )
            keep *= 4
        return keep
