"""Which axis of a JSON file's three-axis arrays holds the modes.

NumPy's `tolist` puts them first, as a model file does. MATLAB's `jsonencode` puts them last.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from symslds.files.keys import proper_key
from symslds.model.keys import MODE_MATRICES
from symslds.support.errors import SymsldsError, warn


def with_modes_first(
    tables: dict[str, Any], build: Callable[[dict[str, Any]], object]
) -> dict[str, Any]:
    """`build` raises SymsldsError for tables that are no model."""
    # jsonencode writes a variable that is [] as an empty list.
    tables = {key: None if value == [] else value for key, value in tables.items()}
    moved = {}
    for key, value in tables.items():
        if proper_key(key, MODE_MATRICES) and (stack := _as_stack(value)) is not None:
            moved[key] = np.moveaxis(stack, 2, 0).tolist()
    differing = [key for key in moved if moved[key] != tables[key]]
    if not differing or not _fits(tables | moved, build):
        return tables
    if not _fits(tables, build):
        return tables | moved
    warn(
        "the modes fit on the first axis and on the last. The first was taken, which is wrong for "
        "MATLAB's jsonencode; to be sure, give each mode's matrices under `modes`",
        ", ".join(differing),
    )
    return tables


def _as_stack(value: Any) -> Any:
    try:
        stack = np.array(value, dtype=object)
    except ValueError:  # ragged
        return None
    return stack if stack.ndim == 3 else None


def _fits(tables: dict[str, Any], build: Callable[[dict[str, Any]], object]) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            build(tables)
        except SymsldsError:
            return False
    return True
