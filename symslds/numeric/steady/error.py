"""The limit of a filter's error: follow it by doubling, judge it, and confirm it by steps."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import product

import numpy as np

from symslds.numeric import budget
from symslds.numeric.gains import gains_of
from symslds.numeric.problem import Problem, Reader
from symslds.numeric.recursion.windows import step_work
from symslds.numeric.roundoff import estimated_roundoff, finest_variances
from symslds.numeric.series import OVERFLOW
from symslds.numeric.steady.attempts import Attempt, Effort, follow_until_sure
from symslds.numeric.steady.columns import ColumnMaker, Columns, Limits
from symslds.numeric.steady.confirmation import Trail, confirm
from symslds.numeric.steady.cycle import Cycle, in_blocks
from symslds.numeric.steady.gains import NeverSettles
from symslds.numeric.steady.lines import LinesInLongRun, LongerCycle
from symslds.numeric.steady.riccati import RiccatiInLongRun
from symslds.numeric.steady.sequences import LongRun
from symslds.numeric.steady.verdicts import Fate, judge
from symslds.support.arithmetic import DOUBLES
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCEPTED_ROUNDOFF, ACCURACY, SATURATED

# Gains that never settle are also held after so many doublings. The two results must agree.
_LATER_FREEZE = 48


def error_limits(
    read: Reader,
    period: int,
    seconds: float,
    source: str | None = None,
    only_mse: bool = False,
    repeats: int = 1,
) -> Limits:
    """For each coordinate of a diagonal model, or for any other model as one block.

    `read` covers one step more than the `period` of the matrices, and decimals may take so many
    `seconds`. With a `source` of the error budget, only the part of the error that comes from it.
    """
    system, filter = read(DOUBLES)
    count = len(filter.weights) if system.diagonal else 1
    weights, finest = filter.weights.reshape(count, -1), finest_variances(read).reshape(count, -1)

    def cycle_of(problem: Problem) -> Cycle:
        return Cycle(budget.only(source, problem), period, repeats)

    def follow(attempt: Attempt, blocks: Array) -> Limits:
        maker = ColumnMaker(weights[blocks], finest[blocks, : weights.shape[1]])
        try:
            limits = _follow(run := long_run(attempt, finest[blocks], seconds), maker)
            if np.isinf(run.gains.wait):
                later = long_run(attempt._replace(freeze=_LATER_FREEZE), finest[blocks], seconds)
                return _as_gains_vanish(limits, _follow(later, maker), maker)
        except NeverSettles:
            return Limits.unknown(maker.own_scale.shape, attempt.cycle.length, gains_unsettled=True)
        return limits

    parts, (distinct, copy_of) = [], _distinct(read)
    for group in _groups(read, distinct):
        with DOUBLES.context():
            cycle = cycle_of(problem := Problem.read(in_blocks(read, group[:1]), None, 1))
            work, early_work = long_run(Attempt(cycle), finest[group[:1]], seconds).work, None
            if gains_of(problem).can_double:
                early_steps = (problem.size + 1) * cycle.length
                early_work = early_steps * step_work(problem.system, problem.filter)
        count = max(1, int(2e7 // work))
        for blocks in (group[first : first + count] for first in range(0, len(group), count)):
            share = seconds * max(len(blocks) / len(distinct), 0.02)
            effort = Effort(work, early_work, share, cycle.length)
            try:
                limits = follow_until_sure(read, blocks, cycle_of, follow, effort, only_mse)
            except LongerCycle as longer:
                return error_limits(
                    read, period, seconds, source, only_mse, repeats * longer.cycles
                )
            parts.append((blocks, limits))
    rows = np.concatenate([blocks for blocks, _ in parts]).argsort()[copy_of]
    return Limits(
        **{
            field.name: np.concatenate([getattr(part, field.name) for _, part in parts])[rows]
            for field in fields(Limits)
        }
    )


def long_run(attempt: Attempt, finest: Array, seconds: float) -> LongRun:
    """`finest` has a row for each block."""
    if gains_of(attempt.cycle.problem).can_double:
        return LongRun(attempt, RiccatiInLongRun(attempt, finest), len(finest))
    return LongRun(attempt, LinesInLongRun(attempt.cycle, seconds), len(finest))


def _distinct(read: Reader) -> tuple[Array, Array]:
    """The blocks that differ, in order, and for every block the place of its equal among them."""
    system, filter = read(DOUBLES)
    if not system.diagonal:
        return np.zeros(1, dtype=int), np.zeros(1, dtype=int)
    z, gains = len(system.x0), [gain for gain in filter.gains if not isinstance(gain, str)]
    matrices = [*system.modes.matrices, *filter.members.matrices, *gains, filter.weights]
    matrices += [system.x0, system.P0, filter.x0, filter.P0]
    table = np.vstack([M.reshape(-1, z) for M in matrices]).T
    _, firsts, copy_of = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return np.sort(firsts), firsts.argsort().argsort()[copy_of.ravel()]


def _groups(read: Reader, blocks: Array) -> Iterator[Array]:
    """Blocks are followed together if their states reach the error in the same modes."""
    if len(blocks) == 1:
        yield blocks
        return
    patterns = np.vstack(Cycle(Problem.read(read, None, 1), 1).coupling()).T[blocks]
    _, labels = np.unique(patterns, axis=0, return_inverse=True)
    yield from (blocks[labels.ravel() == label] for label in range(labels.max() + 1))


def _follow(run: LongRun, maker: ColumnMaker) -> Limits:
    problem, at = run.problem, Columns(maker.weights.shape[1])
    rows, trail, believed = [], Trail(), np.ones_like(maker.own_scale, dtype=bool)
    for milestone in run.milestones():
        rows.append(run.columns(milestone, maker))
        noise = estimated_roundoff(rows[-1], maker.scale(rows[-1][:, 0]))
        grown = np.abs(rows[-1][:, 0]) >= OVERFLOW
        forgotten = np.repeat(milestone.error_forgets[:, None], noise.shape[1], axis=1)
        forgotten[:, at["claimed"]] = milestone.claim_forgets[:, None]
        is_good = forgotten | grown | (noise <= ACCEPTED_ROUNDOFF)
        trail.add(milestone.carried, rows[-1][:, 0], is_good, at)
        believed &= ~grown & np.isfinite(rows[-1][:, 0])
        believed[:, at["bias"]] = believed[:, at["variance"]] = believed[:, at["square"]]
        lost = len(rows) > 20 and noise > SATURATED
        if (forgotten | ~believed | lost).all() and (forgotten.any() or not believed.any()):
            break
    values, in_decimals = np.array(rows), bool(problem.arithmetic.digits)
    verdicts = judge(values, maker.scale(values[:, :, 0]), maker.own_scale, forgotten, in_decimals)
    # An entry that grows has no bias or variance worth following.
    grows = verdicts.fate[:, at["square"]] == Fate.GROWS
    for column, values in product(
        ("bias", "variance"), (verdicts.fate, verdicts.value, verdicts.rate)
    ):
        values[:, at[column]][grows] = values[:, at["square"]][grows]
    limits = confirm(run, maker, verdicts, trail)
    if run.skips_opening:
        # Only growth by a factor at each step is sure not to depend on the steps that were skipped.
        unsure = ~forgotten & ~verdicts.explodes
        unsure[:, at["claimed"]] &= problem.filter.traits.averages_modes
        limits.withdraw(unsure)
    return limits


def _as_gains_vanish(early: Limits, late: Limits, maker: ColumnMaker) -> Limits:
    """The limit under gains that decay like 1/n, from the limits under two very late gains."""
    both = (early.fate == Fate.SETTLES) & (late.fate == Fate.SETTLES)
    first, second = np.abs(early.value), np.abs(late.value)
    agree = np.abs(late.value - early.value) <= ACCEPTED_ROUNDOFF * maker.scale(late.value)
    vanishes = both & ~agree & (second < first / 4) & (second <= ACCURACY * maker.own_scale)
    late.withdraw((late.fate == Fate.SETTLES) & ~(both & (agree | vanishes)))
    late.set_growing(both & ~agree & (second > 4 * first))
    late.value[vanishes] = late.phases[vanishes] = 0.0
    return late
