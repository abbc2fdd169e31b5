"""Find the macros and the equations of LaTeX files, and of pasted text."""

import re
from collections import ChainMap
from dataclasses import dataclass, field, replace
from pathlib import Path

from symslds.claims.latex import commands, markup
from symslds.claims.latex.atom_reader import read_atoms
from symslds.claims.latex.atoms import Atom
from symslds.claims.latex.conditionals import Conditionals
from symslds.claims.latex.macros import (
    DEFINERS,
    Macro,
    Stream,
    expanded,
    line_of,
    read_definition,
    tokenised,
)
from symslds.claims.latex.rows import Printed, chains
from symslds.files import reading
from symslds.support.errors import SymsldsError, in_file, quoted, unknown

_DELIMITERS = {r"\[": r"\]", r"\(": r"\)", "$": "$"}
_IMPORTS = (r"\import", r"\subimport", r"\inputfrom", r"\subinputfrom", r"\includefrom")
_PACKAGES = (r"\usepackage", r"\RequirePackage")
_INCLUDES = (r"\input", r"\include", r"\subfile", r"\InputIfFileExists", *_IMPORTS, *_PACKAGES)
_MOST_FILES, _MOST_FAULTS = 100, 100


@dataclass(frozen=True)
class Mathematics:
    """A display or an inline formula, with the macros that were defined where it stands.

    `prose` is the text between the formula before it and this one.
    """

    tokens: list[str]
    macros: dict[str, Macro]
    is_inline: bool = False
    file: str = ""
    line: int = 0
    prose: str = ""

    @property
    def labels(self) -> list[str]:
        return [name.strip() for name in re.findall(r"\\label\s*\{(.*?)\}", "".join(self.tokens))]

    @property
    def numbers_rows(self) -> bool:
        """Whether each row has a number of its own. If not, a label stands for all of them."""
        start = "".join(self.tokens[:20])
        return bool(re.match(r"\\begin\{(align|flalign|gather|eqnarray|IEEE)", start))


def is_latex(text: str) -> bool:
    starts = text.lstrip().startswith((r"\begin", r"\[", r"\(", "%", ":math:", ".. math::"))
    return starts or "$" in text


@dataclass
class Document:
    """`macros` are those in force where the reading has got to, and `preamble` overrides them.

    `skipped` names, each with its place, the files and the parts of files that were not read.
    """

    macros: dict[str, Macro] = field(default_factory=dict)
    preamble: dict[str, Macro] = field(default_factory=dict)
    mathematics: list[Mathematics] = field(default_factory=list)
    files: set[Path] = field(default_factory=set)
    skipped: list[str] = field(default_factory=list)
    _outer: list[dict[str, Macro]] = field(default_factory=list)  # the macros outside each group
    _latest: dict[str, Macro] = field(default_factory=dict)  # in whatever group they were defined
    _conditionals: Conditionals = field(default_factory=Conditionals)
    prose: str = ""  # since the last formula

    def read_preamble(self, text: str) -> None:
        stream = Stream(tokenised(text))
        while token := stream.pop():
            if token in DEFINERS:
                self.preamble |= read_definition(token, stream, self.macros | self.preamble)

    def read_macros(self, path: Path, except_for: Path) -> None:
        """Only the macros of a book's root file and of what it includes, but for one chapter."""
        book = Document(self.macros, files={except_for.resolve()})
        book.read_file(path)
        self.macros = book.macros
        self._conditionals.switches |= book._conditionals.switches

    def read_file(self, path: Path, root: Path | None = None) -> None:
        """Files that it includes are read too, if they lie in or under the folder `root`."""
        with in_file(path):
            text = markup.as_latex(reading.decode(reading.read_bytes(path)), path.suffix.lower())
        self.files.add(path.resolve())
        stream, faults = Stream(tokenised(text)), 0
        while token := stream.pop():
            try:
                if note := self._read_at(token, stream, path, root or path.parent):
                    self.skipped.append(f"{path}:{line_of(token)}: {note}")
            except SymsldsError as error:  # something is not closed; go on just after its start
                faults += 1
                self.skipped.append(f"{path}:{line_of(token)}: {error}")
                if faults == _MOST_FAULTS:
                    self.skipped.append(f"{path}: the rest, after {faults} such faults")
                    return

    def _read_at(self, token: str, stream: Stream, path: Path, root: Path) -> str:
        """Read what starts at this token, and say what was skipped, if anything."""
        environment = stream.next_word() if token in (r"\begin", r"\end") else ""
        if token in DEFINERS or (token == r"\global" and stream.peek() in DEFINERS):
            self._define(token, stream)
        elif token in _INCLUDES:
            return self._include(token, stream, path.parent, root)
        elif self._conditionals.concerns(token):
            return self._conditionals.follow(token, stream, self.macros)
        elif token == r"\endinput" or (token, environment) == (r"\end", "document"):
            rest, stream.stack = "".join(reversed(stream.stack)), []
            return "what follows the end of the document" if "=" in rest else ""
        elif token == r"\begin" and environment in self.macros and line_of(token):
            # The text has defined it. What it expands to is on no line, so it cannot recur.
            inside = stream.environment(stream.word(token))
            start, end = (
                self.macros[name].body or () for name in (environment, f"end{environment}")
            )
            stream.push(["{", *map(str, start), *inside, *map(str, end), "}"])
        elif mathematics := self._aliased(token, stream) or self._mathematics(token, stream):
            if mathematics.is_inline and mathematics.labels:
                stream.push([*mathematics.tokens, "$"])
                raise SymsldsError("a stray $ has swallowed an equation")
            prose, self.prose = self.prose, ""
            line = next(filter(None, map(line_of, [token, *mathematics.tokens])), 0)
            self.mathematics.append(replace(mathematics, file=str(path), line=line, prose=prose))
        elif token in ("{", r"\begingroup", r"\bgroup", r"\begin") and environment != "document":
            self._outer.append(self.macros)
        elif token in ("}", r"\endgroup", r"\egroup", r"\end") and self._outer:
            self.macros = self._outer.pop()
        else:
            self.prose += token
        return ""

    def _define(self, definer: str, stream: Stream) -> None:
        is_global = definer in (r"\global", r"\gdef", r"\xdef")
        definer = stream.pop() if definer == r"\global" else definer
        defined = read_definition(definer, stream, self.macros)
        self.macros = self.macros | defined
        self._latest |= defined
        if is_global:
            self._outer = [macros | defined for macros in self._outer]

    def _include(self, command: str, stream: Stream, beside: Path, root: Path) -> str:
        stream.take("*")
        stream.optional()
        arguments = [] if stream.peek() != "{" else stream.argument(command)
        if command in _IMPORTS:
            arguments += ["/", *stream.argument(command)]
        elif not arguments:  # as in \input chapter
            while stream and (token := stream.pop()) != " ":
                arguments.append(token)
        written = "".join(expanded(arguments, self.macros)).strip(' "')
        if command in _PACKAGES:  # most are TeX's own, so a missing one is not worth a word
            for name in written.split(","):
                self._read_first([root / f"{name.strip()}.sty"], root)
            return ""
        paths = [folder / (written + end) for folder in (root, beside) for end in (".tex", "")]
        problem = self._read_first(paths, root)
        return problem and f"{command}{{{written}}}: {problem}"

    def _read_first(self, paths: list[Path], root: Path) -> str:
        """Read the first of these files that exists, or say why not."""
        try:
            path = next((path for path in paths if path.is_file()), None)
        except (OSError, ValueError):
            path = None
        if path is None:
            return "there is no such file"
        if not path.resolve().is_relative_to(root.resolve()):
            return "it lies outside the text's folder"
        if path.resolve() in self.files:
            return "it has been read already"
        if len(self.files) >= _MOST_FILES:
            return f"it is past the limit of {_MOST_FILES} files"
        self.read_file(path, root)
        return ""

    def _aliased(self, token: str, stream: Stream) -> Mathematics | None:
        r"""A display between macros, as in \be ... \ee for \begin{equation} ... \end{equation}."""
        if not self._alias(token).startswith((r"\begin", r"\[")):
            return None
        ends = {name for name in self.macros if self._alias(name).startswith((r"\end", r"\]"))}
        stop = next((t for t in reversed(stream.stack) if t in ends or t == r"\]"), r"\]")
        tokens = [token, *stream.until(stop), stop]
        inner = Stream(
            expanded(tokens, {name: self.macros[name] for name in {token, stop} - {r"\]"}})
        )
        return self._mathematics(inner.pop(), inner)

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
        if token != r"\begin" or stream.next_word().rstrip("*") not in commands.DISPLAYS:
            return None
        name = stream.word(token)
        marks = ["{", *name, "}"]
        return Mathematics([token, *marks, *stream.environment(name), r"\end", *marks], self.macros)

    def expanded(self, mathematics: Mathematics) -> list[str]:
        # A macro that is defined only later, or in a later file, serves as well.
        macros = ChainMap(self.preamble, mathematics.macros, self.macros, self._latest)
        return expanded(mathematics.tokens, macros)

    def atoms(self, mathematics: Mathematics) -> list[Atom]:
        return read_atoms(self.expanded(mathematics))

    def pasted(self, text: str) -> list[Mathematics | str]:
        """The formulas in a text, and the plain text between them."""
        stream = Stream(tokenised(markup.pasted(text)))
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
        if not mathematics.numbers_rows:
            for chain in printed:
                chain.labels = mathematics.labels
        return printed
