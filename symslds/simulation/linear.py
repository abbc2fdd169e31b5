"""Filters whose gains do not depend on the data, so that they are worked out once for all runs."""

from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, at
from symslds.simulation.arrays import map_arrays, select, selected_times, thresholds, times
from symslds.simulation.factors import Factors, factorise
from symslds.simulation.fixed_interval import BackwardPass
from symslds.simulation.kalman import FactoredModel, covariance_with_gain, factored, optimal_update
from symslds.simulation.running import FilterOutput, RunningFilter, detected
from symslds.simulation.steady_gain import FixedGains
from symslds.simulation.truth import SampledStep
from symslds.support import limits
from symslds.support.linalg import Array

_State = tuple[Array, ...]


class _Series(NamedTuple):
    A: Array
    b: Array
    H: Array
    d: Array
    K: Array
    claimed: Array
    rates: Array
    drive: tuple[Array, ...] | None
    S_and_P: tuple[Factors, ...]


class LinearFilter(RunningFilter):
    """One estimate, stepped with the model and the gain of the member that is detected.

    With `ahead`, it also carries predictions: entry j of its state has seen all but the last j
    measurements, and the last entry is its output.
    """

    def __init__(
        self,
        estimator: NumericFilter,
        members: Linear[Array],
        fixed: FixedGains,
        steps: int,
        ahead: int = 0,
    ) -> None:
        model = factored(members)
        J, (m, k) = len(fixed.gains), members.H.shape[2:]
        limits.check_memory(steps * J * k * (m + 1), "a filter's gains", "use fewer steps")
        K, claimed = np.empty((steps, J, k, m, 1)), np.empty((steps, J, k, 1))
        sizes = (m, k) if estimator.checks_consistency else ()
        kept = tuple(
            Factors(np.empty((steps, J, n, n, 1)), np.empty((steps, J, n, 1))) for n in sizes
        )
        for j, gain in enumerate(fixed.gains):
            member = map_arrays(lambda M, j=j: M[:, min(j, M.shape[1] - 1)], model)
            _covariance_recursion(
                estimator.P0,
                member,
                gain,
                ahead,
                *map_arrays(lambda M, j=j: M[:, j], (K, claimed, kept)),
            )
        if estimator.traits.is_fixed_interval:
            self.backward = BackwardPass(estimator.P0, member, steps)
        rates = thresholds(estimator.detection if J > 1 else np.ones((1, 1, 1)))
        drive = map_arrays(lambda M: M[..., None], estimator.drive)
        self.series = _Series(model.A, model.b, model.H, model.d, K, claimed, rates, drive, kept)
        self.start, self.notes = (estimator.x0,) * (ahead + 1), fixed.notes
        self.numbers, self.operations = k + m, min(J, 3) * k * (k + 2 * m) + ahead * k * k

    def step(self, state: _State, now: _Series, sample: SampledStep) -> tuple[_State, FilterOutput]:
        pick = detected(now.rates, sample)
        predictions = [selected_times(now.A, pick, x) + select(now.b, pick) for x in state]
        ahead, offset = predictions[0], select(now.d, pick)
        if now.drive:
            B, D = now.drive
            ahead, offset = ahead + times(B, sample.y), offset + times(D, sample.y)
        innovation = sample.y - (selected_times(now.H, pick, ahead) + offset)
        state = (ahead + selected_times(now.K, pick, innovation), *predictions[:-1])
        S, P = map_arrays(lambda M: select(M, pick), now.S_and_P) or (None, None)
        return state, FilterOutput(
            state[-1], select(now.claimed, pick), None, None, innovation, S, P
        )


def _covariance_recursion(
    P0: Array,
    member: FactoredModel,
    gain: Array | None,
    ahead: int,
    K: Array,
    claimed: Array,
    kept: tuple[Factors, ...],
) -> None:
    """Fill in a member's gains and variances, and its S and P if they are `kept`.

    It runs its own recursion, whatever is detected.
    """
    P = factorise(P0)
    predictions, no_gain = [P] * ahead, np.zeros(K.shape[1:])
    for n in range(1, len(K) + 1):
        model = map_arrays(lambda M, n=n: at(M, n), member)
        predictions = [
            covariance_with_gain(last, model, no_gain) for last in [P, *predictions][:ahead]
        ]
        if gain is None or kept:
            update = optimal_update(P, model)
        if gain is None:
            K[n - 1], P = update.gain(), update.P
        else:
            K[n - 1] = at(gain, n)[..., None]
            P = covariance_with_gain(P, model, K[n - 1])
        shown = predictions[-1] if ahead else P
        claimed[n - 1] = shown.variances()
        if kept:
            map_arrays(lambda series, M, n=n: np.copyto(series[n - 1], M), kept, (update.S, shown))
