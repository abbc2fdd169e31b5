"""What a sequence does in the long run, from its values after 1, 2, 4, 8, ... cycles.

Every test compares a column with itself and with its shadow copies, so none depends on units. A
sequence is believed only for as long as its copies agree: past that, it shows round-off or the last
digits of the model, and not the system.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import TypeVar

import numpy as np

from symslds.numeric.problem import Problem, Reader
from symslds.numeric.roundoff import copies_for, estimated_roundoff, seconds
from symslds.numeric.series import OVERFLOW
from symslds.numeric.steady.cycle import in_blocks
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask, reciprocal
from symslds.support.tolerances import ACCEPTED_ROUNDOFF, ACCURACY, NEGLIGIBLE_VARIANCE, SATURATED

# With more digits, round-off could pass from unseen to overflowing within one doubling.
_DIGITS = (80, 240)
# Growth is told from a slow start, and a lasting swing from a slow decay, after so many doublings.
_CONVINCING = 14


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


Found = TypeVar("Found", bound=Verdicts)


def sampled(values: Array) -> Array:
    """As doubles, with an overflow as a very large number."""
    return np.clip(as_doubles(values), -(OVERFLOW**2), OVERFLOW**2)


def judged(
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
    # Shadows can agree by luck once, but hardly twice running.
    accurate = believed & (noise <= ACCEPTED_ROUNDOFF)
    best = np.where(accurate & np.roll(accurate, 1, axis=0), index, -1).max(axis=0)

    def at(series: Array, sample: Array) -> Array:
        return np.take_along_axis(series, np.maximum(sample, 0)[None], axis=0)[0]

    def throughout(holds: Mask, first: Array) -> Mask:
        return (holds | (index < first) | (index > last)).all(axis=0)

    limit, change = at(main, best), np.abs(main - at(main, best))
    doubt = np.maximum.accumulate(np.where(index >= best - 1, gap, 0.0))
    allowed = ACCEPTED_ROUNDOFF * at(scale, best) + np.where(index > best, 4, 1 / 8) * doubt
    flat = (best >= 2) & throughout(change <= allowed, best - 1)
    roundoff = np.maximum(at(noise, best), at(change, best - 1) * reciprocal(at(scale, best)))

    size = np.abs(main)
    before = np.concatenate([size[:1], size[:-1]])
    vanishes = (last >= 5) & throughout(size <= 0.75 * before, last - 3)
    vanishes &= at(size, last) <= ACCURACY * own_scale

    rise = size - before
    earlier = np.where((index >= last // 2) & (index <= last - 3), size, 0.0).max(axis=0)
    recent = np.where((index > last - 3) & (index <= last), size, 0.0).max(axis=0)
    climbs = throughout((rise > gap) & (rise >= 0.9 * np.roll(rise, 1, axis=0)), last - 6)
    overflows = (at(before, last) > 0) & (at(size, last) > OVERFLOW**0.25 * (size[0] + own_scale))
    overflows &= at(size, last) >= np.minimum(OVERFLOW, at(before, last) / ACCURACY)
    grows = overflows | (
        (last >= _CONVINCING) & ~flat & ((recent > 4 * earlier) | (climbs & (recent > earlier)))
    )
    monotone = throughout(rise >= 0, last - 6) | throughout(rise <= 0, last - 6)
    accurately = np.where(accurate & (index >= last // 2), change, 0.0).max(axis=0)
    swings = (last >= _CONVINCING) & ~monotone & (accurately > 10 * ACCURACY * at(scale, best))

    final = estimated_roundoff(values[-1][:, : 2 if in_decimals else None], scale[-1])
    certain = forgotten & (final <= ACCEPTED_ROUNDOFF)
    cases = [certain, forgotten, grows, vanishes, flat, swings]
    fate = np.select(
        cases,
        [Fate.SETTLES, Fate.UNKNOWN, Fate.GROWS, Fate.SETTLES, Fate.SETTLES, Fate.OSCILLATES],
        Fate.UNKNOWN,
    )
    value = np.select(cases[:5], [main[-1], np.nan, np.inf, 0.0, limit], np.nan)
    finite = np.where(believed & (size < OVERFLOW**2), index, 0).max(axis=0)
    return Verdicts(
        fate=fate,
        value=np.where(np.abs(value) <= NEGLIGIBLE_VARIANCE * own_scale, 0.0, value),
        roundoff=np.select(cases[:5], [final, 0.0, 0.0, 0.0, roundoff], 0.0),
        rate=np.log(at(size, finite) / at(before, finite)) / 2.0 ** (finite - 1),
        reach=last,
        forgotten=certain,
    )


def decided(
    read: Reader,
    blocks: Array,
    follow: Callable[[Problem, Array, bool], Found],
    work: float,
    most_seconds: float,
    wanted: slice = slice(None),
    confirm: bool = True,
    starts: tuple[bool, ...] = (True, False),
) -> Found:
    """Follow these `blocks` in doubles, and again in decimals where the `wanted` columns need it.

    `follow(problem, blocks, from_zero)` takes about `work` multiply-adds a block and doubling.
    `starts` are the values of `from_zero` to try. Without `confirm`, a limit that doubles reach
    is taken.
    """
    verdicts, pending = None, np.arange(len(blocks))
    for digits in (None, *_DIGITS):
        copies = copies_for(work) if digits is None else 3
        if digits and 80 * seconds(work * len(pending), digits, copies) > most_seconds:
            break
        for from_zero in starts:
            problem = Problem.read(in_blocks(read, blocks[pending]), digits, copies, True)
            with problem.arithmetic.context():
                new = follow(problem, blocks[pending], from_zero)
            verdicts = new if verdicts is None else _merged(verdicts, pending, new)
            known = verdicts.fate[:, wanted] != Fate.UNKNOWN
            # Doubles cannot see a drift, or the end of a rise, past about 1e13 steps.
            sure = (verdicts.forgotten | verdicts.explodes)[:, wanted]
            if digits or not confirm:
                sure = sure | known & (bool(digits) | (verdicts.fate[:, wanted] != Fate.GROWS))
            pending = pending[~sure[pending].all(axis=1)]
            if not len(pending):
                return verdicts
            if known.all():
                most_seconds /= 10  # what is left is only to confirm
                break
    assert verdicts is not None
    return verdicts


def _merged(old: Found, rows: Array, new: Found) -> Found:
    better = (new.fate == Fate.UNKNOWN).sum(axis=1) <= (old.fate[rows] == Fate.UNKNOWN).sum(axis=1)
    for field in fields(old):
        getattr(old, field.name)[rows[better]] = getattr(new, field.name)[better]
    return old
