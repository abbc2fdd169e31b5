"""Compare filters on one system."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from symslds.api.agreement import Agreement, agreement
from symslds.api.error_moments import Options, predict
from symslds.api.long_run import divergence
from symslds.api.recommend import Recommendation, check_basis, recommend
from symslds.api.result import ErrorMoments
from symslds.api.simulate import DEFAULT_RUNS, Simulation, simulate_together
from symslds.filters.base import resolve
from symslds.filters.known_mode import KnownMode
from symslds.filters.study import (
    Filters,
    Study,
    as_study,
    checked_steps,
    rates_source,
    resolve_named,
)
from symslds.model import chain
from symslds.model.numeric import is_diagonal
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.numeric.budget import SOURCES
from symslds.numeric.floor import Bounds, floor_bounds
from symslds.numeric.problem import reader
from symslds.report import errors, plots
from symslds.report.comparison import Shown, comparison_report
from symslds.report.tables import Displayed, Report
from symslds.support import limits
from symslds.support.errors import SymsldsError, quoted
from symslds.support.linalg import Array
from symslds.support.output import FilePath, document, write_csv


def comparable(model: SLDS, found: ResolvedFilter) -> bool:
    """Whether the filter's MSE is of the whole state, on the model's own weights."""
    return found.full_state and found.weights.same_as(model._truth.weights)


class Difference(NamedTuple):
    """MSE(first) - MSE(second) at each step and on average, with paired standard errors."""

    mse: Array
    stderr: Array
    mean_mse: float
    mean_stderr: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Displayed):
    """`filters` maps each name to its ErrorMoments, as does `result[name]`.

    With `runs`, `simulated` holds the same filters as measured, and `agreement` the verdict.
    """

    filters: dict[str, ErrorMoments]
    simulated: dict[str, ErrorMoments]
    agreement: Agreement | None
    _study: Study
    _designs: dict[str, ResolvedFilter]
    _together: Simulation | None
    _choice: tuple[str, float]

    def __getitem__(self, name: str) -> ErrorMoments:
        return self.filters[name]

    @cached_property
    def floor(self) -> Bounds:
        """Rigorous `lower` and `upper` bounds, (N + 1,), on the known-mode MSE."""
        model, steps = self._study.model, checked_steps(self._study.steps)
        told, truth = resolve(model, KnownMode()), model._truth
        return floor_bounds(reader(truth, told, model.parameters, steps, is_diagonal(truth)))

    @cached_property
    def recommendation(self) -> Recommendation:
        """Among the filters that can be run and that are scored on the model's own weights."""
        costs = {
            name: cost
            for name, found in self._designs.items()
            if comparable(self._study.model, found) and (cost := found.operations)
        }
        return recommend(self.filters, costs, self.floor, self._together, *self._choice)

    def difference(self, first: str, second: str) -> Difference:
        """The simulated difference of two filters, which saw the same samples."""
        for name in (first, second):
            if not self._together or name not in self._together.results:
                raise SymsldsError(
                    f"{quoted(name)} was not simulated; name a filter, and give runs"
                )
        assert self._together
        a, b = (self._together.results[name] for name in (first, second))
        with np.errstate(invalid="ignore", over="ignore"):
            stderr, of_mean = self._together.paired(first, second)
            return Difference(a.mse - b.mse, stderr, a.mean_mse - b.mean_mse, of_mean)

    def plot(self, ax: Any = None) -> Any:
        """MSE against step: predictions as lines, simulation as points. Returns the axes."""
        return plots.draw_errors(
            ax, self.filters, self.simulated, self._study.model._truth.schedule
        )

    def plot_budget(self, figure: Any = None) -> Any:
        """A stacked plot for each filter with a budget. Returns the Matplotlib figure."""
        return plots.draw_budgets(figure, self.filters, self._study.model._truth.schedule)

    def plot_states(self, figure: Any = None) -> Any:
        """Each named state's RMS error beside the claimed one. Returns the Matplotlib figure."""
        by_state = errors.rms_by_state(self.filters, self._states)
        return plots.draw_states(figure, *by_state, self._study.model._truth.schedule)

    def to_json(self) -> dict[str, Any]:
        """What `symslds compare --json` prints."""
        filters = {name: result.to_json() for name, result in self.filters.items()}
        for name, result in self.simulated.items():
            filters[name]["simulated"] = result.to_json()
        pairs = combinations(self._together.results if self._together else (), 2)
        return document(
            steps=self._study.steps,
            agreement=self.agreement and asdict(self.agreement),
            differences=[
                {"first": a, "second": b, **self.difference(a, b)._asdict()} for a, b in pairs
            ],
            floor=self.floor._asdict(),
            recommendation=asdict(self.recommendation),
        ) | {"filters": filters}

    def to_csv(self, path: FilePath) -> None:
        """A row for each filter and step."""
        budget = SOURCES if any(result.budget for result in self.filters.values()) else ()

        def rows() -> Iterator[list[Any]]:
            for name, result in self.filters.items():
                check = self.simulated.get(name)
                columns = [
                    result.mse,
                    result.stderr,
                    result.claimed_mse,
                    *((check.mse, check.stderr) if check else (None, None)),
                ]
                columns += [(result.budget or {}).get(source) for source in budget]
                for step in range(len(result.mse)):
                    yield [
                        name,
                        result.method,
                        step,
                        *(None if c is None else float(c[step]) for c in columns),
                    ]

        header = [
            "filter",
            "method",
            "step",
            "mse",
            "stderr",
            "claimed_mse",
            "simulated_mse",
            "simulated_stderr",
        ]
        write_csv(path, [*header, *budget], rows())

    def _report(self) -> Report:
        return comparison_report(self._shown())

    def _shown(self) -> Shown:
        model = self._study.model
        return Shown(
            results=self.filters,
            simulated=self.simulated,
            runs=next((r.count for r in self._together.results.values()), None)
            if self._together
            else None,
            agreement=str(self.agreement or ""),
            filters=self._designs,
            rates_from={
                n: source for n in self.filters if (source := rates_source(self._study, n))
            },
            unranked=[n for n, each in self._designs.items() if not comparable(model, each)],
            modes=model.modes,
            scheduled=bool(model._truth.schedule),
            floor=self.floor,
            advice=self.recommendation,
        )

    @property
    def _states(self) -> errors.StateNames:
        return {name: f.state_names for name, f in self._designs.items() if f.state_names}


def compare(
    model: SLDS | Study,
    filters: Filters = None,
    steps: int | None = None,
    *,
    runs: int | None = None,
    seed: int = 0,
    tolerance: float = 0.05,
    basis: str = "mean",
    method: str = "auto",
    keep: int | None = None,
    mass: float | None = None,
    samples: int | None = None,
    covariance: bool | None = None,
    budget: bool = False,
    executor: Executor | None = None,
    progress: bool = True,
) -> Comparison:
    """Each filter's error over `steps`, and a recommendation.

    `model` is an SLDS or a loaded Study, whose `filters` (by name) and `steps` are the defaults.
    IMM and GPB are always simulated, by default 20,000 times. With `runs`, so is every filter, on
    the same samples. The recommendation is the cheapest filter within `tolerance` of the best, by
    the "mean" MSE over steps 1..N or the "last" (`basis`). The rest is as for `error_moments`.
    """
    study = as_study(model, filters, steps)
    options = Options(method, keep, mass, samples, seed, covariance, budget, progress)
    check_basis(basis)
    limits.fraction(tolerance, "tolerance")
    count = DEFAULT_RUNS if runs is None else limits.sample_count(runs)
    return comparison(study, options, count, runs is not None, executor, (basis, tolerance))


def comparison(
    study: Study,
    options: Options,
    runs: int,
    check: bool,
    executor: Executor | None = None,
    choice: tuple[str, float] = ("mean", 0.05),
) -> Comparison:
    """With `check`, every filter is simulated, and not only those that must be."""
    steps = checked_steps(study.steps)
    designs = {name: resolve_named(study, name) for name in study.filters}
    if check:
        limits.check_runs(runs, steps * len(designs) * study.model.states**2)
    real = [name for name, found in designs.items() if found.traits.is_multiple_model]
    fed = {name: source for name in designs if (source := rates_source(study, name))}
    results = {
        n: predict(study.model, d, steps, options)
        for n, d in designs.items()
        if n not in (*real, *fed)
    }

    def run(names: list[str]) -> Simulation:
        chosen = {name: designs[name] for name in names}
        return simulate_together(
            study.model,
            chosen,
            steps,
            runs,
            options.seed,
            options.covariance,
            executor,
            None,
            options.progress,
        )

    together = run(real) if real and (fed or not check) else None
    for name, source in fed.items():
        assert together
        designs[name] = resolve_named(study, name, _rates(np.sum(together.groups[source], axis=0)))
        found = predict(study.model, designs[name], steps, replace(options, budget=False))
        results[name] = _with_noise_of_rates(found, study, name, together.groups[source], options)
    if check:
        together = run(list(designs))
    simulated = together.results if together else {}
    for name in real:
        results[name] = _with_divergence(simulated[name], study.model, designs[name])
    return Comparison(
        filters={name: results[name] for name in designs},
        simulated=simulated if check else {},
        agreement=agreement(results, simulated),
        _study=study,
        _designs=designs,
        _together=together,
        _choice=choice,
    )


def _with_divergence(result: ErrorMoments, model: SLDS, resolved: ResolvedFilter) -> ErrorMoments:
    if result.diverging or not (reason := divergence(model, resolved, result)):
        return result
    note = (
        f"diverges: {reason}. Runs too rare to be drawn may then carry its mean, so neither this "
    )
    note += "estimate nor its standard error can be trusted"
    return replace(result, diverging=True, notes=(*result.notes, note))


def _rates(counts: Array) -> Array:
    """P(pick | mode) at steps 1..N. A mode not seen at a step gets its rates over all steps."""
    overall = counts[1:].sum(axis=0)
    return chain.rescaled(counts[1:], np.where(overall.any(axis=1, keepdims=True), overall, 1.0))


@np.errstate(all="ignore")
def _with_noise_of_rates(
    result: ErrorMoments, study: Study, name: str, groups: list[Array], options: Options
) -> ErrorMoments:
    """Measured rates make the formula's value an estimate: jackknife over the groups of runs."""
    if result.method == "pruned":
        return result
    total, steps = np.sum(groups, axis=0), len(result.mse) - 1
    quick = replace(options, covariance=False, budget=False, progress=False)
    left_out = np.array(
        [
            predict(
                study.model, resolve_named(study, name, _rates(total - group)), steps, quick
            ).mse
            for group in groups
        ]
    )
    scale = np.sqrt(len(groups) - 1)
    stderr = np.hypot(scale * left_out.std(axis=0), 0.0 if result.stderr is None else result.stderr)
    of_mean = np.hypot(scale * left_out[:, 1:].mean(axis=1).std(), result.mean_stderr or 0.0)
    return replace(result, method="sampled", stderr=stderr, mean_stderr=float(of_mean))
