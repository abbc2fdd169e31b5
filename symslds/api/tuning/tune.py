"""Choose a filter's parameters to minimise its true MSE."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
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
from symslds.api.tuning.result import TUNING_BASES, Context, Tuning
from symslds.api.tuning.score import EVALUATIONS, Score, Scorer
from symslds.api.tuning.search import ESTIMATED, EXACT, Point, Search
from symslds.filters.base import Filter
from symslds.filters.parameters import filter_parameters, true_parameters
from symslds.filters.study import Study, as_study, checked_steps
from symslds.model.system import SLDS
from symslds.numeric.recursion.compiled.steps import repeated
from symslds.report.tables import figure
from symslds.support import limits
from symslds.support.errors import SymsldsError, unknown, warn
from symslds.support.progress import track
from symslds.support.text import unused
from symslds.support.tolerances import MUCH_WORSE

# The final score of a simulated filter takes this many times the search's runs.
_FINAL_RUNS = 10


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

    expected = EVALUATIONS * len(axes) * min(len(cases), 3)
    counter = track(count(), expected, "tuning", progress)
    with closing(counter) as ticks, repeated(expected):  # type: ignore[type-var]
        search, scores = _minimise_worst_case(scorer, names, axes, cases, ticks)
        tuned = dict(zip(names, search.rounded_values(), strict=True))
        within = {name: search.nearly_as_good(i, tuned[name]) for i, name in enumerate(names)}
        on_other_minima = tuple(_notes_on_other_minima(search, names))
        at_bound = {name: search.limiting_side(index) for index, name in enumerate(names)}
        idle = [name for index, name in enumerate(names) if not search.has_effect(index)]
        only_ratios = search.only_ratios_matter()

    # Scored on the search's own random numbers, the result would look better than it is.
    final = replace(
        scorer,
        runs=min(_FINAL_RUNS * scorer.runs, limits.RUNS),
        seed=scorer.seed ^ 1,
        precision=precision,
        final=True,
        progress=progress,
    )
    worst_case, after = _worst_score(final, tuned, cases)
    before = Score(math.nan, None, "", ())
    if system.parameters.keys() >= set(names):
        before = _worst_score(final, {}, cases)[1]
    _warn_of_last_step(tuned, scores)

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
        notes=(*on_other_minima, *after.notes),
        study=Study(system._with_values(tuned), filters, study.steps),
        _context=context,
    )


def _worst_score(
    score: Callable[[Mapping[str, float]], Score],
    values: Mapping[str, float],
    cases: Sequence[dict[str, float]],
) -> tuple[dict[str, float], Score]:
    return max(((case, score({**values, **case})) for case in cases), key=lambda pair: pair[1].rank)


def _notes_on_other_minima(search: Search, names: Sequence[str]) -> Iterator[str]:
    for index, name in enumerate(names):
        if others := search.other_minima(index):
            listed = ", ".join(f"{figure(mse)} at {name} = {value:.4g}" for value, mse in others)
            yield f"its MSE has other local minima, such as {listed}"
        if not search.surveys[index].is_resolved:
            yield (
                f"its MSE has more minima in {name} than the search could tell apart, so a deeper "
                "one may have been missed; try a narrower range"
            )


def _warn_of_last_step(tuned: Mapping[str, float], scores: Sequence[Mapping[Point, Score]]) -> None:
    """A mean over the horizon can be won in the first steps, at the cost of all that follow.

    `scores` has the points that the search tried in each case, and the worst case counts.
    """
    tried = set(scores[0]).intersection(*scores)
    last = {point: np.max([case[point].last for case in scores]) for point in sorted(tried)}
    own = last[tuple(tuned.values())]
    if better := [point for point in last if MUCH_WORSE * last[point] < own]:
        best = min(better, key=lambda point: last[point])
        values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(tuned, best, strict=True))
        warn(
            f"at the last step the tuned filter's MSE is {own / last[best]:.3g} times what it is "
            f"with {values}; if the later steps matter, use `--basis last`"
        )


def _minimise_worst_case(
    scorer: Scorer,
    names: Sequence[str],
    axes: Sequence[SearchAxis],
    cases: Sequence[dict[str, float]],
    ticks: Iterator[int],
) -> tuple[Search, list[dict[Point, Score]]]:
    """The finished search, and each case's scores, which grow as the search is asked more.

    Few cases are ever the worst, so the search takes in a case only once it has been that.
    """
    scores: list[dict[Point, Score]] = [{} for _ in cases]

    def score(values: Point, case: int) -> Score:
        if values not in scores[case]:
            next(ticks)
            scores[case][values] = scorer(dict(zip(names, values, strict=True)) | cases[case])
        return scores[case][values]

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
            whole.surveys = search.surveys
            return whole, scores
        active.append(worst)
