"""The most general shapes for which some formulas fit, when nothing is declared."""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import count, pairwise

from symslds.algebra.text.tree import BARS, SQUARED_NORM, Chain, Node
from symslds.claims.latex.names import letter_of

Shape = tuple[Hashable, Hashable] | None  # None is a scalar
ONE = "1"


def names_in(node: Node) -> list[str]:
    """Without indices and sizes."""
    if node.kind == "name":
        return [] if node.text == "I" else [node.text]
    operands = {"sum": node.operands[-1:], "eye": ()}.get(node.text, node.operands)
    return [name for operand in operands for name in names_in(operand)]


def is_lower_case(name: str) -> bool:
    return letter_of(name)[:1].islower()


def scalars_in(chains: Iterable[Chain]) -> set[str]:
    """Names that divide, are added to a number, or are small letters in front of a product."""
    nodes = [node for chain in chains for side in chain.sides for node in side.nodes()]
    certain, leading, vectors = set(), set(), set()
    for node in nodes:
        parts = [_bare(operand) for operand in node.operands]
        names = {part.text for part in parts if part.kind == "name"}
        has_number = any(part.kind == "number" and part.text != "0" for part in parts)
        if node.kind == "divisor" or node.text in ("sqrt", "log"):
            terms = parts[0].operands if parts[0].kind == "sum" else parts
            certain |= {_bare(term).text for term in terms if _bare(term).kind == "name"}
        elif node.kind == "row" and has_number:
            certain.update(names_in(node))
        elif node.kind == "sum" and has_number:
            certain |= names
        elif node.kind == "transpose" or node.text in ("E", "Cov"):
            vectors |= names
        elif node.kind == "product" and parts[1].kind != "divisor":
            first = _bare(parts[0].operands[0]) if parts[0].kind == "power" else parts[0]
            is_row = parts[1].kind == "transpose" and is_lower_case(
                _bare(parts[1].operands[0]).text
            )
            if first.kind == "name" and is_lower_case(first.text) and not is_row:
                leading.add(first.text)
    # Such as a time step, or a standard deviation.
    usual = {n.text for n in nodes if re.match(r"Delta[tT]|sigma", n.text) and n.kind == "name"}
    return (certain | usual | (leading - vectors)) - {"I"}


def _bare(node: Node) -> Node:
    return _bare(node.operands[0]) if node.kind in ("group", "negative") else node


class Shapes:
    """Each name starts with sizes of its own, and sizes are merged wherever they must be equal."""

    def __init__(self, chains: Sequence[Chain], scalars: set[str], noises: dict[str, str]) -> None:
        """`noises` gives the name of each one's covariance."""
        self.scalars, self.merged, self.unused = scalars, dict[Hashable, Hashable](), count()
        for chain in chains:
            self._same([self._shape(side) for side in chain.sides])
        for vector, covariance in noises.items():
            self._same([self.of(vector), (self.of(covariance)[0], ONE)])
            self._square(self.of(covariance))

    def is_square(self, name: str) -> bool:
        return len(set(self.of(name))) == 1

    def root(self, size: Hashable) -> Hashable:
        while size in self.merged:
            size = self.merged[size]
        return size

    def of(self, name: str) -> tuple[Hashable, Hashable]:
        return self.root((name, "rows")), self.root((name, "columns"))

    def merge(self, first: Hashable, second: Hashable) -> None:
        first, second = sorted(map(self.root, (first, second)), key=lambda size: size == ONE)
        if first != second:
            self.merged[first] = second

    def _same(self, shapes: Sequence[Shape]) -> Shape:
        matrices = [shape for shape in shapes if shape]
        for shape in [*matrices, *([(ONE, ONE)] if matrices and None in shapes else [])]:
            self.merge(shape[0], matrices[0][0])
            self.merge(shape[1], matrices[0][1])
        return matrices[0] if matrices else None

    def _square(self, shape: Shape) -> Shape:
        if shape:
            self.merge(*shape)
        return shape

    def _shape(self, node: Node) -> Shape:
        any_shape = next(self.unused), next(self.unused)
        if (node.kind, node.text) in (("name", "I"), ("call", "eye")):
            return self._square(any_shape)
        if node.kind == "name":
            return None if node.text in self.scalars else self.of(node.text)
        if node.kind == "number":
            return any_shape if node.text == "0" else None
        if node.kind == "blocks":
            cells = [list(map(self._shape, row.operands)) for row in node.operands]
            for axis, lines in enumerate((cells, zip(*cells, strict=False))):
                for line in lines:
                    for one, other in pairwise(shape or (ONE, ONE) for shape in line):
                        self.merge(one[axis], other[axis])
            return any_shape
        if node.text == "sum":
            return self._shape(node.operands[-1])
        shapes = list(map(self._shape, node.operands))
        first = shapes[0]
        match node.text if node.kind == "call" else node.kind:
            case "sum":
                return self._same(shapes)
            case "product":
                matrices = [shape for shape in shapes if shape]
                for left, right in pairwise(matrices):
                    self.merge(left[1], right[0])
                return (matrices[0][0], matrices[-1][1]) if matrices else None
            case "transpose":
                return first and (first[1], first[0])
            case "power" | "inv":
                return self._square(first)
            case "Cov":
                columns = [shape or (ONE, ONE) for shape in shapes]
                for shape in columns:
                    self.merge(shape[1], ONE)
                return columns[0][0], columns[-1][0]
            case "diff":
                self._same([first, None])
                return shapes[1]
            case "divisor" | "sqrt" | "log":
                self._same([first, None])
                return None
            case "kron" | "vec" | "diag":
                return any_shape
        if node.text in ("trace", "det", BARS, SQUARED_NORM):
            self._square(None if node.text == SQUARED_NORM else first)
            return None
        return first
