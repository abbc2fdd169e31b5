"""The coordinate in which one parameter is searched for, which does not depend on its units."""

import math
import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# How many powers of ten a search may go towards 0 or infinity.
_DECADES = 30
_LARGEST_POWER = 300
# How many it always goes each way.
SURVEYED_DECADES = 3


@dataclass(frozen=True)
class SearchAxis:
    """Values from `low` to `high`, which may be infinite. The coordinate is 0 at `start`.

    A range of one sign that spans a factor of 10 is searched in powers of ten, and any other in
    quarters of its width. With `open_ends`, 0 is approached but not reached.
    """

    low: float
    high: float
    start: float
    open_ends: bool = False

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The coordinates of `low` and `high`."""
        return self.coordinate(self.low), self.coordinate(self.high)

    def coordinate(self, value: float) -> float:
        if not self._is_logarithmic:
            return (value - self.start) / self._quarter
        origin = math.log10(abs(self._origin))
        if not value:
            power = origin - _DECADES
        elif math.isinf(value):
            power = max(origin, min(origin + _DECADES, _LARGEST_POWER))
        else:
            power = math.log10(abs(value))
        return math.copysign(1, self._origin) * (power - origin)

    def value(self, coordinate: float) -> float:
        first, last = self.ends
        if not self.open_ends and not first < coordinate < last:
            return self.low if coordinate <= first else self.high
        if self._is_logarithmic:
            # In two halves, since the whole factor may overflow where the value does not.
            half = 10 ** min(
                math.copysign(0.5, self._origin) * coordinate, sys.float_info.max_10_exp
            )
            value = self._origin * half * half
        else:
            value = self.start + self._quarter * coordinate
        return float(min(max(value, self.low), self.high))

    def grid(self, intervals: int) -> list[float]:
        """Evenly spaced coordinates, in order. Doubling `intervals` keeps all of them.

        A finite range is covered whole, with those of evenly spaced values as well. Any other is
        covered for `SURVEYED_DECADES` each way from the start.
        """
        if math.isinf(self._quarter):
            reach = np.linspace(-SURVEYED_DECADES, SURVEYED_DECADES, intervals + 1)
            return np.unique(reach.clip(*self.ends)).tolist()
        shares = np.arange(2 * intervals + 1) / (2 * intervals)
        coordinates = {self.coordinate(self.low * (1 - s) + self.high * s) for s in shares.tolist()}
        if self._is_logarithmic:
            coordinates.update(np.linspace(*self.ends, intervals + 1).tolist())
        return sorted(coordinates)

    @property
    def _quarter(self) -> float:
        return self.high / 4 - self.low / 4

    @property
    def _is_logarithmic(self) -> bool:
        near, far = sorted([abs(self.low), abs(self.high)])
        return not self.low < 0 < self.high and far >= 10 * near

    @property
    def _origin(self) -> float:
        """The value at the coordinate 0. A start of 0 has no logarithm, so another stands in."""
        far = max(self.low, self.high, key=abs)
        return self.start or (far / 2 if math.isfinite(far) else math.copysign(1, far))
