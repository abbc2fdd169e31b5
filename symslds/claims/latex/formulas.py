"""The atoms of one chain of equations, as tokens for the grammar of plain formulas."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

from symslds.algebra import limits
from symslds.algebra.indices import Index
from symslds.algebra.text import plain
from symslds.algebra.text.building import size_symbols
from symslds.algebra.text.parser import TRANSPOSES, Token, parse
from symslds.algebra.text.tree import BARS, RELATIONS, SQUARED_NORM, Chain, Tree
from symslds.claims.latex.atoms import Atom, closing_of, outside_brackets, source
from symslds.claims.latex.commands import FUNCTIONS, OPENING
from symslds.claims.latex.names import NameReading, Vocabulary, peeled
from symslds.claims.latex.rows import split
from symslds.support.errors import SymsldsError

_REFUSED = {
    "|": "a conditional mean, or a bar without its partner, cannot be read",
    r"\dots": "dots cannot be read; write a sum over an index",
    r"\iff": "an equivalence cannot be read; put one side in [assume], and claim the other",
    r"\implies": "an implication cannot be read; put its premise in [assume]",
    r"\approx": "an approximation cannot be checked",
}


class Translator:
    def __init__(
        self,
        atoms: Sequence[Atom],
        vocabulary: Vocabulary,
        names: Mapping[str, object],
        depth: int = 0,
    ) -> None:
        self.atoms = _with_commas_between_blocks([a for a in atoms if a.kind != "label"])
        self.printed, self.vocabulary, self.names, self.depth = atoms, vocabulary, names, depth
        self.at, self.place = 0, ""
        self.tokens: list[Token] = []

    def run(self) -> list[Token]:
        while self.at < len(self.atoms):
            self.place = f"at ${source(self.atoms[self.at : self.at + 5])[:80]}$"
            if self.depth > limits.LEVELS:
                self.fail(f"the formula is past the limit of {limits.LEVELS} levels")
            self.translate(self.atoms[self.at])
        return self.tokens

    def chain(self) -> Chain:
        return parse(self.run(), f"at the end of ${source(self.printed[-6:])}$")

    def fail(self, problem: str) -> NoReturn:
        raise SymsldsError(f"{self.place}: {problem}")

    def emit(self, *texts: str, kind: str = "sign", operands: tuple[Tree, ...] = ()) -> None:
        self.tokens += (Token(kind, text, self.place, operands) for text in texts)

    def inner(self, atoms: Sequence[Atom]) -> list[Token]:
        return type(self)(atoms, self.vocabulary, self.names, self.depth + 1).run()

    def bracketed(self, *arguments: Sequence[Atom], function: str = "") -> None:
        self.emit(*filter(None, [function]), kind="function")
        for number, atoms in enumerate(arguments):
            self.emit("," if number else "(")
            self.tokens += self.inner(atoms)
        self.emit(")")

    def translate(self, atom: Atom) -> None:
        if atom.is_symbol:
            return self.symbol(atom)
        self.at += 1
        match atom.kind:
            case "unknown":
                self.fail(atom.text)
            case "prose":
                self.fail("words inside a formula cannot be read")
            case "number":
                return self.number(atom)
            case "fraction":
                self.fraction(*atom.parts)
            case "root":
                self.bracketed(atom.parts[0], function="sqrt")
            case "matrix":
                self.matrix(atom)
            case _:
                return self.sign(atom)
        return self.scripts(atom)

    def scripts(self, atom: Atom) -> None:
        """Those of a bracket or a number, which cannot be part of a name."""
        operations = next((ops for kept, ops in peeled(atom.above) if not kept), None)
        if atom.below or operations is None:
            self.fail("only a transpose, an inverse or a whole power can be read on a formula")
        self.operate(operations, atom.braced > 1)

    def operate(self, operations: Sequence[str], is_ambiguous: bool) -> None:
        if operations and is_ambiguous:
            self.fail("the superscript prints on the last factor in its braces; add brackets")
        for operation in operations:
            self.emit(operation, kind="sign" if operation in TRANSPOSES else "power")

    def number(self, atom: Atom) -> None:
        self.emit(atom.text, kind="number")
        is_zero_matrix = atom.text == "0" and atom.below
        self.scripts(Atom("number", "0", above=atom.above) if is_zero_matrix else atom)

    def sign(self, atom: Atom) -> None:
        if atom.nesting < 0:
            self.emit("]" if atom.text == "]" else ")")
            return self.scripts(atom)
        if atom.text == r"\sum":
            return self.sum(atom)
        if atom.text == r"\nabla" and atom.below and not atom.above:
            variable = parse(self.inner(atom.below), self.place).sides
            return self.emit("diff", kind="operator", operands=variable)
        if atom.text in ("|", "‖"):
            end = self.end_at(atom.text)
            if self.atoms[end:] and self.atoms[end].is_sign(atom.text):
                return self.between_bars(atom.text, end)
        known = (*"+-*/×⊗,;", *OPENING, *RELATIONS)
        if atom.text not in known or atom.below or atom.above:
            self.fail(_REFUSED.get(atom.text, f"{source([atom])} cannot be read"))
        return self.emit({"×": "*", r"\{": "("}.get(atom.text, atom.text))

    def end_at(self, *signs: str) -> int:
        """Where the next of these signs stands outside brackets, or else this bracket ends."""
        rest = self.atoms[self.at :]
        ends = (at for at, a in outside_brackets(rest) if a.is_sign(*signs) or a.nesting < 0)
        return self.at + next(ends, len(rest))

    def between_bars(self, bar: str, end: int) -> None:
        inside, closing, self.at = self.atoms[self.at : end], self.atoms[end], end + 1
        if bar == "|":
            self.bracketed(inside, function=BARS)
            return self.scripts(closing)
        if list(map(source, closing.above)) != ["2"] or source(closing.below) not in ("", "2", "F"):
            self.fail("of norms, only squared Euclidean and Frobenius ones are read; write x^T W x")
        if closing.below and closing.below[0].text == "F":
            inside = [Atom("word", "vec", "rm"), Atom("sign", "("), *inside, Atom("sign", ")")]
        return self.bracketed(inside, function=SQUARED_NORM)

    def sum(self, atom: Atom) -> None:
        letters, *start = split(atom.below, "==")
        indices = [self.names.get(a.text) for a in letters if not a.is_sign(",")]
        last = source([a for group in atom.above for a in group]).replace(" ", "").lstrip("\\")
        if last == "infty":
            self.fail("an infinite series cannot be read; claim the equation that it solves")
        are_bare = not any(letter.below or letter.above for letter in letters)
        if not (indices and are_bare and all(isinstance(index, Index) for index in indices)):
            self.fail("a sum must run over all values of letters that are declared in [indices]")
        for index in (index for index in indices if isinstance(index, Index)):
            if list(map(source, start)) not in ([], ["1"]) or last not in ("", str(index.length)):
                self.fail(f"{index} is declared to run from 1 to {index.length}")
        operands = tuple(Tree("name", text=str(index)) for index in indices)
        self.emit("sum", kind="operator", operands=operands)

    def fraction(self, top: list[Atom], bottom: list[Atom]) -> None:
        top, bottom = ([a for a in part if a.kind != "space"] for part in (top, bottom))
        if not (top and bottom and self.is_d(top) and self.is_d(bottom) and bottom[1:]):
            self.emit("(")
            self.bracketed(top)
            self.emit("/")
            self.bracketed(bottom)
            self.emit(")")
        elif top[1:]:
            self.bracketed(top[1:], bottom[1:], function="diff")
        else:
            variable = parse(self.inner(bottom[1:]), self.place).sides
            self.emit("diff", kind="operator", operands=variable)

    def is_d(self, atoms: list[Atom]) -> bool:
        """Whether they start with the d of a first derivative."""
        first = atoms[0]
        is_letter = first.kind == "letter" and first.text == "d" and not first.accents
        is_d = is_letter and not self.vocabulary.declares(atoms, 0)
        return (is_d or first.is_sign(r"\partial")) and not (first.above or first.below)

    def matrix(self, atom: Atom) -> None:
        rows = [row for row in split(atom.parts[0], r"\\") if any(a.kind != "space" for a in row)]
        if atom.text == "vmatrix":
            self.emit("det", kind="function")
        self.emit("(")
        for number, row in enumerate(rows):
            for column, cell in enumerate(split(row, "&")):
                self.emit("," if column else ";" if number else "[")
                self.bracketed(cell)
        self.emit("]", ")")

    def symbol(self, atom: Atom) -> None:
        try:
            function, length = self.function()
            match = None if function else self.vocabulary.match(self.atoms, self.at)
            unknown = "" if function or match else self.vocabulary.unknown(self.atoms, self.at)
        except SymsldsError as error:
            self.fail(error.problem)
        if function:
            self.at += length
            self.call(function)
        elif match:
            self.name(match)
        elif atom.text == "I" and not atom.accents and self.identity(atom):
            self.at += 1
            self.scripts(Atom("letter", "I", above=atom.above))
        elif self.is_size(atom):
            self.at += 1
            self.emit(atom.text, kind="name")
            self.scripts(atom)
        else:
            self.fail(unknown)

    def name(self, match: NameReading) -> None:
        indices = tuple(Tree("name", text=index) for index in match.spelling.indices)
        self.emit(str(self.vocabulary.name(match.spelling)), kind="name", operands=indices)
        self.at += len(match.atoms)
        self.operate(match.operations, match.atoms[-1].braced > len(match.atoms))

    def is_size(self, atom: Atom) -> bool:
        """Such as the N of 1/N. In bold or with an accent, the letter is something else."""
        is_bare = not (atom.font or atom.accents or atom.below)
        is_scalar = any(not kept and not {*ops} & {*TRANSPOSES} for kept, ops in peeled(atom.above))
        return is_bare and is_scalar and atom.text in size_symbols(self.names)

    def identity(self, atom: Atom) -> bool:
        """I, or I with a size for its subscript. Any other I_k may be some other matrix."""
        if not atom.below:
            self.emit("I", kind="name")
            return True
        sizes = {self.vocabulary.script(part) for part in split(atom.below, "×", ",")}
        terms, known = min(sizes).split("+"), size_symbols(self.names)
        is_size = len(sizes) == 1 and all(term.isdecimal() or term in known for term in terms)
        self.tokens += plain.tokens(f"eye({min(sizes)})", self.names) if is_size else []
        return is_size

    def function(self) -> tuple[str, int]:
        """The function that starts here, if any, and how many atoms spell it."""
        atoms, declares = self.atoms[self.at : self.at + 8], self.vocabulary.declares
        first, is_called = atoms[0], len(atoms) > 1 and atoms[1].nesting > 0
        if first.text == "E" and not (first.accents or first.above or first.below):
            is_operator = first.font in ("bb", "rm", "sf")
            if not declares(self.atoms, self.at):
                return "E" if is_operator or is_called else "", 1
            if is_called and not first.font:
                raise SymsldsError("E is declared, so this may be a product or a mean; rename it")
            return "E" if is_operator and is_called else "", 1
        for length in range(1, len(atoms) + 1):
            last = atoms[length - 1]
            if not last.is_symbol or last.accents or last.above or last.below:
                break
            function = FUNCTIONS.get("".join(atom.text for atom in atoms[:length]).lower())
            is_called = length < len(atoms) and atoms[length].nesting > 0
            if function and length == 1 and (is_called or not declares(atoms, 0)):
                return function, 1
            # Bare letters, as in cov(x), spell a function unless they could be a product.
            is_upright = last.font == "rm" and not (atoms[length:] and atoms[length].font == "rm")
            if (
                function
                and (is_called or is_upright)
                and not all(declares([a], 0) for a in atoms[:length])
            ):
                return function, length
        return "", 0

    def call(self, function: str) -> None:
        if self.at == len(self.atoms) or self.atoms[self.at].nesting <= 0:
            return self.emit(function, kind="operator")
        end = closing_of(self.atoms, self.at)
        if end and self.atoms[self.at].is_sign("(") and function in ("E", "trace", "log"):
            # E(x - m)(x - m)' and tr(A B)^{-1} are printed with either meaning.
            is_compound = end - self.at > 2
            is_power = any(
                op not in TRANSPOSES for _, o in peeled(self.atoms[end].above) for op in o
            )
            goes_on = function == "E" and any(a.is_sign("(") for a in self.atoms[end + 1 : end + 2])
            if is_compound and (is_power or goes_on):
                self.fail(f"it is not clear where the argument of {function} ends; use [ ]")
        return self.emit(function, kind="function")


def _with_commas_between_blocks(atoms: list[Atom]) -> list[Atom]:
    """In [A \\; B], the space parts two blocks. Any other space is dropped."""
    result: list[Atom] = []
    brackets: list[str] = []  # each open one; "" if it holds an argument, and so no blocks
    for at, atom in enumerate(atoms):
        before = result[-1] if result else Atom("sign", "")
        if atom.nesting > 0:
            is_argument = before.kind in ("word", "text") or before.text == "E"
            brackets.append("" if is_argument else atom.text)
        elif atom.nesting < 0:
            brackets = brackets[:-1]
        if atom.kind != "space":
            result.append(atom)
        elif brackets[-1:] != [""] and at + 1 < len(atoms):
            after, gaps = atoms[at + 1], [a for a in atoms[at + 2 : at + 3] if a.kind == "space"]
            ends = before.nesting < 0 or before.kind not in ("sign", "word")
            # In [A \; -B] the sign belongs to the second block, unless a space follows it too.
            is_signed = after.is_sign("-") and not gaps
            if ends and (after.nesting > 0 or after.kind not in ("sign", "space") or is_signed):
                if brackets[-1:] == ["["]:
                    result.append(Atom("sign", ","))
                else:
                    before.guess("a space in brackets does not part two blocks")
    return result
