"""Tell a list of modes from one matrix in `SLDS`'s arguments, or refuse."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from symslds.model.arrays import is_sequence, read
from symslds.model.keys import KEYS, MODE_MATRICES, Key
from symslds.model.shaping import free_size
from symslds.support.errors import SymsldsError, at_key


def split_modes(
    arguments: Mapping[str, Any], count: int, states: int
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The values that all `count` modes share, and each mode's own."""
    shared: dict[str, Any] = {"u": arguments.get("u")}
    own: list[dict[str, Any]] = [{} for _ in range(count)]
    sizes = {"one": 1, "state": states, "noise": states, "measurement": states, "input": 1}
    if shared["u"] is not None:
        with at_key("u"):
            sizes["input"] = max(array.size for array in read(shared["u"]).arrays)
    for name in MODE_MATRICES:
        if (value := arguments.get(name)) is None:
            continue
        with at_key(name):
            if getattr(value, "rank", None) and len(getattr(value, "shape", ())) == 3:
                value = value.tolist()  # a SymPy array of matrices
            if _lists_modes(KEYS[name], value, count, sizes):
                for table, item in zip(own, value, strict=True):
                    table[name] = item
            else:
                shared[name], value = value, [value]
            if axis := {"H": "measurement", "G": "noise"}.get(name):
                sizes[axis] = free_size(map(read, value), KEYS[name].layout, states) or states
    return shared, own


def count_modes(arguments: Mapping[str, Any], states: int) -> int:
    """The length of the first list that can only be a list of modes, or else 1."""
    for name in MODE_MATRICES:
        if is_sequence(value := arguments.get(name)) and (count := len(value)) > 1:  # type: ignore[arg-type]
            keys = ("u", *MODE_MATRICES[: MODE_MATRICES.index(name) + 1])
            earlier = {key: arguments.get(key) for key in keys}
            with suppress(SymsldsError):
                if name in split_modes(earlier, count, states)[1][0]:
                    return count
    return 1


def _lists_modes(key: Key, value: Any, modes: int, sizes: Mapping[str, int]) -> bool:
    if not is_sequence(value):
        return False
    items = [read(item) for item in value] if len(value) <= max(modes, 16) else [read(value[0])]
    shapes = {item.arrays[0].shape for item in items}
    whole = any(item.per_step or item.diagonal or item.arrays[0].ndim > 1 for item in items)
    if whole and len(value) != modes:
        raise SymsldsError(
            f"got {len(value)} matrices for {modes} mode(s); `transition` sets the number of "
            "modes, and {'per_step': [...]} gives a matrix for each step"
        )
    if len(value) != modes:
        return False
    if whole or len(shapes) > 1:
        return True
    (shape,) = shapes
    if modes == 1 or not _could_be_one(key, (modes, *shape), sizes):
        return modes > 1
    # Rows of plain numbers are how a matrix is written; loose arrays could be either.
    loose = isinstance(value, list | tuple) and all(isinstance(v, np.ndarray) for v in value)
    if shape and not (loose and _could_be_one(key, shape, sizes)):
        return False
    all_equal = all(np.array_equal(item.arrays, items[0].arrays) for item in items)
    if not shape and all_equal and key.layout in ("square", "vector"):
        return False
    raise SymsldsError(
        f"this list of {modes} could be one value or a value for each of the {modes} modes; "
        "write one value as a 2-D array (a vector as a column), or give each mode's in "
        f"modes={{'name': {{'{key.name}': ...}}, ...}}"
    )


def _could_be_one(key: Key, shape: tuple[int, ...], sizes: Mapping[str, int]) -> bool:
    """Whether an array of this shape fits the key. H sets its own rows, and G its own columns."""
    assert key.shape
    rows, columns = (sizes[axis] for axis in key.shape)
    if len(shape) == 1:
        return shape[0] == (columns if key.layout == "row" or rows == 1 else rows)
    return (key.name == "H" or shape[0] == rows) and (key.name == "G" or shape[1] == columns)
