"""Named states: move a matrix from one list of states to another, with zeros for the rest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model.arrays import is_sequence
from symslds.model.matrix import Matrix
from symslds.support.errors import SymsldsError, quoted, unknown

Names = tuple[str, ...]


def read_states(value: Any, key: str, known: Names | None = None) -> Names:
    """A list of distinct names, all of them `known` if that is given."""
    names = [value] if isinstance(value, str) else list(value) if is_sequence(value) else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise SymsldsError(f"expected a list of the states' names, got {quoted(value)}", key)
    if len(set(names)) < len(names):
        raise SymsldsError("two states have the same name", key)
    if known == ():
        raise SymsldsError("name all the states first, with `states` at the top level", key)
    for name in [name for name in names if name not in known] if known else ():
        raise SymsldsError(unknown("state", name, known or ()), key)
    return tuple(map(str, names))


def moved(
    matrix: Matrix, axes: Sequence[bool], source: Names, kept: Names, target: Names
) -> Matrix:
    """Re-index the `axes` (rows, columns) that run over `source`. States not `kept` become 0."""
    if not any(axes) or source == kept == target:
        return matrix
    places = {name: index for index, name in enumerate(source)}
    places = {name: places[name] for name in kept if name in places}
    diagonal = matrix.diagonal and all(axes)
    entries = matrix.entries if diagonal else matrix.full()
    for axis in [1] if diagonal else np.flatnonzero(axes) + 1:
        zeros = np.full_like(entries.take([0], axis), 0.0)
        # Index -1 takes the zeros.
        entries = np.concatenate([entries, zeros], axis).take(
            [places.get(n, -1) for n in target], axis
        )
    return replace(matrix, entries=entries, diagonal=diagonal).compact()
