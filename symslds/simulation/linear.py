"""Filters whose gains do not depend on the data, so that they are worked out once for all runs."""

from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.model.numeric import NumericFilter, at
from symslds.simulation.arrays import map_arrays, select, selected_times, thresholds
from symslds.simulation.factors import factorise
from symslds.simulation.kalman import Model, covariance_with_gain, factored, optimal_update
from symslds.simulation.running import Output, detected
from symslds.simulation.steady_gain import FixedGains
from symslds.simulation.truth import Sample
from symslds.support import limits
from symslds.support.linalg import Array


class _Series(NamedTuple):
    A: Array
    b: Array
    H: Array
    d: Array
    K: Array
    claimed: Array
    rates: Array


class LinearFilter:
    """One estimate, stepped with the model and the gain of the member that is detected."""

    def __init__(
        self, estimator: NumericFilter, members: Linear[Array], fixed: FixedGains, steps: int
    ) -> None:
        model = factored(members)
        J, (m, k) = len(fixed.gains), members.H.shape[2:]
        limits.check_memory(steps * J * k * (m + 1), "a filter's gains", "use fewer steps")
        K, claimed = np.empty((steps, J, k, m, 1)), np.empty((steps, J, k, 1))
        for j, gain in enumerate(fixed.gains):
            member = map_arrays(lambda M, j=j: M[:, min(j, M.shape[1] - 1)], model)
            _covariance_recursion(estimator.P0, member, gain, K[:, j], claimed[:, j])
        rates = thresholds(estimator.detection if J > 1 else np.ones((1, 1, 1)))
        self.series = _Series(model.A, model.b, model.H, model.d, K, claimed, rates)
        self.start, self.notes = estimator.x0, fixed.notes
        self.numbers, self.operations = k + m, min(J, 3) * k * (k + 2 * m)

    def step(self, state: Array, now: _Series, sample: Sample) -> tuple[Array, Output]:
        pick = detected(now.rates, sample)
        ahead = selected_times(now.A, pick, state) + select(now.b, pick)
        innovation = sample.y - (selected_times(now.H, pick, ahead) + select(now.d, pick))
        x = ahead + selected_times(now.K, pick, innovation)
        return x, Output(x, select(now.claimed, pick))


def _covariance_recursion(
    P0: Array, member: Model, gain: Array | None, K: Array, claimed: Array
) -> None:
    """Fill in a member's gains and variances. It runs its own recursion, whatever is detected."""
    P = factorise(P0)
    for n in range(1, len(K) + 1):
        model = map_arrays(lambda M, n=n: at(M, n), member)
        if gain is None:
            update = optimal_update(P, model)
            K[n - 1], P = update.gain(), update.P
        else:
            K[n - 1] = at(gain, n)[..., None]
            P = covariance_with_gain(P, model, K[n - 1])
        claimed[n - 1] = P.variances()
