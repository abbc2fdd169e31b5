"""Read TeX's tokens of one formula as atoms."""

from __future__ import annotations

import re

from symslds.algebra import limits
from symslds.algebra.text.tree import RELATIONS
from symslds.claims.latex import commands
from symslds.claims.latex.atoms import Atom, Doubt, closing_of, printed, source
from symslds.claims.latex.macros import Stream, line_of, source_of
from symslds.support.errors import SymsldsError, quoted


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
