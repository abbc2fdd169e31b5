"""What a filter estimates: T x, where T is given as `tracks` or by the names in `states`."""

from dataclasses import dataclass
from typing import Any

from symslds.model.keys import Size, read_key
from symslds.model.matrix import Matrix
from symslds.model.outputs import picked_states
from symslds.model.rewrites.padding import Names, moved, read_names
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, dotted


@dataclass(frozen=True)
class Estimated:
    """`names` is empty for a filter with `tracks`, whose matrices are not moved between states.

    `labels` names the error's entries wherever each is one named state.
    """

    tracks: Matrix
    names: Names
    labels: Names | None

    @property
    def count(self) -> int:
        return self.tracks.shape[0]


def own_states(model: SLDS, value: Any, key: str) -> Names:
    """The `states` of the filter at `key`; none if it lists none."""
    known = model.state_names or ()
    return () if value is None else read_names(value, dotted(key, "states"), known)


def read_estimated(model: SLDS, tracks: Any, states: Names, key: str) -> Estimated:
    if states and tracks is not None:
        raise SymsldsError("give `states` or `tracks`, not both", dotted(key, "tracks"))
    size = Size(model.states, f"the state has {model.states} entries")
    T = read_key("tracks", tracks, dotted(key, "tracks"), {"state": size})
    known = model.state_names or ()
    if tracks is None or T.is_identity:
        names = states or known
        return Estimated(moved(T, (True, False), known, known, names), names, names or None)
    picked = picked_states(T) if known else None
    return Estimated(T, (), tuple(known[state] for state in picked) if picked else None)
