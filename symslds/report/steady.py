"""The report of `steady`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symslds.model.resolved_filter import ResolvedFilter
from symslds.report.consistency import consistency_report
from symslds.report.errors import budget_table, state_labels, state_table, understatement
from symslds.report.sources import source_table
from symslds.report.tables import Report, Table, figure
from symslds.support.tolerances import MARGINAL_RADIUS


def steady_report(
    radius: float,
    limits: Mapping[str, Any],
    filters: Mapping[str, ResolvedFilter],
    sensors: Sequence[str] | None,
) -> Report:
    report: Report = [_limits(limits)]
    report += [f"{name}: {limit.note}." for name, limit in limits.items() if limit.note]
    report += understatement(limits)
    decided = {name: f for name, f in filters.items() if limits[name].bounded is not None}
    if states := state_labels(decided):
        report.append(state_table("RMS error", limits, states))
    if budgets := {name: limit.budget for name, limit in limits.items() if limit.budget}:
        report.append(budget_table("Error budget", budgets))
    report += source_table("Largest sources", limits, filters)
    report += consistency_report(limits, filters, sensors)
    if any(f.cycle_mse is not None and f.gain is None for f in limits.values()):
        report.append("For a gain that varies over the cycle, use `compare --consistency`.")
    return [*report, _of_the_state(radius)]


def _limits(limits: Mapping[str, Any]) -> Table:
    words = {True: "yes", False: "no", None: "unknown"}
    rows = [
        [name, words[f.bounded], f.method or "-", figure(f.mse, f.stderr), figure(f.claimed_mse)]
        for name, f in limits.items()
    ]
    header, title = ["filter", "bounded", "method", "MSE", "claimed"], "Error in the long run"
    cycles = [f.cycle_mse for f in limits.values()]
    if lengths := {len(cycle) for cycle in cycles if cycle is not None}:
        title += f", over a cycle of {max(lengths):,} steps"
        header += ["least", "greatest"]
        for row, cycle in zip(rows, cycles, strict=True):
            row += ["", ""] if cycle is None else [figure(cycle.min()), figure(cycle.max())]
    return Table(title, header, rows, 3)


def _of_the_state(radius: float) -> str:
    if not np.isfinite(radius):
        return "The radius of the state's own second moments could not be computed."
    if radius < 1 - MARGINAL_RADIUS:
        return f"The state itself is mean-square stable (radius {radius:.6g})."
    return (
        f"The state itself does not settle (radius {radius:.6g}), which a filter may still track."
    )
