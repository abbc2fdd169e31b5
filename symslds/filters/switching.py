"""`switching`: the paper's filter, which steps one estimate with the detected model."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from symslds.filters import cost
from symslds.filters.bank import Bank, read_bank
from symslds.filters.base import ModelFilter, is_certain
from symslds.filters.detection import read_detection
from symslds.model.resolved_filter import ResolvedFilter, Traits
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, dotted

NEEDS_OBSERVED_MODES = "it can be run only if the modes are observed (`observed = true`)"


@dataclass(frozen=True, eq=False, repr=False)
class Switching(ModelFilter):
    """The paper's switching filter: one estimate, stepped with the model that a detector picks.

    The detector errs independently of the noise. There are r true modes and J members.

    Parameters
    ----------
    detection : number, (r,) or (r, J)
        The probability of picking the true mode, for all modes or for each; or the matrix of
        P(pick member j | mode i).
    bank : list of mode names or `Kalman`, or a mapping from names to `Kalman`, optional
        The members. By default, every mode.
    gain : {"recursive", "steady", "path"} or (k, m), optional
        As for `Kalman`. With "path" there is one covariance, updated along the detected modes.
    states, sensors, delay, dt, u, x0, P0, weights : optional
        As for `Kalman`.
    """

    kind = "switching"
    _traits = Traits(
        assumes_detector=True,
        caveat_label="assumed detector",
        caveat="rests on its assumed detector, which errs at random",
    )
    detection: Any
    _: KW_ONLY
    bank: Bank | None = None
    gain: Any = None

    def _resolve(self, model: SLDS, key: str) -> ResolvedFilter:
        members, estimated = read_bank(model, vars(self), key)
        if {"path", "recursive"} <= {member.gain for member in members}:
            problem = "'path' shares one covariance, so no member can have a 'recursive' gain too"
            raise SymsldsError(problem, dotted(key, "gain"))
        detection = read_detection(model, self.detection, members, dotted(key, "detection"))
        resolved = self._with_members(model, key, members, estimated, detection=detection)
        if not is_certain(detection, model):
            return resolved
        caveat = f"is told the true mode, so {NEEDS_OBSERVED_MODES}"
        traits = replace(self._traits, caveat_label="told the mode", caveat=caveat)
        return told_the_mode(model, replace(resolved, traits=traits))


def told_the_mode(model: SLDS, resolved: ResolvedFilter) -> ResolvedFilter:
    """Where the modes are observed, such a filter can be run: it has a cost, and no caveat."""
    if not model._truth.observed:
        return resolved
    resolved = replace(resolved, traits=replace(resolved.traits, caveat_label="", caveat=""))
    return cost.with_cost(resolved, *cost.of_one_estimate(resolved))
