"""Merge the modes that are not worth telling apart: the paper's section VI, point 1."""

from dataclasses import asdict, dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from symslds.api.compare import compare
from symslds.api.comparison import Comparison
from symslds.api.result import is_mostly_start
from symslds.api.simulate import check_precision
from symslds.filters.base import Filter, resolve
from symslds.filters.imm import IMM
from symslds.filters.kalman import Kalman, from_resolved
from symslds.filters.known_mode import KnownMode
from symslds.filters.study import Study, as_study, checked_steps
from symslds.model.mode import Linear
from symslds.model.numeric import NumericSystem, bind_filter, bind_system, is_diagonal
from symslds.model.system import SLDS
from symslds.numeric.merging import Group, gain_of_switching, merged
from symslds.report.reduction import draw_modes, reduction_report
from symslds.report.tables import Displayed, Report
from symslds.support import limits
from symslds.support.errors import SymsldsError, warn
from symslds.support.output import document
from symslds.support.progress import track
from symslds.support.text import unused


@dataclass(frozen=True)
class PairGain:
    """The gain of switching between two groups of modes.

    `method` is "exact", "sampled", or says which rigorous bound on the gain this is.
    """

    first: list[str]
    second: list[str]
    gain: float
    method: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reduction(Displayed):
    """`groups` lists the modes that were merged, by name.

    `gains` has every pair of the original modes, and `merges` the merges in order. `filter` is the
    reduced bank, and `study` the input with that filter added. `score` compares "reduced" with
    the "full" IMM on the full system.
    """

    groups: list[list[str]]
    gains: list[PairGain]
    merges: list[PairGain]
    threshold: float
    detection: float | None
    score: Comparison
    filter: Filter
    study: Study

    def plot(self, ax: Any = None) -> Any:
        """The graph of modes, coloured by group; dark edges gain less than the threshold."""
        return draw_modes(ax, self.groups, self.gains, self.threshold)

    def to_json(self) -> dict[str, Any]:
        """What `symslds reduce --json` prints."""
        cost = self.score.difference("reduced", "full")
        score = {
            name: {
                "method": result.method,
                "mean_mse": result.mean_mse,
                "mean_stderr": result.mean_stderr,
                "operations": self.score._resolved[name].operations,
            }
            for name, result in self.score.filters.items()
        }
        return document(
            groups=self.groups,
            threshold=self.threshold,
            detection=self.detection,
            gains=list(map(asdict, self.gains)),
            merges=list(map(asdict, self.merges)),
            score=score
            | {"difference": {"mean_mse": cost.mean_mse, "mean_stderr": cost.mean_stderr}},
        )

    def _report(self) -> Report:
        operations = {name: resolved.operations for name, resolved in self.score._resolved.items()}
        scores = self.score.filters, operations, self.score.difference("reduced", "full")
        return reduction_report(self.groups, self.threshold, self.detection, *scores)


@np.errstate(all="ignore")
def reduce_modes(
    model: SLDS | Study,
    steps: int | None = None,
    *,
    threshold: float = 0.05,
    detection: float | None = None,
    runs: int = 2000,
    precision: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Reduction:
    """Merge the pair of modes that gains least by switching, while that gain is below `threshold`.

    On a pair's two-mode system, gain = 1 - MSE(switching) / MSE(best single filter), by the mean
    over the steps. The reduced bank is then run as an IMM on the full system, beside the full bank.

    Parameters
    ----------
    model : SLDS or Study
    steps : int, optional
        The horizon; by default the Study's.
    threshold : float
        The least gain, as a fraction, for which two modes are kept apart.
    detection : float, optional
        Judge by the paper's switching filter with this detection rate, and not by known-mode.
    runs, seed : int
        For the simulation that scores the reduced bank.
    precision : float, optional
        Add runs until each bank's mean MSE has this relative standard error.
    progress : bool
        Show a progress bar on a terminal, if the work is long.

    Returns
    -------
    Reduction
    """
    study = as_study(model, None, steps)
    truth, names = study.model._truth.as_believed(), study.model.modes
    threshold = limits.fraction(threshold, "threshold")
    rate = None if detection is None else limits.fraction(detection, "detection")
    runs, seed = limits.sample_count(runs), limits.seed(seed)
    if precision is not None:
        check_precision(precision)
    if len(names) < 2:
        raise SymsldsError("there is one mode, so nothing to merge", "modes")
    if truth.delay or truth.scored_outputs:
        problem, key = "modes are merged only where no sensor is late", "delay"
        if truth.scored_outputs:
            problem, key = "modes are merged by weights on the states, not on outputs", "weights"
        raise SymsldsError(problem, key)
    system = bind_system(
        truth, study.model.parameters, checked_steps(study.steps), is_diagonal(truth)
    )

    known_mode = bind_filter(resolve(study.model, KnownMode()), study.model.parameters, system)

    def judge(pair: tuple[Group, Group]) -> PairGain:
        gain, method = gain_of_switching(
            merged(system, list(pair)), known_mode, rate, threshold, seed
        )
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

    reduced = _bank(merged(system, groups), groups, study.model)
    score = compare(
        study.model,
        {"full": IMM(), "reduced": reduced},
        study.steps,
        runs=runs,
        precision=precision,
        seed=seed,
        covariance=False,
        progress=progress,
    )
    if merges and is_mostly_start(score["full"].mse):
        warn(
            "the mean MSE comes mostly from the early steps, while the prior fades, so modes that "
            "differ later may have been merged; try a smaller P0",
            "P0",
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


def _bank(system: NumericSystem, groups: list[Group], model: SLDS) -> Filter:
    """A merged member has the average matrices, as numbers; a lone mode keeps its formulas."""

    def value(key: str, g: int) -> Any:
        matrices = getattr(system.modes.matrices, key)
        if matrices.shape[1] == 1:
            return None
        is_vector = key in ("b", "d")
        series = matrices[:, g, :, 0] if is_vector else matrices[:, g]
        if system.diagonal and not is_vector:
            if len(series) == 1:
                return {"diagonal": series[0, :, 0]}
            series = series * np.eye(series.shape[1])
        return series[0] if len(series) == 1 else {"per_step": series}

    members: dict[str, Kalman] = {}
    names = model.modes
    for g, group in enumerate(groups):
        own = {key: value(key, g) for key in Linear._fields} if len(group) > 1 else {}
        title = "+".join(names[i] for i in group)
        members[unused(title, members, " ")] = from_resolved(model, names[group[0]], own)
    if len(groups) == 1:
        return next(iter(members.values()))
    return IMM(bank=members, transition=system.transition[0], prior=system.distributions[0])
