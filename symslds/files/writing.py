"""Write a Study back to TOML."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from symslds.files.reading import FORMAT
from symslds.filters.bank import named_specs
from symslds.filters.base import Filter
from symslds.filters.kalman import Kalman
from symslds.filters.members import GAIN_RULES
from symslds.filters.study import Filters, Study, as_study, rates_source, resolve_named
from symslds.model.arrays import Entries, Given, read
from symslds.model.keys import FILE_KEYS, KEYS
from symslds.model.mode import mode_name
from symslds.model.outputs import BY_NAME, read_table
from symslds.model.sources import Sources
from symslds.model.system import SLDS, UNNAMED_MODE
from symslds.model.text.expression import STEP, Expression
from symslds.support.errors import SymsldsError, quoted
from symslds.support.output import FilePath, write_text


def save(
    model: SLDS | Study, path: FilePath, filters: Filters = None, steps: int | None = None
) -> None:
    """Write a model file in TOML that `load` reads back to the same model, filters and steps.

    Parameters
    ----------
    model : SLDS or Study
    path : str or path
        The file is written whole or not at all.
    filters, steps : optional
        As for `compare`.
    """
    check_toml_name(path)
    write_text(path, to_toml(as_study(model, filters, steps)))


def check_toml_name(path: FilePath) -> None:
    if str(path).lower().endswith((".json", ".mat", ".npz")):
        raise SymsldsError("models are written as TOML; end the name with .toml", file=str(path))


def to_toml(study: Study) -> str:
    import tomlkit

    model, truth = study.model, study.model._truth
    matrices = [
        *truth.matrices(),
        *(m for n in study.filters for m in resolve_named(study, n).matrices()),
    ]
    for matrix in matrices:
        for name in matrix.names.keys() - {STEP, *model.parameters}:
            problem = f"a file gives each parameter a number, and {quoted(name)} has none"
            raise SymsldsError(problem, matrix.key)

    tables: dict[str, Any] = {"format": FORMAT, "steps": study.steps}
    tables |= {name: _as_toml_value(given) for name, given in model._written.items()}
    tables |= _sources(model._shared) | {
        "time": "continuous" if model._frame.continuous else None,
        "states": model.state_names,
        "sensors": truth.sensor_names,
        "observed": truth.observed or None,
        "schedule": [[leg.mode, leg.last - leg.first + 1] for leg in truth.schedule] or None,
        "parameters": {name: _entry(value) for name, value in model.parameters.items()} or None,
        "latex": model.latex or None,
    }
    if model.modes == (UNNAMED_MODE,) and not model._own_states[UNNAMED_MODE]:
        tables |= _sources(model._own[UNNAMED_MODE])
    else:
        tables["modes"] = {
            name: ({"states": states} if states else {}) | _sources(model._own[name])
            for name, states in model._own_states.items()
        }
    tables["filters"] = {
        name: {"kind": spec.kind} | _filter(model, spec, bool(rates_source(study, name)))
        for name, spec in study.filters.items()
    }
    return tomlkit.dumps({key: tables[key] for key in FILE_KEYS if tables.get(key) is not None})


def _filter(model: SLDS, spec: Filter, measured: bool = False) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in sorted(spec._written().items(), key=lambda item: item[0] == "bank"):
        if key == "mode":
            table[key] = mode_name(model.modes, value, key)
        elif key == "bank":
            members = named_specs(model, value, key)
            listed = not isinstance(value, Mapping) and not any(
                isinstance(v, Kalman) for v in value
            )
            table[key] = (
                list(members) if listed else {n: _filter(model, m) for n, m in members.items()}
            )
        elif isinstance(value, str) and (value in GAIN_RULES or (measured and key == "detection")):
            table[key] = value
        elif key in BY_NAME:
            table[key] = _as_toml_value(read_table(value))
        else:
            table[key] = _as_toml_value(read(value) if key in KEYS and KEYS[key].shape else value)
    return table


def _as_toml_value(value: Any) -> Any:
    import tomlkit

    if isinstance(value, Given):
        return _given(value)
    if isinstance(value, Mapping):
        return {name: _as_toml_value(item) for name, item in value.items()}
    if isinstance(value, str) and "\n" in value and value.replace("\n", "").isprintable():
        escaped = value.replace("\\", "\\\\").replace('"', '\\"')
        return tomlkit.value(f'"""\n{escaped}"""')
    return np.asarray(value).tolist()


def _sources(sources: Sources) -> dict[str, Any]:
    return {name: _given(source.given) for name, source in sources.items()}


def _given(given: Given) -> Any:
    if given.per_step:
        arrays = map(np.diag, given.arrays) if given.diagonal else given.arrays
        return {"cycle" if given.cycle else "per_step": [_list(array) for array in arrays]}
    return {"diagonal": _list(given.arrays[0])} if given.diagonal else _list(given.arrays[0])


def _list(array: Entries) -> Any:
    return np.vectorize(_entry, otypes=[object])(array).tolist()


def _entry(entry: float | Expression) -> float | str:
    if isinstance(entry, Expression):
        return str(entry)
    return int(entry) if float(entry).is_integer() and abs(entry) < 1e15 else float(entry)
