"""The limit of a filter's error: follow it by doubling, judge it, and check it by the recursion."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from symslds.numeric import budget
from symslds.numeric.coupling import coupling
from symslds.numeric.moments import Moments
from symslds.numeric.own_gains import OwnGains
from symslds.numeric.problem import Problem, Reader
from symslds.numeric.recursion import Recursion, State
from symslds.numeric.roundoff import estimated_roundoff, finest_variances
from symslds.numeric.series import OVERFLOW
from symslds.numeric.steady.attempts import Attempt, decided
from symslds.numeric.steady.cycle import Cycle, in_blocks
from symslds.numeric.steady.own_filter import OwnLongRun
from symslds.numeric.steady.sequences import LongRun
from symslds.numeric.steady.verdicts import CONVINCING, Fate, Verdicts, judged, sampled
from symslds.support.arithmetic import DOUBLES, as_doubles
from symslds.support.limits import DECIMAL_SECONDS
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import ACCEPTED_ROUNDOFF, ACCURACY, NEGLIGIBLE_VARIANCE, SATURATED

# The doublings after which gains that never settle are frozen. The two results must agree.
_FREEZES = (36, 48)


@dataclass(frozen=True)
class Limits(Verdicts):
    """The columns are laid out by `Columns`. `phases` (block, step, column) covers one cycle."""

    phases: Array


@dataclass(frozen=True)
class Columns:
    """Where each quantity lies among the columns, for blocks of k entries."""

    k: int

    def __getitem__(self, name: str) -> slice:
        first = ("bias", "variance", "square", "claimed", "mse").index(name) * self.k
        return slice(first, first + self.k)


@dataclass(frozen=True)
class Table:
    """Makes the columns of some blocks. Both arrays are (block, entry)."""

    weights: Array
    finest: Array

    def values(self, mean: Array, cov: Array, claimed: Array) -> Array:
        k = self.weights.shape[1]
        bias, variance = mean[..., :k, 0], cov.diagonal(0, -2, -1)[..., :k]
        bias, variance, square = map(sampled, (bias, variance, bias * bias + variance))
        parts = [bias, variance, square, sampled(claimed.diagonal(0, -2, -1)[..., :k])]
        parts = list(np.broadcast_arrays(*parts))
        mse = np.where(self.weights[:, None] > 0, self.weights[:, None] * parts[2], 0.0)
        return np.concatenate([*parts, sampled(mse.sum(axis=-1, keepdims=True))], axis=-1)

    @property
    def own_scale(self) -> Array:
        total = (self.weights * self.finest).sum(axis=1, keepdims=True)
        return np.hstack([np.sqrt(self.finest), *[self.finest] * 3, total])

    def scale(self, main: Array) -> Array:
        """What each column's error is measured against: for a bias, the RMS error."""
        at, own = Columns(self.finest.shape[1]), self.own_scale
        scale = np.abs(main) + NEGLIGIBLE_VARIANCE * own + 1e-290
        scale[..., at["bias"]] = np.sqrt(scale[..., at["square"]])
        return scale


def error_limits(
    read: Reader, period: int, most_seconds: float, source: str | None = None, entries: bool = True
) -> Limits:
    """For each coordinate of a diagonal model, or for any other model as one block.

    `read` covers one step more than the `period` of the matrices. With a `source` of the error
    budget, only the part of the error that comes from it. Without `entries`, only the MSE matters,
    and it is not confirmed in decimals.
    """
    system, filter = read(DOUBLES)
    count = len(filter.weights) if system.diagonal else 1
    weights, finest = filter.weights.reshape(count, -1), finest_variances(read).reshape(count, -1)
    kind = OwnLongRun if filter.equations else LongRun

    def long_run(attempt: Attempt, blocks: Array, freeze: int = _FREEZES[0]) -> LongRun:
        cycle = Cycle(budget.only(source, attempt.problem), period)
        early = Cycle(budget.only(source, attempt.early), period) if attempt.early else None
        share = most_seconds / DECIMAL_SECONDS
        return kind(cycle, finest[blocks], attempt.from_zero, freeze, share, early)

    def follow(attempt: Attempt, blocks: Array) -> Limits:
        table = Table(weights[blocks], finest[blocks, : weights.shape[1]])
        run = long_run(attempt, blocks)
        limits = _followed(run, table)
        if run.freezes and np.isinf(run.opening):
            later = _followed(long_run(attempt, blocks, _FREEZES[1]), table)
            return _as_gains_vanish(limits, later, table)
        return limits

    parts, wanted = [], slice(None if entries else -1, None)
    distinct, copy_of = _distinct(read)
    for group in _groups(read, distinct):
        with DOUBLES.context():
            one = long_run(Attempt(Problem.read(in_blocks(read, group[:1]), None, 1)), group[:1])
            work, early_work = one.work, None if filter.equations else one.early_work
        count = max(1, int(2e7 // work))
        for first in range(0, len(group), count):
            blocks = group[first : first + count]
            share = most_seconds * max(len(blocks) / len(distinct), 0.02)
            limits = decided(
                read, blocks, follow, work, early_work, share, wanted, entries, one.cycle.length
            )
            parts.append((blocks, limits))
    rows = np.concatenate([blocks for blocks, _ in parts]).argsort()[copy_of]
    return Limits(
        **{
            field.name: np.concatenate([getattr(part, field.name) for _, part in parts])[rows]
            for field in fields(Limits)
        }
    )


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
    problem = Problem.read(read, None, 1)
    anywhere = replace(problem.system, distributions=Cycle(problem, 1).possible_modes()[None])
    patterns = np.vstack(coupling(replace(problem, system=anywhere))).T[blocks]
    _, labels = np.unique(patterns, axis=0, return_inverse=True)
    yield from (blocks[labels.ravel() == label] for label in range(labels.max() + 1))


def _followed(run: LongRun, table: Table) -> Limits:
    problem, at = run.problem, Columns(table.weights.shape[1])
    own = OwnGains(problem) if problem.filter.equations else None
    used = problem.system.distributions[-1] @ problem.filter.detection[-1]
    used = used.reshape(-1, 1, 1, 1, 1)
    rows, believed = [], np.ones_like(table.own_scale, dtype=bool)
    before = kept = ahead = None
    for sample in run.samples():
        P = own.claimed(sample.state.P) if own else sample.state.P
        claimed = np.where(used > 0, used * sampled(P), 0.0).sum(axis=0)
        rows.append(table.values(sample.overall.me, sample.overall.Cee, claimed))
        noise = estimated_roundoff(rows[-1], table.scale(rows[-1][:, 0]))
        grown = np.abs(rows[-1][:, 0]) >= OVERFLOW
        forgotten = np.repeat(sample.error_forgets[:, None], noise.shape[1], axis=1)
        forgotten[:, at["claimed"]] = sample.claim_forgets[:, None]
        now = _Restart(sample.state, rows[-1][:, 0])
        good = forgotten | grown | (noise <= ACCEPTED_ROUNDOFF)
        kept = _last_good(kept, now, np.delete(good, at["claimed"], axis=1))
        ahead = _last_good(ahead, now.extrapolated(before or now), good[:, at["mse"]])
        before = now
        believed &= ~grown & np.isfinite(rows[-1][:, 0])
        believed[:, at["bias"]] = believed[:, at["variance"]] = believed[:, at["square"]]
        lost = len(rows) > 20 and noise > SATURATED
        if (forgotten | ~believed | lost).all() and (forgotten.any() or not believed.any()):
            break
    if kept is None or ahead is None:
        return _unknown(table, run.cycle.length)
    values = np.array(rows)
    in_decimals = bool(problem.arithmetic.digits)
    verdicts = judged(values, table.scale(values[:, :, 0]), table.own_scale, forgotten, in_decimals)
    # An entry that grows has no bias or variance worth following.
    grows = verdicts.fate[:, at["square"]] == Fate.GROWS
    for column, values in product(
        ("bias", "variance"), (verdicts.fate, verdicts.value, verdicts.rate)
    ):
        values[:, at[column]][grows] = values[:, at["square"]][grows]
    limits = _checked_by_recursion(run, table, verdicts, kept)
    if (withdrawn := (limits.fate == Fate.UNKNOWN) & (verdicts.fate == Fate.SETTLES)).any():
        # The last state that is accurate in every column may still be far from the limit.
        again = _checked_by_recursion(run, table, verdicts, ahead)
        for name in ("fate", "value", "roundoff", "forgotten"):
            getattr(limits, name)[withdrawn] = getattr(again, name)[withdrawn]
        limits.phases.swapaxes(1, 2)[withdrawn] = again.phases.swapaxes(1, 2)[withdrawn]
    if run.skips_opening:
        # Only growth by a factor at each step is sure not to depend on the steps that were skipped.
        unsure = ~forgotten & ~verdicts.explodes
        unsure[:, at["claimed"]] &= problem.filter.traits.averages_modes
        _withdraw(limits, unsure)
    return limits


def _unknown(table: Table, length: int) -> Limits:
    blocks, columns = shape = table.own_scale.shape
    return Limits(
        fate=np.full(shape, Fate.UNKNOWN),
        value=np.full(shape, np.nan),
        roundoff=np.zeros(shape),
        rate=np.zeros(shape),
        reach=np.zeros(shape, dtype=int),
        forgotten=np.zeros(shape, dtype=bool),
        phases=np.full((blocks, length, columns), np.nan),
    )


class _Restart(NamedTuple):
    """A state to take ordinary steps from, with its columns (block, column)."""

    state: State
    values: Array

    def extrapolated(self, before: "_Restart") -> "_Restart":
        """Without the part that decays like 1/n; `before` is after half as many cycles."""
        moments = (2 * a - b for a, b in zip(self.state.moments, before.state.moments, strict=True))
        state = State(2 * self.state.P - before.state.P, Moments(*moments))
        return _Restart(state, 2 * self.values - before.values)


def _last_good(kept: _Restart | None, new: _Restart, good: Mask) -> _Restart:
    """For each block, the latest state that has not overflowed and whose columns are `good`."""
    if kept is None:
        return new
    good = good.all(axis=1)[:, None, None, None]
    finite = (np.abs(as_doubles(new.state.P)) < OVERFLOW).all(axis=(-3, -2, -1), keepdims=True)
    for M in new.state.moments:
        fits: Mask = np.abs(as_doubles(M)) < OVERFLOW
        good = good & fits.all(axis=(0, -3, -2, -1), keepdims=True)[0]
    pairs = zip(new.state.moments, kept.state.moments, strict=True)
    moments = Moments(*(np.where(good, *pair) for pair in pairs))
    state = State(np.where(good & finite, new.state.P, kept.state.P), moments)
    return _Restart(state, np.where(good[..., 0, 0], new.values, kept.values))


def _checked_by_recursion(
    run: LongRun, table: Table, verdicts: Verdicts, restart: _Restart
) -> Limits:
    """Take ordinary steps from the limit. They must come back to it after each cycle.

    This checks the residual against the derived recursion, gives the phases of a cycle, and shows
    an oscillation whose period is a power of two, which doubling alone would miss.
    """
    length = run.cycle.length
    problem = run.cycle.in_long_run(2 if length > 1 else 3)
    recursion, state, rows = Recursion(problem, run.coupled), restart.state, []
    for steps in recursion.windows(range(1, problem.system.steps + 1)):
        state, errors = recursion.advance(state, steps)
        rows.append(table.values(*errors))
    values = np.concatenate(rows)
    main, scale = values[:, :, 0], table.scale(values[:, :, 0])
    limit = np.nan_to_num(verdicts.value, posinf=0.0)
    allowed = ACCURACY * np.where(limit == 0, np.maximum(scale, table.own_scale), scale)
    returns = (np.abs(main - limit) <= allowed)[length - 1 :: length].all(axis=0)
    change = np.abs(main[length:] - main[:-length])
    swings = (change > allowed[length:] + np.ptp(values, axis=2)[length:]).any(axis=0)

    settled = verdicts.fate == Fate.SETTLES
    phases = np.where(np.abs(main) <= allowed * (limit == 0), 0.0, main)[:length]
    phases[-1], noise = verdicts.value, estimated_roundoff(values[:, :, :2], scale)[: length - 1]
    noise = np.where(phases[:-1] == 0, 0.0, noise).max(axis=0, initial=0.0)
    limits = Limits(
        **deepcopy(vars(verdicts)), phases=np.where(settled, phases, verdicts.value).swapaxes(0, 1)
    )
    limits.roundoff[settled] = np.maximum(limits.roundoff, noise)[settled]
    # With one step to a cycle, the limit stands without a state to restart from.
    lacks_phases = (verdicts.forgotten | (length > 1)) & ~returns
    oscillates = settled & ~verdicts.forgotten & swings & np.isfinite(main).all(axis=0)
    _withdraw(limits, settled & (lacks_phases | oscillates | ~(noise <= ACCEPTED_ROUNDOFF)))
    # Steps from anywhere but the limit may only be on their way to it.
    leaves = np.abs(restart.values - limit) <= allowed[0]
    limits.fate[oscillates & leaves & (verdicts.reach >= CONVINCING)] = Fate.OSCILLATES
    return limits


def _withdraw(limits: Limits, columns: Mask) -> None:
    limits.fate[columns], limits.value[columns] = Fate.UNKNOWN, np.nan
    limits.forgotten[columns] = False
    limits.phases.swapaxes(1, 2)[columns] = np.nan


def _as_gains_vanish(early: Limits, late: Limits, table: Table) -> Limits:
    """The limit under gains that decay like 1/n, from the limits under two very late gains."""
    both = (early.fate == Fate.SETTLES) & (late.fate == Fate.SETTLES)
    first, second = np.abs(early.value), np.abs(late.value)
    agree = np.abs(late.value - early.value) <= ACCEPTED_ROUNDOFF * table.scale(late.value)
    vanishes = both & ~agree & (second < first / 4) & (second <= ACCURACY * table.own_scale)
    grows = both & ~agree & (second > 4 * first)
    _withdraw(late, (late.fate == Fate.SETTLES) & ~(both & (agree | vanishes)))
    late.fate[grows], late.rate[grows] = Fate.GROWS, 0.0
    for columns, value in ((vanishes, 0.0), (grows, np.inf)):
        late.value[columns] = late.phases.swapaxes(1, 2)[columns] = value
    return late
