"""An error budget by state and by source: the table of the largest parts, and what plots stack."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from symslds.model.resolved_filter import ResolvedFilter
from symslds.report import plots
from symslds.report.errors import state_labels
from symslds.report.tables import Report, Table, figure
from symslds.support.linalg import Array

_MOST_LISTED, _MOST_DRAWN, _MOST_PANELS = 3, 6, 36
# A part that never reaches this share of its state's error is not named.
_LEAST_SHARE = 0.005

Results = Mapping[str, Any]
Filters = Mapping[str, ResolvedFilter]


def in_words(lumps: Mapping[str, Any]) -> dict[str, Any]:
    return {source.replace("_", " "): part for source, part in lumps.items()}


def source_table(title: str, results: Results, filters: Filters) -> Report:
    """At the last step, if the results are series."""
    rows = []
    for name, state, parts, _ in _by_state(results, filters):
        last = {source: np.ravel(part)[-1] for source, part in parts.items()}
        whole, listed = sum(last.values()), _largest(last, _MOST_LISTED)
        text = ", ".join(f"{last[source] / whole:.0%} {source}" for source in listed)
        rows.append([name, state, text or "-", figure(whole)])
    header = ["filter", "state", "sources", "mean square"]
    return [Table(title, header, rows, 3)] if rows else []


def stacks(results: Results, filters: Filters) -> dict[str, plots.Stack]:
    """For each filter and state; or where those are too many, each filter's four lumps."""
    found = {
        f"{name}: {state}": plots.Stack(_with_others(parts), claimed)
        for name, state, parts, claimed in _by_state(results, filters)
    }
    if 0 < len(found) <= _MOST_PANELS:
        return found
    split = {name: result for name, result in results.items() if result.budget}
    return {name: plots.Stack(in_words(r.budget), r.claimed_mse) for name, r in split.items()}


def shares(limits: Results, filters: Filters) -> dict[str, dict[str, float]]:
    """For each filter and state that has an error in the long run, its parts in percent."""
    return {
        f"{name}: {state}": {source: 100 * p / whole for source, p in _with_others(parts).items()}
        for name, state, parts, _ in _by_state(limits, filters)
        if 0 < (whole := sum(parts.values())) < np.inf
    }


def draw_shares(figure: Any, rows: Mapping[str, Mapping[str, float]]) -> None:
    plots.draw_limits(figure.add_subplot(), rows, "share of the steady mean square error (%)")


def _by_state(
    results: Results, filters: Filters
) -> Iterator[tuple[str, str, dict[str, Any], Array]]:
    """Each filter and state, with its parts by name and its claimed variance."""
    for name, states in state_labels(filters).items():
        sources = results[name].sources or {}
        for k, state in enumerate(states if sources else ()):
            parts = {
                group if group == "means" else f"{source} ({group})": part[..., k]
                for group, named in sources.items()
                for source, part in named.items()
            }
            yield name, state, parts, results[name].claimed_variance[..., k]


@np.errstate(all="ignore")
def _largest(parts: Mapping[str, Any], count: int) -> list[str]:
    """By their share of the whole, on average over any steps."""
    whole = sum(parts.values())
    share = {source: np.nan_to_num(part / whole).mean() for source, part in parts.items()}
    ranked = sorted(share, key=lambda source: -share[source])
    return [source for source in ranked[:count] if share[source] >= _LEAST_SHARE]


def _with_others(parts: Mapping[str, Any]) -> dict[str, Any]:
    named = _largest(parts, _MOST_DRAWN)
    others = sum((p for source, p in parts.items() if source not in named), 0 * parts["means"])
    return {source: p for source, p in parts.items() if source in named} | {"others": others}
