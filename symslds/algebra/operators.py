"""The matrix operations that SymPy lacks, and ways to build and rebuild expressions.

SymPy's constructors are called directly, never its operators, so that nothing is simplified unseen.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from types import UnionType

import sympy
from sympy import BlockMatrix, Expr, MatAdd, MatMul, MatrixExpr, Transpose
from sympy.printing.printer import Printer

from symslds.algebra.vectors import MomentSymbol, covariance_symbol, mean_symbol
from symslds.support.errors import SymsldsError, quoted


class LinearOperation(sympy.Expr):
    """An operation that is linear in what it acts on."""


class Vec(LinearOperation, MatrixExpr):
    """The columns of a matrix, stacked."""

    @property
    def shape(self) -> tuple[Expr, Expr]:
        return self.args[0].rows * self.args[0].cols, sympy.S.One

    def _sympystr(self, printer: Printer) -> str:
        return f"vec({printer._print(self.args[0])})"

    def _latex(self, printer: Printer) -> str:
        return rf"\operatorname{{vec}}\left({printer._print(self.args[0])}\right)"


class Embedding(MatrixExpr):
    """[0; I; 0], which puts a vector at `position` among blocks of the heights `sizes`.

    A block matrix is the sum of E_i X_ij E_j', so the rules for sums and products cover it.
    """

    @property
    def sizes(self) -> tuple[Expr, ...]:
        return tuple(self.args[0])

    @property
    def position(self) -> int:
        return int(self.args[1])

    @property
    def shape(self) -> tuple[Expr, Expr]:
        return sympy.Add(*self.sizes), self.sizes[self.position]

    def _cells(self) -> list[str]:
        return ["I" if i == self.position else "0" for i in range(len(self.sizes))]

    def _sympystr(self, _: Printer) -> str:
        return f"[{'; '.join(self._cells())}]"

    def _latex(self, _: Printer) -> str:
        return r"\begin{bmatrix}" + r" \\ ".join(self._cells()) + r"\end{bmatrix}"


def vec(matrix: MatrixExpr) -> MatrixExpr:
    """The columns of a matrix stacked into one, so that vec(A X B) = kron(B', A) vec(X).

    Parameters
    ----------
    matrix : matrix expression, shape (rows, columns)
        The result has shape (rows * columns, 1).
    """
    if not isinstance(matrix, MatrixExpr):
        raise SymsldsError(f"expected a matrix expression, got {quoted(matrix)}")
    return Vec(matrix)


def embedding(sizes: Sequence[Expr], position: int) -> MatrixExpr:
    return Embedding(sympy.Tuple(*sizes), position) if len(sizes) > 1 else sympy.Identity(sizes[0])


def block_sum(matrix: BlockMatrix) -> MatrixExpr:
    """The block matrix as a sum of its blocks between embeddings."""
    heights, widths = matrix.rowblocksizes, matrix.colblocksizes
    return plus(
        MatMul(embedding(heights, i), block, *[Transpose(embedding(widths, j))][: len(widths) - 1])
        for i, row in enumerate(matrix.blocks.tolist())
        for j, block in enumerate(row)
    )


def plus(terms: Iterable[Expr]) -> Expr:
    """The sum of one or more scalars, or matrices."""
    first, *others = terms
    if not others:
        return first
    return (MatAdd if first.is_Matrix else sympy.Add)(first, *others)


def times(*factors: Expr) -> Expr:
    """The product of scalars and matrices, with the scalars in front."""
    flat = [p for f in factors for p in (f.args if isinstance(f, MatMul) else [f])]
    scalar = sympy.Mul(*(factor for factor in flat if not factor.is_Matrix))
    matrices = [factor for factor in flat if factor.is_Matrix]
    if not matrices:
        return scalar
    if scalar != 1:
        return MatMul(*sympy.Mul.make_args(scalar), *matrices)
    return MatMul(*matrices) if len(matrices) > 1 else matrices[0]


def minus(left: Expr, right: Expr) -> Expr:
    return plus([left, times(sympy.S.NegativeOne, right)])


def zero_like(expression: Expr) -> Expr:
    return sympy.ZeroMatrix(*expression.shape) if expression.is_Matrix else sympy.S.Zero


def as_matrix(value: Expr) -> MatrixExpr:
    """A scalar as a 1 x 1 matrix."""
    return value if value.is_Matrix else times(value, sympy.Identity(1))


def as_scalar(value: Expr) -> Expr:
    """A 1 x 1 matrix as a scalar; anything else as it is."""
    return sympy.Trace(value) if value.is_Matrix and value.shape == (1, 1) else value


def operands(expression: Expr) -> tuple[Expr, ...]:
    """What an operation acts on. A symbol has no operands, whatever SymPy keeps in its `args`."""
    if isinstance(expression, BlockMatrix):
        return tuple(expression.blocks)
    constant = isinstance(expression, sympy.Identity | sympy.ZeroMatrix | Embedding)
    is_symbol = hasattr(expression, "name") and not expression.is_Function
    return () if constant or is_symbol else expression.args


def subexpressions(*expressions: Expr) -> Iterator[Expr]:
    """Each distinct part once, in a fixed order."""
    seen, waiting = set(), list(reversed(expressions))
    while waiting:
        if (part := waiting.pop()) not in seen:
            seen.add(part)
            yield part
            waiting += reversed(operands(part))


def contains(expression: Expr, kind: type | UnionType) -> bool:
    return any(isinstance(part, kind) for part in subexpressions(expression))


def with_arguments(expression: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """The same operation or symbol, with `change` applied to each of its arguments."""
    if isinstance(expression, BlockMatrix):
        return BlockMatrix([list(map(change, row)) for row in expression.blocks.tolist()])
    if isinstance(expression, MomentSymbol):
        vectors = list(map(change, expression.of))
        return mean_symbol(*vectors) if len(vectors) == 1 else covariance_symbol(*vectors)
    arguments = tuple(map(change, expression.args))
    if arguments == expression.args:
        return expression
    return times(*arguments) if isinstance(expression, MatMul) else expression.func(*arguments)


def substituted(expression: Expr, replacement: Callable[[Expr], Expr | None]) -> Expr:
    """Each part for which `replacement` gives something other than None is replaced by that."""
    done: dict[Expr, Expr] = {}

    def visit(part: Expr) -> Expr:
        if part not in done:
            new = replacement(part)
            if new is None:
                new = with_arguments(part, visit) if operands(part) else part
            done[part] = new
        return done[part]

    return visit(expression)


def degree_in(expression: Expr, is_variable: Callable[[Expr], bool]) -> float:
    """The degree as a polynomial in the symbols that `is_variable` picks; inf if it is not one."""
    done: dict[Expr, float] = {}

    def degree(part: Expr) -> float:
        if part not in done:
            inner = [degree(operand) for operand in operands(part)]
            if not any(inner):
                done[part] = int(not inner and is_variable(part))
            elif isinstance(part, sympy.Mul | sympy.KroneckerProduct):
                done[part] = sum(inner)
            elif isinstance(part, sympy.Pow | sympy.MatPow) and part.exp.is_Integer:
                done[part] = inner[0] * int(part.exp) if part.exp > 0 else float("inf")
            elif isinstance(
                part, sympy.Add | Transpose | sympy.Trace | BlockMatrix | LinearOperation
            ):
                done[part] = max(inner)
            else:
                done[part] = float("inf")
        return done[part]

    return degree(expression)
