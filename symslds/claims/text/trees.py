"""Names and formulas as a text writes them: their letters, their times and their parts.

A name keeps its accents, scripts and arguments, as in `hat{x}_{k+1|k}` and `h(x_k)`. So a function
that the text does not define is opaque: each of its values is a symbol of its own.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache

from symslds.algebra.indices import SLOT, filled
from symslds.algebra.text.tree import Tree
from symslds.claims.latex.names import letter_of

# A time is a letter and an offset, as in k+1. A number is an offset from no letter.
_TIME = re.compile(r"(?<![A-Za-z0-9])(?:([ijknt])([+-]\d+)?|(\d+))(?![A-Za-z0-9])")
_SCRIPTS = re.compile(r"[_^(\[].*")


def parts(node: Tree, into_moments: bool = True) -> Iterator[Tree]:
    """The formula and all that is in it, except for the arguments of opaque functions."""
    yield node
    if node.kind != "name" and (into_moments or not is_moment(node)):
        for operand in node.operands:
            yield from parts(operand, into_moments)


def symbols_in(*nodes: Tree, into_moments: bool = True) -> list[Tree]:
    return [part for node in nodes for part in parts(node, into_moments) if is_symbol(part)]


def is_symbol(node: Tree) -> bool:
    return node.kind == "name" and node.text != "I"


def is_verbatim(name: str) -> bool:
    """Whether it is the LaTeX, in brackets, of a sum or of something else that was not parsed."""
    return name.startswith("(")


def is_call(node: Tree, *functions: str) -> bool:
    return node.kind == "call" and node.text in functions


def is_moment(node: Tree) -> bool:
    return node.kind == "given" or is_call(node, "E", "Cov")


def bare(node: Tree) -> Tree:
    """Without its brackets and its sign."""
    return bare(node.operands[0]) if node.kind in ("group", "negative") else node


def plain(node: Tree) -> str:
    """The formula for a reader: products have spaces, and names have no backticks."""
    return re.sub(r"`([^`]*)`|\*", lambda match: match[1] or " ", str(node))


def applied(template: str, arguments: Sequence[Tree]) -> Tree:
    """The value of an opaque function. `template` has a SLOT for each argument, as in "p(#|#)"."""
    name = filled(template, map(plain, arguments))
    return Tree("name", (Tree("name", text=template), *arguments), name)


def with_names(node: Tree, change: Callable[[str], str], values: Mapping[str, Tree]) -> Tree:
    """Each name is replaced by its value if it has one, and else changed."""
    operands = tuple(with_names(operand, change, values) for operand in node.operands)
    if node.kind != "name":
        return Tree(node.kind, operands, change(node.text) if node.kind == "given" else node.text)
    changed = (
        applied(operands[0].text, operands[1:])
        if operands
        else Tree("name", text=change(node.text))
    )
    return values.get(node.text, changed)


@lru_cache(maxsize=10_000)
def stem(name: str) -> str:
    """The letter with its accents."""
    return _SCRIPTS.sub("", name)


@lru_cache(maxsize=10_000)
def is_small(name: str) -> bool:
    """Whether it is a small letter, as vectors and scalars are. Neither e^{At} nor g(X) is."""
    return letter_of(name)[:1].islower() and not re.search(r"(\(|^e\^).*[A-Z]", name)


@lru_cache(maxsize=10_000)
def times_of(name: str) -> list[tuple[str, int]]:
    """[("k", 1), ("k", 0)] for P_{k+1|k}, and [("", 0)] for P_0."""
    found = _TIME.findall(name[len(stem(name)) :])
    return [(letter, int((offset or number or "0")[:9])) for letter, offset, number in found]


def _with_times(name: str, change: Callable[[re.Match[str]], str]) -> str:
    """The result has braces only around a script that needs them, as each name has."""
    scripts = re.sub(r"([_^])([^\W_]+)", r"\1{\2}", name[len(stem(name)) :])
    return stem(name) + re.sub(r"([_^])\{([^\W_]+)\}", r"\1\2", _TIME.sub(change, scripts))


@lru_cache(maxsize=10_000)
def family(name: str) -> str:
    """What a name shares with itself at other times."""
    return _with_times(name, lambda _: SLOT)


def kin_of(symbol: Tree) -> str:
    """What a symbol shares with itself at other times, or with other arguments."""
    return family(symbol.operands[0].text if symbol.operands else symbol.text)


@lru_cache(maxsize=10_000)
def without_time(name: str) -> str:
    """P^- for P_{k+1}^-, as a text may write it for short."""
    short = re.sub(rf"_\{{[{SLOT}|,]+\}}|\([{SLOT}|,]+\)", "", family(name))
    return short if any(letter for letter, _ in times_of(name)) and SLOT not in short else name


def shifted(name: str, letter: str, new_letter: str, steps: int) -> str:
    """With k+1 for k, if `letter` and `new_letter` are both "k" and `steps` is 1."""

    def change(time: re.Match[str]) -> str:
        if time[1] != letter:
            return time[0]
        offset = int((time[2] or "0")[:9]) + steps
        return f"{new_letter}{offset:+}".removesuffix("+0") if new_letter else str(offset)

    return _with_times(name, change)
