"""The NIS, NEES, gain and predicted covariance in the long run, where each has one value.

They are read off one ordinary step from each milestone, and judged as an error's columns are.
"""

from functools import partial

import numpy as np

from symslds.numeric.consistency import Consistency, read_history
from symslds.numeric.problem import Problem, Reader
from symslds.numeric.recursion.history import History
from symslds.numeric.recursion.windows import Carried, Recursion, step_work
from symslds.numeric.roundoff import finest_variances
from symslds.numeric.series import OVERFLOW
from symslds.numeric.steady.attempts import Attempt, Effort, follow_until_sure
from symslds.numeric.steady.cycle import Cycle, in_blocks
from symslds.numeric.steady.error import long_run
from symslds.numeric.steady.gains import NeverSettles
from symslds.numeric.steady.lines import LongerCycle
from symslds.numeric.steady.sequences import LongRun
from symslds.numeric.steady.verdicts import CONVINCING, Fate, Verdicts, judge
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCEPTED_ROUNDOFF, ACCURACY

# After so many doublings, what still decays is too slow to pass for a cycle.
_LATE = 30


def steady_consistency(
    read: Reader, period: int, seconds: float, is_bounded: bool
) -> dict[str, Array]:
    """By the fields of `Consistency`. `read` is dense, and otherwise as for `error_limits`."""
    finest, block = finest_variances(read)[None], np.zeros(1, dtype=int)
    cycle_of = partial(Cycle, period=period, innovations=True)
    cycle = cycle_of(problem := Problem.read(in_blocks(read, block), None, 1))
    run = long_run(Attempt(cycle), finest, seconds)
    early_work = (problem.size + 1) * cycle.length * step_work(problem.system, problem.filter)
    try:
        verdicts = follow_until_sure(
            read,
            block,
            cycle_of,
            lambda attempt, _: _follow(long_run(attempt, finest, seconds), finest[0], is_bounded),
            Effort(run.work, early_work, seconds, cycle.length),
        )
    except (NeverSettles, LongerCycle):
        return {}
    found, values = {}, verdicts.value[0]
    like = _steps_from(run, Recursion(run.problem, run.coupled).start(), 1)
    for name, M in like._asdict().items():
        limit, values = np.split(values, [M.size])
        if limit.size and not np.isnan(limit).any():
            found[name] = limit.reshape(M.shape[-2:])
    return found


def _follow(run: LongRun, finest: Array, is_bounded: bool) -> Verdicts:
    milestones, forgets = _milestones(run)
    samples = [_steps_from(run, carried, 1) for carried in milestones]
    values = np.array([_columns(each) for each in samples])
    sizes = np.array([_columns(each.natural_sizes(finest)) for each in samples])[:, :, 0]
    sizes = np.nan_to_num(sizes, posinf=0.0)
    scale = np.abs(values[:, :, 0]) + ACCURACY * sizes
    own_scale, in_decimals = sizes[:_LATE][-1], bool(run.problem.arithmetic.digits)
    verdicts = judge(values, scale, own_scale, np.array(forgets), in_decimals)
    is_short = (verdicts.fate == Fate.SETTLES) & (verdicts.reach < CONVINCING) & (not forgets)
    verdicts.fate[is_short], verdicts.value[is_short] = Fate.UNKNOWN, np.nan

    # Milestones show one step of a cycle. What is the same for 2k + 2 cycles has no longer one.
    settles = verdicts.fate == Fate.SETTLES
    late = verdicts.reach[settles].min(initial=min(_LATE, len(samples) - 1))
    cycles = 1 if forgets else 2 * run.problem.size + 2
    steps = _columns(_steps_from(run, milestones[late], cycles * run.cycle.length))
    change = np.abs(steps - steps[0])[:, 0] - np.ptp(steps, axis=1)
    is_zero = np.abs(verdicts.value) <= ACCEPTED_ROUNDOFF * ACCURACY * own_scale
    stays = (change <= ACCURACY * np.where(is_zero, own_scale, scale[late])).all(axis=0)
    depends_on_start = np.isinf(run.gains.wait) or (run.skips_opening and not forgets)
    has_none = (settles & ~stays) | depends_on_start
    # The NEES follows the NIS. It is NaN only where P is known to be singular.
    has_none[:, samples[-1].nis[0, 0].size] |= np.isnan(samples[-1].nees).all()
    verdicts.value[is_zero], verdicts.value[has_none] = 0.0, np.nan
    # More digits are worth trying only for what is still unknown.
    verdicts.forgotten[:] = has_none | (verdicts.fate != Fate.UNKNOWN)
    if not is_bounded:  # then the rest may have no limit, and only the gain is worth the effort
        blank = Consistency(*map(np.zeros_like, samples[0]))
        verdicts.forgotten[:] |= _columns(blank._replace(gain=blank.gain + 1))[:, 0] == 0
    return verdicts


def _milestones(run: LongRun) -> tuple[list[Carried], bool]:
    """Those before the claim overflows in doubles; or if one has forgotten the start, only that."""
    found: list[Carried] = []
    for milestone in run.milestones():
        if found and not (run.problem.arithmetic.digits or (milestone.carried.P < OVERFLOW).all()):
            break
        if milestone.error_forgets.all() and milestone.claim_forgets.all():
            return [milestone.carried], True
        found.append(milestone.carried)
    return found, False


def _steps_from(run: LongRun, carried: Carried, count: int) -> Consistency:
    problem = run.cycle.in_long_run(-(-count // run.cycle.length))
    recursion, windows = Recursion(problem, run.coupled), []
    for steps in recursion.windows(range(1, count + 1)):
        history = History.of(recursion, carried, steps)
        carried = history.end
        windows.append(read_history(history))
    return Consistency(*map(np.concatenate, zip(*windows, strict=True)))


def _columns(each: Consistency) -> Array:
    """(step, copy, column)"""
    stack = each.nees.shape[:2]
    flat = (M.reshape(*M.shape[:2], M[0, 0].size) for M in each)
    return np.concatenate([np.broadcast_to(M, (*stack, M.shape[2])) for M in flat], axis=2)
