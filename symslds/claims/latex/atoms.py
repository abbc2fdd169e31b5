"""Expanded LaTeX as the page shows it: a list of symbols, each with its font, accents and scripts.

Braces do not print, so they group nothing here.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

from symslds.claims.latex import commands
from symslds.claims.latex.macros import source_of


class Doubt(NamedTuple):
    """What becomes of a row of a text, where no declared names can settle its reading.

    A problem makes it unreadable. It assumes a guess, and the rows that use it a condition.
    """

    kind: Literal["problem", "guess", "condition"]
    text: str = ""


@dataclass(eq=False)
class Atom:
    """`kind` is one of these; `parts` are the lists of atoms inside a fraction, root or matrix.

    letter, word (upright letters, such as cov), text (the same from \\text), prose, number, sign,
    space, label, fraction, root, matrix, and unknown (`text` says what is wrong).

    `above` has a list for each superscript or prime. `braced` counts the atoms in the braces
    that this one closes, if a superscript follows them. `line` is its line in the source, and `row`
    its printed row in a display. `doubts` say where it may not be what the page shows.
    """

    kind: str
    text: str
    font: str = ""
    accents: list[str] = field(default_factory=list)
    below: list[Atom] = field(default_factory=list)
    above: list[list[Atom]] = field(default_factory=list)
    parts: list[list[Atom]] = field(default_factory=list)
    braced: int = 1
    line: int = 0
    row: int = 0
    doubts: list[Doubt] = field(default_factory=list)

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.text in signs

    def guess(self, statement: str) -> None:
        self.doubts.append(Doubt("guess", statement))

    @property
    def is_symbol(self) -> bool:
        return self.kind in ("letter", "word", "text")

    @property
    def nesting(self) -> int:
        """1 if it opens a bracket, -1 if it closes one."""
        return self.is_sign(*commands.OPENING) - self.is_sign(*commands.OPENING.values())


def printed(atoms: Iterable[Atom]) -> list[Atom]:
    return [a for a in atoms if a.kind not in ("space", "label") and not a.is_sign("&")]


def within(atoms: Iterable[Atom]) -> Iterator[Atom]:
    """Each atom, and after it those of its parts."""
    for atom in atoms:
        yield atom
        for part in atom.parts:
            yield from within(part)


def outside_brackets(atoms: Iterable[Atom]) -> Iterator[tuple[int, Atom]]:
    depth = 0
    for at, atom in enumerate(atoms):
        if depth <= 0:
            yield at, atom
        depth += atom.nesting


def closing_of(atoms: Sequence[Atom], start: int) -> int | None:
    """Where the bracket that opens at `start` closes."""
    depth = 0
    for at in range(start, len(atoms)):
        if (depth := depth + atoms[at].nesting) <= 0:
            return at if at > start else None
    return None


_FONT_COMMANDS = {"bf": r"\bm", "cal": r"\mathcal", "scr": r"\mathscr", "bb": r"\mathbb"}
_FONT_COMMANDS |= {font: rf"\math{font}" for font in ("frak", "sf", "tt", "rm", "it")}


def source(atoms: Sequence[Atom]) -> str:
    """LaTeX, free of macros, that reads back as these atoms."""
    pieces = []
    for before, atom in pairwise([Atom("sign", "("), *atoms]):
        is_tight = before.nesting > 0 or atom.nesting < 0 or atom.is_sign(",", ";")
        is_tight |= atom.nesting > 0 and before.is_symbol
        pieces += [_source(atom)] if is_tight else [" ", _source(atom)]
    return "".join(pieces).strip()


def _source(atom: Atom) -> str:
    inside = list(map(source, atom.parts))
    match atom.kind:
        case "label":
            return ""
        case "unknown":
            return next((w.rstrip(";") for w in atom.text.split() if w.startswith("\\")), "?")
        case "prose" | "text":
            text = rf"\text{{{atom.text}}}"
        case "fraction" | "root":
            text = atom.text + "".join(f"{{{part}}}" for part in inside)
        case "matrix":
            text = rf"\begin{{{atom.text}}} {inside[0]} \end{{{atom.text}}}"
        case "word":
            text = rf"\mathrm{{{atom.text}}}"
        case _:
            greek = atom.kind == "letter" and len(atom.text) > 1
            text = "\\" + atom.text if greek else commands.WRITTEN.get(atom.text, atom.text)
            if atom.font:
                text = f"{_FONT_COMMANDS[atom.font]}{{{text}}}"
    for accent in atom.accents:
        text = f"\\{accent}{{{text}}}"
    for sign, script in [("_", atom.below), *(("^", group) for group in atom.above)]:
        if written := source_of(filter(None, map(_source, script))):
            text = f"{{{text}}}" if sign == "^" and script is not atom.above[0] else text
            text += sign + (written if len(written) == 1 else f"{{{written}}}")
    return text
