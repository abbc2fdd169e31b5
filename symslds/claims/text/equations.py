"""The equations of a text in order, each with the printed row on which it stands."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

from symslds.algebra.text.tree import RELATIONS, Tree
from symslds.claims.latex.atom_reader import read_atoms
from symslds.claims.latex.atoms import Atom, Doubt, closing_of, source, within
from symslds.claims.latex.documents import Document, Mathematics
from symslds.claims.latex.macros import Macro, expanded, line_of, tokenised
from symslds.claims.latex.rows import chains, split
from symslds.claims.text import asides
from symslds.claims.text.notation import Notation, PrintedName
from symslds.claims.text.trees import is_moment, is_symbol, parts, plain, symbols_in
from symslds.support.errors import SymsldsError

_RELATIONS = (*RELATIONS, r"\approx", r"\simeq", r"\propto", r"\neq", r"\ne", r"\sim")
# What these macros usually mean, for a text that uses one and does not define it.
_USUAL = {
    rf"\{name}": (meaning, Macro(tuple(tokenised(body)), body.count("#")))
    for names, meaning, body in (
        ("E EE Exp", "a mean", r"\mathbb{E}"),
        ("C Cov cov Var var", "a covariance", r"\operatorname{Cov}"),
        ("Tr tr trace", "a trace", r"\operatorname{tr}"),
        ("T tran transpose", "a transpose", r"^\top"),
        ("mat mtx vect", "a bold font", r"\mathbf{#1}"),
    )
    for name in names.split()
}
_EXPLAINS = re.compile(r"\b(where|with|here|in which)\b[^.]{0,60}$", re.IGNORECASE)
_SUPPOSES = re.compile(r"(?i)\b(if|when(ever)?|whether|unless|suppose|case|not|false)\b[^.]{0,40}$")
_LEADS_TO_A_CASE = re.compile(r"(?i)\b(if|when|whenever|unless|whether|(false|not true) that)\W*$")
_SETS_INDEX = re.compile(r"[knt] = \d+|[ijklmnt] (=|\\neq?) [ijklmnt\d]")
_SYMMETRY = r"(symmetric|variance|definite)"
_SYMMETRIC_BEFORE = re.compile(rf"{_SYMMETRY}s?( \w+)?( is| by)?\W*$")
_SYMMETRIC_AFTER = re.compile(rf"\W*(is|are|be|being|denotes?) [^.,;]{{0,40}}{_SYMMETRY}")


@dataclass(eq=False)
class Row:
    """A printed row, or an inline formula. `labels` are those that stand for it."""

    file: str
    line: int
    last_line: int
    latex: str = ""
    labels: list[str] = field(default_factory=list)
    is_inline: bool = False

    def __str__(self) -> str:
        return f"({self.labels[0]})" if self.labels else f"line {self.line}"


@dataclass(eq=False)
class Equation:
    """One link of a chain a = b = c. If it cannot be read, `problem` says why.

    Attributes
    ----------
    continues : bool
        Its left side is the right side of the link before it.
    explains : bool
        It stands after a "where", and so may define a name in the equation before it.
    is_limited : bool
        A condition stands beside it.
    assumes : tuple of str
        What must hold for it to be used. At first these are the guesses made in reading it.
    printed : set
        Each of its names as it is printed.
    is_given, is_doubtful, uses
        Its standing once it has been checked. It is doubtful if it rests on an unchecked step.
    is_instance : bool
        It is the one equation in `uses`, at another time or with other arguments.
    """

    row: Row
    left: Tree
    right: Tree
    sign: str = "=="
    problem: str = ""
    continues: bool = False
    explains: bool = False
    is_limited: bool = False
    assumes: tuple[str, ...] = ()
    printed: frozenset[PrintedName] = frozenset()
    is_given: bool = False
    is_doubtful: bool = False
    uses: tuple["Equation", ...] = ()
    is_instance: bool = False

    @cached_property
    def symbols(self) -> list[Tree]:
        return symbols_in(self.left, self.right)

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(symbol.text for symbol in self.symbols))

    @cached_property
    def nodes(self) -> list[Tree]:
        return [*parts(self.left), *parts(self.right)]

    @cached_property
    def has_moments(self) -> bool:
        return any(map(is_moment, self.nodes))

    @cached_property
    def subject(self) -> Tree | None:
        """The name that it defines, if it has the form X = ... or X^-1 = ... with no other X."""
        is_inverse = self.left.kind == "power" and self.left.operands[1].text == "-1"
        left = self.left.operands[0] if is_inverse else self.left
        is_alone = all(symbol.text != left.text for symbol in symbols_in(self.right))
        return left if is_symbol(left) and is_alone else None

    @property
    def may_assign(self) -> bool:
        """Whether it has the form X = f(X), which in an algorithm gives X a new value."""
        return is_symbol(self.left) and not self.subject

    @cached_property
    def text(self) -> str:
        return f"{plain(self.left)} {self.sign.replace('==', '=')} {plain(self.right)}"


_NOTHING = Tree("number", text="0")


def read_equations(document: Document) -> tuple[list[Equation], set[str]]:
    """The equations, and the names that the prose calls symmetric."""
    formulas = [_formula(document, mathematics) for mathematics in document.mathematics]
    notation = Notation(
        chain.atoms
        for formula in formulas
        for chain in formula.chains
        if not formula.source.is_inline or any(atom.is_sign("==") for atom in chain.atoms)
    )
    equations: list[Equation] = []
    symmetric: set[str] = set()
    explains = False
    for formula, following in pairwise([*formulas, None]):
        assert formula
        prose = formula.source.prose
        explains = bool(_EXPLAINS.search(prose)) or (explains and not re.search(r"\. ", prose))
        after = following.source.prose if following else document.prose
        sequel = asides.of_sequel(after, following.atoms if following else [])
        found = formula.equations(notation, sequel)
        equations += (replace(e, explains=explains or e.explains) for e in found)
        if _SYMMETRIC_BEFORE.search(prose) or _SYMMETRIC_AFTER.match(after):
            with suppress(SymsldsError, IndexError):
                first = split(formula.chains[0].atoms, *_RELATIONS, r"\in")[0]
                symmetric.add(notation.read(first).text)
    return equations, symmetric


@dataclass(frozen=True)
class _Side:
    tree: Tree
    problem: str
    guesses: tuple[str, ...] = ()
    printed: frozenset[PrintedName] = frozenset()


class _Formula:
    """A display or an inline formula, cut into chains. `guesses` are about its macros."""

    def __init__(
        self, source: Mathematics, atoms: list[Atom], guesses: Sequence[str] = (), problem: str = ""
    ) -> None:
        self.source, self.guesses, self.problem = source, guesses, problem
        # An arrow parts two equations, as a comma does.
        self.atoms = [replace(a, text=",") if a.is_sign(r"\implies", r"\iff") else a for a in atoms]
        self.chains = chains(self.atoms)

    @cached_property
    def is_special_case(self) -> bool:
        """As in "if $K = H$, then", in "A = B or A = C", in cases, and in x_k = 0, k = 0."""
        supposes = _SUPPOSES if self.source.is_inline else _LEADS_TO_A_CASE
        written, lefts = "".join(self.source.tokens), [chain.left for chain in self.chains]
        has_or = re.search(r"\{\s*or\s*\}", written) or (
            "cases}" in written and len(set(lefts)) < len(lefts)
        )
        sets_index = (_SETS_INDEX.fullmatch(source(c.atoms)) for c in self.chains[1:])
        return bool(supposes.search(self.source.prose) or has_or) or any(sets_index)

    def equations(self, notation: Notation, sequel: Doubt | None = None) -> Iterator[Equation]:
        """`sequel` is the doubt that the text after it raises."""
        display = self.source
        if self.problem and not display.is_inline:
            last = max(display.line, *map(line_of, display.tokens))
            row = Row(display.file, display.line, last, labels=display.labels)
            yield Equation(row, _NOTHING, _NOTHING, problem=self.problem)
        related = [c.atoms for c in self.chains if any(a.is_sign(*_RELATIONS) for a in c.atoms)]
        asides.note_asides(self.atoms, {atom for atoms in related for atom in atoms})
        if sequel and related:
            related[-1][-1].doubts.append(sequel)
        for chain in self.chains:
            yield from self._links(chain.atoms, notation)
            for remark in chain.remarks:  # as in "where v ~ N(0, R)"
                if re.match(r"\\text\{\s*(where|with)", source(remark)):
                    aside = _Formula(replace(display, is_inline=True), remark, self.guesses)
                    yield from (replace(e, explains=True) for e in aside.equations(notation))

    def _links(self, atoms: list[Atom], notation: Notation) -> Iterator[Equation]:
        depth, cuts = 0, list[int]()
        for at, atom in enumerate(atoms):
            depth += atom.nesting
            # A bracket that is never closed must not hide the relations of the rows below it.
            if atom.is_sign(*_RELATIONS) and (depth <= 0 or atom.row > atoms[at - 1].row):
                cuts, depth = [*cuts, at], 0
        bounds = [-1, *cuts, len(atoms)]
        sides = [atoms[start + 1 : stop] for start, stop in pairwise(bounds)]
        has_script = any(atoms[at].below or atoms[at].above for at in cuts)  # as in =_d
        is_limited = self.is_special_case or has_script or bool(_doubts(atoms, "condition"))
        rows: dict[int, Row] = {}
        left = self._side(sides[0], notation)
        continues = False
        for number, at in enumerate(cuts):
            row = self._row(atoms[at if number else 0 : bounds[number + 2]], rows)
            sign, right = atoms[at].text, self._side(sides[number + 1], notation)
            pairs = [(left, right)]
            if sign == r"\sim" and (moments := _normal_moments(sides[number + 1])):
                sign, names = "==", ("E", "Cov")
                calls = [replace(left, tree=Tree("call", (left.tree,), name)) for name in names]
                pairs = [(c, self._side(m, notation)) for c, m in zip(calls, moments, strict=True)]
            for one, other in pairs:
                unknown = "" if sign in RELATIONS else f"a relation by {sign} cannot be checked"
                yield Equation(
                    row,
                    one.tree,
                    other.tree,
                    sign,
                    problem=unknown or other.problem or one.problem,
                    continues=continues,
                    is_limited=is_limited,
                    assumes=tuple(dict.fromkeys((*self.guesses, *one.guesses, *other.guesses))),
                    printed=one.printed | other.printed,
                )
            # In a = b = c, if b cannot be read, then c is held against a, unless b has an arrow.
            continues = atoms[at].text == "==" and not left.problem
            has_arrow = any(a.is_sign(r"\to", r"\rightarrow") for a in sides[number + 1])
            left = left if continues and right.problem and not has_arrow else right

    def _side(self, atoms: list[Atom], notation: Notation) -> _Side:
        if problems := _doubts(atoms, "problem"):
            return _Side(_NOTHING, problems[0])
        notation.guesses, notation.printed = [], set()
        try:
            tree = notation.read(atoms)
        except SymsldsError as error:
            return _Side(_NOTHING, error.problem)
        return _Side(
            tree, "", (*notation.guesses, *_doubts(atoms, "guess")), frozenset(notation.printed)
        )

    def _row(self, atoms: list[Atom], rows: dict[int, Row]) -> Row:
        """The links of a chain that start on one printed row share it."""
        display = self.source
        lines = [atom.line for atom in within(atoms) if atom.line] or [display.line]
        row = rows.setdefault(atoms[0].row, Row(display.file, min(lines), 0))
        row.last_line, row.is_inline = max(row.last_line, *lines), display.is_inline
        row.latex = f"{row.latex} {source(atoms)}".strip()
        span = range(atoms[0].row, atoms[-1].row + 1)
        labels = (atom for atom in self.atoms if atom.kind == "label")
        own = [label.text for label in labels if label.row in span or not display.numbers_rows]
        row.labels = list(dict.fromkeys(row.labels + own))
        return row


def _formula(document: Document, mathematics: Mathematics) -> _Formula:
    try:
        tokens = document.expanded(mathematics)
        usual = {name: _USUAL[name] for name in dict.fromkeys(tokens) if name in _USUAL}
        atoms = read_atoms(expanded(tokens, {name: macro for name, (_, macro) in usual.items()}))
    except SymsldsError as error:
        return _Formula(mathematics, [], problem=error.problem)
    guesses = tuple(f"{name} is {meaning}" for name, (meaning, _) in usual.items())
    return _Formula(mathematics, atoms, guesses)


def _doubts(atoms: list[Atom], kind: str) -> list[str]:
    return [doubt.text for atom in within(atoms) for doubt in atom.doubts if doubt.kind == kind]


def _normal_moments(atoms: list[Atom]) -> list[list[Atom]]:
    """m and P, if the atoms are N(m, P)."""
    is_normal = atoms[2:] and atoms[0].text == "N" and closing_of(atoms, 1) == len(atoms) - 1
    moments = split(atoms[2:-1], ",", ";")
    return moments if is_normal and len(moments) == 2 else []
