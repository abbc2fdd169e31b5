"""A MATLAB `.mat` file, as the tables that a TOML file would give.

It may be a whole workspace, so variables that are not keys are passed over, with a warning.
"""

import math
from typing import Any

import numpy as np

from symslds.files.keys import proper_key, with_keys
from symslds.files.mat_variables import INSTALL, MatVariable, variables
from symslds.model.keys import FILE_KEYS, KEYS, MODE_MATRICES
from symslds.support import limits
from symslds.support.errors import SymsldsError, dotted, warn

_MOST_NAMED = 30
_TEXT = ("char", "string")
_REQUIRED = {key.name for key in KEYS.values() if key.required}
# A workspace often uses these names for other things, so they count only in the model's struct.
_ONLY_IN_STRUCT = ("B", "D", "u", "sensors", "delay", "outputs", "latex")


def mat_tables(data: bytes) -> dict[str, Any]:
    """Modes lie along the third axis or in a cell array. Structs are tables."""
    with variables(data) as workspace:
        if struct := _model_struct(workspace):
            values, used, doubtful = _fields(workspace[struct].value(), struct), [struct], []
        else:
            used = _keys_among(workspace)
            values = {name: workspace[name].value() for name in used}
            # In a workspace these letters often mean something else, such as a mass.
            letters = ("G", "M", "b", "d") if len(used) < len(workspace) else ("G", "M")
            doubtful = [name for name in letters if name in used and np.prod(workspace[name].shape)]
    _warn_of_workspace([name for name in workspace if name not in used], doubtful, struct)
    given = with_keys(values, FILE_KEYS, "")
    states = math.prod(getattr(given.get("x0"), "shape", ()))
    tables = {key: _from_matlab(value, key, states) for key, value in given.items()}
    tables = {key: value for key, value in tables.items() if value is not None}
    if isinstance(legs := tables.get("schedule"), list) and isinstance(legs[0], str):
        tables["schedule"] = [legs]
    return _share_out_modes(tables)


def _workspace_key(name: str) -> str | None:
    key = proper_key(name, FILE_KEYS)
    return None if key in _ONLY_IN_STRUCT else key


def _model_struct(workspace: dict[str, MatVariable]) -> str | None:
    """The name of the struct that holds the whole model, if there is one."""
    structs = [
        name
        for name, variable in workspace.items()
        if variable.kind == "struct" and variable.shape == (1, 1)
    ]
    if len(structs) == len(workspace) == 1:
        return structs[0]
    models = []
    for name in (name for name in structs if not _workspace_key(name)):
        keys = {proper_key(field, FILE_KEYS) for field in workspace[name].value().dtype.names or ()}
        if keys >= _REQUIRED or keys >= {"x0", "P0", "modes"}:
            models.append(name)
    if len(models) > 1:
        problem = (
            f"{', '.join(models)} are all models; save one, as in save('model.mat', '{models[0]}')"
        )
        raise SymsldsError(problem)
    return models[0] if models else None


def _keys_among(workspace: dict[str, MatVariable]) -> list[str]:
    """An exact spelling wins over another letter case. `dt` counts only beside a `time` in text."""
    spellings: dict[str, list[str]] = {}
    for name, variable in workspace.items():
        key = _workspace_key(name)
        is_text = variable.kind in _TEXT or (key == "states" and variable.kind == "cell")
        if key and (is_text or key not in ("time", "states")):
            spellings.setdefault(key, []).append(name)
    if "time" not in spellings:
        spellings.pop("dt", None)
    used = []
    for key, names in spellings.items():
        exact = (key, *filter(str.isupper, KEYS[key].aliases))
        used += [name for name in names if name in exact] or names
    return used


def _warn_of_workspace(ignored: list[str], doubtful: list[str], struct: str | None) -> None:
    parts = [f"read the model in {struct}"] if struct and ignored else []
    if ignored:
        more = f" and {len(ignored) - _MOST_NAMED} more" if len(ignored) > _MOST_NAMED else ""
        parts.append(f"ignored the variables {', '.join(ignored[:_MOST_NAMED])}{more}")
    if "dt" in ignored and not struct:
        parts.append("A is taken as discrete, since there is no time = 'continuous'")
    if passed_over := [n for n in ignored if not struct and n in _ONLY_IN_STRUCT]:
        parts.append(f"to use {', '.join(passed_over)}, save the model as one struct")
    meanings = {
        "G": "the noise's input matrix",
        "M": "the noises' cross-covariance",
        "b": "the state's offset",
        "d": "the measurement's offset",
    }
    parts += [f"took {name} as {meanings[name]}" for name in doubtful]
    if parts:
        warn("; ".join(parts))


def _fields(struct: Any, key: str) -> dict[str, Any]:
    if struct.size != 1:
        raise SymsldsError("expected one struct with a field for each name, got an array", key)
    return dict(zip(struct.dtype.names or (), struct.item() or (), strict=True))


def _from_matlab(value: Any, key: str, states: int, is_one_step: bool = False) -> Any:
    """Undo MATLAB's habit of making everything a matrix. Stacks and cell arrays become lists."""
    if type(value).__name__.startswith(("MatlabOpaque", "MatlabFunction")):
        problem = (
            'is a MATLAB object, such as a "double-quoted" string or a function; write text in'
        )
        raise SymsldsError(f"{problem} 'single quotes', or for strings {INSTALL}", key)
    if type(value).__name__ == "MatlabCanonicalEmpty":
        return None
    if not isinstance(value, np.ndarray):
        return value
    if value.size == 0:
        return None
    if value.dtype.names:
        fields = _fields(value, key).items()
        table = {name: _from_matlab(field, dotted(key, name), states) for name, field in fields}
        return {name: field for name, field in table.items() if field is not None}
    *_, parent, name = ["", *key.split(".")]
    is_series = name in ("per_step", "cycle")
    if value.dtype.kind in "UT":
        texts = np.vectorize(str.strip, otypes=[object])(value.astype(object))
        return value.item() if value.size == 1 else _cells_as_lists(texts, name)
    if value.ndim == 3:
        return [_from_matlab(part, key, states, is_series) for part in np.moveaxis(value, 2, 0)]
    if value.dtype == object:
        cells = np.empty(value.shape, dtype=object)
        for place, cell in np.ndenumerate(value):
            cells[place] = _from_matlab(cell, key, states, is_series)
        return _cells_as_lists(cells, name)
    if value.size == 1:
        return value.item()
    # A flat H is one row. That suits a step's column only if it has an entry for each state.
    is_for_the_lines = bool({"matrices", "start"} & set(key.lower().split(".")[2:-1]))
    keeps_shape = (
        is_for_the_lines
        or name in ("H", "C", "gain", "tracks")
        or (is_one_step and proper_key(parent, ["H"]) and value.size != states)
    )
    return value.ravel() if 1 in value.shape and not keeps_shape else value


def _cells_as_lists(cells: Any, name: str) -> Any:
    """A cell matrix of numbers and text as a list of rows; any other as a flat list."""
    has_rows = cells.ndim == 2 and len(cells) > 1 and (cells.shape[1] > 1 or name in ("H", "C"))
    return (
        cells.tolist() if has_rows and all(map(np.isscalar, cells.flat)) else cells.ravel().tolist()
    )


def _share_out_modes(tables: dict[str, Any]) -> dict[str, Any]:
    """Share out each list that holds a value for each mode."""
    count = _mode_count(tables)
    stacks = {}
    for key in (key for key in MODE_MATRICES if isinstance(tables.get(key), list)):
        is_matrix = all(isinstance(row, list) and all(map(np.isscalar, row)) for row in tables[key])
        cells = [cell for row in tables[key] for cell in row] if is_matrix else tables[key]
        if not all(map(np.isscalar, cells)) or len(cells) == (count or len(cells)):
            stacks[key] = cells
    if not stacks:
        return tables
    count = limits.whole_number(len(next(iter(stacks.values()))), "modes", 1, limits.MODES)
    names = tables.get("modes", [f"mode{index}" for index in range(1, count + 1)])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise SymsldsError("expected a cell array of names, since matrices are stacked", "modes")
    for key, values in stacks.items():
        if len(values) != len(set(names)):
            raise SymsldsError(f"holds {len(values)} modes, but there are {len(set(names))}", key)
    modes = {name: {key: stacks[key][index] for key in stacks} for index, name in enumerate(names)}
    return {key: tables[key] for key in tables if key not in stacks} | {"modes": modes}


def _mode_count(tables: dict[str, Any]) -> int | None:
    """None if only the stacks can tell."""
    for key in ("modes", "transition", "prior"):
        if isinstance(tables.get(key), list | np.ndarray) or (key == "modes" and key in tables):
            return len(tables[key]) if isinstance(tables[key], list | np.ndarray | dict) else 1
    return None if tables.keys() & {"transition", "schedule"} else 1
