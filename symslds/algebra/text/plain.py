"""Formulas in plain spellings: `A P A'`, `H @ P @ H.T`, `inv(S)`, `[A, B; C, D]`, `P[i]`."""

import re
from collections.abc import Mapping
from typing import Any

import sympy

from symslds.algebra.indices import SLOT
from symslds.algebra.text.building import build_formula
from symslds.algebra.text.parser import Token, parse
from symslds.algebra.text.tree import FUNCTIONS, Chain, Tree
from symslds.support import limits
from symslds.support.errors import SymsldsError, quoted, unknown

_NAME = r"[^\W\dᵀ][^\Wᵀ]*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{_NAME}|`[^`]+`)"
    r"|(?P<transpose>(?:\^|\*\*)\s*(?:-\s*T\b|T\b|[{(]\s*-?\s*T\s*[})])|\.T\b|\.')"
    r"|(?P<sign>\*\*|[=<>:]=|\S)"
)
_INDICES = re.compile(rf"\[\s*({_NAME}(?:\s*,\s*{_NAME})*)\s*\]")
_SIGNS = {
    **{"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "@": "*", "{": "(", "}": ")"},
    **{"’": "'", "′": "'", "ᵀ": "'", "=": "==", ":=": "==", "≤": "<=", "≥": ">="},
}
_FUNCTIONS = {name: name for name in FUNCTIONS if name.isidentifier()} | {
    **{"tr": "trace", "Tr": "trace", "cov": "Cov", "Var": "Cov", "var": "Cov"},
    **{"ln": "log", "blkdiag": "diag"},
}
# These are functions before any bracket. The others give way to a declared name, as in `det (A)`.
_ALWAYS_FUNCTIONS = ("E", "Cov", "inv", "trace")


def read_formula(text: str, names: Mapping[str, Any]) -> Any:
    """A plain formula as a SymPy scalar or matrix expression.

    `names` gives the expression that each declared name stands for. A multiple of `I` whose size
    nothing settles comes back as a `shapes.Unsized`.
    """
    return build_formula(read_chain(text, names), names)


def read_chain(text: str, names: Mapping[str, Any]) -> Chain:
    return parse(tokens(text, names), _place(text, len(text)))


def member(text: str) -> tuple[str, list[str]]:
    """'Z[i, j]' is the family 'Z[#,#]' at i and j. Any other text is itself, with no indices."""
    name, bracket, rest = text.strip().partition("[")
    if not (name.isidentifier() and (listed := _INDICES.fullmatch(bracket + rest))):
        return text, []
    indices = [index.strip() for index in listed[1].split(",")]
    return f"{name}[{','.join(SLOT * len(indices))}]", indices


def _place(text: str, position: int) -> str:
    if len(text) <= 50:
        return f"in {quoted(text)} at character {position + 1}"
    return f"at character {position + 1}, near {quoted(text[max(position - 15, 0) :][:40])}"


def tokens(text: str, names: Mapping[str, Any]) -> list[Token]:
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise SymsldsError(
            f"an expression of {len(text):,} characters is past the limit of "
            f"{limits.EXPRESSION_CHARACTERS:,}"
        )
    result: list[Token] = []
    position = 0
    while match := _TOKEN.search(text, position):
        kind, word, place = str(match.lastgroup), match[0], _place(text, match.start())
        spaced, position = match.start() > position, match.end()
        indices: list[str] = []
        if kind == "transpose":
            if word[0] != "." and isinstance(names.get("T"), sympy.Integer):  # T is a power
                kind, word = "sign", "^"
                position = match.start() + (2 if match[0].startswith("**") else 1)
            else:
                if "-" in word:
                    result += [Token("power", "-1", place)]
                kind, word = "sign", "'" if word[0] == "." else "^T"
        elif kind == "name":
            word, rest = word.strip("`"), text[position:]
            listed = _INDICES.match(rest)
            family, indices = member(word + listed[0]) if listed else (word, [])
            if listed and (family in names or word not in {*names, *_FUNCTIONS}):
                word, position = family, position + listed.end()
            elif _is_function(word, rest, names, place):
                kind, word, indices = "function", _FUNCTIONS[word], []
            else:
                indices = []
        elif word == "\\":
            raise SymsldsError(f"{place}: put LaTeX between $ signs; for A\\B, write inv(A)*B")
        word = _SIGNS.get(word, word) if kind == "sign" else word
        operands = tuple(Tree("name", text=index) for index in indices)
        result.append(Token(kind, word, place, operands, spaced))
    return result


def _is_function(word: str, rest: str, names: Mapping[str, Any], place: str) -> bool:
    declared = word in names or word == "I"
    if not rest.lstrip().startswith("("):
        return word in ("E", "Cov") and not declared and rest.startswith(("[", "{"))
    if word in _FUNCTIONS:
        return word in _ALWAYS_FUNCTIONS or not declared or rest.startswith("(")
    if not declared and rest.startswith("("):
        raise SymsldsError(f"{place}: {unknown('function', word, [*_FUNCTIONS, *names])}")
    return False
