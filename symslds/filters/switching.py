"""`switching`: the paper's filter, which steps one estimate with the detected model."""

from dataclasses import dataclass, field
from typing import Any

from symslds.filters.bank import Bank, read_bank
from symslds.filters.base import Filter
from symslds.filters.detection import read_detection
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, dotted


@dataclass(frozen=True, eq=False, repr=False)
class Switching(Filter):
    """The paper's switching filter: one estimate, stepped with the model that a detector picks.

    The detector errs independently of the noise. `detection` is its chance of picking the true
    mode (one number, or one for each mode) or an r x len(bank) matrix of P(pick j | mode i).
    `bank` lists mode names or `Kalman` models (default: every mode). `gain` is as for `Kalman`,
    or "path": one covariance, updated along the detected modes.
    """

    kind = "switching"
    _traits = Traits(
        assumes_detector=True,
        caveat_label="assumed detector",
        caveat="rests on its assumed detector, which errs at random",
    )
    detection: Any
    bank: Bank | None = field(default=None, kw_only=True)
    gain: Any = field(default=None, kw_only=True)

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        members, tracks = read_bank(model, self.bank, key, self.gain)
        if {"path", "recursive"} <= {member.gain for member in members}:
            problem = "'path' shares one covariance, so no member can have a 'recursive' gain too"
            raise SymsldsError(problem, dotted(key, "gain"))
        detection = read_detection(model, self.detection, members, dotted(key, "detection"))
        return self._with_members(model, key, members, tracks, detection=detection)
