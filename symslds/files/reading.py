"""Bytes to tables: encodings, TOML and JSON, with the likely cause of a syntax error."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from symslds.files.keys import with_keys
from symslds.support import limits
from symslds.support.errors import SymsldsError, quoted, warn

FORMAT = 1
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
NOT_YAML = "YAML is not read; write the file as TOML or JSON"
_CAUSES = {
    r"^(---|\w+:(\s|$))": NOT_YAML,
    r"[“”‘]": "these are typographic quotes; use straight ones",
    r"[=:]\s*-?\d+,\d": "a decimal comma? Write numbers like 0.5",
    r"[=:]\s*\[[^\"']*(;|\d\s+-?\d)": 'put a pasted matrix in quotes, as in "[1 0; 0 1]"',
    r"(?<![\w.])\.\d|\d\.(?!\d)": "a number needs a digit on both sides of its point",
    r"=[^\"'#]*([A-Za-z]|[*/^])": "put formulas and names in quotes",
}


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise SymsldsError(f"cannot read: {getattr(error, 'strerror', error)}") from None
    if len(data) > limits.FILE_BYTES:
        raise SymsldsError(f"the file is past the limit of {limits.FILE_BYTES // 2**20} MiB")
    return data


def encoding_of(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8" or b"\0" in data:
            raise SymsldsError("not a text file; expected TOML, JSON, .mat or .npz") from None
        return "cp1252"
    return encoding


def decode(data: bytes) -> str:
    if (encoding := encoding_of(data)) == "cp1252":
        # Numbers and keys are ASCII in every code page, so only names can come out wrong.
        warn("the file is not UTF-8; read as Windows-1252, so accented names may look wrong")
    return normalise(data.decode(encoding, errors="replace"))


def normalise(text: str) -> str:
    """Without a byte-order mark or padding at its end, and with plain line ends and spaces."""
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def parse_tables(text: str, is_json: bool = False) -> dict[str, Any]:
    is_json = is_json or text.lstrip().startswith("{")
    try:
        tables = (
            json.loads(text, object_pairs_hook=_refuse_duplicates)
            if is_json
            else tomllib.loads(text)
        )
    except RecursionError:
        raise SymsldsError("the lists nest too deeply") from None
    except SymsldsError:
        raise
    except ValueError as error:
        raise SymsldsError(
            _explain_syntax_error(text, str(error), "JSON" if is_json else "TOML")
        ) from None
    if not isinstance(tables, dict):
        raise SymsldsError(f"expected an object with keys, got {quoted(tables)}")
    return tables


def top_level(tables: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """A file's tables under their proper keys, if this release reads its format."""
    # The format comes first: a newer file's new keys are not spelling mistakes.
    _check_format(tables.get("format", FORMAT))
    given = with_keys(tables, known, "")
    _check_format(given.get("format", FORMAT))  # under another spelling
    return given


def _check_format(value: Any) -> None:
    if isinstance(value, str) and value.strip().isdecimal() and len(value) < 20:
        value = int(value)
    version = limits.whole_number(value, "format", 1, 10**20)
    if version > FORMAT:
        problem = f"the file has format {version} and this release reads {FORMAT}; upgrade symslds"
        raise SymsldsError(problem, "format")


def _refuse_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise SymsldsError(f"duplicate key {quoted(key)}; keep one")
        table[key] = value
    return table


def _explain_syntax_error(text: str, message: str, language: str) -> str:
    place = re.search(r"line (\d+)", message)
    lines = text.rstrip("\n").split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()[:1000]
    if re.search("overwrite|twice|Duplicate", message):
        cause = "a duplicate key; keep one"
    else:
        cause = next((cause for sign, cause in _CAUSES.items() if re.search(sign, line)), "")
    return f"not valid {language}: {message} in {quoted(line)}" + (f"; {cause}" if cause else "")
