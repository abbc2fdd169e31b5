"""The tables and sentences that the reports of `compare` and `steady` are made of."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symslds.report.tables import Report, Table, figure
from symslds.support.errors import SymsldsError
from symslds.support.tolerances import MARGINAL_RADIUS

# For each filter that has them, the names of its error's entries.
StateNames = Mapping[str, Sequence[str]]
ByState = dict[str, dict[str, Any]]


def rms_by_state(results: Mapping[str, Any], states: StateNames) -> tuple[ByState, ByState]:
    """The true and the claimed RMS errors, as [filter][state]."""
    if not states:
        raise SymsldsError("missing; name the states to see the error of each", "states")
    true, claimed = {}, {}
    with np.errstate(all="ignore"):
        for name, names in states.items():
            result = results[name]
            square = np.where(np.isinf(result.variance), np.inf, result.bias**2 + result.variance)
            true[name] = dict(zip(names, np.sqrt(square).T, strict=False))
            claimed[name] = dict(zip(names, np.sqrt(result.claimed_variance).T, strict=False))
            for output, error in (result.outputs or {}).items():
                true[name][output], claimed[name][output] = error.rms, error.claimed_rms
    return true, claimed


def state_table(title: str, results: Mapping[str, Any], states: StateNames) -> Table:
    """At the last step, if the results are series."""
    true, claimed = rms_by_state(results, states)

    def cell(name: str, state: str) -> str:
        if state not in true[name]:
            return ""
        rms, own = (np.ravel(values[name][state])[-1] for values in (true, claimed))
        return f"{figure(rms)} ({figure(own)})"

    names = dict.fromkeys(state for each in true.values() for state in each)
    rows = [[state, *(cell(name, state) for name in states)] for state in names]
    return Table(f"{title} (and the claimed one)", ["state", *states], rows)


def budget_table(title: str, budgets: Mapping[str, Mapping[str, float]]) -> Table:
    sources = next(iter(budgets.values()))
    header = ["filter", *(source.replace("_", " ") for source in sources), "total"]
    rows = [
        [name, *map(figure, [*parts.values(), sum(parts.values())])]
        for name, parts in budgets.items()
    ]
    return Table(title, header, rows)


def understatement(results: Mapping[str, Any]) -> list[str]:
    names = ", ".join(name for name, result in results.items() if result.understates)
    if not names:
        return []
    return [f"The claimed covariance understates the true error by over 5% for: {names}."]


def steady_report(radius: float, limits: Mapping[str, Any], states: StateNames) -> Report:
    verdict = "mean-square stable" if radius < 1 - MARGINAL_RADIUS else "not mean-square stable"
    words = {True: "yes", False: "no", None: "unknown"}
    rows = [
        [name, words[f.bounded], f.method or "-", figure(f.mse, f.stderr), figure(f.claimed_mse)]
        for name, f in limits.items()
    ]
    header, title = ["filter", "bounded", "method", "MSE", "claimed"], "In the long run"
    cycles = [f.cycle_mse for f in limits.values()]
    if lengths := {len(cycle) for cycle in cycles if cycle is not None}:
        title += f", over a cycle of {max(lengths):,} steps"
        header += ["least", "greatest"]
        for row, cycle in zip(rows, cycles, strict=True):
            row += ["", ""] if cycle is None else [figure(cycle.min()), figure(cycle.max())]
    report: Report = [
        f"The state is {verdict}: its second moments have radius {radius:.6g}."
        if np.isfinite(radius)
        else "The radius of the state's second moments could not be computed.",
        Table(title, header, rows, 3),
    ]
    if states:
        report.append(state_table("RMS error", limits, states))
    if budgets := {name: limit.budget for name, limit in limits.items() if limit.budget}:
        report.append(budget_table("Error budget", budgets))
    report += [f"{name}: {limit.note}." for name, limit in limits.items() if limit.note]
    return report + understatement(limits)
