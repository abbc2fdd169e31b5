"""Write a Study back to TOML."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from symslds.files.reading import FORMAT
from symslds.filters.bank import named_specs
from symslds.filters.base import Filter
from symslds.filters.kalman import GAIN_RULES, Kalman, mode_name
from symslds.filters.study import Filters, Study, as_study, rates_source, resolve_named
from symslds.model.arrays import Entries, Given, read
from symslds.model.matrix import Matrix
from symslds.model.mode import Sources
from symslds.model.system import SLDS, UNNAMED_MODE
from symslds.model.text.expression import STEP, Expression
from symslds.support.errors import SymsldsError, quoted
from symslds.support.output import FilePath, write_text


def save(
    model: SLDS | Study, path: FilePath, filters: Filters = None, steps: int | None = None
) -> None:
    """Write a model file in TOML that `load` reads back to the same model, filters and steps."""
    if str(path).lower().endswith((".json", ".mat", ".npz")):
        raise SymsldsError("models are written as TOML; end the name with .toml", file=str(path))
    write_text(path, to_toml(as_study(model, filters, steps)))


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
    tables |= {"x0": _list(truth.x0.entries[0, :, 0]), "P0": _matrix(truth.P0)}
    tables |= _sources(model._shared)
    if len(model.modes) > 1:
        tables["transition"] = _matrix(truth.transition)
    tables["prior"] = truth.prior and _list(truth.prior.entries[0, 0])
    if (truth.weights.entries != 1).any():
        tables["weights"] = _list(truth.weights.entries[0, :, 0])
    tables["parameters"] = {k: _entry(v) for k, v in model.parameters.items()} or None
    if model.modes == (UNNAMED_MODE,):
        tables |= _sources(model._own[UNNAMED_MODE])
    else:
        tables["modes"] = {name: _sources(own) for name, own in model._own.items()}
    tables["filters"] = {
        name: {"kind": spec.kind} | _filter(model, spec, bool(rates_source(study, name)))
        for name, spec in study.filters.items()
    }
    return tomlkit.dumps({key: value for key, value in tables.items() if value is not None})


def _filter(model: SLDS, spec: Filter, measured: bool = False) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key in sorted(spec._keys(), key=lambda key: key == "bank"):
        value = getattr(spec, key)
        if value is None:
            continue
        if key == "mode":
            table[key] = mode_name(model, value, key)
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
        else:
            table[key] = _given(read(value))
    return table


def _sources(sources: Sources) -> dict[str, Any]:
    return {key: _given(given) for key, (given, _) in sources.items()}


def _matrix(matrix: Matrix) -> Any:
    arrays = matrix.entries[..., 0] if matrix.diagonal else matrix.entries
    if matrix.diagonal and (arrays == arrays[:, :1]).all():
        return _given(Given(tuple(row[:1].reshape(()) for row in arrays), matrix.per_step))
    return _given(Given(tuple(arrays), matrix.per_step))


def _given(given: Given) -> Any:
    values = [_list(array) for array in given.arrays]
    if given.per_step:
        return {"per_step": values}
    return {"diagonal": values[0]} if given.diagonal else values[0]


def _list(array: Entries) -> Any:
    return np.vectorize(_entry, otypes=[object])(array).tolist()


def _entry(entry: float | Expression) -> float | str:
    if isinstance(entry, Expression):
        return str(entry)
    return int(entry) if float(entry).is_integer() and abs(entry) < 1e15 else float(entry)
