"""The names and the formulas of a claims file, whether plain, pasted LaTeX or cited by label."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from symslds.algebra.text import plain
from symslds.algebra.text.parser import Token, parse
from symslds.algebra.text.tree import RELATIONS, Chain
from symslds.claims.latex.atoms import source
from symslds.claims.latex.documents import Document, Mathematics, is_latex
from symslds.claims.latex.formulas import Translator
from symslds.claims.latex.names import Spelling, Vocabulary
from symslds.claims.latex.rows import Printed
from symslds.support.errors import SymsldsError, quoted


@dataclass(frozen=True)
class Reading:
    """The chains of equations in an entry. `remarks` are the side conditions that were left out."""

    chains: list[Chain]
    remarks: list[str] = field(default_factory=list)


@dataclass
class Reader:
    """`names` holds what each name stands for, and `pending` the names that are still to come."""

    document: Document
    vocabulary: Vocabulary
    names: dict[str, Any]
    pending: set[str] = field(default_factory=set)

    @property
    def _declared(self) -> dict[str, Any]:
        return dict.fromkeys(self.pending) | self.names

    def spelling(self, written: Any) -> Spelling:
        """Of a name as it is declared."""
        spelling = None
        if isinstance(written, str) and is_latex(written):
            first, *others = self.document.pasted(written) or [""]
            if isinstance(first, Mathematics) and not others:
                spelling = self.vocabulary.declared_spelling(self.document.atoms(first))
        elif isinstance(written, str):
            family, indices = plain.member(written)
            if indices or family.isidentifier():
                spelling = Spelling(family, indices=tuple(indices))
        if spelling is None or spelling.key == "I":
            raise SymsldsError(
                f"{quoted(written)} cannot be a name; use letters, digits and _, or LaTeX between "
                "$ signs, and not I"
            )
        return spelling

    def statement(self, entry: Any) -> str:
        """The entry as it is written, on one line."""
        label = _label(entry)
        return " ".join(str(entry).split()) if label is None else f"label {label}"

    def read(self, entry: Any) -> Reading:
        if (label := _label(entry)) is not None:
            return self._printed(self.document.labelled(label))
        if not isinstance(entry, str):
            raise SymsldsError(
                f'expected a formula in quotes or {{ label = "..." }}, got {quoted(entry)}'
            )
        if control := next((c for c in "\b\f\t\r" if c in entry and is_latex(entry)), None):
            _check_escapes(entry, control)
        if not is_latex(entry):
            return Reading([plain.read_chain(entry, self._declared)])
        parts = self.document.pasted(entry)
        if all(isinstance(part, Mathematics) or part.strip() in ",.;" for part in parts):
            displays = [part for part in parts if isinstance(part, Mathematics)]
            if len(displays) == 1 or not any(display.is_inline for display in displays):
                return self._printed([c for m in displays for c in self.document.chains(m)])
        return Reading([parse([t for part in parts for t in self._tokens(part)], "at the end")])

    def _tokens(self, part: Mathematics | str) -> list[Token]:
        """LaTeX inside a plain formula is one factor of it."""
        if isinstance(part, str):
            return plain.tokens(part, self._declared)
        tokens = Translator(self.document.atoms(part), self.vocabulary, self.names).run()
        if not tokens or any(token.text in RELATIONS for token in tokens):
            raise SymsldsError("put the whole equation between one pair of $ signs")
        place = tokens[0].place
        return [Token("sign", "(", place, after_space=True), *tokens, Token("sign", ")", place)]

    def _printed(self, printed: list[Printed]) -> Reading:
        if not printed:
            raise SymsldsError("there is no formula in it")
        return Reading(
            [Translator(chain.atoms, self.vocabulary, self.names).chain() for chain in printed],
            list(dict.fromkeys(source(remark) for chain in printed for remark in chain.remarks)),
        )


def _label(entry: Any) -> str | None:
    is_citation = isinstance(entry, Mapping) and list(entry) == ["label"]
    return entry["label"].strip() if is_citation and isinstance(entry["label"], str) else None


def _check_escapes(entry: str, control: str) -> None:
    """Between double quotes, TOML turns the \\t of \\top into a tab."""
    commands = {"\b": ("",), "\f": ("",), "\t": ("op", "ilde", "ext", "imes", "heta", "au", "r")}
    if any(control + rest in entry for rest in commands.get(control, ("ho", "ight"))):
        raise SymsldsError("double quotes have swallowed a backslash; put LaTeX in single quotes")
