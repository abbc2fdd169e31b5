"""Hold the verdicts of doubling against ordinary steps of the recursion.

Values after 1, 2, 4, ... cycles cannot tell a limit from a cycle whose peaks they miss. Unless the
start has been forgotten, a limit therefore needs one of two reasons:

- a fixed point: one cycle brings back all the moments that are carried;
- a recurrence: d moments obey a linear one of order d, so an output that is the same for d + 1
  cycles in a row is the same for ever. Likewise, it is bounded if its peak over d + 1 cycles is.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from symslds.numeric.moments import Moments
from symslds.numeric.recursion.windows import Carried, Recursion
from symslds.numeric.roundoff import estimated_roundoff
from symslds.numeric.series import OVERFLOW
from symslds.numeric.steady.columns import ColumnMaker, Columns, Limits
from symslds.numeric.steady.sequences import LongRun
from symslds.numeric.steady.verdicts import CONVINCING, Fate, Verdicts
from symslds.support.arithmetic import as_doubles
from symslds.support.linalg import Array, Mask, deviations
from symslds.support.tolerances import ACCEPTED_ROUNDOFF, ACCURACY, CONVERGED

# How many doublings a slow swing is looked for in. Doubles hold few digits of one that is slower.
_FURTHEST = 36


class _Foothold(NamedTuple):
    """A point to take ordinary steps from, with its columns (block, column)."""

    carried: Carried
    values: Array

    def extrapolated(self, before: _Foothold) -> _Foothold:
        """Without the part that decays like 1/n; `before` is after half as many cycles."""
        pairs = zip(self.carried.moments, before.carried.moments, strict=True)
        moments = Moments(*(2 * now - then for now, then in pairs))
        carried = Carried(2 * self.carried.P - before.carried.P, moments)
        return _Foothold(carried, 2 * self.values - before.values)

    def or_else(self, earlier: _Foothold, is_good: Mask) -> _Foothold:
        """This in the blocks that have not overflowed and whose columns are all good."""
        good, (P, moments) = is_good.all(axis=1)[:, None, None, None], self.carried
        finite = (np.abs(as_doubles(P)) < OVERFLOW).all(axis=(-3, -2, -1), keepdims=True)
        for M in moments:
            fits: Mask = np.abs(as_doubles(M)) < OVERFLOW
            good = good & fits.all(axis=(0, -3, -2, -1), keepdims=True)[0]
        pairs = zip(moments, earlier.carried.moments, strict=True)
        moments = Moments(*(np.where(good, *pair) for pair in pairs))
        carried = Carried(np.where(good & finite, P, earlier.carried.P), moments)
        return _Foothold(carried, np.where(good[..., 0, 0], self.values, earlier.values))


@dataclass
class Trail:
    """After each doubling, the latest point that is accurate: as it is, and `extrapolated`."""

    accurate: list[_Foothold] = field(default_factory=list)
    extrapolated: _Foothold | None = None
    _last: _Foothold | None = None

    def add(self, carried: Carried, values: Array, is_good: Mask, at: Columns) -> None:
        now = _Foothold(carried, values)
        of_error = np.delete(is_good, at["claimed"], axis=1)
        self.accurate.append(now.or_else(self.accurate[-1], of_error) if self.accurate else now)
        hastened = now.extrapolated(self._last or now)
        self.extrapolated = hastened.or_else(self.extrapolated or now, is_good[:, at["mse"]])
        self._last = now


def confirm(run: LongRun, maker: ColumnMaker, verdicts: Verdicts, trail: Trail) -> Limits:
    """The verdicts that ordinary steps bear out, with the phases of a cycle."""
    limits, peak = _from_foothold(run, maker, verdicts, trail.accurate[-1])
    withdrawn = (limits.fate == Fate.UNKNOWN) & (verdicts.fate == Fate.SETTLES)
    if withdrawn.any() and trail.extrapolated:
        # The last point that is accurate in every column may still be far from the limit.
        again, _ = _from_foothold(run, maker, verdicts, trail.extrapolated)
        for name in ("fate", "value", "roundoff", "forgotten", "phases"):
            getattr(limits, name)[withdrawn] = getattr(again, name)[withdrawn]
    # A peak that is several times that of half as many doublings ago grows, as in `judge`.
    if (oscillates := limits.fate == Fate.OSCILLATES).any():
        halfway = trail.accurate[int(verdicts.reach[oscillates].min()) // 2]
        earlier = np.abs(_steps_from(run, maker, halfway, needs_reason=True)[0][:, :, 0])
        limits.set_growing(oscillates & (peak > 4 * earlier.max(axis=0)))
    return limits


def _from_foothold(
    run: LongRun, maker: ColumnMaker, verdicts: Verdicts, foothold: _Foothold
) -> tuple[Limits, Array]:
    """Also the peak of each column over the steps that were taken."""
    length, settled = run.cycle.length, verdicts.fate == Fate.SETTLES
    in_doubt = (settled | (verdicts.fate == Fate.OSCILLATES)) & ~verdicts.forgotten
    values, has_reason = _steps_from(run, maker, foothold, bool(in_doubt.any()))
    main, scale = values[:, :, 0], maker.scale(values[:, :, 0])
    limit = np.nan_to_num(verdicts.value, posinf=0.0)
    allowed = ACCURACY * np.where(limit == 0, np.maximum(scale, maker.own_scale), scale)
    returns = (np.abs(main - limit) <= allowed)[length - 1 :: length].all(axis=0)
    change = np.abs(main - main[np.arange(len(main)) % length])
    swings = (change > allowed + np.ptp(values, axis=2)).any(axis=0)
    if len(main) > 2 * length:
        # Near its peak, a very slow swing is as good as constant for d + 1 cycles.
        milestones = run.milestones_from(foothold.carried, run.problem.system.distributions[0])
        far = np.array([run.columns(each, maker) for each in islice(milestones, _FURTHEST)])
        swings |= (np.abs(far[:, :, 0] - limit) > allowed[0] + np.ptp(far, axis=2)).any(axis=0)

    phases = np.where(np.abs(main) <= allowed * (limit == 0), 0.0, main)[:length]
    phases[-1], noise = verdicts.value, estimated_roundoff(values[:, :, :2], scale)[: length - 1]
    noise = np.where(phases[:-1] == 0, 0.0, noise).max(axis=0, initial=0.0)
    phases = np.moveaxis(np.where(settled, phases, verdicts.value), 0, -1)
    limits = Limits(**deepcopy(vars(verdicts)), phases=phases, gains_unsettled=settled & False)
    limits.roundoff[settled] = np.maximum(limits.roundoff, noise)[settled]
    # With one step to a cycle, the limit stands without a point to restart from.
    lacks_phases = (verdicts.forgotten | (length > 1)) & ~returns
    oscillates = settled & in_doubt & swings & np.isfinite(main).all(axis=0)
    # Steps from anywhere but the limit may only be on their way to it.
    leaves = np.abs(foothold.values - limit) <= allowed[0]
    limits.withdraw(settled & (lacks_phases | oscillates | ~(noise <= ACCEPTED_ROUNDOFF)))
    limits.fate[oscillates & leaves & (verdicts.reach >= CONVINCING)] = Fate.OSCILLATES
    if not has_reason:
        limits.withdraw(in_doubt)
    return limits, np.abs(main).max(axis=0)


def _steps_from(
    run: LongRun, maker: ColumnMaker, foothold: _Foothold, needs_reason: bool
) -> tuple[Array, bool]:
    """The columns (step, block, copy, column), and whether the steps are enough for a reason."""
    rows: list[Array] = []

    def take(carried: Carried, cycles: int) -> Carried:
        recursion = Recursion(problem := run.cycle.in_long_run(cycles), run.coupled)
        for steps in recursion.windows(range(1, problem.system.steps + 1)):
            carried, errors = recursion.advance(carried, steps)
            rows.append(maker.values(*errors))
        return carried

    first = take(foothold.carried, 1)
    second = take(first, 1)
    if not needs_reason or _is_same(first.moments, second.moments):
        return np.concatenate(rows), True
    size = run.z + run.problem.size + 1
    order = len(foothold.carried.moments.me) * size * (size + 1) // 2
    if has_reason := order <= max(8 * run.most_cycles, 16):
        take(second, order)
    return np.concatenate(rows), has_reason


def _is_same(first: Moments, second: Moments) -> bool:
    """Each entry is judged beside the deviations that it is made of."""
    before, after = (Moments(*(as_doubles(M[..., 0, :, :]) for M in X)) for X in (first, second))
    x, e = deviations(after.Cxx), deviations(after.Cee)
    sizes = x, e, x * x.mT, e * x.mT, e * e.mT
    return all(
        (np.abs(new - old) <= CONVERGED * (size + np.abs(new))).all()
        for old, new, size in zip(before, after, sizes, strict=True)
    )
