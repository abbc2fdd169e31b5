"""Moved to `ResolvedFilter.operations`."""

from symslds.model.resolved_filter import ResolvedFilter


def operations(resolved: ResolvedFilter, modes: int, m: int) -> int | None:
    return resolved.operations
