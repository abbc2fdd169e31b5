"""What a sequence does in the long run, from its values after 1, 2, 4, 8, ... cycles.

Every test compares a column with itself and with its shadow copies, so none depends on units. A
sequence is believed only for as long as its copies agree: past that, it shows round-off or the last
digits of the model, and not the system.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from symslds.numeric.problem import Problem
from symslds.numeric.roundoff import estimated_roundoff
from symslds.numeric.series import OVERFLOW
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask, reciprocal
from symslds.support.tolerances import ACCEPTED_ROUNDOFF, ACCURACY, NEGLIGIBLE_VARIANCE, SATURATED

# Growth is told from a slow start, and a lasting swing from a slow decay, after so many doublings.
CONVINCING = 14


def most_doublings(problem: Problem) -> int:
    """Doubles hold no digits of a marginal pole past 2^52 steps."""
    return 52 if problem.arithmetic.digits is None else 80


class Fate(IntEnum):
    UNKNOWN = 0
    SETTLES = 1
    OSCILLATES = 2
    GROWS = 3


@dataclass(frozen=True)
class Verdicts:
    """Each is (block, column).

    `value` is the limit where a column settles, inf where it grows, and otherwise NaN. `rate` is
    the logarithm of its growth in a cycle, at the end. It was believed up to 2^`reach` cycles.
    `forgotten` marks a limit that is certain, since the start has ceased to matter.
    """

    fate: Array
    value: Array
    roundoff: Array
    rate: Array
    reach: Array
    forgotten: Mask

    @property
    def explodes(self) -> Mask:
        """Whether it grows by a constant factor each cycle."""
        return (self.fate == Fate.GROWS) & (self.rate > ACCURACY)


def clip_overflow(values: Array) -> Array:
    """As doubles, with an overflow as a very large number."""
    return np.clip(as_doubles(values), -(OVERFLOW**2), OVERFLOW**2)


def judge(
    values: Array, scale: Array, own_scale: Array, forgotten: Mask, in_decimals: bool
) -> Verdicts:
    """`values` is (sample, block, copy, column), and errors count relative to `scale`.

    A column that keeps shrinking, far below its `own_scale`, has the limit 0. In decimals the last
    copy doubts the model's last digits, which does not count against a limit that is certain.
    """
    main, index = values[:, :, 0], np.arange(len(values))[:, None, None]
    noise = estimated_roundoff(values, scale)
    gap = np.nan_to_num(np.ptp(values, axis=2), nan=np.inf)
    believed = np.logical_and.accumulate((noise <= 10 * SATURATED) & np.isfinite(main))
    last = believed.sum(axis=0) - 1

    def throughout(holds: Mask, first: Array) -> Mask:
        return (holds | (index < first) | (index > last)).all(axis=0)

    plain = _plateau(values, scale, believed)
    # Under gains that decay like 1/n the error nears its limit like 1/n too, which may be too slow
    # for the digits. Richardson's extrapolation removes that term.
    hastened = _plateau(2 * values - np.concatenate([values[:1], values[:-1]]), scale, believed)
    flat, limit, roundoff = (
        np.where(plain.flat, getattr(plain, name), getattr(hastened, name))
        for name in ("flat", "limit", "roundoff")
    )

    size = np.abs(main)
    before = np.concatenate([size[:1], size[:-1]])
    vanishes = (last >= 5) & throughout(size <= 0.75 * before, last - 3)
    vanishes &= _at(size, last) <= ACCURACY * own_scale

    rise = size - before
    earlier = np.where((index >= last // 2) & (index <= last - 3), size, 0.0).max(axis=0)
    recent = np.where((index > last - 3) & (index <= last), size, 0.0).max(axis=0)
    climbs = throughout((rise > gap) & (rise >= 0.9 * np.roll(rise, 1, axis=0)), last - 6)
    overflows = (_at(before, last) > 0) & (_at(size, last) > OVERFLOW**0.25 * (size[0] + own_scale))
    overflows &= _at(size, last) >= np.minimum(OVERFLOW, _at(before, last) / ACCURACY)
    grows = overflows | (
        (last >= CONVINCING)
        & ~plain.flat
        & ((recent > 4 * earlier) | (climbs & (recent > earlier)))
    )
    monotone = throughout(rise >= 0, last - 6) | throughout(rise <= 0, last - 6)
    # A swing is a rise and a fall, both accurate: round-off alone breaks the end of a slow decay.
    accurate = believed & (noise <= ACCEPTED_ROUNDOFF) & (index >= last // 2)
    moves = np.where(accurate, np.diff(main, axis=0, prepend=main[:1]), 0.0)
    swing = np.minimum(moves.max(axis=0), -moves.min(axis=0))
    swings = (last >= CONVINCING) & ~monotone & (swing > 10 * ACCURACY * _at(scale, plain.best))

    final = estimated_roundoff(values[-1][:, : 2 if in_decimals else None], scale[-1])
    # `clip_overflow` holds an overflow at one value, which is no limit.
    flat &= np.abs(limit) < OVERFLOW**2
    certain = forgotten & (final <= ACCEPTED_ROUNDOFF) & (size[-1] < OVERFLOW**2)
    # A singular covariance that was rounded to doubles leaves a trace of either sign in a zero.
    trace = (noise[-1] > SATURATED) & (size[-1] + gap[-1] <= ACCURACY * own_scale)
    cases = [certain, forgotten, grows, vanishes, flat, swings]
    fate = np.select(
        cases,
        [Fate.SETTLES, Fate.UNKNOWN, Fate.GROWS, Fate.SETTLES, Fate.SETTLES, Fate.OSCILLATES],
        Fate.UNKNOWN,
    )
    value = np.select(cases[:5], [main[-1] * ~trace, np.nan, np.inf, 0.0, limit], np.nan)
    finite = np.where(believed & (size < OVERFLOW**2), index, 0).max(axis=0)
    return Verdicts(
        fate=fate,
        value=np.where(np.abs(value) <= NEGLIGIBLE_VARIANCE * own_scale, 0.0, value),
        roundoff=np.select(cases[:5], [final, 0.0, 0.0, 0.0, roundoff], 0.0),
        rate=np.log(_at(size, finite) / _at(before, finite)) / 2.0 ** (finite - 1),
        reach=last,
        forgotten=certain,
    )


class _Plateau(NamedTuple):
    """`limit` is the `best` sample, the last accurate one. It is `flat` if the later ones agree."""

    flat: Mask
    limit: Array
    roundoff: Array
    best: Array


def _plateau(values: Array, scale: Array, believed: Mask) -> _Plateau:
    main, index = values[:, :, 0], np.arange(len(values))[:, None, None]
    noise = estimated_roundoff(values, scale)
    gap = np.nan_to_num(np.ptp(values, axis=2), nan=np.inf)
    # Shadows can agree by luck once, but hardly twice running.
    accurate = believed & (noise <= ACCEPTED_ROUNDOFF)
    best = np.where(accurate & np.roll(accurate, 1, axis=0), index, -1).max(axis=0)
    limit, change = _at(main, best), np.abs(main - _at(main, best))
    doubt = np.maximum.accumulate(np.where(index >= best - 1, gap, 0.0))
    allowed = ACCEPTED_ROUNDOFF * _at(scale, best) + np.where(index > best, 4, 1 / 8) * doubt
    flat = (best >= 2) & ((change <= allowed) | (index < best - 1) | ~believed).all(axis=0)
    roundoff = np.maximum(_at(noise, best), _at(change, best - 1) * reciprocal(_at(scale, best)))
    return _Plateau(flat, limit, roundoff, best)


def _at(series: Array, sample: Array) -> Array:
    return np.take_along_axis(series, np.maximum(sample, 0)[None], axis=0)[0]
