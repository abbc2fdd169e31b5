"""The small edits that might mend a row: a sign, a mark, an order, a coefficient or a name."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations

from symslds.algebra.text.tree import Tree
from symslds.claims.text.equations import Equation
from symslds.claims.text.trees import (
    is_symbol,
    is_verbatim,
    parts,
    plain,
    stem,
    symbols_in,
    without_time,
)

Change = Callable[[Tree, str], Iterator[Tree]]  # of a node, given the kind of the node around it
_SHORT_ROW = 16  # symbols
_ROTATIONS = {"C", "Q", "R", "U", "V"}
_TERM_OF = ("sum", "side", "row", "group", "call")


def _number(text: str) -> Tree:
    return Tree("number", text=text)


def _signs(node: Tree, around: str) -> Iterator[Tree]:
    if node.kind == "negative":
        yield node.operands[0]
    elif around in _TERM_OF and node.kind != "sum" and not str(node).startswith("-"):
        yield Tree("negative", (node,))


def _marks(inverted: set[str], node: Tree, around: str) -> Iterator[Tree]:
    """A transpose, an inverse or a square: dropped, added, or written for the other."""
    is_marked = node.kind in ("transpose", "power")
    inside = node.operands[0] if is_marked else node
    # The transpose of a rotation is its inverse, and no slip for it.
    is_turned = "transpose" in (node.kind, around) and stem(inside.text) in _ROTATIONS - inverted
    if is_marked:
        yield inside
    if is_marked or is_symbol(node) or node.kind in ("group", "call", "blocks", "given"):
        for base in dict.fromkeys([node, inside]):
            yield Tree("transpose", (base,), "'")
            powers = [] if is_turned else ["-1", "2"] if is_symbol(base) else ["-1"]
            yield from (Tree("power", (base, _number(power))) for power in powers)


def _orders(node: Tree, around: str) -> Iterator[Tree]:
    if node.kind == "product":
        for i, j in sorted(combinations(range(len(node.operands)), 2), key=lambda p: p[1] - p[0]):
            factors = list(node.operands)
            factors[i], factors[j] = factors[j], factors[i]
            if factors[0].kind != "divisor":
                yield replace(node, operands=tuple(factors))


def _coefficients(node: Tree, around: str) -> Iterator[Tree]:
    if node.kind == "number" and node.text != "0":
        yield from (_number(text) for text in ("1", "2", "3", "4", "1/2") if text != node.text)
    elif node.kind == "product" and node.operands[0].kind == "number":
        yield replace(node, operands=node.operands[1:])
    elif around in (*_TERM_OF, "negative") and node.kind not in ("sum", "negative", "number"):
        yield from (Tree("product", (_number(text), node)) for text in ("2", "1/2"))


def _names(others: dict[str, list[Tree]], node: Tree, around: str) -> Iterator[Tree]:
    yield from others.get(node.text, ()) if is_symbol(node) else ()


def _may_replace(wrong: Tree, factor: Tree, must_be_close: bool) -> bool:
    """Another name may, or the same letter with the marks that it has elsewhere."""
    right = factor if factor.kind == "name" else factor.operands[0]
    one, other = wrong.text, right.text
    if one == without_time(other) or other == without_time(one):
        return False  # to drop an index is a habit, and no slip
    if wrong.operands or right.operands or is_verbatim(one) or is_verbatim(other):
        return stem(one) == stem(other) and len(wrong.operands) == len(right.operands) == 2
    has_same_scripts = one.removeprefix(stem(one)) == other.removeprefix(stem(other))
    if must_be_close and not (has_same_scripts or stem(one) == stem(other)):
        return False
    return factor is right or stem(one) == stem(other)


def _everywhere(change: Change, node: Tree, around: str = "side") -> Iterator[Tree]:
    if around != "given":  # a conditional mean is edited as a whole, or inside
        yield from change(node, around)
    for at, operand in enumerate(node.operands if node.kind != "name" else ()):
        for new in _everywhere(change, operand, node.kind):
            yield replace(node, operands=(*node.operands[:at], new, *node.operands[at + 1 :]))


def edited(
    row: Equation, premises: list[Equation], kept: set[str], on_left: bool
) -> Iterator[Equation]:
    """The row after each edit. The names in `kept` are not taken for slips."""
    sides = [side for equation in (row, *premises) for side in (equation.left, equation.right)]
    factors = (n for side in sides for n in parts(side) if n.kind in ("name", "transpose", "power"))
    known = {str(n): n for n in factors if is_symbol(n if n.kind == "name" else n.operands[0])}
    # A name that stands only once can cancel against nothing, so it is the slip or its cure.
    counts = Counter(symbol.text for symbol in symbols_in(*sides))
    lone = {s.text for s in symbols_in(*sides[:2], into_moments=False) if counts[s.text] == 1}
    if len(lone) > 2:
        return
    restates = bool(row.subject) and any(
        e.left.text == row.left.text and e.is_given for e in premises
    )
    # A close name differs in its letter or in its scripts. To change both is to mean something
    # else in a second definition, and takes too long to try in a long row.
    is_close = restates or len(row.symbols) > _SHORT_ROW
    others = {
        wrong.text: [factor for factor in known.values() if _may_replace(wrong, factor, is_close)]
        for wrong in row.symbols
        if wrong.text in (lone or set(row.names)) - kept
    }
    inverted = {stem(n.operands[0].text) for n in known.values() if n.kind == "power"}
    changes: list[Change] = [_signs, partial(_marks, inverted), _orders, _coefficients]
    changes.append(partial(_names, others))
    for change in changes[-1:] if lone else changes:
        yield from (replace(row, right=right) for right in _everywhere(change, row.right))
        yield from (replace(row, left=left) for left in _everywhere(change, row.left) if on_left)


def suggestion(row: Equation, mended: Equation) -> str:
    """The edit in words, with the whole term in which it lies."""
    old, new = term = (
        (row.right, mended.right) if row.left is mended.left else (row.left, mended.left)
    )
    while (old.kind, len(old.operands)) == (new.kind, len(new.operands)) and old.kind != "name":
        changed = [
            pair for pair in zip(old.operands, new.operands, strict=True) if pair[0] is not pair[1]
        ]
        if len(changed) != 1:
            break
        term = changed[0] if old.kind in ("sum", "row") else term
        old, new = changed[0]
    wrong, right = map(plain, term)
    if wrong.startswith("-") != right.startswith("-"):
        wrong, right = (text if text.startswith("-") else f"+{text}" for text in (wrong, right))
    return f"write {right} in place of {wrong}"
