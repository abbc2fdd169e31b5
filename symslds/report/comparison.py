"""The report of `compare`, and its rows for CSV."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symslds.model.resolved_filter import ResolvedFilter
from symslds.report.consistency import consistency_report
from symslds.report.errors import (
    StateNames,
    budget_table,
    rms_by_state,
    state_table,
    understatement,
)
from symslds.report.sources import source_table
from symslds.report.tables import Report, Table, figure
from symslds.support.linalg import Array


@dataclass(frozen=True, kw_only=True)
class Shown:
    """`results` and `simulated` hold each filter's errors by name, and `advice` the recommendation.

    `rates_from` names the simulated filter whose measured rates a switching filter was given.
    `on_shared` has the MSE that each is ranked by, if that is of only the states that they share.
    """

    results: Mapping[str, Any]
    simulated: Mapping[str, Any]
    runs: int | None
    agreement: str
    filters: Mapping[str, ResolvedFilter]
    rates_from: Mapping[str, str]
    unranked: Sequence[str]
    on_shared: Mapping[str, tuple[float, float | None]]
    modes: Sequence[str]
    scheduled: bool
    advice: Sequence[str]
    sensors: Sequence[str] | None = None


def comparison_report(shown: Shown) -> Report:
    report: Report = [*shown.advice, _errors(shown), *_notes(shown)]
    named = {name: f for name, f in shown.filters.items() if f.state_names or f.outputs}
    if states := {name: f.state_names or () for name, f in named.items()}:
        report.append(state_table("RMS error at the last step", shown.results, states))
    budgets = {
        name: {source: part[-1] for source, part in result.budget.items()}
        for name, result in shown.results.items()
        if result.budget
    }
    if budgets:
        report.append(budget_table("Error budget at the last step", budgets))
    report += source_table("Largest sources at the last step", shown.results, shown.filters)
    report += consistency_report(shown.results, shown.filters, shown.sensors, shown.simulated)
    if shown.simulated:
        rows = [
            [name, figure(*result._on("mean")), figure(*result._on("last"))]
            for name, result in shown.simulated.items()
        ]
        title = f"MSE in a plain simulation of {shown.runs:,} runs"
        report.append(Table(title, ["filter", "mean", "last step"], rows))
    return [*report, *filter(None, [shown.agreement])]


def _errors(shown: Shown) -> Table:
    rows = [
        [
            name,
            result.method,
            figure(*result._on("mean")),
            figure(*result._on("last")),
            figure(result.claimed_mse[-1]),
            *(_ranked_by(shown, name) if shown.on_shared else ()),
            *(_peak(result) if shown.scheduled else ()),
            _cost(shown.filters[name]),
        ]
        for name, result in shown.results.items()
    ]
    peak = ["peak", "at step"] if shown.scheduled else []
    ranked = ["ranked by"] if shown.on_shared else []
    header = ["filter", "method", "mean", "last step", "claimed", *ranked, *peak, "operations"]
    steps = len(next(iter(shown.results.values())).mse) - 1
    title = f"MSE over {steps:,} steps, and operations a step (with stored gains)"
    if any(result.method == "simulated" for result in shown.results.values()):
        title += f"; {shown.runs:,} simulated runs"
    return Table(title, header, rows, 2)


def _ranked_by(shown: Shown, name: str) -> list[str]:
    return [figure(*shown.on_shared[name]) if name in shown.on_shared else "-"]


def _cost(resolved: ResolvedFilter) -> str:
    if resolved.operations is None:
        return "-"
    if resolved.stored_operations == resolved.operations:
        return f"{resolved.operations:,}"
    return f"{resolved.operations:,} ({resolved.stored_operations:,})"


def _peak(result: Any) -> list[str]:
    step = 1 + int(np.nan_to_num(result.mse[1:], nan=-1.0).argmax())
    return [
        figure(result.mse[step], None if result.stderr is None else result.stderr[step]),
        str(step),
    ]


def _notes(shown: Shown) -> Iterator[str]:
    """A note that several filters share is given once."""
    subjects: dict[str, list[str]] = {}
    for name in shown.results:
        for note in dict.fromkeys(_notes_on(shown, name)):
            subjects.setdefault(note, []).append(name)
    yield from (f"{', '.join(names)}: {note}." for note, names in subjects.items())
    yield from understatement(shown.results)


def _notes_on(shown: Shown, name: str) -> Iterator[str]:
    result, resolved = shown.results[name], shown.filters[name]
    yield from result.notes
    yield from shown.simulated.get(name, result).notes
    if source := shown.rates_from.get(name):
        yield f"the paper's formula with {source}'s measured rates; it is not {source}'s error"
    elif resolved.traits.caveat:
        yield resolved.traits.caveat
    if result.confusion is not None and (rates := _hit_rates(shown, resolved, result.confusion)):
        yield f"picks the true mode {rates}"
    if name in shown.unranked:
        yield f"not ranked, since {_own_question(resolved)}"


def _own_question(resolved: ResolvedFilter) -> str:
    if resolved.traits.is_fixed_interval:
        return "it estimates each state from the whole record"
    if resolved.offset:
        verb = "predicts the state" if resolved.offset > 0 else "estimates the state"
        direction = "ahead" if resolved.offset > 0 else "back"
        return f"it {verb} {abs(resolved.offset):,} step(s) {direction}"
    return "it has its own weights" if resolved.full_state else "it estimates other states"


def _hit_rates(shown: Shown, resolved: ResolvedFilter, confusion: Array) -> str:
    rates = {
        shown.modes[i]: np.nanmean(confusion[:, i, j])
        for j, i in enumerate(resolved.stands_for)
        if i is not None and np.isfinite(confusion[:, i, j]).any()
    }
    if len(rates) > 4:
        return f"{min(rates.values()):.0%} to {max(rates.values()):.0%} of the time, by mode"
    return ", ".join(f"{rate:.0%} of the time in {mode}" for mode, rate in rates.items())


def state_errors(result: Any, states: Sequence[str]) -> dict[str, Any]:
    """The names of the `states`, with their true and claimed RMS errors (N + 1, k)."""
    true, claimed = rms_by_state({"": result}, {"": states})
    return {
        "states": states,
        "rms": np.transpose([true[""][state] for state in states]),
        "claimed_rms": np.transpose([claimed[""][state] for state in states]),
    }


def csv_table(
    results: Mapping[str, Any], simulated: Mapping[str, Any], states: StateNames
) -> tuple[list[str], Iterator[list[Any]]]:
    """The header, and a row for each filter and step. A cell that does not apply is empty."""
    true, claimed = rms_by_state(results, states) if states else ({}, {})
    series = {}
    for name, result in results.items():
        check = simulated.get(name)
        series[name] = {
            "mse": result.mse,
            "stderr": result.stderr,
            "claimed_mse": result.claimed_mse,
            "simulated_mse": check.mse if check else None,
            "simulated_stderr": check.stderr if check else None,
            **(result.budget or {}),
            **{
                key: value for key in ("nis", "nees") if (value := getattr(result, key)) is not None
            },
        }
    titles = dict.fromkeys(title for columns in series.values() for title in columns)
    for name in states:
        for state in true[name]:
            pair = {f"rms {state}": true[name][state], f"claimed_rms {state}": claimed[name][state]}
            series[name] |= pair
            titles |= dict.fromkeys(pair)

    def rows() -> Iterator[list[Any]]:
        for name, result in results.items():
            columns = [series[name].get(title) for title in titles]
            for step in range(len(result.mse)):
                cells = (None if column is None else float(column[step]) for column in columns)
                yield [name, result.method, step, *cells]

    return ["filter", "method", "step", *titles], rows()
