"""Give `I` and `0` the sizes that make a formula fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy
from sympy import BlockMatrix

from symslds.algebra.measure import shape_text
from symslds.algebra.operators import as_matrix, times
from symslds.algebra.text.tree import Tree
from symslds.support.errors import SymsldsError, quoted


@dataclass(frozen=True)
class Unsized:
    """`factor` times the identity of whatever size fits."""

    factor: Any

    def at(self, size: Any) -> Any:
        return times(self.factor, sympy.Identity(size))


class OpenSize(sympy.Dummy):
    """A size that only the rest of the formula can settle, as for the 0 in [H, 0]."""


class SizeSettled(Exception):
    """An open size is now known, so the formula must be built again."""


def is_matrix(value: Any) -> bool:
    return not isinstance(value, Unsized) and value.is_Matrix


def described(written: Tree, value: Any) -> str:
    shape = "square" if isinstance(value, Unsized) else shape_text(value).replace("_?", "?")
    return f"{quoted(str(written))} is {shape}"


def aligned(left: Any, right: Any) -> tuple[Any, Any]:
    """Give 0 the other side's shape, and read a 1 x 1 matrix beside a scalar as a scalar."""
    if left.is_Matrix != right.is_Matrix:
        matrix, scalar = (left, right) if left.is_Matrix else (right, left)
        if scalar == 0:
            scalar = sympy.ZeroMatrix(*matrix.shape)
        elif matrix.shape == (1, 1):
            matrix = sympy.Trace(matrix)
        return (matrix, scalar) if left.is_Matrix else (scalar, matrix)
    return left, right


def partition(matrix: Any, axis: int) -> list[Any]:
    """The heights (axis 0) or widths (axis 1) of a matrix's blocks."""
    if isinstance(matrix, BlockMatrix):
        return matrix.colblocksizes if axis else matrix.rowblocksizes
    if isinstance(matrix, sympy.Transpose):
        return partition(matrix.arg, 1 - axis)
    inner = [part for part in matrix.args if part.is_Matrix]
    if isinstance(matrix, sympy.MatMul):
        return partition(inner[-axis], axis)
    if isinstance(matrix, sympy.MatAdd | sympy.MatPow):
        return max((partition(part, axis) for part in inner), key=len)
    return [matrix.shape[axis]]


class Sizes:
    """The open sizes of one formula, and what they have turned out to be."""

    def __init__(self) -> None:
        self.by_place: dict[Any, Any] = {}

    def open(self, *place: Any) -> Any:
        return self.by_place.setdefault(place, OpenSize("?"))

    def fit(self, left: Any, left_axis: int, right: Any, right_axis: int) -> bool:
        """Whether these sizes of two matrices are equal. Settles an open size if that helps."""
        whole = left.shape[left_axis], right.shape[right_axis]
        if whole[0] == whole[1]:
            return True
        blocks = partition(left, left_axis), partition(right, right_axis)
        pairs = list(zip(*blocks, strict=True)) if len(blocks[0]) == len(blocks[1]) else []
        for first, second in [*pairs, whole]:
            self.settle(first, second)
        return False

    def settle(self, first: Any, second: Any) -> None:
        gap = sympy.expand(first - second)
        for size in sorted(gap.atoms(OpenSize), key=lambda size: -size.dummy_index):
            value = sympy.cancel(-gap.subs(size, 0) / gap.diff(size))
            numbers = value.as_coefficients_dict().values()
            natural = value.is_polynomial() and all(n.is_Integer and n > 0 for n in numbers)
            if natural and not value.has(size):
                self.by_place = {k: v.subs(size, value) for k, v in self.by_place.items()}
                raise SizeSettled

    def blocks(self, tree: Tree, cells: Sequence[Sequence[Any]]) -> Any:
        """The block matrix of these values. A block sets the size of its row and its column."""
        if len({len(row) for row in cells}) > 1:
            raise SymsldsError(f"the rows of {quoted(str(tree))} differ in their numbers of blocks")
        places = [(i, j, cell) for i, row in enumerate(cells) for j, cell in enumerate(row)]
        heights: dict[int, Any] = {}
        widths: dict[int, Any] = {}
        if not any(isinstance(cell, Unsized) or cell.is_Matrix for _, _, cell in places):
            return BlockMatrix([list(map(as_matrix, row)) for row in cells])
        for i, j, cell in places:
            if not isinstance(cell, Unsized) and cell != 0:
                heights.setdefault(i, as_matrix(cell).rows)
                widths.setdefault(j, as_matrix(cell).cols)
        squares = [(i, j) for i, j, cell in places if isinstance(cell, Unsized)]
        while squares:
            i, j = min(squares, key=lambda at: at[0] not in heights and at[1] not in widths)
            squares.remove((i, j))
            size = heights.get(i) or widths.get(j) or self.open(tree, i, j)
            heights.setdefault(i, size)
            widths.setdefault(j, size)

        def block(i: int, j: int, cell: Any) -> Any:
            shape = heights.get(i) or self.open(tree, i, None)
            zero = sympy.ZeroMatrix(shape, widths.get(j) or self.open(tree, None, j))
            if isinstance(cell, Unsized):
                cell = cell.at(zero.rows)
            cell = zero if cell == 0 else as_matrix(cell)
            if not (self.fit(cell, 0, zero, 0) and self.fit(cell, 1, zero, 1)):
                raise SymsldsError(
                    f"the blocks of {quoted(str(tree))} do not fit: in row {i + 1} and column "
                    f"{j + 1}, expected {shape_text(zero)}, got {shape_text(cell)}"
                )
            return cell

        return BlockMatrix(
            [[block(i, j, cell) for j, cell in enumerate(row)] for i, row in enumerate(cells)]
        )
