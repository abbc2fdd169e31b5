"""Read a claims file."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import sympy
from sympy.core.symbol import Str

from symslds.algebra import limits
from symslds.algebra.indicators import Indicator, ModeIndicator, indicator, is_random
from symslds.algebra.indices import Index, MemberName, Scalar, free_indices
from symslds.algebra.operators import as_matrix, as_scalar, zero_like
from symslds.algebra.text.building import Family, build_formula, build_sides
from symslds.algebra.text.shapes import Unsized
from symslds.algebra.text.tree import Chain
from symslds.algebra.vectors import noise, positive, random_vector, symmetric
from symslds.claims.claim import Claim, Relation, Unreadable, assumable, implied_by
from symslds.claims.latex.documents import Document
from symslds.claims.latex.names import Vocabulary
from symslds.claims.proof import is_proved
from symslds.claims.reader import Reader, Reading
from symslds.files import reading
from symslds.files.keys import table
from symslds.support.errors import SymsldsError, at_key, dotted, quoted, unknown
from symslds.support.limits import whole_number

_SYMBOLS = ("scalars", "matrices", "vectors")
_FORMULAS = ("indicators", "modes", "noises", "definitions")  # these may use each other's names
_SECTIONS = ("latex", "preamble", "indices", *_SYMBOLS, *_FORMULAS, "assume", "claims")
_KINDS = {"symmetric": symmetric, "positive": positive}
_CIRCULAR = "is needed for this entry, and is itself defined in a circle"


def read_claims(path: Path) -> dict[str, Claim | Unreadable]:
    text = reading.decode(reading.read_bytes(path))
    tables = reading.parse_tables(text, path.suffix.lower() == ".json")
    return build_claims(tables, folder=path.parent)


def build_claims(
    tables: Mapping[str, Any], given: Mapping[str, Any] | None = None, folder: Path = Path()
) -> dict[str, Claim | Unreadable]:
    """`given` holds expressions that the text may use as if it had defined them."""
    sections = reading.top_level(tables, ("format", *_SECTIONS))
    file = _File(sections, _document(sections, folder), given or {})
    claims = {name: file.claim(entry) for name, entry in file.entries("claims")}
    if not claims:
        raise SymsldsError('missing; add a claim such as name = "Cov(x1) == ..."', "claims")
    return claims


def _document(sections: Mapping[str, Any], folder: Path) -> Document:
    document, paths = Document(), sections.get("latex", [])
    paths = [paths] if isinstance(paths, str) else paths
    if not isinstance(paths, list) or not all(isinstance(p, str) and "\0" not in p for p in paths):
        raise SymsldsError(f"expected a list of files, got {quoted(paths)}", "latex")
    for path in paths:
        if (folder / path).resolve() not in document.files:
            document.read_file(folder / path)
    with at_key("preamble"):
        if not isinstance(preamble := sections.get("preamble", ""), str):
            raise SymsldsError(f"expected macros in quotes, got {quoted(preamble)}")
        document.read_preamble(preamble)
    return document


class _File:
    def __init__(
        self, sections: Mapping[str, Any], document: Document, given: Mapping[str, Any]
    ) -> None:
        self.sections, self.names = sections, dict(given)
        self.definitions: dict[str, Any] = {}
        self.assumptions: list[Relation] = []
        self.reader = Reader(document, Vocabulary(), self.names)
        for written, length in self.entries("indices"):
            with at_key(dotted("indices", written)):
                if not (name := self.reader.spelling(written).key).isidentifier():
                    raise SymsldsError("expected a letter or a word as the name of an index")
                self.names[name] = Index(name, _size(length))
        self.reader.vocabulary.indices = {n for n, v in self.names.items() if isinstance(v, Index)}
        self.declare_all()
        for written, entry in self.entries("assume"):
            with at_key(dotted("assume", written)):
                self.assume(entry)

    def entries(self, section: str) -> Iterator[tuple[Any, Any]]:
        if section != "scalars":
            yield from table(self.sections.get(section, {}), section).items()
        elif isinstance(scalars := self.sections.get(section, []), list):
            yield from ((name, None) for name in scalars)
        else:
            raise SymsldsError(f"expected a list of names, got {quoted(scalars)}", section)

    def declare_all(self) -> None:
        waiting, spelt = [], set()
        for section in (*_SYMBOLS, *_FORMULAS):
            for written, entry in self.entries(section):
                key = section if section == "scalars" else dotted(section, written)
                with at_key(key):
                    spelling = self.reader.spelling(written)
                    if spelling.key in self.names or (spelling.key, spelling.font) in spelt:
                        raise SymsldsError(f"{quoted(written)} is declared twice")
                spelt.add((spelling.key, spelling.font))
                self.reader.vocabulary.declare(spelling)
                waiting.append((key, section, spelling, entry))
        # An entry may need one further down, so those that fail are tried again.
        self.reader.pending = {str(self.reader.vocabulary.name(w[2])) for w in waiting}
        while waiting:
            failed, errors = [], []
            for key, section, spelling, entry in waiting:
                name = str(self.reader.vocabulary.name(spelling))
                try:
                    with at_key(key):
                        self.declare(section, name, spelling.indices, entry)
                    self.reader.pending.remove(name)
                except SymsldsError as error:
                    failed.append((key, section, spelling, entry))
                    errors.append(error)
            if len(failed) == len(waiting):
                raise min(errors, key=lambda error: error.problem.endswith(_CIRCULAR))
            waiting = failed

    def declare(self, section: str, name: str, letters: tuple[str, ...], entry: Any) -> None:
        for letter in letters:
            if letter not in self.reader.vocabulary.indices:
                raise SymsldsError(unknown("index", letter, self.reader.vocabulary.indices, False))
        if len(set(letters)) < len(letters):
            raise SymsldsError("a name is declared with a different index in each place")
        indices = tuple(self.names[letter] for letter in letters)
        label = MemberName(name, *indices) if indices else Str(name)
        if section == "scalars":
            lengths = {str(v.length): v.length for v in self.names.values() if isinstance(v, Index)}
            value = Scalar(label) if indices else lengths.get(name, sympy.Symbol(name))
        elif section == "matrices":
            value = _matrix(label, entry)
        elif section == "vectors":
            value = random_vector(label, _size(entry))
        else:
            value = self.formula(name, entry)
            if stray := free_indices(value.factor if isinstance(value, Unsized) else value) - set(
                indices
            ):
                index = min(map(str, stray))
                raise SymsldsError(f"it depends on {index}; sum over that, or put it in the name")
            if section == "noises":
                value = self.noise(label, value)
            elif section != "definitions":
                value = self.indicator(label, value, indices, is_mode=section == "modes")
            elif not indices:
                self.definitions[name] = value
        self.names[name] = Family(indices, value) if indices else value

    def formula(self, name: str, entry: Any) -> Any:
        """An equation for this name, as a paper prints it, stands for its first right side."""
        if isinstance(entry, int | float) and not isinstance(entry, bool):
            entry = repr(entry)
        chains = self.reader.read(entry).chains
        definitions = [definition for chain in chains if (definition := chain.definition())]
        if formula := next((right for left, right in definitions if left == name), None):
            return self.built(Chain((formula,), ()))
        if len(chains) > 1 or definitions:
            raise SymsldsError(f"expected one formula, or an equation for {name}")
        return self.built(chains[0])

    def built(self, chain: Chain) -> Any:
        used = (node.text for side in chain.sides for node in side.nodes() if node.kind == "name")
        if early := next((name for name in used if name in self.reader.pending), None):
            raise SymsldsError(f"{quoted(early)} {_CIRCULAR}")
        return build_formula(chain, self.names)

    def noise(self, label: Any, given: Any) -> Any:
        if isinstance(given, Unsized):
            raise SymsldsError("nothing settles the size of its covariance; write eye(n) for I")
        vector = noise(label, covariance := as_matrix(given))
        symmetry = Relation(covariance, "==", sympy.Transpose(covariance))
        if is_random(covariance) or not is_proved(symmetry, []):
            raise SymsldsError(
                'its covariance must be a fixed symmetric matrix; declare it "symmetric"'
            )
        implied = Relation(as_scalar(given), ">=", zero_like(as_scalar(given)))
        if not is_proved(implied, []):
            self.assumptions.append(implied)
        return vector

    def indicator(self, label: Any, probability: Any, indices: Any, is_mode: bool) -> Any:
        if is_mode and not indices:
            raise SymsldsError('expected a name with an index, as in "delta[i]"')
        if not isinstance(probability, Unsized):
            probability = as_scalar(probability)
        probability = indicator("", probability).probability
        value = (ModeIndicator if is_mode else Indicator)(label, probability, *indices)
        self.assumptions += implied_by(value)
        return value

    def relations(self, read: Reading) -> list[Relation]:
        relations = []
        for chain in read.chains:
            if not chain.relations:
                raise SymsldsError(f"expected LEFT == RIGHT, got {quoted(str(chain))}")
            for left, sign, right in chain.links():
                first, second = build_sides(left, sign, right, self.names)
                relations.append(Relation(first, sign, second, f"{left} {sign} {right}"))
        return relations

    def assume(self, entry: Any) -> None:
        read = self.reader.read(entry)
        if read.remarks:
            raise SymsldsError(
                f"${read.remarks[0]}$ would be passed over; make it an entry of its own, or cut it"
            )
        self.assumptions += map(assumable, self.relations(read))

    def claim(self, entry: Any) -> Claim | Unreadable:
        statement = self.reader.statement(entry)
        try:
            read = self.reader.read(entry)
            return Claim(
                links=tuple(self.relations(read)),
                statement=statement,
                reading=", ".join(map(str, read.chains)),
                definitions=self.definitions,
                assumptions=tuple(self.assumptions),
                notes=tuple(f"Passed over, and not assumed: ${text}$" for text in read.remarks),
            )
        except SymsldsError as error:
            return Unreadable(statement, error.problem)


def _size(value: Any) -> Any:
    if isinstance(value, str):
        value = value.strip()
        value = value.translate(dict.fromkeys(map(ord, "$\\{}"))) if "$" in value else value
        if value.isidentifier():
            # Assumptions keep a size apart from a scalar of the same name.
            return sympy.Symbol(value, integer=True, positive=True)
        if value.isdecimal() and len(value) < 10:
            value = int(value)
    return sympy.Integer(whole_number(value, "", 1, limits.SIZE))


def _matrix(label: Any, value: Any) -> Any:
    kinds = [str(word).lower() for word in value[2:]] if isinstance(value, list) else []
    if not isinstance(value, list) or len(value) < 2 or kinds[1:] or set(kinds) - set(_KINDS):
        raise SymsldsError(
            'expected [rows, columns], [size, size, "symmetric"] or [size, size, "positive"], '
            f"got {quoted(value)}"
        )
    rows, columns = map(_size, value[:2])
    if not kinds:
        return sympy.MatrixSymbol(label, rows, columns)
    if rows != columns:
        raise SymsldsError(f"a symmetric matrix is square, not {rows} x {columns}")
    return _KINDS[kinds[0]](label, rows)
