"""Equations laid out as lines of text, or of LaTeX, that fit a page."""

import re
import textwrap
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import sympy
from sympy import Expr, Symbol
from sympy.logic.boolalg import Boolean
from sympy.printing.str import StrPrinter

from symslds.algebra.latex import plus_first
from symslds.support.text import latex_text

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=20mm]{geometry}
\usepackage{amsmath}
\allowdisplaybreaks
\begin{document}
"""
_TEXT_WIDTH = 100
# About as many characters as a typeset line holds.
_LATEX_WIDTH = 64


# A left and a right side. With None on the left, the right side stands alone, as a condition does.
Equation = tuple[Expr | None, Expr]


@dataclass(frozen=True)
class Section:
    """Where the title names one of `symbols`, LaTeX spells it as it does in the equations."""

    title: str
    equations: list[Equation] = field(default_factory=list)
    symbols: Sequence[Symbol] = ()


class _Parsable(StrPrinter):
    """SymPy's own text, but for sums that start with a plus, and no E or I to mistake for names."""

    def _as_ordered_terms(self, expression: Expr, order: str | None = None) -> list[Expr]:
        return plus_first(expression.as_ordered_terms())

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_ImaginaryUnit(self, _: Expr) -> str:
        return "sqrt(-1)"


class _Readable(_Parsable):
    """For people, not for SymPy's parser."""

    def _print_Unequality(self, condition: Boolean) -> str:
        return f"{self._print(condition.lhs)} != {self._print(condition.rhs)}"


def _as_written(expression: Expr, counts: Collection[Symbol]) -> Expr:
    """The forms that people write and SymPy does not keep.

    These are (a + b)/2, G^(2 n) for (G^2)^n, and n - 1 without the guard that keeps it from -1.
    The `counts`, such as n, are whole numbers.
    """

    def plain(power: Expr) -> Expr:
        base, inner = power.base.as_base_exp() if power.base.is_Pow else (power.base, 1)
        exponent = power.exp.args[1] if isinstance(power.exp, sympy.Max) else power.exp
        return base ** (inner * exponent)

    line = expression.xreplace(
        {p: plain(p) for p in expression.atoms(sympy.Pow) if _is_whole(p, counts)}
    )
    if not line.is_Add or line.is_Matrix:
        return line
    content, rest = line.primitive()
    whole = [term for term in line.args if term.as_coeff_Mul()[0].q == 1]
    is_common = content.q == 1 or not whole or (len(line.args) > 2 and sympy.Add(*whole).is_Number)
    return sympy.Mul(content, rest, evaluate=False) if content != 1 and is_common else line


def _is_whole(power: Expr, counts: Collection[Symbol]) -> bool:
    """Whether it is a whole power of a pole, to a count or to Max(0, count - order)."""
    exponent = power.exp
    if isinstance(exponent, sympy.Max) and len(exponent.args) == 2 and exponent.args[0] == 0:
        exponent = exponent.args[1].as_coeff_Add()[1]
    multiple, count = exponent.as_coeff_Mul()
    is_count = multiple.is_Integer and count in counts
    return is_count and (not power.base.is_Pow or power.base.exp.is_Integer)


def _in_words(expression: Expr, write: Callable[[Expr], str], either: str) -> str:
    """`either` joins alternatives, and two bounds on one thing are a chain, as 0 < a < 2 is."""
    if isinstance(expression, sympy.Or):
        return either.join(sorted(_in_words(part, write, either) for part in expression.args))
    if isinstance(expression, sympy.And):
        low, high = sorted(expression.args, key=lambda bound: not bound.lts.is_number)
        return " < ".join(map(write, (low.lts, low.gts, high.gts)))
    return write(expression)


def text(expression: Expr) -> str:
    return _Parsable().doprint(expression)


class Printable:
    """Sections of equations, as text, as LaTeX and in notebooks."""

    @property
    def _counts(self) -> list[Symbol]:
        """The symbols that are whole numbers."""
        return []

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def _text(self, expression: Expr) -> str:
        return _in_words(_as_written(expression, self._counts), _Readable().doprint, " or ")

    def _typeset(self, expression: Expr) -> str:
        raise NotImplementedError

    def _latex(self, expression: Expr) -> str:
        return _in_words(expression, self._typeset, r" \quad\text{or}\quad ")

    def _latex_title(self, section: Section) -> str:
        """Its symbols, and the numbers that they are compared with, are set as mathematics."""
        number = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
        names = "|".join(re.escape(symbol.name) for symbol in section.symbols) or "(?!)"
        pattern = rf"((?:{number} < )?)(?<![\w'])({names})(?![\w'])((?: [<=>] {number})?)"
        *parts, last = re.split(pattern, section.title)
        title = ""
        for words, low, name, high in zip(*[iter(parts)] * 4, strict=True):
            low, high = (re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", x) for x in (low, high))
            title += f"{latex_text(words)}${low}{self._latex(Symbol(name))}{high}$"
        return title + latex_text(last)

    def latex(self, document: bool = False) -> str:
        """`align*` environments that need amsmath; with `document`, a whole file."""
        body = ""
        for section in self._sections():
            body += f"\\noindent {self._latex_title(section)}\n"
            aligned = self._aligned(section.equations)
            body += f"\\begin{{align*}}\n{aligned}\n\\end{{align*}}\n" if aligned else "\\par\n"
        return _PREAMBLE + body + "\\end{document}\n" if document else body

    def _repr_latex_(self) -> str:
        blocks = filter(None, (self._aligned(section.equations) for section in self._sections()))
        return "$$\\begin{aligned}\n" + " \\\\[1em]\n".join(blocks) + "\n\\end{aligned}$$"

    def _paragraphs(self) -> list[list[str]]:
        """The lines of text of each section."""
        return [
            [
                *textwrap.wrap(section.title, _TEXT_WIDTH, break_long_words=False),
                *(line for sides in section.equations for line in self._lines(*sides)),
            ]
            for section in self._sections()
        ]

    def _lines(self, left: Expr | None, right: Expr) -> list[str]:
        """Broken before a sign, outside all brackets if that is possible."""
        start = "" if left is None else f"{self._text(left)} = "
        rest, lines = f"  {start}{self._text(right)}", []
        while len(rest) > _TEXT_WIDTH:
            signs = [m.start() for m in re.finditer(" [-+] ", rest) if m.start() > _TEXT_WIDTH / 3]
            fitting = [at for at in signs if at <= _TEXT_WIDTH] or signs[:1]
            if not fitting:
                break
            at = min(fitting, key=lambda at: (rest.count("(", 0, at) - rest.count(")", 0, at), -at))
            lines.append(rest[:at])
            rest = "     " + rest[at:]
        return [*lines, rest]

    def _aligned(self, equations: list[Equation]) -> str:
        rows = []
        for left, right in equations:
            lines, pieces = [""], _pieces(_as_written(right, self._counts), self._latex)
            if left is not None and not left.is_Matrix and (left.is_Add or left.is_Mul):
                # A polynomial that is to vanish would push the other lines off the page.
                left, pieces = None, [*_pieces(left, self._latex), " = ", *pieces]
            for piece in pieces:
                if lines[-1] and _width(lines[-1] + piece) > _LATEX_WIDTH:
                    lines.append("")
                lines[-1] += piece
            start = "& " if left is None else f"{self._latex(left)} &= "
            if left is None and lines[0].startswith("-"):
                lines[0] = "{-}" + lines[0][1:]  # or else it is spaced as a subtraction
            rows.append(start + " \\\\\n&\\quad ".join(line.strip() for line in lines))
        return " \\\\\n".join(rows)


def _pieces(expression: Expr, write: Callable[[Expr], str]) -> list[str]:
    """Its LaTeX, in pieces between which a line may break."""
    whole = write(expression)
    if _width(whole) <= _LATEX_WIDTH:
        return [whole]
    if isinstance(expression, sympy.MatAdd):
        first, *more = sorted(map(write, expression.args), key=lambda term: term.startswith("-"))
        return [first, *(f" {term}" if term.startswith("-") else f" + {term}" for term in more)]
    if expression.is_Matrix:
        return [whole]
    if expression.is_Add:
        pieces: list[str] = []
        for term in plus_first(expression.as_ordered_terms()):
            minus = term.could_extract_minus_sign()
            first, *more = _pieces(-term if minus else term, write)
            pieces += [(" - " if minus else " + " if pieces else "") + first, *more]
        return pieces
    if expression.is_Relational:
        relation = write(type(expression)(Symbol("x"), Symbol("y")))[1:-1]
        return [*_pieces(expression.lhs, write), relation, *_pieces(expression.rhs, write)]
    if isinstance(expression, sympy.Sum):
        head = write(sympy.Sum(Symbol("x"), *expression.limits))[:-1]
        return [head, *_bracket(expression.function, "", write)]
    if expression.is_Mul or expression.is_Pow:
        factors = expression.as_ordered_factors()
        sums = [
            f for f in factors if f.as_base_exp()[0].is_Add and _width(write(f)) > _LATEX_WIDTH / 4
        ]
        short = sympy.Mul(*(factor for factor in factors if factor not in sums))
        pieces = [{1: "", -1: "-"}.get(short) or write(short)] if short != 1 else []
        if short.is_Add:
            pieces = _bracket(short, "", write)
        for factor in sums:
            base, power = factor.as_base_exp()
            pieces += _bracket(base, "" if power == 1 else f"^{{{write(power)}}}", write)
        return pieces if sums else [whole]
    return [whole]


def _bracket(expression: Expr, power: str, write: Callable[[Expr], str]) -> list[str]:
    """Brackets of a fixed size, since a pair from \\left and \\right cannot span lines."""
    pieces = _pieces(expression, write)
    pieces[0] = r" \bigl(" + pieces[0]
    pieces[-1] += r"\bigr)" + power
    return pieces


def _width(source: str) -> float:
    """Roughly how many characters wide this LaTeX is when typeset."""
    source = re.sub(r"\\(left|right|big[lr]|mathrm|text|operatorname)(?![a-z])|\\,| ", "", source)
    source = re.sub(r"\\(?!frac)[A-Za-z]+|\\[^A-Za-z]", "x", source)
    # From the innermost group out, each is replaced by a run of letters that is as wide.
    group = r"\{([^{}]*)\}"
    while True:
        shorter = re.sub(r"\\frac" + group * 2, lambda m: max(m[1], m[2], key=len), source)
        shorter = re.sub(r"[_^]" + group, lambda m: "x" * round(0.75 * len(m[1])), shorter)
        shorter = re.sub(r"[-+<>]", "xx", shorter)
        if shorter == source:
            shorter = re.sub(r"(?<!\\frac)(?<!\})" + group, r"\1", source)
        if shorter == source:
            return len(source)
        source = shorter
