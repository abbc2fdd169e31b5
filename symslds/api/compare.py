"""Compare filters on one system."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symslds.api.agreement import agreement
from symslds.api.comparison import Comparison
from symslds.api.divergence import with_divergence
from symslds.api.error_moments import Options, predict
from symslds.api.measured_rates import predict_from_counts
from symslds.api.outputs import add_outputs, scored_on_outputs
from symslds.api.ranking import reweighted, scored_on_shared_states
from symslds.api.recommend import check_basis
from symslds.api.simulate import (
    DEFAULT_RUNS,
    FIRST_RUNS,
    check_precision,
    simulate_together,
)
from symslds.filters.kinds import KINDS
from symslds.filters.study import (
    Filters,
    Study,
    as_study,
    checked_steps,
    rates_source,
    resolve_named,
)
from symslds.model.system import SLDS
from symslds.support import limits
from symslds.support.errors import SymsldsError, unknown
from symslds.support.text import unused

# The kinds of filter that need no keys; `kalman` is one too if there is only one mode.
_ADDABLE = ("imm", "gpb1", "gpb2", "best-linear", "average", "known-mode")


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
