"""Which axis of a JSON file's arrays holds the modes or the steps.

NumPy's `tolist` puts them first, as a model file does. MATLAB's `jsonencode` puts them last, and it
writes a cell array of vectors just as it writes one matrix.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from symslds.files.keys import proper_key
from symslds.model.keys import MODE_MATRICES
from symslds.support.errors import SymsldsError, warn

Tables = dict[str, Any]


def choose_axes(tables: Tables, build: Callable[[Tables], object]) -> Tables:
    """The first reading of the tables that is a model. `build` raises SymsldsError for others."""
    # jsonencode writes a variable that is [] as an empty list.
    readings = [{key: None if value == [] else value for key, value in tables.items()}]
    rereaders: list[Callable[[str, Any], Any]] = [_modes_from_last_axis, _steps_from_last_axis]
    for reread in rereaders + [partial(_modes_from_rows, name) for name in ("H", "G", "M")]:
        others = [{key: reread(key, value) for key, value in each.items()} for each in readings]
        readings += [other for other in others if other not in readings]
    valid = [reading for reading in readings[1:] if _is_model(reading, build)]
    if not valid or _is_model(readings[0], build):
        valid.insert(0, readings[0])
    if keys := [key for key in tables if any(other[key] != valid[0][key] for other in valid)]:
        warn(
            "ambiguous: the modes or steps fit on the first axis and on the last, or the rows fit "
            "as one matrix and as one for each mode. The former was taken, which may be wrong for "
            'MATLAB\'s jsonencode; to be sure, write each matrix as text, such as "[1 0; 0 1]"',
            ", ".join(keys),
        )
    return valid[0]


def _modes_from_last_axis(key: str, value: Any) -> Any:
    if proper_key(key, MODE_MATRICES) and (stack := _as_array(value)).ndim == 3:
        return np.moveaxis(stack, 2, 0).tolist()
    return value


def _steps_from_last_axis(key: str, value: Any) -> Any:
    """A series may be in any table. MATLAB has no stack whose last axis is of length 1."""
    if isinstance(value, dict):
        return {name: _steps_from_last_axis(name, item) for name, item in value.items()}
    if (
        key in ("per_step", "cycle")
        and (stack := _as_array(value)).ndim == 3
        and stack.shape[2] > 1
    ):
        return np.moveaxis(stack, 2, 0).tolist()
    return value


def _modes_from_rows(name: str, key: str, value: Any) -> Any:
    """Each row of the matrix `name` as one mode's: a row of H, or a column of G or M."""
    if proper_key(key, [name]) and (rows := _as_array(value)).ndim == 2 and len(rows) > 1:
        return np.expand_dims(rows, 1 if name == "H" else 2).tolist()
    return value


def _as_array(value: Any) -> np.ndarray:
    try:
        return np.array(value, dtype=object)
    except ValueError:  # The lists are ragged.
        return np.array(None)


def _is_model(tables: Tables, build: Callable[[Tables], object]) -> bool:
    with warnings.catch_warnings(action="ignore"):
        try:
            build(tables)
        except SymsldsError:
            return False
    return True
