"""Moved to `filters/detection.py`."""

from symslds.filters.detection import read_detection

__all__ = ["read_detection"]
