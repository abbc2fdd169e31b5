"""Choose a filter's parameters to minimise its true MSE."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from typing import Any

import numpy as np

from symslds.api.simulate import check_precision
from symslds.api.tuning.axis import SearchAxis
from symslds.api.tuning.request import (
    Free,
    chosen_filter,
    read_axis,
    read_cases,
    read_free,
    users_of,
)
from symslds.api.tuning.score import Score, Scorer
from symslds.api.tuning.search import ESTIMATED, EXACT, Point, Search
from symslds.files.editing import save_like
from symslds.filters.base import Filter
from symslds.filters.parameters import filter_parameters, true_parameters
from symslds.filters.study import Study, as_study, checked_steps
from symslds.model.system import SLDS
from symslds.report.tables import Displayed, Report
from symslds.report.tuning import TUNING_BASES, Context, tuning_report
from symslds.support import limits
from symslds.support.errors import SymsldsError, unknown
from symslds.support.output import FilePath, document
from symslds.support.progress import track
from symslds.support.text import unused

# The final score of a simulated filter takes this many times the search's runs.
_FINAL_RUNS = 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tuning(Displayed):
    """The tuned `parameters` of `filter`, and its `mse` with them; `study` has them set.

    - `mse_before` is the MSE with `parameters_before`; it is NaN if there is none.
    - `method` says how both were got. An estimate has a `stderr` and a `stderr_before`, and is
      made on other random numbers than the search used.
    - `within` has, for each parameter, the range in which the MSE is within 5% of its least while
      the others keep their tuned values.
    - `at_bound` is "lower" or "upper" for a parameter that ended against an end of its range, or
      of the values that give a finite MSE, and else None.
    - `worst_case` has the uncertain parameters' values at which the MSE is `mse`.
    """

    filter: str
    parameters: dict[str, float]
    parameters_before: dict[str, float | None]
    mse: float
    mse_before: float
    stderr: float | None
    stderr_before: float | None
    method: str
    basis: str
    within: dict[str, tuple[float, float]]
    at_bound: dict[str, str | None]
    worst_case: dict[str, float] | None
    notes: tuple[str, ...]
    study: Study
    _context: Context

    def save(self, path: FilePath, original: FilePath | None = None) -> None:
        """Write the tuned model. An `original` TOML file lends it its comments and layout."""
        save_like(self.study, path, original)

    def to_json(self) -> dict[str, Any]:
        """What `symslds tune --json` prints."""
        return document(**{k: v for k, v in vars(self).items() if k not in ("study", "_context")})

    def _report(self) -> Report:
        return tuning_report(self, self._context)


@np.errstate(all="ignore")
def tune(
    model: SLDS | Study,
    free: Free,
    filter: Filter | str | None = None,
    steps: int | None = None,
    *,
    basis: str = "mean",
    worst_over: Mapping[Any, Any] | None = None,
    runs: int = 2000,
    precision: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Tuning:
    """Find the values of a filter's `free` parameters that minimise its true MSE.

    Parameters
    ----------
    model : SLDS or Study
    free : str, list of str, or mapping
        Parameters that the filter uses and the true system does not. A mapping gives each a range
        (low, high), or None. Without a range, a parameter keeps its sign.
    filter : filter or str, optional
        A name, if `model` is a Study. By default its only filter that uses these parameters.
    steps : int, optional
        N; by default the Study's.
    basis : {"mean", "last", "steady"}
        Minimise the mean MSE over steps 1..N, the MSE at step N, or its limit.
    worst_over : mapping, optional
        A list of values for each uncertain parameter of the true system. The greatest MSE over
        all their combinations is minimised.
    runs : int
        For IMM and GPB, the runs at each point of the search. The result gets ten times as many.
    precision : float, optional
        For IMM and GPB, add runs until the result's mean MSE has this relative standard error.
    seed : int
        Fixes the simulation, and any sampled paths.
    progress : bool
        Show a progress bar on a terminal, if the work is long.

    Returns
    -------
    Tuning
        With `parameters`, `mse`, `mse_before` and `method`.
    """
    is_lone = isinstance(model, SLDS) and isinstance(filter, Filter)
    study, ranges = as_study(model, filter if is_lone else None, steps), read_free(free)
    system, names = study.model, list(ranges)
    if basis not in TUNING_BASES:
        raise SymsldsError(unknown("basis", basis, TUNING_BASES), "basis")
    if precision is not None:
        check_precision(precision)
    title, resolved = chosen_filter(study, filter, names)
    if basis == "steady" and resolved.traits.is_multiple_model:
        problem = f"{resolved.kind} can only be simulated, so it has no steady state; use 'last'"
        raise SymsldsError(problem, "basis")
    axes = [read_axis(system, name, ends) for name, ends in ranges.items()]
    cases = read_cases(system, resolved, worst_over, names)
    horizon = 1 if basis == "steady" else checked_steps(study.steps)
    scorer = Scorer(system, resolved, basis, horizon, limits.sample_count(runs), limits.seed(seed))

    expected = 60 * len(axes) * min(len(cases), 3)
    with closing(track(count(), expected, "tuning", progress)) as ticks:  # type: ignore[type-var]
        search = _minimised(scorer, names, axes, cases, ticks)
        within = {name: search.nearly_as_good(index) for index, name in enumerate(names)}
        at_bound = {name: search.limiting_side(index) for index, name in enumerate(names)}
        idle = [name for index, name in enumerate(names) if not search.has_effect(index)]
        only_ratios = search.only_ratios_matter()
        tuned = dict(zip(names, search.rounded(), strict=True))

    # Scored on the search's own random numbers, the result would look better than it is.
    final = replace(
        scorer,
        runs=min(_FINAL_RUNS * scorer.runs, limits.RUNS),
        seed=scorer.seed ^ 1,
        precision=precision,
        final=True,
        progress=progress,
    )
    worst_case, after = _worst(final, tuned, cases)
    before = Score(math.nan, None, "", ())
    if system.parameters.keys() >= set(names):
        before = _worst(final, {}, cases)[1]

    filters = study.filters
    if isinstance(filter, Filter):
        listed = (name for name, each in filters.items() if each is filter)
        title = next(listed, unused(title, filters, " "))
        filters = filters | {title: filter}
    context = Context(
        ranges={name: (axis.low, axis.high) for name, axis in zip(names, axes, strict=True)},
        ranges_given=[name for name, ends in ranges.items() if ends is not None],
        cases=len(cases),
        runs=after.runs,
        without_effect=idle,
        only_ratios=only_ratios,
        others_changed=[name for name in users_of(study, names) if name != title],
        known_to_filter=sorted(
            worst_case.keys() & filter_parameters(system, resolved) & true_parameters(system)
        ),
        caveat=resolved.traits.caveat,
    )
    return Tuning(
        filter=title,
        parameters=tuned,
        parameters_before={name: system.parameters.get(name) for name in names},
        mse=after.mse,
        mse_before=before.mse,
        stderr=after.stderr,
        stderr_before=before.stderr,
        method=after.method,
        basis=basis,
        within=within,
        at_bound=dict(at_bound),
        worst_case=worst_case or None,
        notes=after.notes,
        study=Study(system._with_values(tuned), filters, study.steps),
        _context=context,
    )


def _worst(
    score: Callable[[Mapping[str, float]], Score],
    values: Mapping[str, float],
    cases: Sequence[dict[str, float]],
) -> tuple[dict[str, float], Score]:
    return max(((case, score({**values, **case})) for case in cases), key=lambda pair: pair[1].rank)


def _minimised(
    scorer: Scorer,
    names: Sequence[str],
    axes: Sequence[SearchAxis],
    cases: Sequence[dict[str, float]],
    ticks: Iterator[int],
) -> Search:
    """Few cases are ever the worst, so the search takes in a case only once it has been that."""

    @cache
    def score(values: Point, case: int) -> Score:
        next(ticks)
        return scorer(dict(zip(names, values, strict=True)) | cases[case])

    def worst_case(values: Point) -> int:
        return max(range(len(cases)), key=lambda case: score(values, case).rank)

    def search_over(active: Sequence[int]) -> Search:
        return Search(lambda values: max(score(values, c).rank for c in active), axes, accuracy)

    start = tuple(axis.start for axis in axes)
    active = [worst_case(start)]
    at_start = score(start, active[0])
    is_estimate = scorer.resolved.traits.is_multiple_model or at_start.method == "sampled"
    accuracy = ESTIMATED if is_estimate else EXACT
    while True:
        search = search_over(active)
        search.minimise()
        if math.isinf(search.least):
            reason = "; ".join(at_start.notes) or "it diverges"
            problem = f"no values were found that give a finite MSE. At the start: {reason}"
            raise SymsldsError(problem, scorer.resolved.key)
        values = search.values(search.best)
        worst = worst_case(values)
        if score(values, worst).rank <= search.least:
            whole = search_over(range(len(cases)))
            whole.visit(search.best)
            return whole
        active.append(worst)
