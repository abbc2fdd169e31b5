"""`known-mode`: a switching filter whose detector never errs, with the gain of the true path."""

from dataclasses import dataclass

from symslds.filters.bank import read_bank
from symslds.filters.base import Filter
from symslds.filters.detection import read_detection
from symslds.filters.switching import NEEDS_OBSERVED_MODES, told_the_mode
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.system import SLDS


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KnownMode(Filter):
    """The Kalman filter that is told each true mode. Its MSE, E[trace P_n], is a floor for all.

    Parameters
    ----------
    x0, P0, weights : (z,), (z, z) and (z,), optional
        Its start, and the weights of its MSE. By default the truth's.
    """

    kind = "known-mode"
    _traits = Traits(
        is_floor=True,
        caveat_label="floor",
        caveat=f"a floor for all filters; {NEEDS_OBSERVED_MODES}",
    )

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        members, estimated = read_bank(model, {"gain": "path"}, key)
        detection = read_detection(model, 1, members, key)
        return told_the_mode(
            model, self._with_members(model, key, members, estimated, detection=detection)
        )
