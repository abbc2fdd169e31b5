"""What a text uses each letter for: a scalar, a column, a covariance or a noise.

None of this is taken for a fact. It says what may be assumed of a name, so that a slip in one row
cannot be explained away by giving a letter a new meaning there.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

from symslds.algebra.text.tree import Tree
from symslds.claims.latex.names import letter_of
from symslds.claims.text.equations import Equation
from symslds.claims.text.trees import (
    bare,
    family,
    is_call,
    is_small,
    is_symbol,
    stem,
    symbols_in,
)

_COVARIANCES = ("P", "Q", "R", "S", "Sigma", "varSigma")
_NOISES = ("w", "v", "q", "r", "n", "nu", "omega", "eta", "xi", "epsilon", "varepsilon")
_SCALARS = re.compile(r"(Delta|delta|d)[tT]$|sigma$")
# The subscript of a cross covariance, as in P_{xy}, Sigma_{12} and P_{t,t-1}.
_TWO_VECTORS = re.compile(r"[_^]\{?(?:([xyzwve123ij]),?(?!\1)[xyzwve123ij]\b|t,t-1)")


def certain_scalars(equation: Equation) -> Iterator[str]:
    """The names that divide, or are added to a number."""
    for node in equation.nodes:
        terms = [bare(operand) for operand in node.operands]
        has_number = any(term.kind == "number" and term.text != "0" for term in terms)
        if node.kind == "divisor" and terms[0].kind == "sum":
            terms = list(map(bare, terms[0].operands))
        if node.kind == "divisor" or (has_number and node.kind == "sum"):
            yield from (term.text for term in terms if is_symbol(term))


def non_scalars(equation: Equation) -> set[str]:
    """The names that are transposed or bold."""
    nodes = equation.nodes
    transposed = (bare(node.operands[0]) for node in nodes if node.kind == "transpose")
    names = {node.text for node in transposed if is_symbol(node)}
    return names | {printed.name for printed in equation.printed if printed.font == "bf"}


class Kinds:
    """The evidence of the whole text. A letter is the same kind of thing whatever its scripts."""

    def __init__(self, equations: Iterable[Equation], symmetric: Iterable[str]) -> None:
        self.votes: Counter[str] = Counter()  # for a scalar if positive, and else for a column
        self.arrays: set[str] = set()
        self.averaged: set[str] = set()  # letters that stand alone under a mean somewhere
        self.noises: set[str] = set(_NOISES)
        self.covariances = set(map(family, symmetric))
        for equation in equations:
            self.votes.update(map(stem, certain_scalars(equation)))
            self.arrays.update(map(stem, non_scalars(equation)))
            for node in equation.nodes:
                self._note_use(node)
            for one, other in ((equation.left, equation.right), (equation.right, equation.left)):
                self._note_meaning(one, other, equation.sign)

    def _note_use(self, node: Tree) -> None:
        letters = {stem(symbol.text) for symbol in symbols_in(node)} if node.kind == "call" else ()
        if is_call(node, "E", "Cov") and len(letters) == 1:
            self.averaged.update(letters)
        elif node.kind == "row" and any(bare(cell).text == "1" for cell in node.operands):
            self.votes.update(stem(symbol.text) for symbol in symbols_in(node))
        elif node.kind == "power" and is_small((base := node.operands[0]).text):
            self.votes[stem(base.text)] += is_symbol(base)
        elif node.kind == "product":
            factors = [bare(f) for f in node.operands if f.kind not in ("number", "divisor")]
            for factor, following in pairwise(factors):
                if is_symbol(factor) and is_small(factor.text):
                    names = [symbol.text for symbol in symbols_in(following)]
                    is_outer = following.kind == "transpose" and any(map(is_small, names))
                    self.votes[stem(factor.text)] += -1 if is_outer else 1
            if factors[1:] and is_symbol(last := factors[-1]) and is_small(last.text):
                after_matrix = not all(is_small(symbol.text) for symbol in symbols_in(node))
                self.votes[stem(last.text)] -= after_matrix

    def _note_meaning(self, one: Tree, other: Tree, sign: str) -> None:
        if is_call(one, "E") and is_symbol(one.operands[0]) and other.text == "0":
            self.noises.add(stem(one.operands[0].text))
        if not is_symbol(one):
            return
        vectors = list(other.operands) if is_call(other, "Cov") else []
        if is_call(other, "E") and len(factors := other.operands[0].operands) == 2:
            vectors = [factors[0], *factors[1].operands] if factors[1].kind == "transpose" else []
        is_variance = len({str(bare(vector)) for vector in vectors}) == 1
        is_own_transpose = other.kind == "transpose" and other.operands[0].text == one.text
        if is_variance or is_own_transpose or (sign != "==" and other.text == "0"):
            self.covariances.add(family(one.text))

    def is_scalar(self, name: str) -> bool:
        is_voted = self.votes[stem(name)] > 0 or bool(_SCALARS.match(stem(name)))
        is_function_of_matrix = letter_of(name)[:1].islower() and not is_small(name)
        return is_voted and stem(name) not in self.arrays and not is_function_of_matrix

    def is_column(self, name: str) -> bool:
        votes = self.votes[stem(name)]
        is_voted = votes < 0 or (votes == 0 and stem(name) in self.arrays)
        return is_small(name) and is_voted and not self.is_scalar(name)

    def is_covariance(self, name: str) -> bool:
        is_usual = letter_of(name) in _COVARIANCES or family(name) in self.covariances
        return is_usual and not _TWO_VECTORS.search(name)

    def is_noise(self, name: str) -> bool:
        return stem(name.partition(" | ")[0]) in self.noises
