"""The tables and sentences that the reports of `compare` and `steady` are made of."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.noise_sources import default_names
from symslds.report.tables import Table, figure
from symslds.support.errors import SymsldsError
from symslds.support.linalg import mean_squares

# For each filter that has them, the names of its error's entries.
StateNames = Mapping[str, Sequence[str]]
ByState = dict[str, dict[str, Any]]

_MOST_UNNAMED = 36


def state_labels(filters: Mapping[str, ResolvedFilter]) -> StateNames:
    """Unnamed states are x1, x2, ..., or Tx1, Tx2, ... under `tracks`. Too many are left out."""
    return {
        name: f.state_names
        or (*default_names("x" if f.full_state else "Tx", f.tracks.shape[0]), *f.scored_outputs)
        for name, f in filters.items()
        if f.state_names or f.tracks.shape[0] <= _MOST_UNNAMED
    }


def rms_by_state(results: Mapping[str, Any], states: StateNames) -> tuple[ByState, ByState]:
    """The true and the claimed RMS errors, as [filter][state]."""
    if not states:
        raise SymsldsError("missing; name the states to see the error of each", "states")
    true, claimed = {}, {}
    with np.errstate(all="ignore"):
        for name, names in states.items():
            result = results[name]
            square = mean_squares(result.bias, result.variance)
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
    names = [name + _when(result) for name, result in results.items() if result.understates]
    if not names:
        return []
    return [
        f"The claimed covariance understates the true error by over 5% for: {', '.join(names)}."
    ]


def _when(result: Any) -> str:
    """For a series, the steps at which it understates."""
    if not np.ndim(result.mse) or not len(steps := result._understated_steps()):
        return " (on average)" if np.ndim(result.mse) else ""
    first, last = steps[[0, -1]]
    if last - first >= len(steps):
        return f" (at {len(steps):,} of the steps from {first:,} to {last:,})"
    if first == last:
        return f" (at step {first:,})"
    ends = last < len(result.mse) - 1
    return f" (at steps {first:,} to {last:,})" if ends else f" (from step {first:,} on)"
