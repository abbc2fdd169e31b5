"""`average`: a Kalman filter for the probability-weighted mean of the modes' matrices."""

from dataclasses import dataclass
from typing import Any

from symslds.filters import cost
from symslds.filters.bank import read_bank
from symslds.filters.base import ModelFilter
from symslds.filters.members import single_path
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.system import SLDS


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Average(ModelFilter):
    """A Kalman filter whose matrices at step n are sum_i P(S_n = i) times those of mode i.

    In a continuous model it averages the sampled matrices, and G Q G' counts as one matrix.

    Parameters
    ----------
    gain : {"recursive", "steady"} or (k, m), optional
        As for `Kalman`; "steady" is the gain of the long-run average model.
    states, sensors, delay, dt, u, x0, P0, weights : optional
        As for `Kalman`.
    """

    kind = "average"
    _traits = Traits(averages_modes=True)
    gain: Any = None

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        self._check_chain(model, key)
        members, estimated = read_bank(model, vars(self), key)
        resolved = self._with_members(model, key, single_path(members), estimated)
        return cost.with_cost(resolved, *cost.of_one_estimate(resolved))
