"""`gain = "steady"`: the limit of the Riccati recursion's gain, as a fixed gain."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from symslds.model import chain
from symslds.model.mode import Linear
from symslds.model.numeric import Models, of_mode
from symslds.numeric.gains.riccati import RiccatiGains
from symslds.numeric.problem import Numbers, Reader
from symslds.numeric.roundoff import finest_variances
from symslds.numeric.steady.attempts import Attempt, Effort, follow_until_sure
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.riccati import RiccatiInLongRun, gain_scale
from symslds.numeric.steady.verdicts import Fate, Verdicts, clip_overflow, judge
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES, Arithmetic
from symslds.support.errors import SymsldsError, dotted
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCURACY


def with_steady_gains(read: Reader, read_one_step: Reader) -> tuple[Reader, float]:
    """The same numbers with a matrix for each gain that is "steady", and those gains' round-off."""
    rules = read(DOUBLES)[1].gains
    wanted = [j for j, rule in enumerate(rules) if isinstance(rule, str) and rule == "steady"]
    if not wanted:
        return read, 0.0
    if read(DOUBLES)[1].traits.averages_modes:
        gains = dict.fromkeys(wanted, _steady_gain(read_one_step, None))
    else:
        gains = {j: _steady_gain(read_one_step, j) for j in wanted}

    @cache
    def with_matrices(arithmetic: Arithmetic) -> Numbers:
        system, filter = read(arithmetic)
        given = (
            arithmetic.array(gains[j][0]) if j in gains else g for j, g in enumerate(filter.gains)
        )
        return system, replace(filter, gains=tuple(given))

    return with_matrices, max(roundoff for _, roundoff in gains.values())


def _steady_gain(read: Reader, j: int | None) -> tuple[Array, float]:
    """Member j's, as a series of one step; with no j, that of the long-run average model."""
    system, filter = read(DOUBLES)
    finest = finest_variances(read).reshape(-1, 1 if system.diagonal else len(filter.x0))
    k = finest.shape[1]

    def alone(arithmetic: Arithmetic) -> Numbers:
        system, filter = read(arithmetic)
        if j is None:
            probabilities = chain.long_run_distributions(filter.transition[0], filter.prior).mean(
                axis=0
            )
            return system, replace(
                filter,
                prior=probabilities,
                transition=np.eye(len(probabilities))[None],
                gains=("recursive",),
            )
        member = Linear(*(of_mode(M, j) for M in filter.members.matrices))
        return system, replace(filter, members=Models(member, 1), gains=("recursive",))

    def follow(attempt: Attempt, blocks: Array) -> Verdicts:
        run, problem = RiccatiInLongRun(attempt, finest[blocks]), attempt.cycle.problem
        twice, rows = attempt.cycle.in_long_run(2), []
        models, own = twice.filter_models(range(1, 3)), gain_scale(twice, finest[blocks])[0]
        for P, forgets, *_ in run.doublings(run.first_covariance()):
            # The gain one step on is the residual check: a gain can pause, or repeat in pairs.
            K = clip_overflow(RiccatiGains(twice).advance(P, range(1, 3), models)[0][:, 0])
            rows.append(np.moveaxis(K, 0, 2).reshape(len(blocks), problem.copies, -1))
            if forgets.all() or np.isnan(rows[-1]).any(axis=(1, 2)).all():
                break
        values, own = np.array(rows), np.tile(own.reshape(len(blocks), -1), 2)
        scale = np.abs(values[:, :, 0]) + ACCURACY * own
        verdicts = judge(values, scale, own, forgets[:, None], bool(problem.arithmetic.digits))
        now, later = np.split(verdicts.value, 2, axis=1)
        repeats = np.tile(
            np.abs(now - later)
            <= ACCURACY * (np.abs(now) + ACCURACY * np.split(own, 2, axis=1)[0]),
            2,
        )
        verdicts.fate[(verdicts.fate == Fate.SETTLES) & ~repeats] = Fate.OSCILLATES
        return verdicts

    effort = Effort(20.0 * k**3 + 100, 6.0 * k**3 * (k + 1), limits.DECIMAL_SECONDS)
    verdicts = follow_until_sure(
        alone, np.arange(len(finest)), partial(Cycle, period=1), follow, effort
    )
    if (verdicts.fate != Fate.SETTLES).any():
        problem = "the Riccati recursion's gain does not settle, so there is no 'steady' gain"
        if not (verdicts.fate > Fate.SETTLES).any():
            problem = f"the 'steady' gain could not be found to {ACCURACY:g}; use 'recursive'"
        raise SymsldsError(problem, dotted(filter.key, "gain"))
    gain = np.split(verdicts.value, 2, axis=1)[0].reshape(len(filter.x0), -1)
    return gain[None], float(verdicts.roundoff.max())
