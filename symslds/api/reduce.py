"""Merge the modes that are not worth telling apart: the paper's section VI, point 1."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from symslds.api.compare import compare
from symslds.api.reduction import PairGain, Reduction
from symslds.api.result import mean_square
from symslds.model.filters import IMM, Filter, Kalman
from symslds.model.mode import KEYS, Linear
from symslds.model.numeric import (
    Models,
    NumericFilter,
    NumericSystem,
    bind_system,
    is_diagonal,
    of_mode,
)
from symslds.model.study import Study, as_study, checked_steps
from symslds.model.system import SLDS
from symslds.numeric import paths
from symslds.numeric.floor import floor_bounds
from symslds.numeric.merging import Group, merged
from symslds.numeric.recursion import exact_series
from symslds.numeric.series import Series
from symslds.support import limits
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array
from symslds.support.progress import track
from symslds.support.text import unused

_SAMPLED_PATHS = 256


@np.errstate(all="ignore")
def reduce_modes(
    model: SLDS | Study,
    steps: int | None = None,
    *,
    threshold: float = 0.05,
    detection: float | None = None,
    runs: int = 2000,
    seed: int = 0,
    progress: bool = True,
) -> Reduction:
    """Merge the pair of modes that gains least by switching, while that gain is below `threshold`.

    On a pair's two-mode system, gain = 1 - MSE(switching) / MSE(best single filter), by the mean
    over the steps. The switching filter is known-mode or, with a `detection` rate, the paper's.
    The reduced bank is then run as an IMM on the full system, `runs` times, beside the full bank.
    """
    study = as_study(model, None, steps)
    truth, names = study.model._truth, study.model.modes
    threshold = limits.fraction(threshold, "threshold")
    rate = None if detection is None else limits.fraction(detection, "detection")
    runs, seed = limits.sample_count(runs), limits.seed(seed)
    if len(names) < 2:
        raise SymsldsError("there is one mode, so nothing to merge", "modes")
    system = bind_system(
        truth, study.model.parameters, checked_steps(study.steps), is_diagonal(truth)
    )

    def judge(pair: tuple[Group, Group]) -> PairGain:
        gain, method = _gain(merged(system, list(pair)), rate, threshold, seed)
        return PairGain([names[i] for i in pair[0]], [names[i] for i in pair[1]], gain, method)

    groups: list[Group] = [(i,) for i in range(len(names))]
    pairs = list(combinations(groups, 2))
    gains = {pair: judge(pair) for pair in track(pairs, len(pairs), "pairs", progress)}
    first_gains, merges = list(gains.values()), []
    for _ in track(range(len(names) - 1), len(names) - 1, "merging", progress):
        pair = min(gains, key=lambda pair: gains[pair].gain)
        if gains[pair].gain >= threshold:
            break
        merges.append(gains[pair])
        union = tuple(sorted(pair[0] + pair[1]))
        groups = [group for group in groups if group not in pair]
        gains = {other: gain for other, gain in gains.items() if not set(other) & set(pair)}
        gains |= {(group, union): judge((group, union)) for group in groups}
        groups = sorted([*groups, union])

    reduced = _bank(merged(system, groups), groups, names)
    score = compare(
        study.model,
        {"full": IMM(), "reduced": reduced},
        study.steps,
        runs=runs,
        seed=seed,
        covariance=False,
        progress=progress,
    )
    title = unused("reduced", study.filters, " ")
    return Reduction(
        groups=[[names[i] for i in group] for group in groups],
        gains=first_gains,
        merges=merges,
        threshold=threshold,
        detection=rate,
        score=score,
        filter=reduced,
        study=replace(study, filters=study.filters | {title: reduced}),
    )


def _gain(
    pair: NumericSystem, rate: float | None, threshold: float, seed: int
) -> tuple[float, str]:
    """The gain of switching on a two-mode system, and how it was got."""

    def estimator(kind: str, members: Models, gain: str, detection: Array) -> NumericFilter:
        gains = (gain,) * members.count
        return NumericFilter(
            kind,
            "",
            members,
            gains,
            None,
            pair.x0,
            pair.P0,
            pair.weights,
            detection[None],
            pair.transition,
            pair.laws[0],
        )

    def mean(series: Series) -> float:
        mse = mean_square(series.bias, series.true.variance, pair.weights)[1:]
        return float((mse / len(mse)).sum()) if np.isfinite(mse).all() else np.inf

    singles = [Models(Linear(*(of_mode(M, i) for M in pair.modes.matrices)), 1) for i in range(2)]
    singles.append(replace(pair.modes, count=1, laws=pair.laws))
    best = min(
        mean(exact_series(pair, estimator("kalman", one, "recursive", np.ones((2, 1))), False))
        for one in singles
    )

    def gain_of(mse: float) -> float:
        return 1 - mse / best if best > 0 and np.isfinite(mse) else 0.0

    if rate is not None:
        picks = np.array([[rate, 1 - rate], [1 - rate, rate]])
        return gain_of(
            mean(exact_series(pair, estimator("switching", pair.modes, "recursive", picks), False))
        ), "exact"
    for work in (0, 2e7):
        bounds = floor_bounds(pair, work=work)
        most, least = (gain_of(bound[1:].mean()) for bound in bounds[:2])
        if most - least < 0.002 or least >= threshold:
            return (most, "upper bound") if most < threshold else (least, "lower bound")
    known = estimator("known-mode", pair.modes, "path", np.eye(2))
    sampled = gain_of(mean(paths.sampled(pair, known, False, _SAMPLED_PATHS, seed, False)[0]))
    return float(np.clip(sampled, least, most)), "sampled"


def _bank(system: NumericSystem, groups: list[Group], names: tuple[str, ...]) -> Filter:
    """A merged member has the average matrices, as numbers; a lone mode keeps its formulas."""

    def value(key: str, g: int) -> Any:
        matrices = getattr(system.modes.matrices, key)
        if matrices.shape[1] == 1:
            return None
        series = matrices[:, g, :, 0] if key in "bd" else matrices[:, g]
        if system.diagonal and key not in "bd":
            if len(series) == 1:
                return {"diagonal": series[0, :, 0]}
            series = series * np.eye(series.shape[1])
        return series[0] if len(series) == 1 else {"per_step": series}

    members = {}
    for g, group in enumerate(groups):
        own = {key: value(key, g) for key in KEYS} if len(group) > 1 else {}
        title = "+".join(names[i] for i in group)
        members[title + "'" * (title in members)] = Kalman(names[group[0]], **own)
    if len(groups) == 1:
        return next(iter(members.values()))
    return IMM(bank=members, transition=system.transition[0], prior=system.laws[0])
