"""Find the macros and the equations of LaTeX files, and of pasted text."""

import re
from collections import ChainMap
from dataclasses import dataclass, field
from pathlib import Path

from symslds.claims.latex import commands
from symslds.claims.latex.atoms import Atom, read_atoms
from symslds.claims.latex.macros import (
    DEFINERS,
    Macro,
    Stream,
    expanded,
    read_definition,
    tokenised,
)
from symslds.claims.latex.rows import Printed, chains
from symslds.files import reading
from symslds.support.errors import SymsldsError, in_file, quoted, unknown

_DELIMITERS = {r"\[": r"\]", r"\(": r"\)", "$": "$"}
_INCLUDES = {r"\input": ".tex", r"\include": ".tex", r"\usepackage": ".sty"}
_NOT_PRINTED = ("verbatim", "comment", "lstlisting", "minted")
_MOST_FILES, _MOST_FAULTS = 100, 100
_DIRECTIVE = re.compile(r"\s*\.\. math::")
_ROLE = re.compile(r":math:`([^`]*)`")


@dataclass(frozen=True)
class Mathematics:
    """A display or an inline formula, with the macros that were defined where it stands."""

    tokens: list[str]
    macros: dict[str, Macro]
    is_inline: bool = False

    @property
    def labels(self) -> list[str]:
        return [name.strip() for name in re.findall(r"\\label\s*\{(.*?)\}", "".join(self.tokens))]


def is_latex(text: str) -> bool:
    starts = text.lstrip().startswith((r"\begin", r"\[", r"\(", "%", ":math:"))
    return starts or "$" in text or bool(_DIRECTIVE.match(text))


@dataclass
class Document:
    """`preamble` overrides `macros`, which are those of the files."""

    macros: dict[str, Macro] = field(default_factory=dict)
    preamble: dict[str, Macro] = field(default_factory=dict)
    mathematics: list[Mathematics] = field(default_factory=list)
    files: set[Path] = field(default_factory=set)

    def read_preamble(self, text: str) -> None:
        stream = Stream(tokenised(text))
        while token := stream.pop():
            if token in DEFINERS:
                self.preamble |= read_definition(token, stream, self.macros | self.preamble)

    def read_file(self, path: Path, folder: Path | None = None) -> None:
        """Files that it includes are read too, if they lie in or under its folder."""
        folder = folder or path.resolve().parent
        with in_file(path):
            stream = Stream(tokenised(reading.decode(reading.read_bytes(path))))
        self.files.add(path.resolve())
        whole, faults = list(stream.stack), 0
        while (token := stream.pop()) and faults < _MOST_FAULTS:
            remaining = len(stream.stack)
            try:
                if token not in _INCLUDES:
                    self._read_at(token, stream)
                    continue
                stream.optional()
                names = stream.word(token).split(",")
            except SymsldsError:  # something is not closed; go on from just after its start
                stream.stack, faults = whole[:remaining], faults + 1
                continue
            for name in map(str.strip, names):
                self._include(folder, name if "." in name[-4:] else name + _INCLUDES[token])

    def _include(self, folder: Path, name: str) -> None:
        try:
            path = (folder / name).resolve()
            wanted = path.is_relative_to(folder) and path.is_file() and path not in self.files
        except (OSError, ValueError):
            return
        if wanted and len(self.files) < _MOST_FILES:
            self.read_file(path, folder)

    def _read_at(self, token: str, stream: Stream) -> None:
        if token in DEFINERS:
            self.macros = self.macros | read_definition(token, stream, self.macros)
        elif token == r"\iffalse":
            stream.until(r"\fi")
        elif self._alias(token).startswith((r"\begin", r"\[")):
            # As in \be ... \ee, for \begin{equation} ... \end{equation}.
            ends = {name for name in self.macros if self._alias(name).startswith((r"\end", r"\]"))}
            stop = next((t for t in reversed(stream.stack) if t in ends), r"\end")
            tokens = [token, *stream.until(stop), stop]
            inner = Stream(expanded(tokens, {name: self.macros[name] for name in (token, stop)}))
            if mathematics := self._mathematics(inner.pop(), inner):
                self.mathematics.append(mathematics)
        elif token == r"\verb":
            mark = stream.pop()
            while stream.pop() not in (mark, ""):
                pass
        elif mathematics := self._mathematics(token, stream):
            if mathematics.is_inline and mathematics.labels:
                raise SymsldsError("a stray $ has swallowed an equation")
            self.mathematics.append(mathematics)

    def _alias(self, token: str) -> str:
        macro = self.macros.get(token)
        text = "".join(macro.body or ()).strip() if macro and not macro.arguments else ""
        displays = "|".join(commands.DISPLAYS)
        return text if re.fullmatch(rf"\\(begin|end)\{{({displays})\*?\}}|\\[][]", text) else ""

    def _mathematics(self, token: str, stream: Stream) -> Mathematics | None:
        """What starts at this token."""
        if token == "$" and stream.stack[-1:] == ["$"]:
            stream.pop()
            tokens = stream.until("$")
            stream.take("$")
            return Mathematics(tokens, self.macros)
        if token in _DELIMITERS:
            return Mathematics(stream.until(_DELIMITERS[token]), self.macros, token != r"\[")
        if token != r"\begin":
            return None
        name = stream.word(token)
        if name in _NOT_PRINTED:
            stream.environment(name)
        if name.rstrip("*") not in commands.DISPLAYS:
            return None
        marks = ["{", *name, "}"]
        return Mathematics([token, *marks, *stream.environment(name), r"\end", *marks], self.macros)

    def atoms(self, mathematics: Mathematics) -> list[Atom]:
        # A macro that is defined only later, or in a later file, serves as well.
        macros = ChainMap(self.preamble, mathematics.macros, self.macros)
        return read_atoms(expanded(mathematics.tokens, macros))

    def pasted(self, text: str) -> list[Mathematics | str]:
        """The formulas in a text, and the plain text between them."""
        if directive := _DIRECTIVE.match(text):  # reStructuredText, where a blank line ends a row
            body = re.sub(r"(?m)^\s*:[a-z]+:.*$", "", text[directive.end() :])
            text = r"\[" + re.sub(r"\n\s*\n", r"\\\\ ", body.strip()) + "\n\\]"
        stream = Stream(tokenised(_ROLE.sub(r"$\1$", text)))
        if stream.peek() == r"\begin" and "$" not in stream.stack:
            return [Mathematics(stream.stack[::-1], self.macros)]
        parts: list[Mathematics | str] = []
        while token := stream.pop():
            if mathematics := self._mathematics(token, stream):
                parts.append(mathematics)
            elif parts and isinstance(parts[-1], str):
                parts[-1] += token
            else:
                parts.append(token)
        return [part for part in parts if not isinstance(part, str) or part.strip()]

    def labelled(self, label: str) -> list[Printed]:
        """The chains that hold this label."""
        holders = [m for m in self.mathematics if label in m.labels]
        if not self.files:
            raise SymsldsError('a label needs its file; add latex = ["paper.tex"] at the top')
        if not holders:
            labels = (name for m in self.mathematics for name in m.labels)
            raise SymsldsError(unknown("equation label", label, labels))
        if len(holders) > 1:
            raise SymsldsError(f"{len(holders)} equations have the label {quoted(label)}")
        return [chain for chain in self.chains(holders[0]) if label in chain.labels]

    def chains(self, mathematics: Mathematics) -> list[Printed]:
        printed = chains(self.atoms(mathematics))
        # These environments have one number, so a label stands for all that is in them.
        start = "".join(mathematics.tokens[:20])
        if not re.match(r"\\begin\{(align|flalign|gather|eqnarray|IEEE)", start):
            for chain in printed:
                chain.labels = mathematics.labels
        return printed
