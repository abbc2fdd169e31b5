"""Compare filters on one system."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from symslds.api.agreement import Agreement, agreement
from symslds.api.consistency import READ_OUTS
from symslds.api.error_moments import Options, predict
from symslds.api.long_run import divergence
from symslds.api.measured_rates import predict_from_counts
from symslds.api.outputs import add_outputs, scored_on_outputs
from symslds.api.ranking import comparable, reweighted, scored_on_shared_states, weighted_names
from symslds.api.recommend import check_basis, recommend
from symslds.api.result import ErrorMoments
from symslds.api.simulate import (
    DEFAULT_RUNS,
    FIRST_RUNS,
    Simulation,
    check_precision,
    simulate_together,
)
from symslds.filters.base import resolve
from symslds.filters.kinds import KINDS, KnownMode
from symslds.filters.study import (
    Filters,
    Study,
    as_study,
    checked_steps,
    rates_source,
    resolve_named,
)
from symslds.model.numeric import is_diagonal
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.widening import widened_floor
from symslds.model.system import SLDS
from symslds.numeric.floor import Bounds, floor_bounds
from symslds.numeric.problem import reader
from symslds.report import errors, plots
from symslds.report.advice import Recommendation, listing, ranked_on
from symslds.report.comparison import Shown, comparison_report, csv_table, state_errors
from symslds.report.sources import stacks
from symslds.report.tables import Displayed, Report
from symslds.support import limits
from symslds.support.errors import SymsldsError, quoted, unknown
from symslds.support.linalg import Array
from symslds.support.output import FilePath, document, plain, write_csv
from symslds.support.text import unused

# The kinds of filter that need no keys; `kalman` is one too if there is only one mode.
_ADDABLE = ("imm", "gpb1", "gpb2", "best-linear", "average", "known-mode")


class Difference(NamedTuple):
    """MSE(first) - MSE(second) at each step and on average, with paired standard errors."""

    mse: Array
    stderr: Array
    mean_mse: float
    mean_stderr: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Displayed):
    """`filters` maps each name to its ErrorMoments, as does `result[name]`.

    With `runs`, `simulated` holds the same filters as plain means over the runs, and `agreement`
    says whether those bear the predictions out.
    """

    filters: dict[str, ErrorMoments]
    simulated: dict[str, ErrorMoments]
    agreement: Agreement | None
    _study: Study
    _resolved: dict[str, ResolvedFilter]
    _simulation: Simulation | None
    _basis: str = "mean"
    _tolerance: float = 0.05
    # If the filters estimate different states: the same comparison on those that they share.
    _shared: "Comparison | None" = None
    _consistency: bool = False

    def __getitem__(self, name: str) -> ErrorMoments:
        return self.filters[name]

    @cached_property
    def floor(self) -> Bounds:
        """Rigorous `lower` and `upper` bounds, (N + 1,), on the known-mode MSE."""
        model, steps = self._study.model, checked_steps(self._study.steps)
        both = widened_floor(model._truth, resolve(model, KnownMode()))
        return floor_bounds(reader(*both, model.parameters, steps, is_diagonal(model._truth)))

    @cached_property
    def recommendation(self) -> Recommendation:
        """Among the filters that can be run and that are scored on the model's own weights.

        If they estimate different states, they are ranked on those that they all have.
        """
        if shared := self._shared:
            found = replace(shared, _basis=self._basis, _tolerance=self._tolerance).recommendation
            lines = (ranked_on(weighted_names(shared._study.model)), *found._lines)
            return replace(found, sentence=" ".join(lines), _lines=lines)
        model, simulation = self._study.model, self._simulation.best if self._simulation else None
        ranked = {
            name: resolved
            for name, resolved in self._resolved.items()
            if resolved.operations
            and comparable(model, resolved)
            and not rates_source(self._study, name)
        }
        return recommend(
            model, ranked, self.filters, self.floor, simulation, self._basis, self._tolerance
        )

    def difference(self, first: str, second: str) -> Difference:
        """The simulated difference of two filters, which saw the same samples.

        If either is an IMM or GPB filter, this is the estimate with the variance reduced.
        """
        simulation = self._simulation
        for name in (first, second):
            if not simulation or name not in simulation.results:
                raise SymsldsError(
                    f"{quoted(name)} was not simulated; name a filter, and give runs"
                )
        assert simulation
        if any(self._resolved[name].traits.is_multiple_model for name in (first, second)):
            simulation = simulation.best
        a, b = simulation.results[first], simulation.results[second]
        with np.errstate(invalid="ignore", over="ignore"):
            stderr, of_mean = simulation.paired_stderr(first, second)
            return Difference(a.mse - b.mse, stderr, a.mean_mse - b.mean_mse, of_mean)

    def plot(self, ax: Any = None) -> Any:
        """MSE against step: predictions as lines, simulation as points. Returns the axes.

        Filters that estimate different states are drawn on those that they share.
        """
        if shared := self._shared:
            ax = shared.plot(ax)
            ax.set_ylabel(
                plots.plot_label(f"MSE of {listing(weighted_names(shared._study.model))}")
            )
            return ax
        traits = {name: resolved.traits for name, resolved in self._resolved.items()}
        return plots.draw_errors(ax, self.filters, self.simulated, self._timeline, traits=traits)

    def plot_budget(self, figure: Any = None) -> Any:
        """The sources, stacked, for each filter and state. Returns the Matplotlib figure."""
        return plots.draw_stacks(figure, stacks(self.filters, self._resolved), self._timeline)

    def plot_states(self, figure: Any = None) -> Any:
        """Each named state's RMS error beside the claimed one. Returns the Matplotlib figure."""
        labels = {name: f"{name} ({result.method})" for name, result in self.filters.items()}
        by_state = errors.rms_by_state(
            {labels[name]: result for name, result in self.filters.items()},
            {labels[name]: states for name, states in self._states.items()},
        )
        return plots.draw_states(figure, *by_state, self._timeline)

    def to_json(self) -> dict[str, Any]:
        """What `symslds compare --json` prints."""
        absent = dict.fromkeys(READ_OUTS if self._consistency else ())
        filters = {name: absent | result.to_json() for name, result in self.filters.items()}
        for name, result in self.simulated.items():
            filters[name]["simulated"] = result.to_json()
        for name, states in self._states.items():
            filters[name] |= plain(state_errors(self.filters[name], states))
        pairs = combinations(self._simulation.results if self._simulation else (), 2)
        return document(
            steps=self._study.steps,
            agreement=self.agreement and asdict(self.agreement),
            differences=[
                {"first": a, "second": b, **self.difference(a, b)._asdict()} for a, b in pairs
            ],
            floor=self.floor._asdict(),
            recommendation={k: v for k, v in asdict(self.recommendation).items() if k != "_lines"},
        ) | {"filters": filters}

    def to_csv(self, path: FilePath) -> None:
        """A row for each filter and step."""
        write_csv(path, *csv_table(self.filters, self.simulated, self._states))

    def _report(self) -> Report:
        study, model, ranked = self._study, self._study.model, self._shared or self
        rivals = [n for n, f in ranked._resolved.items() if comparable(ranked._study.model, f)]
        shown = Shown(
            results=self.filters,
            simulated=self.simulated,
            runs=self._simulation.runs if self._simulation else None,
            agreement=str(self.agreement or ""),
            filters=self._resolved,
            rates_from={n: source for n in self.filters if (source := rates_source(study, n))},
            unranked=[name for name in self.filters if name not in rivals],
            on_shared={name: ranked[name]._on(self._basis) for name in rivals if self._shared},
            modes=model.modes,
            scheduled=bool(model._truth.schedule),
            advice=self.recommendation._lines,
            sensors=model._truth.sensor_names,
        )
        return comparison_report(shown)

    @property
    def _timeline(self) -> plots.Timeline:
        return plots.Timeline(self._study.model._truth.schedule, self._study.model._interval())

    @property
    def _states(self) -> errors.StateNames:
        return {name: f.state_names for name, f in self._resolved.items() if f.state_names}


def compare(
    model: SLDS | Study,
    filters: Filters = None,
    steps: int | None = None,
    *,
    add: str | Sequence[str] = (),
    runs: int | None = None,
    precision: float | None = None,
    seed: int = 0,
    tolerance: float = 0.05,
    basis: str = "mean",
    method: str = "auto",
    keep: int | None = None,
    mass: float | None = None,
    samples: int | None = None,
    covariance: bool | None = None,
    budget: bool = False,
    consistency: bool = False,
    executor: Executor | None = None,
    progress: bool = True,
) -> Comparison:
    """Each filter's error at steps 0..N, and which one to run.

    Parameters
    ----------
    model : SLDS or Study
    filters : filter, str, list or mapping, optional
        Filters, or their names in a Study. By default the Study's, or the usual ones.
    steps : int, optional
        N; by default the Study's.
    add : str or list of str, optional
        Kinds of filter, such as "imm", to compare as well. They are given the true model.
    runs : int, optional
        Simulate every filter this many times, on the same samples, to check the predictions.
        IMM and GPB are always simulated, by default 20,000 times.
    precision : float, optional
        Add runs until the mean MSE of each IMM and GPB filter has this relative standard error.
        If there is none, every filter is simulated until its own has.
    seed : int
        Fixes the simulation, and any sampled paths.
    tolerance : float
        Recommend the cheapest filter whose MSE is within this fraction of the best one's.
    basis : {"mean", "last"}
        Judge by the mean MSE over steps 1..N, or by the MSE at step N.
    method, keep, mass, samples, covariance, budget, consistency : optional
        As for `error_moments`.
    executor : concurrent.futures.Executor, optional
        Where to simulate. The default is a thread for each core.
    progress : bool
        Show a progress bar on a terminal, if the work is long.

    Returns
    -------
    Comparison
        `result[name]` has `mse` (N + 1,), `bias` and `variance` (N + 1, k), and more.
        `result.recommendation` says which filter to run.
    """
    study = _add_kinds(as_study(model, filters, steps), add)
    options = Options(method, keep, mass, samples, seed, covariance, budget, progress, consistency)
    check_basis(basis)
    tolerance = limits.fraction(tolerance, "tolerance")
    check, count = runs is not None, DEFAULT_RUNS
    if precision is not None:
        check_precision(precision)
        count = FIRST_RUNS
        check = check or not any(
            resolve_named(study, name).traits.is_multiple_model for name in study.filters
        )
    if runs is not None:
        count = limits.sample_count(runs)
    run = partial(comparison, runs=count, check=check, executor=executor, precision=precision)
    result = replace(run(study, options), _consistency=consistency)
    only_errors = replace(options, covariance=False, budget=False, consistency=False)
    if scored := scored_on_outputs(study):
        result = _add_outputs(result, run(scored, only_errors))
    shared = None
    if scored := scored_on_shared_states(study, result._resolved):
        is_estimate = any(each.stderr is not None for each in result.filters.values())
        shared = run(scored, only_errors) if check or is_estimate else _reweighted(result, scored)
    return replace(result, _basis=basis, _tolerance=tolerance, _shared=shared)


def _add_outputs(result: Comparison, scored: Comparison) -> Comparison:
    predicted, simulated = (
        own | {f"the outputs of {name}": each for name, each in more.items()}
        for own, more in ((result.filters, scored.filters), (result.simulated, scored.simulated))
    )
    filters = add_outputs(result.filters, scored._study, scored.filters)
    for name, each in scored.filters.items():
        if np.isnan(each.mse).any():  # then its notes say why
            notes = (*filters[name].notes, *(f"of its outputs, {note}" for note in each.notes))
            filters[name] = replace(filters[name], notes=notes)
    return replace(
        result,
        filters=filters,
        simulated=add_outputs(result.simulated, scored._study, scored.simulated),
        agreement=agreement(predicted, simulated),
    )


def _reweighted(result: Comparison, study: Study) -> Comparison:
    resolved = {name: resolve_named(study, name) for name in study.filters}
    filters = {
        name: reweighted(result[name], each.weights.numbers(study.model.parameters)[0, :, 0])
        for name, each in resolved.items()
    }
    return replace(result, filters=filters, _study=study, _resolved=resolved)


def _add_kinds(study: Study, kinds: str | Sequence[str]) -> Study:
    filters = dict(study.filters)
    known = ("kalman", *_ADDABLE) if len(study.model.modes) == 1 else _ADDABLE
    listed: Any = kinds if isinstance(kinds, list | tuple) else [kinds]
    for kind in listed:
        if kind not in known:
            raise SymsldsError(unknown("kind to add", kind, known, guess=False), "add")
        if repr(KINDS[kind]) not in map(repr, filters.values()):
            filters[unused(kind, filters, " ")] = KINDS[kind]
    return replace(study, filters=filters)


def comparison(
    study: Study,
    options: Options,
    runs: int,
    check: bool,
    executor: Executor | None = None,
    *,
    precision: float | None = None,
    repeats: int = 1,
) -> Comparison:
    """With `check`, every filter is simulated, and not only those that must be.

    `precision` and `repeats` are as for `simulate_together`.
    """
    model, steps = study.model, checked_steps(study.steps)
    resolved = {name: resolve_named(study, name) for name in study.filters}
    if check:
        limits.check_runs(runs, steps * len(resolved) * model.states**2)
    multiple_model = {name: f for name, f in resolved.items() if f.traits.is_multiple_model}
    rates_from = {name: source for name in resolved if (source := rates_source(study, name))}
    results = {
        name: predict(model, each, steps, options)
        for name, each in resolved.items()
        if name not in multiple_model and name not in rates_from
    }
    simulate = partial(
        simulate_together,
        model,
        steps=steps,
        runs=runs,
        seed=options.seed,
        covariance=options.covariance,
        executor=executor,
        progress=options.progress,
        reduce_variance=bool(multiple_model),
        precision=precision,
        repeats=repeats,
        consistency=options.consistency and check,
    )
    # A filter that takes measured rates cannot be simulated until they have been measured.
    simulation = simulate(multiple_model) if multiple_model and (rates_from or not check) else None
    for name, source in rates_from.items():
        assert simulation
        groups = simulation.groups[source]
        resolved[name], results[name] = predict_from_counts(study, name, groups, options)
    if check:
        simulation = simulate(resolved)
    for name, each in multiple_model.items():
        assert simulation
        results[name] = with_divergence(simulation.best.results[name], model, each)
    simulated = simulation.results if simulation and check else {}
    return Comparison(
        filters={name: results[name] for name in resolved},
        simulated=simulated,
        agreement=agreement(results, simulated),
        _study=study,
        _resolved=resolved,
        _simulation=simulation,
    )


def with_divergence(result: ErrorMoments, model: SLDS, resolved: ResolvedFilter) -> ErrorMoments:
    if result.diverging or not (reason := divergence(model, resolved, result)):
        return result
    note = (
        f"diverges: {reason}. Runs too rare to be drawn may then carry its mean, so neither this "
        "estimate nor its standard error can be trusted"
    )
    return replace(result, diverging=True, notes=(*result.notes, note))
