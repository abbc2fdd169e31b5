"""`outputs`, which are named combinations of the states, and `weights`, which may go by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model.arrays import FORMS, Given, is_sequence, read
from symslds.model.keys import Size, read_key
from symslds.model.matrix import Matrix
from symslds.model.rewrites.padding import Names
from symslds.support.errors import SymsldsError, dotted, quoted, unknown

# The keys whose value may be a table of the user's names.
BY_NAME = ("outputs", "weights")
# Each output's row.
Outputs = Mapping[str, Matrix]


def read_outputs(value: Any, states: Size, state_names: Names) -> Outputs:
    if not isinstance(value, Mapping | None):
        problem = "expected a table of names with a row each, such as { lead = [1, 5] }"
        raise SymsldsError(f"{problem}; got {quoted(value)}", "outputs")
    outputs = {}
    for name, row in (value or {}).items():
        if not isinstance(name, str) or not name.strip() or name in state_names:
            raise SymsldsError(f"expected a name that no state has, got {quoted(name)}", "outputs")
        outputs[name] = read_key("outputs", row, dotted("outputs", name), {"state": states})
    return outputs


def read_weights(
    value: Any, key: str, states: Size, state_names: Names, outputs: Outputs
) -> tuple[Matrix, Names]:
    """A column for the states and then for the outputs that have a weight; and those outputs."""
    known = (*state_names, *outputs)
    if not _goes_by_name(value, known):
        return read_key("weights", value, key, {"state": states}), ()
    if not known:
        raise SymsldsError("can go by name only if the `states` or `outputs` have names", key)
    for name in (name for name in value if name not in known):
        raise SymsldsError(unknown("state or output", name, known), key)
    scored = tuple(name for name in outputs if name in value)
    entries = [*(state_names or [None] * (states.count or 0)), *scored]
    column = np.zeros((1, len(entries), 1), dtype=object)
    for name, weight in value.items():
        one = read_key("weights", weight, dotted(key, name), {"state": Size(1)})
        column[0, entries.index(name)] = one.entries.item()
    return replace(one, entries=np.where(column == 0, 0.0, column), key=key).compact(), scored


def _goes_by_name(value: Any, known: Names) -> bool:
    """`{ diagonal = [...] }` does not, but `{ cycle = 1 }` does if a state is called that."""
    if not isinstance(value, Mapping) or not value:
        return False
    return any(
        name not in FORMS or (name in known and not is_sequence(weight))
        for name, weight in value.items()
    )


def read_table(value: Any) -> Given | dict[str, Given]:
    """One of BY_NAME as it was written, for `save`."""
    if isinstance(value, Mapping):
        return {name: read(item) for name, item in value.items()}
    return read(value)


def picked_states(tracks: Matrix) -> list[int] | None:
    """The state that each row of `tracks` picks, or None if they are not just distinct states."""
    if tracks.is_identity:
        return list(range(tracks.shape[0]))
    rows = tracks.full()[0]
    picked = [int(np.argmax(row == 1)) for row in rows if np.count_nonzero(row) == 1 and 1 in row]
    return picked if len(set(picked)) == len(rows) else None


def outputs_through(tracks: Matrix, outputs: Outputs) -> Outputs:
    """Those that a filter has the states for, as rows on its own states."""
    if not outputs or (picked := picked_states(tracks)) is None:
        return {}
    return {
        name: row.part([0], picked)
        for name, row in outputs.items()
        if not np.delete(row.full(), picked, axis=2).astype(bool).any()
    }
