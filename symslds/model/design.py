"""Moved to `model/resolved_filter.py` and `filters/base.py`."""

from symslds.filters.base import resolve as design
from symslds.model.resolved_filter import ResolvedFilter

__all__ = ["ResolvedFilter", "design"]
