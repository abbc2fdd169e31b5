"""A claims file to edit, printed from the reading by which a text was checked."""

import json
import re
import tomllib
from collections.abc import Iterator

import sympy

from symslds.algebra import limits
from symslds.algebra.text.tree import FUNCTIONS, Tree
from symslds.algebra.vectors import SymmetricSymbol, VectorSymbol
from symslds.claims.claim import Unreadable
from symslds.claims.file import build_claims
from symslds.claims.text.equations import Equation
from symslds.claims.text.symbols import Symbols, definitions_among
from symslds.claims.text.trees import with_names
from symslds.claims.text.verdicts import CheckedText
from symslds.support.errors import SymsldsError
from symslds.support.text import printable, unused

_HEADING = """\
# A draft, with what the check of the text used and assumed. Here a name has one meaning for all
# the claims, and whatever is declared is taken for a fact: hold it against the text."""
_SPELT = str.maketrans({"+": "p", "-": "m", "'": "prime", "*": "star"})


def draft(text: CheckedText) -> str:
    """Whatever the reader of claims files would refuse becomes a comment, so that it loads."""
    file = _Draft(text)
    while True:
        try:
            claims = build_claims(tomllib.loads(printed := "\n".join(file.lines()) + "\n"))
            refused = {
                f"claims.{n}": c.reason for n, c in claims.items() if isinstance(c, Unreadable)
            }
        except SymsldsError as error:
            refused = {error.key: error.problem}
        if refused.keys() <= file.refused.keys():
            return printed
        file.refused |= refused


class _Draft:
    """`refused` says why an entry is left out, by its section and its key."""

    def __init__(self, text: CheckedText) -> None:
        self.text = text
        self.refused: dict[str, str] = {}
        derivations = [finding.derivation for finding in text.findings if finding.derivation]
        shown = [finding for finding in text.findings if not finding.equation.row.is_inline]
        used = [e for derivation in derivations for e in derivation.uses]
        used = [
            e for e in used if (e.uses or not e.is_doubtful) and (e.symbols[1:] or e.has_moments)
        ]
        given = [f.equation for f in shown if f.verdict == "given" and f.equation.symbols[1:]]
        premises = list(
            {e.text: e for e in (*(e for e in used if e.is_given), *given, *used)}.values()
        )
        readable = [finding.equation for finding in shown if not finding.equation.problem]
        granted = {a: None for derivation in derivations for a in derivation.granted}
        self.symbols = Symbols([*premises, *readable], text.kinds, granted.__contains__)
        self.definitions = definitions_among([e for e in premises if e in self.symbols.fitting])
        self.places = {finding.equation.row: at for at, finding in enumerate(text.findings)}
        self.defined_at: dict[str, int] = {}
        for name, equation in self.definitions.items():
            inner = (self.defined_at.get(other, 0) for other in equation.names)
            self.defined_at[name] = max(self.places[equation.row], *inner)
        self.assumed = [e for e in premises if e.is_given and not e.subject and e.has_moments]
        self.zeros = [a.names for a in granted if a.kind in ("uncorrelated", "of mean 0")]
        stated = {(equation.row, str(equation.right)) for equation in self.definitions.values()}
        self.claims = [
            finding
            for finding in shown
            if finding.verdict != "given"
            and (finding.equation.row, str(finding.equation.right)) not in stated
        ]
        self.identifiers: dict[str, Tree] = {}
        taken = {"I", *FUNCTIONS}
        for name in dict.fromkeys(n for equation in (*premises, *readable) for n in equation.names):
            spelt = re.sub(r"[\W_]+", "_", name.translate(_SPELT), flags=re.ASCII).strip("_")[:40]
            taken.add(spelt := unused(spelt if spelt.isidentifier() else f"x{spelt}", taken, "_"))
            self.identifiers[name] = Tree("name", text=spelt)

    def lines(self) -> Iterator[str]:
        yield _HEADING
        yield from self.declarations()
        yield "\n[definitions]"
        for name, equation in self.definitions.items():
            key = str(self.identifiers[name])
            yield self.entry("definitions", key, self.formula(equation), str(equation.row))
        yield "\n[assume]"
        for number, equation in enumerate(self.assumed, start=1):
            yield self.entry("assume", f"given{number}", self.formula(equation), str(equation.row))
        for number, names in enumerate(self.zeros, start=1):
            vectors = ", ".join(str(self.identifiers.get(name, name)) for name in names)
            formula = f"{'Cov' if names[1:] else 'E'}({vectors}) == 0"
            yield self.entry("assume", f"guess{number}", formula, "a guess")
        yield "\n[claims]"
        yield from self.claimed()

    def declarations(self) -> Iterator[str]:
        """Of each name that has no definition, or whose definition is left out."""
        scalars, matrices, vectors = [], [], []
        for name, spelt in self.identifiers.items():
            if name in self.definitions and f"definitions.{spelt}" not in self.refused:
                continue
            if not (symbol := self.symbols.symbol(name, False)).is_Matrix:
                scalars.append(str(spelt))
            elif isinstance(symbol, VectorSymbol):
                vectors.append(f"{spelt} = {json.dumps(_size(symbol.rows))}")
            else:
                kind = ["symmetric"] if isinstance(symbol, SymmetricSymbol) else []
                matrices.append(f"{spelt} = {json.dumps([*map(_size, symbol.shape), *kind])}")
        yield f"scalars = {json.dumps(scalars)}"
        yield from ("\n[matrices]", *matrices, "\n[vectors]", *vectors)

    def claimed(self) -> Iterator[str]:
        taken: set[str] = set()
        for finding in self.claims:
            equation, row = finding.equation, finding.equation.row
            name = re.sub(r"\W+", "_", self.text.names[row], flags=re.ASCII)
            taken.add(name := unused(name, taken, "_"))
            # A doubtful row must not be proved here by a special case that the text takes later.
            latest = max((self.defined_at.get(n, 0) for n in equation.names), default=0)
            if finding.verdict in ("suspect", "open") and latest > self.places[row]:
                self.refused[f"claims.{name}"] = "it stands before a definition of its symbols"
            elif equation.problem:
                self.refused[f"claims.{name}"] = equation.problem
            formula = row.latex if equation.problem else self.formula(equation)
            yield self.entry("claims", name, formula, f"{finding.verdict} in the text")
        if all(f"claims.{name}" in self.refused for name in taken):
            yield 'yours = "0 == 0"  # the text left nothing to check'

    def formula(self, equation: Equation) -> str:
        left, right = (
            with_names(s, str, self.identifiers) for s in (equation.left, equation.right)
        )
        return f"{left} {equation.sign} {right}"

    def entry(self, section: str, key: str, formula: str, remark: str) -> str:
        line = f"{key} = {json.dumps(formula)}"
        problem = self.refused.get(f"{section}.{key}")
        return printable(f"# {line}  # left out: {problem}" if problem else f"{line}  # {remark}")


def _size(size: sympy.Expr) -> int | str:
    """A size cannot be declared as a sum, nor as a number past the limit."""
    if size.is_Integer and size <= limits.SIZE:
        return int(size)
    return re.sub(r"\W+", "_", f"{size}" if size.is_Symbol else f"n{size}")
