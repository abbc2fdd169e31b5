"""A bank: the models of a filter that carries several."""

from collections.abc import Mapping, Sequence
from typing import Any

from symslds.filters.estimated import Estimated, own_states, read_estimated
from symslds.filters.kalman import Kalman
from symslds.filters.members import read_member
from symslds.model.arrays import is_sequence
from symslds.model.mode import mode_name
from symslds.model.resolved_filter import Member
from symslds.model.rewrites.padding import Names
from symslds.model.system import SLDS
from symslds.support import limits
from symslds.support.errors import SymsldsError, dotted, quoted

Bank = Sequence[str | int | Kalman] | Mapping[str, Kalman]


def read_bank(model: SLDS, whole: Mapping[str, Any], key: str) -> tuple[list[Member], Estimated]:
    """The members, and what they estimate. `whole` has the keys of the whole filter."""
    place, bank = dotted(key, "bank"), whole.get("bank")
    specs = named_specs(model, model.modes if bank is None else bank, place)
    limits.whole_number(len(specs), place, 1, limits.MODES)
    for name, spec in specs.items():
        if not isinstance(spec, Kalman):
            problem = f"expected a Kalman filter's keys, got {quoted(spec)}"
            raise SymsldsError(problem, dotted(place, name))
        for shared in ("x0", "P0", "weights", "sensors", "delay"):
            if getattr(spec, shared) is not None:
                problem = "belongs to the whole filter: move it there"
                raise SymsldsError(problem, dotted(place, name, shared))
        for single in ("lag", "ahead", "driven_by"):
            if getattr(spec, single) is not None:
                raise SymsldsError("a bank's member cannot have it", dotted(place, name, single))
    keyed = {dotted(place, name): spec for name, spec in specs.items()}
    estimated = _shared_estimate(model, keyed, own_states(model, whole.get("states"), key))
    members = [
        read_member(model, vars(spec), dotted(place, name), estimated, name, (whole, key))
        for name, spec in specs.items()
    ]
    return members, estimated


def _shared_estimate(model: SLDS, specs: Mapping[str, Kalman], states: Names) -> Estimated:
    """The filter's `states`; or else, if every member lists its own, all that are listed."""
    listed = {key: own_states(model, spec.states, key) for key, spec in specs.items()}
    for key, own in listed.items():
        for name in (name for name in own if states and name not in states):
            raise SymsldsError(
                f"{quoted(name)} is not among the filter's states", dotted(key, "states")
            )
    if not states and all(listed.values()):
        states = tuple(dict.fromkeys(name for own in listed.values() for name in own))
        if len(set(listed.values())) > 1:
            states = tuple(name for name in model.state_names or () if name in states)
    first, *others = (
        read_estimated(model, spec.tracks, states or (listed[key] and model.state_names) or (), key)
        for key, spec in specs.items()
    )
    for other in others:
        if not other.tracks.same_as(first.tracks):
            raise SymsldsError("the members share one estimate, so must agree", other.tracks.key)
    return first


def named_specs(model: SLDS, bank: Any, key: str) -> Mapping[str, Any]:
    if not (isinstance(bank, Mapping) or is_sequence(bank)) or len(bank) == 0:
        raise SymsldsError(
            f"expected a list of mode names or named models, got {quoted(bank)}", key
        )
    if isinstance(bank, Mapping):
        return {str(name): spec for name, spec in bank.items()}
    specs: dict[str, Kalman] = {}
    for index, item in enumerate(bank):
        name = f"member{index}" if isinstance(item, Kalman) else mode_name(model.modes, item, key)
        if name in specs:
            raise SymsldsError(f"{quoted(name)} is listed twice", key)
        specs[name] = item if isinstance(item, Kalman) else Kalman(name)
    return specs
