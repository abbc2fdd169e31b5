"""A bank: the models of a filter that carries several."""

from collections.abc import Mapping, Sequence
from typing import Any

from symslds.filters.kalman import Kalman, mode_name, read_member, read_tracks
from symslds.model.arrays import is_sequence
from symslds.model.matrix import Matrix
from symslds.model.resolved_filter import Member
from symslds.model.system import SLDS
from symslds.support import limits
from symslds.support.errors import SymsldsError, dotted, quoted

Bank = Sequence[str | int | Kalman] | Mapping[str, Kalman]


def read_bank(model: SLDS, bank: Any, key: str, gain: Any = None) -> tuple[list[Member], Matrix]:
    """The members, and the `tracks` that they share."""
    place = dotted(key, "bank")
    specs = named_specs(model, model.modes if bank is None else bank, place)
    limits.whole_number(len(specs), place, 1, limits.MODES)
    members, tracks = [], []
    for name, spec in specs.items():
        here = dotted(place, name)
        if not isinstance(spec, Kalman):
            raise SymsldsError(f"expected a Kalman filter's keys, got {quoted(spec)}", here)
        for shared in ("x0", "P0", "weights"):
            if getattr(spec, shared) is not None:
                raise SymsldsError(
                    "belongs to the whole filter: move it there", dotted(here, shared)
                )
        members.append(read_member(model, spec, name, here, gain, dotted(key, "gain")))
        tracks.append(read_tracks(model, spec.tracks, dotted(here, "tracks")))
        if not tracks[-1].same_as(tracks[0]):
            raise SymsldsError("the members share one estimate, so must agree", tracks[-1].key)
    return members, tracks[0]


def named_specs(model: SLDS, bank: Any, key: str) -> Mapping[str, Any]:
    if not (isinstance(bank, Mapping) or is_sequence(bank)) or len(bank) == 0:
        raise SymsldsError(
            f"expected a list of mode names or named models, got {quoted(bank)}", key
        )
    if isinstance(bank, Mapping):
        return {str(name): spec for name, spec in bank.items()}
    specs: dict[str, Kalman] = {}
    for index, item in enumerate(bank):
        name = f"member{index}" if isinstance(item, Kalman) else mode_name(model, item, key)
        if name in specs:
            raise SymsldsError(f"{quoted(name)} is listed twice", key)
        specs[name] = item if isinstance(item, Kalman) else Kalman(name)
    return specs
