"""Move a matrix from one list of states or sensors to another, with zeros for the rest."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model.arrays import is_sequence
from symslds.model.keys import KEYS
from symslds.model.matrix import Matrix
from symslds.support.errors import SymsldsError, quoted, unknown

Names = tuple[str, ...]
# Names, or row numbers where there may be no names.
Labels = Sequence[Hashable]


def read_names(value: Any, key: str, known: Names | None = None, what: str = "state") -> Names:
    """A list of distinct names of states or sensors, all of them `known` if that is given."""
    names = [value] if isinstance(value, str) else list(value) if is_sequence(value) else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise SymsldsError(f"expected a list of the {what}s' names, got {quoted(value)}", key)
    if len(set(names)) < len(names):
        raise SymsldsError(f"two {what}s have the same name", key)
    if known == ():
        raise SymsldsError(f"name all the {what}s first, with `{what}s` at the top level", key)
    for name in [name for name in names if name not in known] if known else ():
        raise SymsldsError(unknown(what, name, known or ()), key)
    return tuple(map(str, names))


def moved(
    matrix: Matrix, axes: Sequence[bool], source: Labels, kept: Labels, target: Labels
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


def on_sensors(name: str, matrix: Matrix, source: Labels, kept: Labels, target: Labels) -> Matrix:
    """`moved`, along the axes of the key `name` that run over the sensors."""
    axes = [axis == "measurement" for axis in KEYS[name].shape or ()]
    return moved(matrix, axes, source, kept, target)
