"""What a filter estimates: T x, where T is given as `tracks` or by the names in `states`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from symslds.model.keys import Size, read_key
from symslds.model.matrix import Matrix
from symslds.model.rewrites.padding import Names, moved, read_states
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
    return () if value is None else read_states(value, dotted(key, "states"), known)


def read_estimated(model: SLDS, tracks: Any, states: Names, key: str) -> Estimated:
    if states and tracks is not None:
        raise SymsldsError("give `states` or `tracks`, not both", dotted(key, "tracks"))
    size = Size(model.states, f"the state has {model.states} entries")
    T = read_key("tracks", tracks, dotted(key, "tracks"), {"state": size})
    known = model.state_names or ()
    if tracks is None or T.is_identity:
        names = states or known
        return Estimated(moved(T, (True, False), known, known, names), names, names or None)
    rows = T.full()[0] if known else []
    picked = [known[np.argmax(row == 1)] for row in rows if np.count_nonzero(row) == 1 and 1 in row]
    return Estimated(T, (), tuple(picked) if len(set(picked)) == T.shape[0] else None)
