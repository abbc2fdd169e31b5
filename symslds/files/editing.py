"""Write a Study as the TOML file that it came from, with new numbers and all other bytes kept."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from symslds.files import examples, reading
from symslds.files.keys import proper_key
from symslds.files.writing import check_toml_name, save
from symslds.filters.study import Study
from symslds.model.arrays import read_number
from symslds.support.errors import SymsldsError, in_file, quoted
from symslds.support.output import FilePath, whole_file


def save_like(study: Study, path: FilePath, original: FilePath | None) -> None:
    """`original` is the file or example that `study` was read from.

    Only its parameters and steps are changed. If it is not TOML, the file is written afresh.
    """
    check_toml_name(path)
    with in_file(original or ""):
        data = None if original is None else _toml_bytes(original)
        data = data and _edit_bytes(data, study)
    if data is None:
        save(study, path)
    else:
        with whole_file(path) as scratch:
            scratch.write_bytes(data)


def _toml_bytes(path: FilePath) -> bytes | None:
    if str(path) in examples.names() and not os.path.isfile(path):
        return examples.example(str(path)).encode()
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe, which has been read
        return None
    data = reading.read_bytes(Path(path))
    if Path(path).suffix.lower() in (".mat", ".npz") or data.startswith((b"MATLAB ", b"PK\3\4")):
        return None
    return None if reading.decode(data).lstrip().startswith("{") else data


def _edit_bytes(data: bytes, study: Study) -> bytes:
    """The edits are made in the text as the parser needs it, and copied into the text as it was."""
    encoding = reading.encoding_of(data)
    original = data.decode(encoding, "surrogateescape")
    text, unmarked = reading.normalise(original), original.lstrip("\ufeff")
    # There is one of these for each character of `text`, and then any padding at the file's end.
    characters = re.findall(r"(?s)\r\n|.", unmarked)
    line_end = next((c for c in characters if c in "\r\n"), "\n")
    for edited in _edits(text, study):
        start = _common_length(text, edited)
        kept = _common_length(text[start:][::-1], edited[start:][::-1])
        new = edited[start : len(edited) - kept]
        characters[start : len(text) - kept] = [c.replace("\n", line_end) for c in new]
        text = edited
    mark = original.removesuffix(unmarked)
    return (mark + "".join(characters)).encode(encoding, "surrogateescape")


def _common_length(first: str, second: str) -> int:
    return len(os.path.commonprefix([first, second]))  # noqa: RUF071 (they are not paths)


def _edits(text: str, study: Study) -> Iterator[str]:
    """The text after each value that has to change."""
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
            yield tomlkit.dumps(document)
    steps = spelt.get("steps", "steps")
    if study.steps is not None and written.get(steps) != study.steps:
        document[steps] = study.steps
        yield tomlkit.dumps(document)
