"""Write a Study as the TOML file that it came from, with new numbers and the old comments."""

import os
from pathlib import Path
from typing import Any

from symslds.files import examples, reading
from symslds.files.keys import proper_key
from symslds.files.writing import check_toml_name, save
from symslds.filters.study import Study
from symslds.model.arrays import read_number
from symslds.support.errors import SymsldsError, in_file, quoted
from symslds.support.output import FilePath, write_text


def save_like(study: Study, path: FilePath, original: FilePath | None) -> None:
    """`original` is the file or example that `study` was read from.

    Only its parameters and steps are changed. If it is not TOML, the file is written afresh.
    """
    check_toml_name(path)
    text = None
    if original is not None:
        with in_file(original):
            if (text := _toml_text(original)) is not None:
                text = _edited(text, study)
    if text is None:
        save(study, path)
    else:
        write_text(path, text)


def _toml_text(path: FilePath) -> str | None:
    if str(path) in examples.names() and not os.path.isfile(path):
        return examples.example(str(path))
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe, which has been read
        return None
    data = reading.read_bytes(Path(path))
    if Path(path).suffix.lower() in (".mat", ".npz") or data.startswith((b"MATLAB ", b"PK\3\4")):
        return None
    text = reading.decode(data)
    return None if text.lstrip().startswith("{") else text


def _edited(text: str, study: Study) -> str:
    import tomlkit

    written = reading.parse_tables(text)
    spelt = {proper_key(key, ("parameters", "steps")): key for key in written}
    declared = written.get(spelt.get("parameters", ""), {})
    document: Any = tomlkit.parse(text)
    for name, value in study.model.parameters.items():
        if name not in declared:
            raise SymsldsError(f"has no parameter {quoted(name)}, so it is not this model's file")
        if read_number(declared[name]) != value:
            document[spelt["parameters"]][name] = value
    steps = spelt.get("steps", "steps")
    if study.steps is not None and written.get(steps) != study.steps:
        document[steps] = study.steps
    return tomlkit.dumps(document)
