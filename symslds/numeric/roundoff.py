"""Keep the promise on round-off: run in doubles, and redo with more digits where they fail.

A vague prior costs digits only in the first steps, so a redo takes as few steps in decimals as it
must, and hands the rest back to doubles.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from symslds.model.numeric import Models, NumericFilter, NumericSystem
from symslds.numeric.problem import Problem, Reader
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import (
    ACCEPTED_ROUNDOFF,
    NEGLIGIBLE_VARIANCE,
    PERTURBATION,
    SATURATED,
)

DIGITS = (40, 120, 360, 1080, 3240)

# Multiply-adds a step up to which a second shadow is nearly free.
_SMALL_WORK = 100_000


class HasRoundoff(Protocol):
    @property
    def roundoff(self) -> Array:
        """The estimated relative round-off at each step."""


Result = TypeVar("Result", bound=HasRoundoff)


@dataclass(frozen=True)
class Stages:
    """Steps 0..`opening` are taken in `first`, and the others in `rest`."""

    first: Problem
    rest: Problem
    opening: int

    def __iter__(self) -> Iterator[tuple[Problem, range]]:
        """Each problem with its steps."""
        yield self.first, range(1, self.opening + 1)
        if self.opening < self.rest.system.steps:
            yield self.rest, range(self.opening + 1, self.rest.system.steps + 1)

    def at(self, step: int) -> Problem:
        return self.first if step <= self.opening else self.rest

    def map(self, change: Callable[[Problem], Problem]) -> "Stages":
        first = change(self.first)
        return Stages(first, first if self.rest is self.first else change(self.rest), self.opening)

    def decimal_seconds(self, work: float) -> float:
        """Roughly the time spent in decimals, at `work` multiply-adds a step."""
        digits = self.first.arithmetic.digits
        return self.opening * seconds(work, digits, self.first.copies) if digits else 0.0


def seconds(work: Any, digits: int, copies: int) -> Any:
    """Roughly the time of so many multiply-adds in decimals.

    It is reckoned, never measured, so that a result does not depend on the machine's load.
    """
    return 2e-7 * (work + 300) * copies * (1 + (digits / 120) ** 1.7)


def copies_for(work: float) -> int:
    return 3 if work < _SMALL_WORK else 2


def with_enough_digits(
    read: Reader,
    compute: Callable[[Stages], Result],
    work: float | Array,
    accepted: float = ACCEPTED_ROUNDOFF,
    copies: int | None = None,
) -> Result:
    """The first result whose round-off is `accepted`, or the best that the limit on time allows.

    `work` is the multiply-adds of a step, or of each step.
    """
    copies = copies or copies_for(float(np.max(work)))
    doubles = Problem.read(read, None, copies)
    steps, least = doubles.system.steps, 2 * min(doubles.size, 4) + 2

    def attempt(digits: int | None, opening: int) -> Result:
        first = doubles if digits is None else Problem.read(read, digits, copies)
        with first.arithmetic.context():
            return compute(Stages(first, doubles, opening))

    def affordable(digits: int, opening: int) -> int:
        spent = seconds(np.broadcast_to(work, steps)[:opening], digits, copies).cumsum()
        return int(np.searchsorted(spent, limits.DECIMAL_SECONDS))

    # Whether a noise-free sensor adds anything is a question of rank, on which the copies can
    # agree wrongly. So doubles do not get the first steps.
    rung, opening = 0, affordable(DIGITS[0], least) if doubles.has_noise_free_sensors else 0
    result = attempt(DIGITS[0], opening) if opening else attempt(None, steps)
    while (failed := untrusted(result.roundoff, accepted)).any():
        if doubles.filter.traits.is_fixed_interval:
            # Its early steps rest on the later ones, so it is the last failure that counts.
            failed = np.arange(steps + 1) == np.flatnonzero(~(result.roundoff <= accepted))[-1]
        step = max(1, int(failed.argmax()))
        rung += step <= opening
        if rung == len(DIGITS):
            break
        wanted = 2 * step + least if step <= opening else max(4 * opening, 2 * step + least)
        if (opening := affordable(DIGITS[rung], max(wanted, opening))) < step:
            break
        result = attempt(DIGITS[rung], opening)
    return result


def untrusted(roundoff: Array, accepted: float = ACCEPTED_ROUNDOFF) -> Mask:
    return ~(roundoff <= accepted) | np.logical_or.accumulate(~(roundoff <= SATURATED))


def estimated_roundoff(values: Array, scale: Array, axis: int = -2) -> Array:
    """The round-off in copy 0 of `values`, whose copies lie along `axis`, relative to `scale`.

    A shadow's errors are about PERTURBATION times as large. An eighth of that is credited, since
    an entry is rounded several times between two perturbations.
    """
    gap = np.abs(values - values.take([0], axis)).max(axis=axis) / (PERTURBATION / 8)
    return np.where(gap == 0, 0.0, np.nan_to_num(gap / scale, nan=np.inf, posinf=np.inf))


def finest_variances(read: Reader) -> Array:
    """For each entry of the error, the least variance that the model gives it; 0 if none.

    This is the state's own scale, against which a result that is truly zero is judged.
    """
    system, filter = read(DOUBLES)

    def finest(owner: NumericSystem | NumericFilter, models: Models) -> Array:
        model = models.at(1)
        if system.diagonal:
            given = [owner.P0.T, model.Q[..., 0], (model.R / model.H**2)[..., 0]]
            return _least_positive(np.vstack(given))
        sensed = model.R.diagonal(0, 1, 2)[..., None] / model.H**2
        least = _least_positive(
            np.vstack([owner.P0.diagonal(), *model.Q.diagonal(0, 1, 2), *sensed])
        )
        # A velocity is known about as well as the position that it moves.
        for _ in range(3):
            least = _least_positive(np.vstack([least, *(least[:, None] / model.A**2)]))
        return least

    with np.errstate(all="ignore"):
        true = finest(system, system.modes)
        true = true if filter.tracks is None else filter.tracks**2 @ true
        least = _least_positive(np.vstack([true, finest(filter, filter.members)]))
    # Past states, stacked for a lag, have the scale of the present one.
    k = len(least) - filter.present
    least = np.tile(least[-k:], len(least) // k)
    # The outputs of a filter's lines are not in its model, so they have no scale of their own.
    return np.pad(least, (0, max(len(filter.weights) - len(least), 0)))


def negligible_variances(read: Reader) -> Array:
    # The second term covers the doubles that are so small that they hold few digits.
    reported = len(read(DOUBLES)[1].weights)
    return NEGLIGIBLE_VARIANCE * finest_variances(read)[:reported] + 1e-290


def _least_positive(rows: Array) -> Array:
    return np.nan_to_num(np.where(rows > 0, rows, np.inf).min(axis=0), posinf=0.0)
