"""Read a model file into a Study."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from symslds.files import examples, reading
from symslds.files.json_axes import choose_axes
from symslds.files.keys import CONTINUOUS_HINT, table, with_keys
from symslds.files.mat import mat_tables
from symslds.files.npz import npz_tables
from symslds.filters.base import Filter
from symslds.filters.kalman import Kalman
from symslds.filters.kinds import KINDS
from symslds.filters.study import Study, default_filters, resolve_named
from symslds.model.arrays import is_sequence, read_number
from symslds.model.keys import FILE_KEYS, MODE_KEYS, SYSTEM_KEYS
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError, at_key, dotted, in_file, quoted, unknown, warn
from symslds.support.output import FilePath
from symslds.support.recipes import recipe_hint


def load(
    path: FilePath, *, parameters: Mapping[str, Any] | None = None, steps: int | None = None
) -> Study:
    """Read a model file into a Study, which has `.model`, `.filters` and `.steps`.

    Parameters
    ----------
    path : str or path
        A TOML, JSON, .mat or .npz file. If there is none, the name of a shipped example, such as
        "paper".
    parameters : mapping, optional
        Other values for some of the file's parameters.
    steps : int, optional
        The horizon, instead of the file's.
    """
    build = partial(build_study, parameters=parameters or {}, steps=steps)
    with in_file(path):
        return build(_tables(Path(path), build))


def _tables(path: Path, build: Callable[[dict[str, Any]], Study]) -> dict[str, Any]:
    if str(path) in examples.names() and not os.path.isfile(path):
        return reading.parse_tables(examples.example(str(path)))
    if not os.path.exists(path) and (
        near := get_close_matches(path.stem, examples.names(), 1, 0.75)
    ):
        raise SymsldsError(f"cannot read: no such file; did you mean the example {near[0]!r}?")
    data, suffix = reading.read_bytes(path), path.suffix.lower()
    if suffix == ".mat" or data.startswith(b"MATLAB "):
        return mat_tables(data)
    if suffix == ".npz" or data.startswith(b"PK\3\4"):
        return npz_tables(data)
    text = reading.decode(data)
    is_json = suffix == ".json" or text.lstrip().startswith("{")
    try:
        tables = reading.parse_tables(text, is_json)
    except SymsldsError:
        if suffix in (".yaml", ".yml"):
            raise SymsldsError(reading.NOT_YAML) from None
        raise
    return choose_axes(tables, build) if is_json else tables


def build_study(tables: dict[str, Any], parameters: Mapping[str, Any], steps: int | None) -> Study:
    given = reading.top_level(tables, FILE_KEYS)
    for key in ("x0", "P0"):
        if key not in given:
            raise SymsldsError("missing; a model starts from x_0 ~ N(x0, P0)", key)
    if isinstance(modes := given.get("modes"), Mapping):
        own = {
            name: with_keys(mode, MODE_KEYS, dotted("modes", name)) for name, mode in modes.items()
        }
        given["modes"] = own or None
    declared = table(given.get("parameters", {}), "parameters")
    for name in parameters:
        if name not in declared:
            raise SymsldsError(unknown("parameter", name, declared), "parameters")
    given["parameters"] = {**declared, **parameters}
    if is_sequence(legs := given.get("schedule", "")):
        given["schedule"] = [
            [_mode_name(leg[0]), *leg[1:]] if is_sequence(leg) and len(leg) else leg for leg in legs
        ]
    model = SLDS(**{key: given[key] for key in SYSTEM_KEYS if key in given})

    named = table(given.get("filters", {}), "filters")
    specs = {name: _filter(spec, dotted("filters", name)) for name, spec in named.items()}
    horizon: Any = given.get("steps") if steps is None else steps
    with at_key("steps"):
        horizon = read_number(horizon) if isinstance(horizon, str) else horizon
    study = Study(model, specs or default_filters(model), horizon)
    _check_values(study)
    return study


def _check_values(study: Study) -> None:
    """A file has all the parameters and all their uses, so each side can be checked."""
    matrices = list(study.model._truth.matrices())
    for name in study.filters:
        matrices += resolve_named(study, name).matrices()
    for matrix in dict.fromkeys(matrices):
        if matrix.formulas:
            matrix.numbers(study.model.parameters, dense=False)
    used = {name for matrix in matrices for name in matrix.names}
    if unused := [name for name in study.model.parameters if name not in used]:
        hint = "" if study.model._frame.continuous else f". {CONTINUOUS_HINT}"
        warn(f"nothing uses {', '.join(map(quoted, unused))}{hint}", "parameters")


def _mode_name(value: Any) -> Any:
    """In a file, `mode = 1` is the mode named 1. Only Python has indices."""
    return f"{value:g}" if isinstance(value, Real) and value in range(1000) else value


def _with_mode_names(keys: dict[str, Any]) -> dict[str, Any]:
    named = {"mode": _mode_name(keys["mode"])} if "mode" in keys else {}
    if is_sequence(keys.get("bank")):
        named["bank"] = [_mode_name(item) for item in keys["bank"]]
    return keys | named


def _filter(value: Any, place: str) -> Filter:
    kinds = [kind for key, kind in table(value, place).items() if key.strip().lower() == "kind"]
    if not kinds:
        raise SymsldsError(f"missing; expected one of {', '.join(KINDS)}", dotted(place, "kind"))
    kind = str(kinds[0]).strip().lower().replace("_", "-").replace(" ", "-")
    if kind not in KINDS:
        problem = unknown("kind", kinds[0], KINDS) + recipe_hint(kind)
        raise SymsldsError(problem, dotted(place, "kind"))
    return _fill_filter(KINDS[kind], value, place, "kind")


def _fill_filter(blank: Filter, value: Any, place: str, *other_keys: str) -> Filter:
    given = _with_mode_names(with_keys(value, [*other_keys, *blank._keys()], place))
    if isinstance(bank := given.get("bank"), Mapping):
        given["bank"] = {
            name: _fill_filter(Kalman(), member, dotted(place, "bank", name))
            for name, member in bank.items()
        }
    return replace(blank, **{key: given[key] for key in given if key not in other_keys})
