"""Find the local minima of an MSE along one parameter, on a grid that is fine enough for them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy.optimize import minimize_scalar

from symslds.api.tuning.axis import SearchAxis

_FIRST_INTERVALS = 12
# Only the deepest few of the grid's minima are refined.
_MOST_REFINED = 4


class Accuracy(NamedTuple):
    """The changes that are too small to pursue: of a coordinate, and relative ones of the MSE.

    `unnoticed` is a relative change of the MSE that is within the accuracy of the result, and
    `most_intervals` limits a survey's grid.
    """

    step: float
    gain: float
    unnoticed: float
    most_intervals: int


class Valley(NamedTuple):
    """A local minimum, and coordinates between which it lies. They are infinite past an end."""

    mse: float
    coordinate: float
    left: float
    right: float

    @property
    def is_interior(self) -> bool:
        return math.isfinite(self.right - self.left)


class Survey(NamedTuple):
    """The deepest `valleys`. If it `is_resolved`, a grid twice as fine showed no more of them."""

    valleys: list[Valley]
    is_resolved: bool


def survey(mse: Callable[[float], float], axis: SearchAxis, accuracy: Accuracy) -> Survey:
    """`mse` takes a coordinate. The grid is doubled for as long as that shows more minima."""
    intervals, is_resolved = _FIRST_INTERVALS, False
    valleys = _valleys(mse, axis.grid(intervals), accuracy)
    while not is_resolved and intervals < accuracy.most_intervals:
        intervals *= 2
        coarse, valleys = valleys, _valleys(mse, axis.grid(intervals), accuracy)
        is_resolved = len(valleys) <= len(coarse)
    if len(valleys) > 1:
        valleys = [_refine(mse, valley, accuracy) for valley in sorted(valleys)[:_MOST_REFINED]]
    return Survey(sorted(valleys), is_resolved)


def _valleys(mse: Callable[[float], float], grid: list[float], accuracy: Accuracy) -> list[Valley]:
    """A level stretch counts as one point, so that round-off on it makes no minima."""
    points = [(math.inf, -math.inf)]
    for u in grid:
        if not math.isclose(mse(u), points[-1][0], rel_tol=accuracy.unnoticed):
            points.append((mse(u), u))
    points.append((math.inf, math.inf))
    return [
        Valley(*point, left[1], right[1])
        for left, point, right in zip(points, points[1:], points[2:], strict=False)
        if point[0] < min(left[0], right[0])
    ]


def _refine(mse: Callable[[float], float], valley: Valley, accuracy: Accuracy) -> Valley:
    if not valley.is_interior:
        return valley
    bounds, options = (valley.left, valley.right), {"xatol": accuracy.step**2}
    found = minimize_scalar(mse, bounds=bounds, method="bounded", options=options)
    return min(valley, valley._replace(mse=float(found.fun), coordinate=float(found.x)))
