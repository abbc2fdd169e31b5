"""Moved to `filters/`."""

from symslds.filters.base import Filter
from symslds.filters.kinds import GPB, IMM, Average, BestLinear, Kalman, KnownMode, Switching

__all__ = ["GPB", "IMM", "Average", "BestLinear", "Filter", "Kalman", "KnownMode", "Switching"]
MULTIPLE_MODEL_KINDS = ("imm", "gpb1", "gpb2")
