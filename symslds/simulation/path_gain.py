"""A filter with one covariance, updated along the detected modes. `known-mode` is one."""

from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.simulation.arrays import map_arrays, select, thresholds, times
from symslds.simulation.factors import Factors, factorise
from symslds.simulation.kalman import (
    FactoredModel,
    covariance_with_gain,
    factored,
    optimal_update,
    predict,
    step_size,
)
from symslds.simulation.running import FilterOutput, RunningFilter, detected
from symslds.simulation.steady_gain import FixedGains
from symslds.simulation.truth import SampledStep
from symslds.support.linalg import Array


class _Series(NamedTuple):
    """`rates` is None if it is told the mode. `K` is 0 for the members with an `optimal` gain."""

    members: FactoredModel
    rates: Array | None
    K: Array | None = None
    optimal: Array | None = None


class Estimate(NamedTuple):
    x: Array
    P: Factors


class PathGainFilter(RunningFilter):
    """With no `detection`, its members are the true modes and it is told which one holds."""

    def __init__(
        self,
        x0: Array,
        P0: Array,
        members: Linear[Array],
        detection: Array | None = None,
        fixed: FixedGains | None = None,
    ) -> None:
        m, k = members.H.shape[2:]
        self.start = Estimate(x0, factorise(P0))
        self.notes = fixed.notes if fixed else ()
        self.numbers, self.operations = step_size(k, m)
        rates = None if detection is None else thresholds(detection)
        self.series = _Series(factored(members), rates)
        if fixed and any(gain is not None for gain in fixed.gains):
            gains = (np.zeros((1, k, m)) if gain is None else gain for gain in fixed.gains)
            self.series = self.series._replace(
                K=np.stack(np.broadcast_arrays(*gains), axis=1)[..., None],
                optimal=np.array([[[gain is None] for gain in fixed.gains]], dtype=float),
            )

    def step(
        self, state: Estimate, now: _Series, sample: SampledStep
    ) -> tuple[Estimate, FilterOutput]:
        pick = sample.mode if now.rates is None else detected(now.rates, sample)
        model = map_arrays(lambda table: select(table, pick), now.members)
        ahead, innovation = predict(state.x, sample.y, model)
        update = optimal_update(state.P, model)
        if now.K is None or now.optimal is None:
            x, P = ahead + times(update.cross, update.decorrelate(innovation)), update.P
        else:
            K = select(now.K, pick) + select(now.optimal, pick) * update.gain()
            x, P = ahead + times(K, innovation), covariance_with_gain(state.P, model, K)
        return Estimate(x, P), FilterOutput(
            x, P.variances(), innovation=innovation, S=update.S, P=P
        )
