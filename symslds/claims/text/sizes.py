"""The most general sizes for which some equations fit, when nothing is declared."""

from collections.abc import Iterable, Sequence
from itertools import count, pairwise

from symslds.algebra.text.tree import BARS, SQUARED_NORM, Tree
from symslds.claims.text.equations import Equation

# An unknown size has a name or a serial number. That of a block matrix lists those of its blocks.
Size = str | int | tuple["Size", ...]
Shape = tuple[Size, Size]
ONE = "1"


class _Misfit(Exception):
    """Two sizes cannot be equal."""


class Shapes:
    """Each name starts with sizes of its own, and sizes are merged wherever they must be equal.

    Within a formula the shape of a scalar is None, since it may multiply a matrix of any size.
    """

    def __init__(self, scalars: Iterable[str], columns: Iterable[str]) -> None:
        self.merged: dict[Size, Size] = {f"{name} columns": ONE for name in columns}
        self.merged |= {f"{name} {axis}": ONE for name in scalars for axis in ("rows", "columns")}
        self.unused = count()

    def of(self, name: str) -> Shape:
        return self._root(f"{name} rows"), self._root(f"{name} columns")

    def fit(self, equation: Equation, non_scalars: Iterable[str]) -> bool:
        """Make its sizes agree, unless they cannot or one of `non_scalars` would be 1 x 1.

        A slip often fits only at size 1, where everything commutes and so it would not show.
        """
        before = len(self.merged)
        try:
            self._same([self._shape(equation.left), self._shape(equation.right)])
            if all(self.of(name) != (ONE, ONE) for name in non_scalars):
                return True
        except _Misfit:
            pass
        while len(self.merged) > before:
            self.merged.popitem()
        return False

    def _root(self, size: Size) -> Size:
        while size in self.merged:
            size = self.merged[size]
        return tuple(map(self._root, size)) if isinstance(size, tuple) else size

    def _merge(self, first: Size, second: Size) -> None:
        first, second = sorted(map(self._root, (first, second)), key=_is_known)
        if first == second:
            return
        if isinstance(first, tuple) and isinstance(second, tuple) and len(first) == len(second):
            for one, other in zip(first, second, strict=True):
                self._merge(one, other)
        elif _is_known(first) or first in (inside := unknowns_in(second)) or len(inside) > 50:
            raise _Misfit
        else:
            self.merged[first] = second

    def _same(self, shapes: Sequence[Shape | None]) -> Shape | None:
        for one, other in pairwise(shape or (ONE, ONE) for shape in shapes):
            self._merge(one[0], other[0])
            self._merge(one[1], other[1])
        return shapes[0] if all(shapes) else None

    def _square(self, shape: Shape | None) -> Shape | None:
        if shape:
            self._merge(*shape)
        return shape

    def _any_shape(self) -> Shape:
        return next(self.unused), next(self.unused)

    def _shape(self, node: Tree) -> Shape | None:
        shape = self._matrix_shape(node)
        return None if shape and tuple(map(self._root, shape)) == (ONE, ONE) else shape

    def _matrix_shape(self, node: Tree) -> Shape | None:
        if (node.kind, node.text) == ("name", "I"):
            return self._square(self._any_shape())
        if node.kind == "name":
            return self.of(node.text)
        if node.kind == "number":
            return self._any_shape() if node.text == "0" else None
        if node.kind == "blocks":
            return self._blocks([list(map(self._shape, row.operands)) for row in node.operands])
        shapes = list(map(self._shape, node.operands))
        first = shapes[0]
        operation = node.text if node.kind == "call" else node.kind
        if operation in ("Cov", SQUARED_NORM):
            for shape in filter(None, shapes):
                self._merge(shape[1], ONE)
        match operation:
            case "sum":
                return self._same(shapes)
            case "product":
                matrices = list(filter(None, shapes))
                for left, right in pairwise(matrices):
                    self._merge(left[1], right[0])
                return (matrices[0][0], matrices[-1][1]) if matrices else None
            case "transpose":
                return first and (first[1], first[0])
            case "power":
                return self._square(first)
            case "Cov":
                return (first or (ONE, ONE))[0], (shapes[-1] or (ONE, ONE))[0]
            case "diff" | "divisor":
                self._same([first, None])
                return shapes[1] if operation == "diff" else None
            case "kron" | "vec":
                return self._any_shape()
        if operation in ("trace", "det", BARS):
            self._square(first)
        return None if operation in ("trace", "det", BARS, SQUARED_NORM) else first

    def _blocks(self, cells: list[list[Shape | None]]) -> Shape:
        sizes: list[Size] = []
        for axis, lines in enumerate((cells, zip(*cells, strict=False))):
            lengths = [[(shape or (ONE, ONE))[axis] for shape in line] for line in lines]
            for line in lengths:
                for one, other in pairwise(line):
                    self._merge(one, other)
            sizes.append(tuple(line[0] for line in lengths) if lengths[1:] else lengths[0][0])
        return sizes[0], sizes[1]


def _is_known(size: Size) -> bool:
    return size == ONE or isinstance(size, tuple)


def unknowns_in(size: Size) -> list[Size]:
    """The sizes that add up to this one, with ONE for each row that is written out."""
    return [part for s in size for part in unknowns_in(s)] if isinstance(size, tuple) else [size]
