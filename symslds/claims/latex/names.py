"""Match the symbols of a formula to the declared names.

Accents and scripts are part of a name, except for a transpose, an inverse or a power. A font is
not, unless names are declared that differ by font alone.
"""

import difflib
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from symslds.algebra.indices import SLOT, filled
from symslds.claims.latex.atoms import Atom, closing_of, source
from symslds.support.errors import SymsldsError, quoted

_LONGEST = 8  # letters in one name
_SHORT = {"==": "=", r"\prime": "'", r"\top": "T"}


@dataclass(frozen=True)
class Spelling:
    """`key` is the same however the name is typed. It has a SLOT for each of `indices`."""

    key: str
    font: str = ""
    indices: tuple[str, ...] = ()

    def __str__(self) -> str:
        return filled(self.key, self.indices)


@dataclass(frozen=True)
class NameReading:
    """A way to read `atoms`: a name, and then operations such as "^T" and "-1" (a power)."""

    spelling: Spelling
    operations: tuple[str, ...]
    atoms: tuple[Atom, ...]


def letter_of(name: str) -> str:
    """A name without its accents, scripts and argument."""
    return re.split(r"[_^(\[]", name)[0].rpartition("{")[2].rstrip("}")


def _exponent(group: Sequence[Atom]) -> str | None:
    parts = (
        "/".join(map(source, atom.parts)) if atom.kind == "fraction" else source([atom])
        for atom in group
    )
    text = "".join(parts)
    return text if re.fullmatch(r"-?[0-9]+(/2)?", text) else None


def peeled(above: list[list[Atom]]) -> Iterator[tuple[list[list[Atom]], tuple[str, ...]]]:
    """The superscripts that stay in a name, and the operations; from none of those to all."""
    yield above, ()
    if not above or sum(map(len, above)) > 30:
        return
    *earlier, group = above
    last, front = group[-1], group[:-1]
    steps: list[tuple[list[Atom], tuple[str, ...]]] = []
    is_T = last.kind == "letter" and last.text == "T" and not last.accents
    if (is_T or last.is_sign(r"\top", r"\prime")) and not (last.below or last.above):
        transpose = "prime" if last.is_sign(r"\prime") else "^T" if is_T else "'"
        steps.append((front[:-1] if front and front[-1].is_sign(",") else front, (transpose,)))
        if len(front) == 1 and front[0].is_sign("-"):
            steps.append(([], ("-1", transpose)))
    elif power := _exponent(group):
        steps.append(([], (power,)))
    elif _exponent(group[-2:]) == "-1" and group[-3].kind == "sign":  # but not x^{k-1}
        steps.append((group[:-2], ("-1",)))
    for rest, operations in steps:
        for kept, before in peeled([*earlier, rest] if rest else earlier):
            yield kept, before + operations


class Vocabulary:
    """The names of a claims file. `indices` are the letters that stand for an index in a script."""

    def __init__(self, indices: Collection[str] = ()) -> None:
        self.indices = indices
        self.fonts: dict[str, set[str]] = {}

    def declare(self, spelling: Spelling) -> None:
        self.fonts.setdefault(spelling.key, set()).add(spelling.font)

    def name(self, spelling: Spelling) -> str | None:
        """What the rest of the program calls it; None if it is not declared."""
        fonts = self.fonts.get(spelling.key, ())
        if len(fonts) == 1:
            return spelling.key
        if spelling.font not in fonts:
            return None
        return f"{spelling.font}:{spelling.key}" if spelling.font else spelling.key

    def declared_spelling(self, atoms: list[Atom]) -> Spelling:
        """Of a name as it is declared, where all of it counts."""
        atoms = [atom for atom in atoms if atom.kind != "space"]
        for candidate in self.candidates(atoms, 0):
            if len(candidate.atoms) == len(atoms) and not candidate.operations:
                return candidate.spelling
        problem = next((atom.text for atom in atoms if atom.kind == "unknown"), None)
        raise SymsldsError(problem or f"${source(atoms)}$ cannot be a name")

    def declares(self, atoms: Sequence[Atom], start: int) -> bool:
        return any(self.name(c.spelling) for c in self.candidates(atoms, start))

    def script(self, atoms: Sequence[Atom]) -> str:
        return self._script(atoms, [])

    def match(self, atoms: Sequence[Atom], start: int) -> NameReading | None:
        """The longest declared name at `start`, with as much as possible counted as the name."""
        known = [c for c in self.candidates(atoms, start) if self.name(c.spelling)]
        if not known:
            return None
        best = known[0]
        for other in known[1:]:
            # As for P^{-T}, when both P^- and P are declared.
            rival = len(other.atoms) == len(best.atoms) and best.spelling.key.count("-")
            if rival and best.operations and other.operations == ("-1", *best.operations):
                raise SymsldsError(
                    f"it may be the transpose of {best.spelling} or the inverse transpose of "
                    f"{other.spelling}, and both are declared; add brackets"
                )
        letters = [a for a in best.atoms if a.is_symbol] if best.atoms[-1].is_symbol else []
        if len(letters) > 1 and all(self.declares([letter], 0) for letter in letters):
            raise SymsldsError(
                f"it may be the name {best.spelling} or a product of declared names; rename one"
            )
        return best

    def candidates(self, atoms: Sequence[Atom], start: int) -> Iterator[NameReading]:
        """Longest first. A name may end in an argument, as P(k|k) does."""
        stop = start
        while stop < min(len(atoms), start + _LONGEST) and atoms[stop].is_symbol:
            stop += 1
            if atoms[stop - 1].below or atoms[stop - 1].above:
                break
        for end in range(stop, start, -1):
            letters, last = list(atoms[start:end]), atoms[end - 1]
            closing = closing_of(atoms[end : end + 30], 0)
            if closing and not atoms[end + closing].below:
                argument = list(atoms[end : end + closing + 1])
                above = last.above + argument[-1].above
                yield from self._candidates(letters, above, argument)
            yield from self._candidates(letters, last.above, [])

    def _candidates(
        self, letters: list[Atom], above: list[list[Atom]], argument: list[Atom]
    ) -> Iterator[NameReading]:
        bare = [*argument[:-1], replace(argument[-1], above=[])] if argument else []
        if any(atom.kind == "unknown" for atom in bare):
            return
        for kept, operations in peeled(above):
            name_atoms = (*letters[:-1], replace(letters[-1], above=kept))
            indices: list[str] = []
            key = "".join(self._key(atom, indices) for atom in name_atoms)
            key += self._script(bare, indices)
            if slots := re.fullmatch(rf"([^_^]+)_\{{?({SLOT}+)\}}?", key):
                key = f"{slots[1]}[{','.join(slots[2])}]"
            font = letters[-1].font if letters[-1].font not in ("rm", "it") else ""
            spelling = Spelling(key, font, tuple(indices))
            yield NameReading(spelling, operations, (*letters, *argument))

    def _key(self, atom: Atom, indices: list[str], base: str | None = None) -> str:
        if atom.kind == "unknown":
            raise SymsldsError(atom.text)
        if base is None and atom.parts:
            base = "/".join(self._script(part, indices) for part in atom.parts)
        key = base or _SHORT.get(atom.text, atom.text).lstrip("\\").replace(SLOT, "")
        for accent in sorted(atom.accents):
            key = f"{accent}{{{key}}}"
        for sign, script in (("_", atom.below), ("^", [a for group in atom.above for a in group])):
            if text := self._script(script, indices):
                key += sign + (text if text.isalnum() or len(text) == 1 else f"{{{text}}}")
        return key

    def _script(self, atoms: Sequence[Atom], indices: list[str]) -> str:
        """The i of P_i and of Z_{ij} is an index, but not that of P_{min}."""
        text = ""
        printed = (atom for atom in atoms if atom.kind != "space")
        for is_letter, group in groupby(printed, key=lambda atom: atom.kind == "letter"):
            run = list(group)
            are_indices = is_letter and all(atom.text in self.indices for atom in run)
            for atom in run:
                indices += [atom.text] if are_indices else []
                text += self._key(atom, indices, SLOT if are_indices else None)
        return re.sub(f"(?<={SLOT}),(?={SLOT})", "", text)

    def unknown(self, atoms: Sequence[Atom], start: int) -> str:
        """Say that the symbol at `start` is not declared, and which declared name is nearest."""
        if atoms[start].text == "1":
            return r"this 1 may be a vector of ones or an identity; declare $\mathbf{1}$"
        candidates = list(self.candidates(atoms, start))
        single = [c for c in candidates if len(c.atoms) == 1]
        inner = closing_of(atoms[start + 1 : start + 30], 0) or 0
        timed = [c for c in candidates if inner and len(c.atoms) == inner + 2]
        if timed and any(key.endswith((")", "]")) and SLOT not in key for key in self.fonts):
            single = timed
        spelling = single[-1].spelling
        if len(self.fonts.get(spelling.key, ())) > 1:
            return f"{quoted(str(spelling))} is declared in other fonts, but not in this one"
        known = [key.replace(SLOT, "i") for key in self.fonts]
        # A slip is more often in a script or an accent than in the letter.
        alike = [name for name in known if letter_of(name).lower() == atoms[start].text.lower()]
        nearest = difflib.get_close_matches(
            str(spelling)[:100], alike or known, n=1, cutoff=0 if alike else 0.5
        )
        if not nearest:
            return f"unknown name '{spelling}'; declare it"
        hint = f"unknown name '{spelling}'; did you mean '{nearest[0]}'?"
        is_raised = str(spelling).startswith(nearest[0] + "^")
        return f"{hint} A power must be a number." if is_raised else hint
