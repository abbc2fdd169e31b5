"""Formulas as trees, before their names are looked up."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from symslds.algebra.indices import filled

BARS, SQUARED_NORM = "|X|", "|x|^2"  # functions that only LaTeX can spell
# Each function, with the least and the greatest number of its arguments.
FUNCTIONS = {
    **dict.fromkeys(("E", "inv", "trace", "det", "vec", "sqrt", "log", "eye"), (1, 1)),
    **dict.fromkeys(("kron", "diff", "zeros"), (2, 2)),
    **dict.fromkeys((BARS, SQUARED_NORM), (1, 1)),
    "Cov": (1, 2),
    "sum": (2, 5),
    "diag": (2, 16),
}
RELATIONS = ("==", "<=", ">=", "<", ">")


@dataclass(frozen=True, eq=False)
class Tree:
    """`str` gives a plain formula that reads back as the same tree.

    | kind | text | operands |
    |---|---|---|
    | number | its digits | |
    | name | the name, or the family's | a member's indices, as names |
    | call | the function | its arguments |
    | sum, product | | terms or factors, which may be of the kinds `negative` and `divisor` |
    | transpose | how it was written | the matrix |
    | power | | the base and the exponent |
    | group | | what is in the brackets |
    | blocks | | nodes of the kind `row` |
    | given | the condition | a call of E or Cov; only a text has these |

    A factor of the kind `after_divisor` follows a division with no sign between, as c in a/b c.
    """

    kind: str
    operands: tuple[Tree, ...] = ()
    text: str = ""

    def nodes(self) -> Iterator[Tree]:
        yield self
        for operand in self.operands:
            yield from operand.nodes()

    def free_indices(self) -> set[str]:
        if self.kind == "name":
            return {index.text for index in self.operands}
        inner = set[str]().union(*(operand.free_indices() for operand in self.operands))
        is_sum = (self.kind, self.text) == ("call", "sum")
        return inner - {index.text for index in self.operands[:-1]} if is_sum else inner

    def __str__(self) -> str:
        parts = list(map(_unbracketed if self.kind == "row" else str, self.operands))
        match self.kind:
            case "number":
                return self.text
            case "name":
                name = filled(self.text, parts)
                return name if self.text.partition("[#")[0].isidentifier() else f"`{name}`"
            case "call" if self.text == SQUARED_NORM:
                return f"(({parts[0]})'*({parts[0]}))"
            case "call":
                return f"{'det' if self.text == BARS else self.text}({', '.join(parts)})"
            case "given":
                return f"{parts[0][:-1]} | {self.text})"
            case "sum":
                return parts[0] + "".join(
                    f" - {part[1:]}" if part.startswith("-") else f" + {part}" for part in parts[1:]
                )
            case "product":
                return parts[0] + "".join(p if p.startswith("/") else f"*{p}" for p in parts[1:])
            case "group":
                bare = self.operands[0].kind in ("number", "name", "call", "group", "blocks")
                return parts[0] if bare else f"({parts[0]})"
            case "blocks":
                return f"[{'; '.join(parts)}]"
            case "row":
                return ", ".join(parts)
            case "power":
                base = f"({parts[0]})" if self.operands[0].kind == "power" else parts[0]
                return (
                    f"{base}^({parts[1]})" if "/" in self.operands[1].text else f"{base}^{parts[1]}"
                )
        forms = {"negative": "-{}", "divisor": "/{}", "transpose": "{}'", "after_divisor": "{}"}
        return forms[self.kind].format(*parts)


def _unbracketed(node: Tree) -> str:
    return str(node.operands[0] if node.kind == "group" else node)


@dataclass(frozen=True)
class Chain:
    """Formulas with a relation between each two, as in a = b <= c. A lone formula has none."""

    sides: tuple[Tree, ...]
    relations: tuple[str, ...]

    def definition(self) -> tuple[str, Tree] | None:
        """The name X and its formula, if the chain starts with X = ... or with X^-1 = ..."""
        if self.relations[:1] != ("==",):
            return None
        left, right = self.sides[:2]
        if left.kind == "power" and str(left.operands[1]) == "-1":
            left, right = left.operands[0], Tree("call", (right,), "inv")
        return (left.text, right) if left.kind == "name" and left.text != "I" else None

    def links(self) -> list[tuple[Tree, str, Tree]]:
        pairs = zip(pairwise(self.sides), self.relations, strict=True)
        return [(left, relation, right) for (left, right), relation in pairs]

    def __str__(self) -> str:
        return str(self.sides[0]) + "".join(f" {sign} {right}" for _, sign, right in self.links())
