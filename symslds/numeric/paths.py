"""Three ways to sum over paths: all of them, the likeliest, or a random sample."""

import math
from collections.abc import Iterator

import numpy as np

from symslds.model.numeric import NumericFilter, NumericSystem
from symslds.numeric.series import Series
from symslds.numeric.walk import Branches, Indices, Paths, Walker, branch, pair_chances
from symslds.support import limits
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array
from symslds.support.progress import track
from symslds.support.tally import NOTHING, Tally

AUTOMATIC_PATHS = 2**17
_KEPT_PATHS = 2**17
_WORK = 2e11


def count_paths(system: NumericSystem, estimator: NumericFilter) -> tuple[float, float]:
    """The possible paths at the last step, and summed over all steps; inf once past the limit."""
    ending = np.eye(system.modes.count)[0]
    total = 0.0
    for step in range(1, system.steps + 1):
        ending = ending @ (pair_chances(system, estimator, step) > 0).sum(axis=2)
        total += ending.sum()
        if ending.sum() > limits.PATHS:
            return math.inf, math.inf
    return float(ending.sum()), total


def step_work(system: NumericSystem) -> float:
    """Roughly the multiply-adds of one step of one path, with NumPy's overhead for tiny models."""
    z = len(system.x0)
    return 1000 + 20 * (z if system.diagonal else z**3)


def default_samples(system: NumericSystem) -> int:
    return int(np.clip(_WORK / 20 / (system.steps * step_work(system)), 64, 4096))


def worth_enumerating(system: NumericSystem, estimator: NumericFilter) -> bool:
    paths, total = count_paths(system, estimator)
    affordable = max(4 * AUTOMATIC_PATHS, default_samples(system) * system.steps)
    return paths <= AUTOMATIC_PATHS and total <= affordable and total * step_work(system) <= _WORK


def enumerated(
    system: NumericSystem, estimator: NumericFilter, full: bool, progress: bool
) -> tuple[Series, int]:
    """The sum over every path, and how many there are. Depth first, so memory stays bounded."""
    count, total = count_paths(system, estimator)
    if total * step_work(system) > _WORK:
        size = f"more than {limits.PATHS:,}" if math.isinf(count) else f"{count:,.0f}"
        exact = "" if estimator.path_gain else "exact, "
        raise SymsldsError(
            f"{system.steps} steps have {size} paths, too many to enumerate; use fewer steps, or "
            f"the method {exact}sampled or pruned",
            estimator.key,
        )
    walker = Walker(system, estimator, full)

    def batches() -> Iterator[tuple[int, Paths]]:
        step, paths = 0, walker.root()
        waiting: list[tuple[int, Paths, Branches]] = []
        while True:
            yield step, paths
            if step < system.steps:
                found = branch(pair_chances(system, estimator, step + 1), paths.mode, paths.chance)
                starts = range(0, len(found.mode), walker.batch)
                waiting += [
                    (step + 1, paths, found.take(slice(s, s + walker.batch))) for s in starts
                ]
            if not waiting:
                return
            step, parents, branches = waiting.pop()
            paths = walker.extend(parents, branches, step)

    with np.errstate(all="ignore"):
        for step, paths in track(
            batches(), system.steps + int(total / walker.batch), "paths", progress
        ):
            walker.record(step, paths, paths.chance)
        return walker.series(), int(count)


def sampled(
    system: NumericSystem,
    estimator: NumericFilter,
    full: bool,
    samples: int,
    seed: int,
    progress: bool,
) -> tuple[Series, Array, float]:
    """The mean over random paths; the standard errors of each step's MSE and of their mean."""
    walker = Walker(system, estimator, full)
    random = np.random.default_rng(seed)
    J = estimator.members.count
    by_step, overall = [NOTHING] * (system.steps + 1), NOTHING
    starts = range(0, samples, walker.batch)
    work = ((start, step) for start in starts for step in range(system.steps + 1))
    with np.errstate(all="ignore"):
        for start, step in track(work, len(starts) * (system.steps + 1), "paths", progress):
            count = min(walker.batch, samples - start)
            if step == 0:
                root = walker.root()
                paths = Paths(root.mode.repeat(count), np.ones(count), root.moments, root.P)
                summed = np.zeros(count)
            else:
                edges = (
                    pair_chances(system, estimator, step)
                    .reshape(system.modes.count, -1)
                    .cumsum(axis=1)
                )
                edges /= edges[:, -1:]
                pair = (random.random((count, 1)) >= edges[paths.mode]).sum(axis=1)
                branches = Branches(np.arange(count), pair // J, pair % J, paths.chance)
                paths = walker.extend(paths, branches, step)
            walker.record(step, paths, paths.chance)
            errors = walker.squared_error(paths)
            by_step[step] += Tally.of(errors[None])
            summed = summed + errors * (step > 0)
            if step == system.steps:
                overall += Tally.of(summed[None] / system.steps)
        stderr = np.concatenate([tally.stderr for tally in by_step])
        return walker.series(1 / samples), stderr, float(overall.stderr[0])


def pruned(
    system: NumericSystem,
    estimator: NumericFilter,
    full: bool,
    keep: int | None,
    mass: float | None,
) -> tuple[Series, Array, int]:
    """The sum over the `keep` likeliest paths, or the fewest whose chances reach `mass`.

    Also the chance kept at each step, and the number of paths kept at the last.
    """
    if keep is None:
        assert mass is not None
        keep = _enough(system, estimator, mass)
    limits.whole_number(keep, "keep", 1, _KEPT_PATHS)
    carried = min(keep * system.modes.count, count_paths(system, estimator)[0])
    limits.check_memory(30 * carried * system.P0.size, f"{keep:,} paths", "keep fewer")
    walker = Walker(system, estimator, full)
    paths = walker.root()
    walker.record(0, paths, paths.chance)
    kept = [1.0]
    with np.errstate(all="ignore"):
        for step, branches in enumerate(_likeliest(system, estimator, keep), start=1):
            paths = walker.extend(paths, branches, step)
            count = min(keep, len(paths.chance))
            if mass is not None:
                count = min(count, 1 + int(np.searchsorted(paths.chance.cumsum(), mass - 1e-12)))
            weights = np.where(np.arange(len(paths.chance)) < count, paths.chance, 0.0)
            walker.record(step, paths, weights)
            kept.append(min(1.0, weights.sum()))
        return walker.series(), np.array(kept), count


def _likeliest(system: NumericSystem, estimator: NumericFilter, keep: int) -> Iterator[Branches]:
    """The `keep` likeliest paths into each mode, likeliest first.

    A beam of `keep` in all could lose a path that is among the likeliest later; this cannot.
    """
    mode, chance = np.zeros(1, dtype=np.intp), np.ones(1)
    for step in range(1, system.steps + 1):
        found = branch(pair_chances(system, estimator, step), mode, chance)
        order: Indices = np.argsort(-found.chance, kind="stable")
        modes = found.mode[order]
        ranks = [np.flatnonzero(modes == i)[:keep] for i in range(system.modes.count)]
        found = found.take(order[np.sort(np.concatenate(ranks))])
        mode, chance = found.mode, found.chance
        yield found


def _enough(system: NumericSystem, estimator: NumericFilter, mass: float) -> int:
    """A number of paths that reaches `mass` at every step, found from the chances alone."""
    keep = 2
    while any(b.chance[:keep].sum() < mass - 1e-12 for b in _likeliest(system, estimator, keep)):
        if keep >= _KEPT_PATHS:
            raise SymsldsError(
                f"a probability of {mass:g} takes more than {_KEPT_PATHS:,} paths, which is the "
                "limit; ask for less, use fewer steps, or use the method sampled",
                estimator.key,
            )
        keep *= 4
    return keep
