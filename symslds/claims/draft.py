"""A claims file to edit, made from the equations of a LaTeX file."""

import json
import re
import tomllib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path

import sympy

from symslds.algebra.indices import Index
from symslds.algebra.text.tree import Chain
from symslds.claims.claim import Unreadable
from symslds.claims.file import build_claims
from symslds.claims.latex import formulas
from symslds.claims.latex.atoms import Atom, source
from symslds.claims.latex.documents import Document
from symslds.claims.latex.names import OpenVocabulary
from symslds.claims.latex.rows import Printed, split
from symslds.claims.sizes import ONE, Shapes, is_lower_case, names_in, scalars_in
from symslds.support.errors import SymsldsError
from symslds.support.text import printable, unused

_HEADING = """\
# A draft. Before you trust a verdict, check it against the text of the paper:
# - The sizes are the most general that fit. Mark covariances "symmetric" or "positive".
# - The first equation for a symbol is taken as its definition. Add those that only the prose
#   gives: until then the symbols are unrelated, and claims that link them are refuted.
"""
_MOST_COMPARED = 100
# What these macros usually mean, offered when a file uses one and does not define it.
_USUAL = {
    **dict.fromkeys(("E", "EE", "Exp"), r"{\mathbb{E}}"),
    **dict.fromkeys(("C", "Cov", "cov", "Var", "var"), r"{\operatorname{Cov}}"),
    **dict.fromkeys(("Tr", "tr", "trace"), r"{\operatorname{tr}}"),
    **dict.fromkeys(("T", "tran", "transpose"), r"{^\top}"),
    **dict.fromkeys(("mat", "mtx", "vect"), r"[1]{\mathbf{#1}}"),
    "diag": r"{\operatorname{diag}}",
}


@dataclass(eq=False)
class _Equation:
    """`label` is set if citing it gives this chain alone. `problem` says why it is passed over."""

    name: str
    latex: str
    label: str = ""
    chain: Chain | None = None
    problem: str = ""
    is_inline: bool = False

    @property
    def entry(self) -> str:
        return f"{{ label = {json.dumps(self.label)} }}" if self.label else _quoted(self.latex)

    @property
    def subject(self) -> str | None:
        """The name on the left of the equals sign, if it stands alone there."""
        definition = self.chain.definition() if self.chain else None
        return definition[0] if definition else None

    @property
    def names(self) -> list[str]:
        return [name for side in self.chain.sides for name in names_in(side)] if self.chain else []


def draft(path: Path) -> str:
    """The text of the claims file. It names `path` as given, so save it in this folder."""
    return _Draft(path).text()


def _quoted(text: str) -> str:
    return f"'{text}'" if "'" not in text and text.isprintable() else json.dumps(text)


class _Draft:
    def __init__(self, path: Path) -> None:
        self.path, self.document, self.vocabulary = path, Document(), OpenVocabulary()
        self.document.read_file(path)
        used = {token for m in self.document.mathematics for token in m.tokens}
        self.guesses = [
            rf"\newcommand{{\{name}}}{body}"
            for name, body in _USUAL.items()
            if "\\" + name in used - self.document.macros.keys()
        ]
        self.document.read_preamble("".join(self.guesses))
        self.noises: dict[str, str] = {}
        self.indices = self.vocabulary.indices = self.summation_indices()
        equations = list(self.read())
        self.equations = [equation for equation in equations if not equation.is_inline]
        if not self.equations:
            raise SymsldsError("found no displayed equation in it", file=str(path))
        self.inline = [e for e in equations if e.is_inline and e.subject and e.names[1:]]

    def summation_indices(self) -> dict[str, Index]:
        """The letters of sums from 1 to a letter or a number."""
        indices: dict[str, Index] = {}
        for mathematics in self.document.mathematics:
            with suppress(SymsldsError):
                text = source(self.document.atoms(mathematics))
                for letter, last in re.findall(r"\\sum_\{([a-z])=1\}\^([A-Za-z2-9])", text):
                    length = sympy.Integer(last) if last.isdecimal() else sympy.Symbol(last)
                    indices.setdefault(letter, Index(letter, length))
        return indices

    def read(self) -> Iterator[_Equation]:
        taken: set[str] = set()
        numbers = count(1)
        for mathematics in self.document.mathematics:
            try:
                chains = self.document.chains(mathematics)
            except SymsldsError as error:
                name = "" if mathematics.is_inline else f"display{next(numbers)}"
                yield _Equation(name, "", problem=error.problem, is_inline=mathematics.is_inline)
                continue
            for printed in chains:
                equation = self.equation(printed, chains)
                equation.is_inline = mathematics.is_inline
                if not mathematics.is_inline:
                    label = (
                        re.sub(r"\W+", "_", printed.labels[0], flags=re.A) if printed.labels else ""
                    )
                    equation.name = unused(label or f"display{next(numbers)}", taken, "_")
                    taken.add(equation.name)
                yield equation

    def equation(self, printed: Printed, neighbours: Sequence[Printed]) -> _Equation:
        equation = _Equation("", f"${source(printed.atoms)}$")
        for label in printed.labels[:1]:
            is_unique = sum(label in m.labels for m in self.document.mathematics) == 1
            if is_unique and sum(label in other.labels for other in neighbours) == 1:
                equation.label = label
        try:
            self.note_noise(printed.atoms)
            equation.chain = formulas.read_chain(printed.atoms, self.vocabulary, self.indices)
            if not equation.chain.relations:
                equation.problem = "it is not an equation"
        except SymsldsError as error:
            equation.problem = error.problem
        return equation

    def note_noise(self, atoms: list[Atom]) -> None:
        """v ~ N(0, R) says that v is a noise."""
        left, *right = split(atoms, r"\sim")
        if len(right) == 1 and [atom.text for atom in right[0][:4]] == ["N", "(", "0", ","]:
            sides = [formulas.read_chain(a, self.vocabulary, {}) for a in (left, right[0][4:-1])]
            if all(side.sides[0].kind == "name" for side in sides):
                self.noises.setdefault(sides[0].sides[0].text, sides[1].sides[0].text)

    def text(self) -> str:
        """Whatever the file's own reader would refuse is passed over, so that the draft runs."""
        while True:
            readable = [equation for equation in self.equations if not equation.problem]
            definitions = self.definitions(readable)
            text = "\n".join(self.lines(readable, definitions)) + "\n"
            try:
                claims = build_claims(tomllib.loads(text))
            except SymsldsError as error:
                keys = {f"definitions.{self.latex(n)}": e for n, e in definitions.items()}
                if error.key in keys:
                    keys[error.key].problem = error.problem
                elif not self.noises.pop(next(iter(self.noises), ""), None):
                    return text
                continue
            refused = {n: c.reason for n, c in claims.items() if isinstance(c, Unreadable)}
            if not refused:
                return text
            for equation in readable:
                equation.problem = refused.get(equation.name, "")

    def definitions(self, readable: list[_Equation]) -> dict[str, _Equation]:
        """The displays come first. The prose may add one whose symbols they all use."""
        displayed = {name for equation in readable for name in equation.names}
        inline = [e for e in self.inline if not e.problem and displayed.issuperset(e.names)]
        definitions: dict[str, _Equation] = {}
        needs: dict[str, set[str]] = {}
        for equation in (*readable, *inline):
            name = equation.subject
            if name and equation.chain and name not in definitions and name not in self.noises:
                used = set(names_in(equation.chain.sides[1]))
                used = used.union(*(needs.get(other, ()) for other in used))
                if name not in used:
                    needs = {n: old | used if name in old else old for n, old in needs.items()}
                    definitions[name], needs[name] = equation, used
        return definitions

    def latex(self, name: str) -> str:
        return f"${self.vocabulary.sources[name]}$"

    def lines(self, readable: list[_Equation], definitions: dict[str, _Equation]) -> Iterator[str]:
        yield _HEADING
        yield f"latex = [{_quoted(self.path.as_posix())}]"
        if self.guesses:
            yield "# The file does not define these macros. These are their usual meanings."
            yield "\n".join(["preamble = '''", *self.guesses, "'''"])
        inline = [equation for equation in definitions.values() if equation.is_inline]
        yield from self.declarations([*readable, *inline], definitions)
        yield "\n[definitions]"
        for name, equation in definitions.items():
            origin = "  # from the prose" if equation.is_inline else ""
            yield f"{_quoted(self.latex(name))} = {equation.entry}{origin}"
        yield "\n[claims]"
        claims = [
            e for e in readable if e not in definitions.values() or (e.chain and e.chain.sides[2:])
        ]
        for equation in claims or readable[:1]:
            yield f"{equation.name} = {equation.entry}"
        if passed := [equation for equation in self.equations if equation.problem]:
            yield "\n# Passed over:"
        for equation in passed:
            yield printable(f"# {equation.name} = {equation.entry}")
            yield printable(f"#   {equation.problem}")

    def declarations(
        self, equations: list[_Equation], definitions: dict[str, _Equation]
    ) -> Iterator[str]:
        chains = [equation.chain for equation in equations if equation.chain]
        everything = list(dict.fromkeys(name for e in equations for name in e.names))
        noises = {v: R for v, R in self.noises.items() if v in everything and R not in definitions}
        lengths = {str(index.length) for index in self.indices.values()}
        scalars = (scalars_in(chains) | lengths) - noises.keys() - set(noises.values())
        shapes = Shapes(chains, scalars, noises)
        everything = list(dict.fromkeys([*everything, *noises.values()]))
        _make_columns(shapes, [n for n in everything if n not in {*scalars, *definitions}])
        free = [name for name in everything if name not in definitions and name not in noises]
        vectors = [n for n in _averaged(chains, definitions) if n in free and n not in scalars]
        vectors = [name for name in vectors if shapes.of(name)[1] == ONE]
        letters = chain("nmpqrs", (f"n{number}" for number in count(1)))
        unused_letters = (letter for letter in letters if letter not in {*everything, *lengths})
        named: dict[Hashable, str] = {ONE: "1"}

        def size(root: Hashable) -> str:
            return named.get(root) or named.setdefault(root, f'"{next(unused_letters)}"')

        if listed := [_quoted(self.latex(name)) for name in free if name in scalars]:
            yield f"scalars = [{', '.join(listed)}]"
        yield from ["\n[indices]"] if self.indices else []
        yield from (f'{letter} = "{index.length}"' for letter, index in self.indices.items())
        yield "\n[matrices]"
        for name in free:
            if name not in scalars and name not in vectors:
                kind = ['"symmetric"'] if name in noises.values() else []
                shape = ", ".join([*map(size, shapes.of(name)), *kind])
                yield f"{_quoted(self.latex(name))} = [{shape}]"
        yield from _forced_squares(equations, scalars, noises)
        yield from ["\n[vectors]"] if vectors else []
        yield from (f"{_quoted(self.latex(name))} = {size(shapes.of(name)[0])}" for name in vectors)
        yield from ["\n[noises]"] if noises else []
        yield from (
            f"{_quoted(self.latex(v))} = {_quoted(self.latex(R))}" for v, R in noises.items()
        )


def _forced_squares(
    equations: list[_Equation], scalars: set[str], noises: dict[str, str]
) -> Iterator[str]:
    """One equation that uses a letter in a new meaning is enough to make all sizes equal."""
    chains = [equation.chain for equation in equations if equation.chain]
    shapes = Shapes(chains, scalars, noises)
    for equation in equations[:_MOST_COMPARED]:
        others = Shapes([chain for chain in chains if chain is not equation.chain], scalars, noises)
        names = dict.fromkeys(
            n for other in equations if other is not equation for n in other.names
        )
        sides = {others.of(name)[0] for name in names if others.is_square(name)} - {ONE}
        forced = [
            name
            for name in names
            if shapes.is_square(name) and len(sides.intersection(others.of(name))) == 2
        ]
        if forced and equation.name:
            yield printable(
                f"# Only {equation.name} makes {', '.join(forced[:4])} square. If they are not, "
                "a letter in it has another meaning."
            )


def _make_columns(shapes: Shapes, names: list[str]) -> None:
    """A small letter is a column, unless its width is tied to the size of something else."""
    tied = {shapes.of(name)[0] for name in names}
    tied |= {shapes.of(name)[1] for name in names if not is_lower_case(name)}
    for width in {shapes.of(name)[1] for name in names} - tied:
        shapes.merge(width, ONE)


def _averaged(chains: list[Chain], definitions: dict[str, _Equation]) -> list[str]:
    """The names under E or Cov, and those in their definitions."""
    nodes = (node for chain in chains for side in chain.sides for node in side.nodes())
    calls = (node for node in nodes if node.kind == "call" and node.text in ("E", "Cov"))
    names = list(dict.fromkeys(name for call in calls for name in names_in(call)))
    for name in names:
        inner = definitions[name].names if name in definitions else []
        names += [other for other in dict.fromkeys(inner) if other not in names]
    return names
