"""Expressions as LaTeX that always compiles."""

import re
import unicodedata
from collections.abc import Iterable

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter, greek_letters_set

from symslds.algebra.printing import moment_vectors, signed_sum
from symslds.support.text import latex_text


class _Latex(LatexPrinter):
    def __init__(self, names: dict[str, str]) -> None:
        # A thin space keeps names of several letters apart in a product.
        super().__init__({"mul_symbol": r" \, "})
        self._settings["mul_symbol_latex_numbers"] = r" \cdot "
        self.names = names

    def _as_ordered_terms(self, expression: Expr, order: str | None = None) -> list[Expr]:
        return plus_first(expression.as_ordered_terms())

    def _print_Symbol(self, symbol: Expr, style: str = "plain") -> str:
        return self.names.get(symbol.name) or _name(symbol.name)

    _print_MatrixSymbol = _print_Symbol

    def _print_Indexed(self, entry: Expr) -> str:
        return self.names[str(entry)]

    def _print_MomentSymbol(self, moment: Expr) -> str:
        operator = "E" if moment.name.startswith("E") else "Cov"
        return (
            rf"\operatorname{{{operator}}}({', '.join(map(self._print, moment_vectors(moment)))})"
        )

    def _print_Transpose(self, expression: Expr) -> str:
        if moment_vectors(expression):
            return (
                rf"\operatorname{{Cov}}({', '.join(map(self._print, moment_vectors(expression)))})"
            )
        inner = self._print(expression.arg)
        plain = isinstance(expression.arg, sympy.MatrixSymbol) and "^" not in inner
        return inner + r"^{\top}" if plain else rf"\left({inner}\right)^{{\top}}"

    def _print_Identity(self, _: Expr) -> str:
        return "I"

    def _print_MatAdd(self, expression: Expr) -> str:
        return signed_sum(map(self._print, expression.args))


def latex(expression: Expr, names: dict[str, str] | None = None) -> str:
    """`names` gives the LaTeX for some symbols' names."""
    return _Latex(names or {}).doprint(expression)


def distinct_names(names: Iterable[str]) -> dict[str, str]:
    """LaTeX for each name. One that would look like an earlier one, as a_1 and a1, is spelt out."""
    written: dict[str, str] = {}
    for name in names:
        is_taken = name not in written and _name(name) in written.values()
        written.setdefault(name, rf"\text{{{latex_text(name)}}}" if is_taken else _name(name))
    return written


def plus_first(terms: list[Expr]) -> list[Expr]:
    """The terms of a sum in the order 4 - 2 a - b, where SymPy has -2 a - b + 4."""
    first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
    return [first, *(term for term in terms if term is not first)]


def _name(name: str) -> str:
    if re.fullmatch(r"[NC](xx|ex|ee)(_[^\W_]+)*", name):  # the derivation's covariances
        name = f"{name[0]}_{name[1:]}"
    if not (parts := re.fullmatch(r"([^\W\d_]+)([0-9]*)((?:_[^\W_]+)*)", name)):
        return rf"\text{{{latex_text(name)}}}"
    subscripts = [word for word in (parts[2], *parts[3].split("_")) if word]
    below = ",".join(_word(word) for word in subscripts)
    return _word(parts[1]) + (f"_{{{below}}}" if below else "")


def _word(word: str) -> str:
    if len(word) == 1 and (
        greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(word, ""))
    ):
        word = greek[2].replace("LAMDA", "LAMBDA").lower()
        word = word.capitalize() if greek[1] == "CAPITAL" else word
    if word.lower() in greek_letters_set and word[1:].islower():
        return sympy.latex(sympy.Symbol(word))
    if word == "inf":
        return r"\infty"
    if not word.isascii():
        return rf"\text{{{latex_text(word)}}}"
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"
