"""Moved to `filters/study.py`."""

from symslds.filters.study import Filters, Study, as_study, checked_steps, one_filter, rates_source
from symslds.filters.study import resolve_named as design_in

__all__ = [
    "Filters",
    "Study",
    "as_study",
    "checked_steps",
    "design_in",
    "one_filter",
    "rates_source",
]
