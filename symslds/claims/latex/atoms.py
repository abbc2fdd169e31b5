"""Expanded LaTeX as the page shows it: a list of symbols, each with its font, accents and scripts.

Braces do not print, so they group nothing here.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

from symslds.algebra import limits
from symslds.algebra.text.tree import RELATIONS
from symslds.claims.latex import commands
from symslds.claims.latex.macros import Stream, line_of, source_of
from symslds.support.errors import SymsldsError, quoted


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


def read_atoms(tokens: list[str], font: str = "", depth: int = 0) -> list[Atom]:
    if depth > limits.LEVELS:
        raise SymsldsError(f"the formula is past the limit of {limits.LEVELS} levels")
    return _Reader(Stream(tokens), font, depth).read()


class _Reader:
    def __init__(self, stream: Stream, font: str, depth: int) -> None:
        self.stream, self.font, self.depth = stream, font, depth
        self.atoms: list[Atom] = []
        self.unprinted: list[str] = []  # the tokens read since the last printed atom

    def read(self) -> list[Atom]:
        while self.stream.peek():
            self.unprinted.append(token := self.stream.pop())
            for atom in self.atoms_of(token):
                atom.line = atom.line or line_of(token)
                if printed([atom]):
                    self.check_for_prescript(atom)
                self.atoms.append(atom)
        return self.atoms

    def check_for_prescript(self, factor: Atom) -> None:
        """A script between a gap and a factor may be that factor's, though it has been attached."""
        tokens, self.unprinted = self.unprinted[:-1], []
        last_script = max((at for at, token in enumerate(tokens) if token in "^_"), default=0)
        gap = (commands.GAPS | commands.EMPTY_BOXES).intersection(tokens[:last_script])
        is_factor = factor.kind != "sign" or factor.is_sign(*commands.OPENING, r"\sum", r"\prod")
        for owner in printed(self.atoms)[-1:] if gap and is_factor else ():
            if gap & commands.GAPS:
                problem = f"a prescript cannot be read, and ${source([owner])}$ may hold one"
                owner.doubts.append(Doubt("problem", problem))
            elif not source([owner]).endswith("^{-1}"):
                owner.guess(f"{source([owner])} has no prescript")

    def inner(self, tokens: list[str], font: str | None = None) -> list[Atom]:
        return read_atoms(tokens, self.font if font is None else font, self.depth + 1)

    def argument(self, of: str) -> list[str]:
        """As in x^\\mathsf{T}, a command without braces brings its own arguments."""
        tokens: list[str] = []
        while self.stream.peek() in {*commands.FONTS, *commands.TEXT_FONTS, *commands.ACCENTS}:
            tokens.append(self.stream.pop())
        if self.stream.peek() in commands.FRACTIONS:
            tokens += [self.stream.pop(), "{", *self.stream.argument(of), "}"]
        last = self.stream.argument(of)
        return [*tokens, "{", *last, "}"] if tokens else last

    def atoms_of(self, token: str) -> list[Atom]:
        stream = self.stream
        if token in ("^", "_", "'", "′", "’"):
            self.attach_script(token)
        elif token == "{":
            return self.in_braces(stream.until("}"))
        elif token.isalpha() or token in commands.LETTERS:
            return [Atom("letter", token.lstrip("\\"), self.font)]
        elif token in "0123456789" or (token == "." and stream.stack[-1:] in _DIGITS):
            while stream.stack[-1:] in _DIGITS or (
                "." not in token and stream.stack[-1:] == ["."] and stream.stack[-2:-1] in _DIGITS
            ):
                token += stream.pop()
            is_name = token == "1" and self.font in ("bf", "bb")  # an identity, or a vector of ones
            return [Atom("letter" if is_name else "number", token, self.font)]
        elif token == ":" and stream.take("="):
            return [Atom("sign", "==")]
        elif token == ":" and stream.stack[-2:] == ["=", "&"]:
            pass  # the colon of :&=
        elif token in commands.SIGNS:
            if token == r"\\" and stream.stack[-1:] == ["["]:  # as in \\[2pt]
                self.skip_length()
            elif token == "=":
                stream.take(":")
            return [Atom("sign", commands.SIGNS[token])]
        elif token in commands.SPACES or (token == r"\," and stream.take(r"\,")):
            return [Atom("space", r"\;")]
        elif token in commands.WIDE_SPACES:
            return [Atom("space", r"\quad")]
        elif token in commands.SIZES:
            stream.take(".")
        elif token in commands.KERNS:
            while stream.peek() and stream.peek() in "+-.0123456789":
                stream.pop()
            del stream.stack[-2:]  # the unit
        elif token in commands.FONT_SWITCHES:
            self.font = commands.FONT_SWITCHES[token]
        elif token not in commands.SKIPPED:
            return self.command(token)
        return []

    def skip_length(self) -> None:
        ahead = "".join(self.stream.stack[:-15:-1]).partition("]")[0]
        if ahead.endswith(("pt", "mm", "cm", "em", "ex", "in", r"\jot", "amount")):
            self.stream.optional()

    def in_braces(self, tokens: list[str]) -> list[Atom]:
        atoms = self.inner(tokens)
        shown = [atom for atom in atoms if atom.kind != "space"]
        opens = next((at for at, atom in enumerate(shown) if not atom.is_symbol), None)
        is_call = opens == 1 and shown[0].kind != "letter"
        is_one = (opens == 0 or is_call) and closing_of(shown, opens or 0) == len(shown) - 1
        if shown and not is_one and self.stream.peek() in ("^", "'"):
            shown[-1].braced = len(shown)
        if shown and _has_power(shown[-1]) and self.stream.peek() == "_":
            shown[-1].guess(f"the subscript of {{{source(atoms)}}} comes before its power")
        return atoms

    def attach_script(self, token: str) -> None:
        owner = next((atom for atom in reversed(self.atoms) if atom.kind != "space"), None)
        if token not in "^_":
            script = [Atom("sign", r"\prime")]
        else:
            script = [a for a in self.inner(self.argument(token), "") if a.kind != "space"]
        if owner is None and token != "_" and len(script) == 1 and script[0].is_sign(r"\prime"):
            self.atoms += script  # as in A^{'}
        elif owner is None or owner.kind in ("label", "prose"):
            self.atoms.append(Atom("unknown", f"this {token} follows no symbol"))
        elif token == "_":
            owner.below += script
        elif script:
            owner.above.append(script)

    def command(self, token: str) -> list[Atom]:
        stream = self.stream
        if token in commands.WORDS:
            return [Atom("word", token[1:], "rm")]
        if token in commands.FONTS or token in commands.TEXT_FONTS:
            stream.take("*")
            return self.in_font(token, self.argument(token))
        if token in commands.ACCENTS:
            return [self.accented(token)]
        if token in commands.FRACTIONS:
            parts = [self.inner(self.argument(token)) for _ in range(2)]
            return [Atom("fraction", token, parts=parts)]
        if token == r"\sqrt" and stream.peek() != "[":
            return [Atom("root", token, parts=[self.inner(self.argument(token))])]
        if token == r"\label":
            return [Atom("label", stream.word(token))]
        if token == r"\begin":
            return self.environment(stream.word(token))
        if token in (r"\intertext", r"\shortintertext"):
            stream.argument(token)
            return [Atom("sign", r"\\")]
        if token in commands.SKIPPED_WITH_ARGUMENT or token == r"\hspace":
            stream.take("*")
            stream.argument(token)
            return [Atom("space", r"\quad")] if token == r"\hspace" else []
        return self.decorated(token)

    def decorated(self, token: str) -> list[Atom]:
        """A box, a colour or a remark changes nothing in what it is put on."""
        if token in (r"\textcolor", r"\cancelto", r"\overset", r"\underset", r"\stackrel"):
            mark = source_of(self.stream.argument(token))
            atoms = self.in_braces(self.stream.argument(token))
            if not (atoms and token.endswith(("set", "rel"))):
                return atoms
            if len(atoms) == 1 and atoms[0].is_symbol:
                return [Atom("unknown", f"{token} on a symbol cannot be read; use an accent")]
            if any(atom.kind != "sign" for atom in printed(atoms)):
                atoms[0].guess(f"the {mark} on {source(atoms)} is only a remark")
            elif _WEAKENS.fullmatch(mark):
                atoms[0].doubts.append(Doubt("condition"))
            return atoms
        if token in (r"\underbrace", r"\overbrace"):
            tokens = self.stream.argument(token)
            if self.stream.take("_" if token == r"\underbrace" else "^"):
                self.argument(token)
            return self.in_braces(tokens)
        if token in commands.TRANSPARENT:
            return self.in_braces(self.argument(token))
        if token.startswith("\\") and token[1:].isalpha() and token not in (r"\end", r"\sqrt"):
            return [Atom("unknown", f"unknown macro {token}; define it in preamble")]
        return [Atom("unknown", f"unexpected {token}")]

    def in_font(self, command: str, tokens: list[str]) -> list[Atom]:
        is_text = command in commands.TEXT_FONTS
        font = (commands.TEXT_FONTS if is_text else commands.FONTS)[command]
        if font in ("rm", "it") and self.font == "bf":
            font = "bf"
        plain = [t for t in tokens if t not in {*commands.FONT_SWITCHES, *commands.SKIPPED, *"{}"}]
        written = "".join(plain)
        if written.strip().lower() in commands.FUNCTIONS:
            return [Atom("word", written.strip(), "rm")]
        if len(written.strip()) == 1 and len(plain) < len(tokens):  # as in \text{\bf x}
            return self.inner(tokens, font)
        if is_text and not (written.isalnum() or written in ("-", "+", "*")):
            inside = written.strip()
            if inside.startswith("$") and inside.count("$") == 2 and inside.endswith("$"):
                return self.inner([t for t in tokens if t != "$"], "")
            return [Atom("prose", source_of(tokens))] if inside else [Atom("space", r"\;")]
        is_word = len(word := written.strip()) > 1 and word.isalnum() and word[0].isalpha()
        if is_word and font in ("rm", "it", "sf", "tt"):
            return [Atom("text" if is_text else "word", word, font)]
        return self.inner(tokens, font)

    def accented(self, command: str) -> Atom:
        *others, last = self.inner(self.argument(command)) or [Atom("space", "")]
        if not last.is_symbol or any(not a.is_symbol or a.below or a.above for a in others):
            return Atom("unknown", f"{command} over a formula cannot be read")
        if others:
            last.kind, last.text = "word", "".join(atom.text for atom in (*others, last))
        if _has_power(last):  # the mean of a square is not the square of the mean
            last.guess(f"the {command} on {source([last])} comes before its power")
        last.accents.append(commands.ACCENTS[command])
        return last

    def environment(self, written: str) -> list[Atom]:
        body, name = Stream(self.stream.environment(written)), written.rstrip("*")
        if name in commands.WITH_COLUMNS or (name in commands.MATRICES and name != written):
            body.optional()
        if name in commands.WITH_COLUMNS:
            body.argument(name)
        atoms = self.inner(body.stack[::-1])
        if name.startswith("multline"):  # its rows are one equation
            return [atom for atom in atoms if not atom.is_sign(r"\\")]
        has_relation = any(atom.is_sign(*RELATIONS) for atom in atoms)
        before = [atom.text for atom in self.atoms if atom.kind not in ("space", "label")]
        is_system = has_relation and not set(before) & set(RELATIONS)
        if is_system and before[-1:] == [r"\{"]:  # the brace only gathers the equations
            self.atoms = [atom for atom in self.atoms if not atom.is_sign(r"\{")]
        is_rows = (name == "array" and has_relation) or (name.endswith("cases") and is_system)
        if name in commands.ALIGNMENTS or is_rows:
            return [*atoms, Atom("sign", r"\\")] if name in commands.DISPLAYS else atoms
        if name in (*commands.MATRICES, "array"):
            return [Atom("matrix", "vmatrix" if name == "vmatrix" else "bmatrix", parts=[atoms])]
        return [Atom("unknown", f"the environment {quoted(written)} cannot be read")]


def _has_power(atom: Atom) -> bool:
    return any(re.fullmatch(r"(- )?\d+|- (T|\\top)", source(group)) for group in atom.above)


# Over an equals sign, as the d of "in distribution". Any other mark is taken to cite a reason.
_WEAKENS = re.compile(r"(\\\w+[ {])?([A-Za-z?]|a\.s\.?|dist\w*)\}?|.*(\\to\b|arrow|=).*")
_DIGITS = [[digit] for digit in "0123456789"]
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
