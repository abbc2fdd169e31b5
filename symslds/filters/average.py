"""`average`: a Kalman filter for the probability-weighted mean of the modes' matrices."""

from dataclasses import dataclass
from typing import Any

from symslds.filters import cost
from symslds.filters.bank import read_bank
from symslds.filters.base import Filter
from symslds.filters.kalman import single_path
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.system import SLDS


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Average(Filter):
    """A Kalman filter whose matrices at step n are sum_i P(S_n = i) times those of mode i.

    `gain` is as for `Kalman`; "steady" is the gain of the long-run average model.
    """

    kind = "average"
    _traits = Traits(averages_modes=True)
    gain: Any = None

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        members, tracks = read_bank(model, None, key, self.gain)
        members = single_path(members)
        return self._with_members(
            model, key, members, tracks, operations=cost.one_model(members[0])
        )
