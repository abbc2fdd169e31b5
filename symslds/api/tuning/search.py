"""Minimise an MSE over a few parameters, with no derivatives.

The MSE is infinite where a filter is unstable or not valid, and level where a noise is far too
large or too small. A local method stalls on both, and in the nearest of several minima. So each
axis is surveyed on a grid, and scanned over many powers of ten. Nelder-Mead then refines the best
point: it only compares values, so infinities and the corners of a worst case do it no harm.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Literal

import numpy as np
from scipy.optimize import brentq, minimize

from symslds.api.tuning.axis import SURVEYED_DECADES, SearchAxis
from symslds.api.tuning.survey import Accuracy, Survey, survey
from symslds.support.tolerances import ESTIMATED_SEARCH, EXACT_SEARCH, NEARLY_AS_GOOD

Point = tuple[float, ...]
Side = Literal["lower", "upper"]
_DIRECTIONS: dict[Side, int] = {"lower": -1, "upper": 1}

# The distances at which a scan looks.
_OFFSETS = (0.5, 1, 2, 3, *range(5, 62, 2))
_MOST_ROUNDS, _RANDOM_STARTS = 8, 200

EXACT = Accuracy(*EXACT_SEARCH, most_intervals=96)
ESTIMATED = Accuracy(*ESTIMATED_SEARCH, most_intervals=48)


class Search:
    """`best` holds the coordinates of the least MSE seen so far, which is `least`.

    `mse` takes the parameters' values, and gives inf where there is no MSE. `surveys` has the
    latest survey along each axis, by its index.
    """

    def __init__(
        self, mse: Callable[[Point], float], axes: Sequence[SearchAxis], accuracy: Accuracy
    ) -> None:
        self.mse, self.axes, self.accuracy = mse, axes, accuracy
        self.best: Point = tuple(axis.coordinate(axis.start) for axis in axes)
        self.least = math.inf
        self.surveys: dict[int, Survey] = {}
        self._seen: dict[Point, float] = {}

    def values(self, point: Point) -> Point:
        return tuple(axis.value(u) for axis, u in zip(self.axes, point, strict=True))

    def at(self, point: Point) -> float:
        if point not in self._seen:
            self._seen[point] = self.mse(self.values(point))
        return self._seen[point]

    def visit(self, point: Point) -> float:
        """The MSE there. A gain that is too small does not move `best` along a level stretch."""
        mse = self.at(point)
        if mse < self.least * (1 - self.accuracy.gain):
            self.best, self.least = point, mse
        return mse

    def minimise(self) -> None:
        self.visit(self.best)
        for index in range(len(self.axes)):
            self._survey(index)
            self._scan(index, SURVEYED_DECADES)
        if math.isinf(self.least) and not self._find_finite():
            return
        # Nelder-Mead can stop short in a valley or on a bound, so it is restarted until it gains
        # nothing. A parameter that a scan left on a level stretch may matter again by then.
        for attempt in range(_MOST_ROUNDS):
            before = self.least
            for index in range(len(self.axes)):
                self._survey(index)
                self._scan(index, 0)
            self._refine(0.25 if attempt == 0 else 10 * self.accuracy.step)
            if len(self.axes) == 1 or self.least >= before * (1 - self.accuracy.unnoticed):
                break
        for index, axis in enumerate(self.axes):
            if not axis.open_ends and (side := self.limiting_side(index)):
                end = _with_coordinate(self.best, index, axis.ends[side == "upper"])
                if self.at(end) <= self.least * (1 + self.accuracy.unnoticed):
                    self.best, self.least = end, self.at(end)

    def rounded_values(self) -> Point:
        """The best values, to the fewest digits that do not change the MSE."""
        values = self.values(self.best)
        for digits in range(5 if self.accuracy == EXACT else 3, 17):
            short = tuple(
                value if value in (axis.low, axis.high) else float(f"{value:.{digits}g}")
                for axis, value in zip(self.axes, values, strict=True)
            )
            inside = all(a.low <= v <= a.high for a, v in zip(self.axes, short, strict=True))
            if inside and self.mse(short) <= self.least * (1 + self.accuracy.unnoticed):
                return short
        return values

    def limiting_side(self, index: int) -> Side | None:
        """The side on which the minimum lies against an end of the range or of the finite MSEs."""
        if not self.has_effect(index):
            return None
        here, ends = self.best[index], self.axes[index].ends
        for side, end in zip(_DIRECTIONS, ends, strict=True):
            beside = _with_coordinate(
                self.best, index, _step_towards(here, end, 3 * self.accuracy.step)
            )
            if self._is_level(index, side) or math.isinf(self.at(beside)):
                return side
        return None

    def other_minima(self, index: int) -> list[tuple[float, float]]:
        """The value and the MSE of each other minimum that the survey of this axis found."""
        others = [
            _with_coordinate(self.best, index, valley.coordinate)
            for valley in self.surveys[index].valleys
            if valley.is_interior and not valley.left < self.best[index] < valley.right
        ]
        return [(self.values(point)[index], self.at(point)) for point in others]

    def has_effect(self, index: int) -> bool:
        return not all(self._is_level(index, side) for side in _DIRECTIONS)

    def only_ratios_matter(self) -> bool:
        """Whether scaling all by 10 matters far less than scaling any one, as with Q and R."""
        values = self.values(self.best)
        if len(values) == 1 or not self.least:
            return False

        def rise(scaled: Point) -> float:
            return self.mse(scaled) / self.least - 1

        together = rise(tuple(10 * value for value in values))
        return abs(together) < NEARLY_AS_GOOD - 1 and all(
            rise(_with_coordinate(values, index, 10 * value))
            > 10 * max(together, self.accuracy.unnoticed)
            for index, value in enumerate(values)
        )

    def _is_level(self, index: int, side: Side) -> bool:
        """Whether the MSE stays as it is all the way to that end, or as far as it is finite."""
        limit = self.least * (1 + self.accuracy.unnoticed)
        mses = map(self.at, self._outwards(self.best, index, side))
        return next(mses, 0.0) <= limit and all(mse <= limit or math.isinf(mse) for mse in mses)

    def nearly_as_good(self, index: int, tuned: float) -> tuple[float, float]:
        """The range of one parameter, about its `tuned` value, with an MSE near the least."""
        return min(self._reach(index, "lower"), tuned), max(self._reach(index, "upper"), tuned)

    def _reach(self, index: int, side: Side) -> float:
        axis, direction = self.axes[index], _DIRECTIONS[side]

        def excess(distance: float) -> float:
            """Zero at the answer. The square root makes it nearly linear in the distance."""
            mse = self.at(
                _with_coordinate(self.best, index, self.best[index] + direction * distance)
            )
            ratio = mse / self.least if self.least else math.inf if mse else 1.0
            return math.sqrt(min(max(ratio - 1, 0.0) / (NEARLY_AS_GOOD - 1), 100.0)) - 1

        inside = 0.0
        for point in self._outwards(self.best, index, side):
            distance = abs(point[index] - self.best[index])
            if excess(distance) > 0:
                # A minimum can be far narrower than a step, as it is for a pole near 1.
                root = brentq(excess, inside, distance, xtol=self.accuracy.gain, rtol=1e-3)
                return axis.value(self.best[index] + direction * root)
            inside = distance
        return axis.low if side == "lower" else axis.high

    def _outwards(self, origin: Point, index: int, side: Side) -> Iterator[Point]:
        """Ever farther along one axis, up to its end."""
        here, end = origin[index], self.axes[index].ends[side == "upper"]
        for offset in _OFFSETS:
            if (u := _step_towards(here, end, offset)) != here:
                yield _with_coordinate(origin, index, u)
            if u == end:
                return

    def _survey(self, index: int) -> None:
        """Move to the deepest minimum along an axis; of equal ones, the nearest to the start."""
        origin, axis = self.best, self.axes[index]
        found = survey(lambda u: self.at(_with_coordinate(origin, index, u)), axis, self.accuracy)
        for valley in sorted(found.valleys, key=lambda valley: abs(valley.coordinate)):
            if valley.mse < self.least * (1 - self.accuracy.unnoticed):
                self.best, self.least = (
                    _with_coordinate(origin, index, valley.coordinate),
                    valley.mse,
                )
        self.surveys[index] = found

    def _scan(self, index: int, least_distance: float) -> None:
        """Go each way until the MSE is clearly above the least, or has levelled off."""
        origin = self.best
        for side in _DIRECTIONS:
            first = last = self.at(origin)
            for point in self._outwards(origin, index, side):
                mse = self.visit(point)
                # From a level stretch, the way down may start many powers of ten away.
                has_changed = not math.isclose(mse, first, rel_tol=self.accuracy.unnoticed)
                has_settled = math.isclose(mse, last, rel_tol=self.accuracy.gain)
                is_worse = mse > NEARLY_AS_GOOD * self.least and mse >= last
                is_far = abs(point[index] - origin[index]) >= least_distance
                if has_changed and is_far and (has_settled or is_worse):
                    break
                last = mse

    def _find_finite(self) -> bool:
        """Several parameters may have to change at once before a filter is stable."""
        random = np.random.default_rng(0)
        for attempt in range(_RANDOM_STARTS if len(self.axes) > 1 else 0):
            radius = 1 + attempt / 25
            point = tuple(
                random.uniform(max(axis.ends[0], u - radius), min(axis.ends[1], u + radius))
                for axis, u in zip(self.axes, self.best, strict=True)
            )
            if math.isfinite(self.visit(point)):
                return True
        return False

    def _refine(self, size: float) -> None:
        if not self.least:
            return
        corners = [self.best]
        for index, axis in enumerate(self.axes):
            farther = max(axis.ends, key=lambda end: abs(end - self.best[index]))
            corners.append(
                _with_coordinate(self.best, index, _step_towards(self.best[index], farther, size))
            )
        scale, idle = self.least, 0

        def objective(point: Sequence[float]) -> float:
            nonlocal idle
            before = self.least
            mse = self.visit(tuple(map(float, point)))
            idle = 0 if self.least < before else idle + 1
            if idle > 10 + 8 * len(self.axes):
                raise _Stalled
            return mse / scale

        options = {
            "initial_simplex": corners,
            "xatol": self.accuracy.step,
            "fatol": 100 * self.accuracy.gain,
            "adaptive": len(self.axes) > 2,
        }
        bounds = [axis.ends for axis in self.axes]
        with suppress(_Stalled), np.errstate(all="ignore"):
            minimize(objective, self.best, method="Nelder-Mead", bounds=bounds, options=options)


class _Stalled(Exception):
    """On a level stretch or a noisy one, the simplex would go on long after the last gain."""


def _with_coordinate(point: Point, index: int, coordinate: float) -> Point:
    return (*point[:index], coordinate, *point[index + 1 :])


def _step_towards(here: float, end: float, distance: float) -> float:
    return end if abs(end - here) <= distance else here + math.copysign(distance, end - here)
