"""The report of `compare`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symslds.model.resolved_filter import ResolvedFilter
from symslds.report.errors import budget_table, state_table, understatement
from symslds.report.tables import Report, Table, figure
from symslds.support.linalg import Array


@dataclass(frozen=True, kw_only=True)
class Shown:
    """`results` and `simulated` hold each filter's errors by name, and `advice` the recommendation.

    `rates_from` names the simulated filter whose measured rates a switching filter was given.
    """

    results: Mapping[str, Any]
    simulated: Mapping[str, Any]
    runs: int | None
    agreement: str
    filters: Mapping[str, ResolvedFilter]
    rates_from: Mapping[str, str]
    unranked: Sequence[str]
    modes: Sequence[str]
    scheduled: bool
    floor: Any
    advice: Any


def comparison_report(shown: Shown) -> Report:
    report: Report = [_errors(shown)]
    if states := {name: f.state_names for name, f in shown.filters.items() if f.state_names}:
        report.append(state_table("RMS error at the last step", shown.results, states))
    budgets = {
        name: {source: part[-1] for source, part in result.budget.items()}
        for name, result in shown.results.items()
        if result.budget
    }
    if budgets:
        report.append(budget_table("Error budget at the last step", budgets))
    report += [*filter(None, [shown.agreement]), *_notes(shown)]
    if shown.advice.candidates:
        report.append(_candidates(shown))
    return [*report, shown.advice.sentence]


def _errors(shown: Shown) -> Table:
    header, rows = ["filter", "method"], []
    for title in ("mean", "last step"):
        header += [title, "simulated"] if shown.simulated else [title]
    for name, result in shown.results.items():
        row = [name, result.method]
        for basis in ("mean", "last"):
            value = figure(*result._on(basis))
            if shown.simulated:
                measured = figure(*shown.simulated[name]._on(basis))
                row += ["" if result.method == "simulated" else value, measured]
            else:
                row.append(value)
        rows.append(
            [*row, figure(result.claimed_mse[-1]), *(_peak(result) if shown.scheduled else ())]
        )
    header += ["claimed", "peak", "at step"] if shown.scheduled else ["claimed"]
    steps = len(next(iter(shown.results.values())).mse) - 1
    runs = f", {shown.runs:,} simulated runs" if shown.runs else ""
    return Table(f"MSE over {steps:,} steps{runs}", header, rows, 2)


def _peak(result: Any) -> list[str]:
    step = 1 + int(np.nan_to_num(result.mse[1:], nan=-1.0).argmax())
    return [
        figure(result.mse[step], None if result.stderr is None else result.stderr[step]),
        str(step),
    ]


def _notes(shown: Shown) -> Iterator[str]:
    for name, result in shown.results.items():
        resolved = shown.filters[name]
        notes = dict.fromkeys([*result.notes, *(shown.simulated.get(name) or result).notes])
        yield from (f"{name}: {note}." for note in notes)
        if source := shown.rates_from.get(name):
            yield f"{name}: the paper's formula with {source}'s measured rates, not its error."
        elif resolved.traits.caveat:
            yield f"{name}: {resolved.traits.caveat}."
        if result.confusion is not None and (
            rates := _hit_rates(shown, resolved, result.confusion)
        ):
            yield f"{name}: picks the true mode {rates}, averaged over the steps."
        if name in shown.unranked:
            yield f"{name}: has its own tracks or weights, so it is not ranked."
    yield from understatement(shown.results)


def _hit_rates(shown: Shown, resolved: ResolvedFilter, confusion: Array) -> str:
    rates = {
        shown.modes[i]: np.nanmean(confusion[:, i, j])
        for j, i in enumerate(resolved.stands_for)
        if i is not None and np.isfinite(confusion[:, i, j]).any()
    }
    if len(rates) > 4:
        return f"{min(rates.values()):.0%} to {max(rates.values()):.0%} of the time, by mode"
    return ", ".join(f"{rate:.0%} of the time in {mode}" for mode, rate in rates.items())


@np.errstate(over="ignore")
def _candidates(shown: Shown) -> Table:
    advice = shown.advice
    rows = [
        [
            name,
            f"{c.operations:,}",
            figure(c.mse, c.stderr),
            f"{c.above_floor:.1%}" if c.above_floor < 9 else f"{c.above_floor + 1:.3g} times",
        ]
        for name, c in advice.candidates.items()
    ]
    lower, upper = (
        figure(bound[1:].mean() if advice.basis == "mean" else bound[-1])
        for bound in (shown.floor.lower, shown.floor.upper)
    )
    floor = lower if lower == upper else f"{lower} to {upper}"
    header = ["filter", "operations a step", f"{advice.basis} MSE", "above the floor, at most"]
    return Table(f"Filters that can be run; the known-mode floor is {floor}", header, rows)
