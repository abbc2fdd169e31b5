"""Matrices pasted as text: MATLAB's `[1 0; 0 1]` and NumPy's print-out."""

import re
from itertools import accumulate, pairwise
from typing import Any

from symslds.support.errors import SymsldsError, quoted

_NUMPY_CALL = re.compile(
    r"(?:np\.|numpy\.)?(?:array|matrix)\((\[.*\])(?:,\s*dtype=[\w.]+)?\)", re.S
)
_INNER_ROW = re.compile(r"\[([^\[\]]*)\]")


def split_matrix(text: str) -> list[Any] | None:
    """The entries as text, flat or in rows; None if `text` is not a bracketed matrix."""
    text = text.strip().removesuffix(";").rstrip()
    if call := _NUMPY_CALL.fullmatch(text):
        text = call[1]
    if not text.startswith("["):
        return None
    body = text.removesuffix("'")
    if not body.endswith("]"):
        raise SymsldsError(f"{quoted(text)} starts a matrix but does not end with ']'")
    inside = re.sub(r"\.\.\.[ \t]*\r?\n", " ", body[1:-1]) if body.count("[") == 1 else body[1:-1]
    if "..." in inside:
        raise SymsldsError("the print-out leaves entries out ('...'); print the matrix whole")
    if "\n" in inside and "%" in _outside_brackets(inside):
        raise SymsldsError("'%' may start a comment; remove it, or put a remainder in brackets")
    if "[" in inside:
        if _INNER_ROW.sub("", inside).strip(" \t\r\n,;"):
            raise SymsldsError(f"expected one pair of brackets for each row in {quoted(text)}")
        rows = [_entries(row) for row in _INNER_ROW.findall(inside)]
    else:
        rows = [_entries(row) for row in re.split(r"[;\n]", inside) if row.strip()]
    if len({len(row) for row in rows}) > 1:
        raise SymsldsError(f"the rows of {quoted(text)} differ in length")
    if body != text:
        return [list(column) for column in zip(*rows, strict=True)]
    return rows[0] if len(rows) == 1 and "[" not in inside else rows


def _entries(row: str) -> list[str]:
    """Split by MATLAB's rule: `1 - p` is one entry and `1 -p` is two."""
    entries: list[str] = []
    spaced = False
    commas = [comma.start() for comma in re.finditer(",", _outside_brackets(row))]
    cells = (row[start + 1 : end] for start, end in pairwise([-1, *commas, len(row)]))
    for cell in filter(str.strip, cells):
        first, *words = cell.split()
        entries.append(first)
        for word in words:
            last = entries[-1]
            unfinished = last[-1] in "+-*/^%<>=" or last.count("(") > last.count(")")
            if unfinished or word in ("+", "-") or word[0] in "*/^%<>=!~":
                entries[-1] += " " + word
            else:
                entries.append(word)
                spaced = True
    if spaced and re.search(r"[0-9],[0-9]", _outside_brackets(row)):
        raise SymsldsError(f"a decimal comma in {quoted(row.strip())}? Write numbers like 0.5")
    return entries


def _outside_brackets(text: str) -> str:
    """The text with whatever is inside round brackets blanked out."""
    if "(" not in text:
        return text
    depths = accumulate((character == "(") - (character == ")") for character in text)
    return "".join(" " if depth > 0 else c for c, depth in zip(text, depths, strict=True))
