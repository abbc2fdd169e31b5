"""`average`: a Kalman filter for the probability-weighted mean of the modes' matrices."""

from dataclasses import dataclass
from typing import Any

from symslds.filters import cost
from symslds.filters.bank import read_bank
from symslds.filters.base import Filter
from symslds.filters.members import single_path
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.system import SLDS


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Average(Filter):
    """A Kalman filter whose matrices at step n are sum_i P(S_n = i) times those of mode i.

    In a continuous model it averages the sampled matrices, and G Q G' counts as one matrix.

    Parameters
    ----------
    gain : {"recursive", "steady"} or (k, m), optional
        As for `Kalman`; "steady" is the gain of the long-run average model.
    states, x0, P0, weights : optional
        As for `Kalman`.
    """

    kind = "average"
    _traits = Traits(averages_modes=True)
    gain: Any = None
    states: Any = None

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        self._check_chain(model, key)
        members, estimated = read_bank(model, None, key, self.gain, self.states)
        members = single_path(members)
        return self._with_members(model, key, members, estimated, **cost.of_members(members[:1]))
