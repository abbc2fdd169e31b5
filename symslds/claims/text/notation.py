"""Read formulas whose symbols nobody has declared.

Where a mark has two meanings, the rest of the text decides. The safe reading is as part of a name:
what holds for any matrix called P^2 also holds for the square of P.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from symslds.algebra.indices import SLOT
from symslds.algebra.text.parser import Token, parse
from symslds.algebra.text.tree import Tree
from symslds.claims.latex.atoms import Atom, closing_of, outside_brackets, source
from symslds.claims.latex.formulas import Translator
from symslds.claims.latex.names import NameReading, Vocabulary
from symslds.claims.text.trees import applied
from symslds.support.errors import SymsldsError

_TIME_ARGUMENT = re.compile(r"([-+|,0-9]*[jkntN])+[-+|0-9]*|\d(\|\d)?")
_ONE_NAME = re.compile(r"(Delta|delta|d) \w+|(R )?[MS] [SA] E")  # the names of several letters
_SIZE = re.compile(r"(?![01]$)([-+×,\ddklmnpqrLMN]|(?<=.)x|_\w)*")  # the subscript of an identity
_ALWAYS_FUNCTIONS = ("f", "g", "h")
_OWN_ALPHABETS = ("cal", "scr", "bb", "frak", "sf", "tt")
_NOT_READ = ("min", "max", "arg", "sup", "inf", "lim", "argmin", "argmax", "const", "constant")


class PrintedName(NamedTuple):
    """What a name does not keep of its print. Two that differ in this may be different things."""

    name: str
    font: str
    subscript: str


def _stem(atom: Atom) -> tuple[str, ...]:
    return atom.text, *sorted(atom.accents), atom.font * (atom.font in _OWN_ALPHABETS)


def _marks(atom: Atom) -> set[str]:
    return {"".join(mark.text for mark in group) for group in atom.above}


def _bracket(atoms: Sequence[Atom], start: int) -> Sequence[Atom]:
    """The bracket that opens at `start`, if one does and it is not that of a matrix."""
    found = atoms[start : (closing_of(atoms, start) or -1) + 1]
    return found if found[2:] and found[1].kind != "matrix" else []


class Notation(Vocabulary):
    """How one text uses its letters and marks.

    Reading a formula fills `guesses` with the readings that it rests on, and `printed` with each
    of its names as it is printed there.
    """

    def __init__(self, formulas: Iterable[list[Atom]]) -> None:
        super().__init__()
        self.guesses: list[str] = []
        self.printed: set[PrintedName] = set()
        self.marks: dict[tuple[str, ...], set[str]] = {}  # each letter's superscripts; "" for none
        self.unapplied: set[tuple[str, ...]] = set()  # letters that stand without an argument
        self.factors: set[tuple[str, ...]] = set()  # those of them that stand in a product
        self.functions: set[tuple[str, ...]] = set()
        self.primed: set[tuple[str, ...]] = set()  # letters whose prime is part of a name
        self.defines_I = self.equates_I = self.writes_T = False
        for atoms in formulas:
            self._survey(atoms)

    def _survey(self, atoms: list[Atom]) -> None:
        atoms = [atom for atom in atoms if atom.kind not in ("space", "label")]
        for at, atom in enumerate(atoms):
            for part in atom.parts:
                self._survey(part)
            self.writes_T |= not _marks(atom).isdisjoint(("T", r"\top"))
            if not atom.is_symbol:
                continue
            self.marks.setdefault(_stem(atom), set()).update(_marks(atom) or {""})
            bracket = _bracket(atoms, at + 1)
            is_matrix = atom.text[0].isupper()
            if not bracket or (is_matrix and _marks(atom) & {"T", r"\top", r"\prime", "-1"}):
                self.unapplied.add(_stem(atom))
                if any(
                    a.kind != "sign" or a.nesting
                    for a in atoms[max(at - 1, 0) : at + 2]
                    if a is not atom
                ):
                    self.factors.add(_stem(atom))
            # Nobody brackets a lone factor, except to raise it, as in A (B^d)^T.
            elif len(bracket) == 3 and bracket[2].above and (is_matrix or bracket[1].above):
                continue
            elif len(bracket) == 3 or _is_time(bracket):
                self.functions.add(_stem(atom))
        if atoms[2:] and atoms[1].is_sign("=="):
            self.defines_I |= atoms[0].text == "I" and bool(atoms[0].below)
            self.equates_I |= atoms[0].text == "I" and not (atoms[0].below or atoms[0].above)
            unprimed = {_stem(atom) for atom in atoms[2:] if not atom.above}
            if r"\prime" in _marks(atoms[0]):  # as in P' = A P A' + Q
                self.primed |= {_stem(atoms[0])} & unprimed

    def read(self, atoms: list[Atom]) -> Tree:
        """One side of an equation."""
        tree = _OpenTranslator(atoms, self, {}).chain().sides[0]
        if any(node.kind == "after_divisor" for node in tree.nodes()):
            self.guesses.append("a/b c is (a/b) c")
        return tree

    def _key(self, atom: Atom, indices: list[str], base: str | None = None) -> str:
        r"""An alphabet such as \mathcal is part of a name, and so is the order of its accents."""
        is_own = atom.font in _OWN_ALPHABETS or (atom.kind, atom.text) == ("letter", "1")
        text = atom.text
        for mark in [atom.font] * is_own + atom.accents:
            text = f"{mark}{{{text}}}"
        return super()._key(replace(atom, text=text, accents=[]), indices, base)

    def is_applied(self, atom: Atom, bracket: Sequence[Atom]) -> bool:
        """Whether the bracket after a letter holds its arguments, and is not the next factor."""
        is_list = any(a.is_sign(",", ";", "|") for _, a in outside_brackets(bracket[1:-1]))
        is_applied = (
            (is_list and bracket[0].is_sign("("))
            or atom.kind != "letter"
            or atom.text in _ALWAYS_FUNCTIONS
            or _stem(atom) in self.functions
            or _stem(atom) not in self.unapplied
        )
        if not is_applied and _stem(atom) not in self.factors:
            self.guesses.append(f"{atom.text} is a factor, and no function")
        return is_applied

    def name_at(self, atoms: Sequence[Atom], start: int) -> NameReading:
        """The name that starts here, with the transposes and powers that are not part of it."""
        texts = [atom.text for atom in atoms[start : start + 4]]
        count = next((n for n in (4, 3, 2) if _ONE_NAME.fullmatch(" ".join(texts[:n]))), 1)
        letters = list(atoms[start : start + count])
        if any(atom.below or atom.above or atom.font == "bf" for atom in letters[:-1]):
            letters = letters[:1]
        last, bracket = letters[-1], _bracket(atoms, start + len(letters))
        whole = [*letters, *(bracket if _is_time(bracket) and not bracket[-1].below else [])]
        readings = [c for c in self.candidates(whole, 0) if len(c.atoms) == len(whole)]
        if not readings:
            raise SymsldsError("this name cannot be read")
        name = [c for c in readings if self._may_operate(last, c.operations)][-1]
        marks = self.marks.get(_stem(last), set())
        if last.text in _ALWAYS_FUNCTIONS and whole[1:] and _marks(last) - {"T", r"\top"}:
            name = readings[0]  # f'(t) is a derivative, and f^{-1}(t) an inverse function
        elif "-" in marks and _marks(last) & {"-T", r"-\top"}:
            name = readings[1]
            self.guesses.append(f"{readings[0].spelling} is the transpose of {name.spelling}")
        if any(power.isdecimal() for power in name.operations) and self._labels_by_number:
            self.guesses.append(f"{readings[0].spelling} is a power")
        if "prime" in name.operations and not self._primes_a_matrix:
            self.guesses.append("a prime is a transpose, and no derivative")
        self.printed.add(PrintedName(name.spelling.key, last.font, source(last.below)))
        return name

    @property
    def _labels_by_number(self) -> bool:
        return any("1" in marks for marks in self.marks.values())

    @property
    def _primes_a_matrix(self) -> bool:
        return any(
            stem[0][0].isupper() and r"\prime" in marks for stem, marks in self.marks.items()
        )

    def _may_operate(self, atom: Atom, operations: Sequence[str]) -> bool:
        marks = self.marks.get(_stem(atom), set())
        for operation in operations:
            if operation == "prime":
                is_name = self.writes_T or _stem(atom) in self.primed
            elif operation == "^T":  # as in e^{AT}, or in P_t^T beside P_t^{t-1}
                is_name = any(re.fullmatch(r".*\wT", mark) for mark in _marks(atom))
                is_name |= atom.text != "A" and any(re.fullmatch(r"t(-1)?|s", m) for m in marks)
            elif operation in ("'", "-1"):
                is_name = False
            else:  # P^2 beside P^1, or a sigma^2 that never stands without its 2
                is_lone = all(mark.isdecimal() for mark in marks)
                is_name = "/" in operation or is_lone or bool(marks & {"0", "1"})
            if is_name:
                return False
        return True


def _is_time(bracket: Sequence[Atom]) -> bool:
    is_plain = not any(atom.below or atom.above or atom.accents for atom in bracket[1:-1])
    return is_plain and bool(_TIME_ARGUMENT.fullmatch("".join(a.text for a in bracket[1:-1])))


class _OpenTranslator(Translator):
    """Takes any letter for a name, and what the algebra does not know for an opaque symbol."""

    vocabulary: Notation

    def tree(self, atoms: Sequence[Atom]) -> Tree:
        return parse(self.inner(atoms), self.place).sides[0]

    def emit_tree(self, node: Tree) -> None:
        self.tokens.append(Token("tree", node.text, self.place, (node,)))

    def translate(self, atom: Atom) -> None:
        if atom.kind == "root":
            self.at += 1
            self.emit_tree(applied(f"sqrt({SLOT})", [self.argument(atom.parts[0])]))
            return self.scripts(atom)
        is_sum = atom.text in ("Sigma", "Pi") and any(a.is_sign("==") for a in atom.below)
        if is_sum or atom.is_sign(r"\sum", r"\prod"):
            return self.opaque_product()
        if atom.is_sign("×", "*") and self.may_be_vector_product():
            self.vocabulary.guesses.append("its products are not dot or cross products")
        if atom.nesting < 0 and r"\prime" in _marks(atom) and self.may_be_derivative():
            self.vocabulary.guesses.append("a prime on a bracket is a transpose")
        after_number = self.at and self.atoms[self.at - 1].kind == "number"
        if after_number and atom.kind == "fraction" and atom.parts[0][0].kind == "number":
            self.vocabulary.guesses.append("a number before a fraction multiplies it")
        if atom.kind == "fraction" and self.may_be_differentials(*atom.parts):
            self.vocabulary.guesses.append(f"{source([atom])} is a quotient, and no derivative")
        if atom.is_sign("|"):
            self.vocabulary.guesses.append("bars around a matrix are its determinant")
        if atom.is_sign("[") and sum(a.is_sign(",") for a in _bracket(self.atoms, self.at)) == 1:
            self.vocabulary.guesses.append("[A, B] is a row of blocks")
        return super().translate(atom)

    def may_be_derivative(self) -> bool:
        """Whether a prime may be one: the text writes transposes as ^T, or this has an f."""
        return self.vocabulary.writes_T or any(a.text in _ALWAYS_FUNCTIONS for a in self.atoms)

    def may_be_differentials(self, top: list[Atom], bottom: list[Atom]) -> bool:
        """As in d^2 x over d t^2. A first derivative with d is read as one."""
        starts = "".join(atom.text for atom in (*top[:1], *bottom[:1]))
        return starts in ("dd", "DD", "deltadelta") and bool(bottom[1:]) and not self.is_d(top)

    def may_be_vector_product(self) -> bool:
        """Whether a small letter stands before the sign, or a bracketed product by another sign."""
        before = [atom for atom in self.atoms[: self.at] if atom.is_symbol or atom.is_sign("×")]
        return any(a.text.islower() for a in before[-1:]) or any(
            a.is_sign("×") for a in before[-2:]
        )

    def symbol(self, atom: Atom) -> None:
        function, length = self.function()
        bracket = _bracket(self.atoms, self.at + max(length, 1))
        bars = [at + 1 for at, a in outside_brackets(bracket[1:-1]) if a.is_sign("|")]
        if atom.text in _NOT_READ or (atom.text in ("O", "o") and bracket):
            self.fail(f"{atom.text} cannot be read")
        if function in ("E", "Cov") and bars:
            self.at += length + len(bracket)
            moment = self.tree([Atom("word", function, "rm"), *bracket[: bars[0]], bracket[-1]])
            condition = source(bracket[bars[0] + 1 : -1]).replace(" ", "")
            self.emit_tree(_conditioned(moment, condition))
        elif function and function not in ("log", "diag"):
            super().symbol(atom)
        elif atom.text == "I" and not (atom.accents or self.is_named_I(atom, bracket)):
            self.at += 1
            self.emit("I", kind="name")
            self.scripts(replace(atom, below=[]))
        elif atom.kind != "letter" and not bracket and self.end_at(*"+-,;") > self.at + 1:
            self.opaque_product()  # as in \sin \omega t
        else:
            self.name_or_value()

    def is_named_I(self, atom: Atom, bracket: Sequence[Atom]) -> bool:
        """I_n is an identity, but I_k may be an information matrix, and I(x) a function."""
        is_function = bool(bracket) and _stem(atom) in self.vocabulary.functions
        if is_function or (atom.below and self.vocabulary.defines_I):
            return True
        subscript = self.vocabulary.script(atom.below)
        if atom.font in ("cal", "scr") or re.search(r"[A-Za-z]{2}|\|", subscript):
            return True
        if self.vocabulary.equates_I and self.atoms[1:]:
            self.vocabulary.guesses.append("I is an identity")
        # I_b may be an inertia or an indicator, and k is a size only in a block matrix.
        if not _SIZE.fullmatch(subscript) or (subscript.startswith("k") and not self.depth):
            self.vocabulary.guesses.append(f"I_{subscript} is an identity")
        return False

    def name_or_value(self) -> None:
        name = self.vocabulary.name_at(self.atoms, self.at)
        self.at += len(name.atoms)
        last, bracket = name.atoms[-1], _bracket(self.atoms, self.at)
        if not (
            bracket
            and last.is_symbol
            and self.vocabulary.is_applied(self.atoms[self.at - 1], bracket)
        ):
            self.emit(name.spelling.key, kind="name")
            return self.operate(name.operations, last.braced > len(name.atoms))
        self.at += len(bracket)
        inside = bracket[1:-1]
        cuts = [at for at, atom in outside_brackets(inside) if atom.is_sign(",", ";", "|")]
        ends = zip([-1, *cuts], [*cuts, len(inside)], strict=True)
        arguments = [self.argument(inside[start + 1 : stop]) for start, stop in ends]
        head = next(self.vocabulary.candidates(name.atoms, 0)).spelling.key  # with all its marks
        slots = SLOT + "".join(inside[at].text + SLOT for at in cuts)
        self.emit_tree(applied(f"{head}({slots})", arguments))
        return self.scripts(bracket[-1])

    def argument(self, atoms: Sequence[Atom]) -> Tree:
        """That of an opaque function need not be understood, only recognised."""
        try:
            chain = parse(self.inner(atoms), self.place)
        except SymsldsError:
            return self.verbatim(atoms)
        return self.verbatim(atoms) if chain.relations else chain.sides[0]

    def verbatim(self, atoms: Sequence[Atom]) -> Tree:
        self.check_known(atoms)
        return Tree("name", text=source(atoms).replace("`", "").replace(SLOT, ""))

    def check_known(self, atoms: Sequence[Atom]) -> None:
        for atom in atoms:
            if atom.kind == "unknown":
                self.fail(atom.text)
            for inner in (atom.below, *atom.above, *atom.parts):
                self.check_known(inner)

    def opaque_product(self) -> None:
        """A sum sign or a word, with the product that it acts on."""
        start, self.at = self.at, self.end_at(*"+-,;")
        if self.at == start + 1:
            self.fail("it is not clear what this acts on; add brackets")
        self.emit(f"({self.verbatim(self.atoms[start : self.at]).text})", kind="name")


def _conditioned(node: Tree, condition: str) -> Tree:
    """The moment may stand under a transpose or a power."""
    if node.kind == "call":
        return Tree("given", (node,), condition)
    return replace(node, operands=(_conditioned(node.operands[0], condition), *node.operands[1:]))
