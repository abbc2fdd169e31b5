"""Column vectors that are affine in the random vectors, and their coefficients."""

from collections.abc import Iterable
from dataclasses import dataclass

import sympy
from sympy import (
    BlockMatrix,
    Expr,
    Identity,
    MatAdd,
    MatMul,
    MatrixExpr,
    Mul,
    Transpose,
    ZeroMatrix,
)

from symslds.algebra.indices import Index, IndexSum, opened, summed
from symslds.algebra.operators import (
    as_matrix,
    as_scalar,
    block_sum,
    contains,
    plus,
    times,
)
from symslds.algebra.vectors import VectorSymbol
from symslds.support.errors import SymsldsError, quoted


@dataclass(frozen=True)
class Affine:
    """sum(coefficients[v] * v) + offset.

    Like terms are collected from the inside out and products are never expanded, so a
    difference such as `A - Ad` is formed before anything multiplies it.
    """

    coefficients: dict[VectorSymbol, MatrixExpr]
    offset: MatrixExpr

    def expression(self) -> MatrixExpr:
        return total([*(F * v for v, F in self.coefficients.items()), self.offset])


def total(terms: Iterable[MatrixExpr]) -> MatrixExpr:
    return MatAdd(*terms).doit(deep=False)


def transposed(matrix: MatrixExpr) -> MatrixExpr:
    """X', leaving a sum or a product whole so that it can be computed once."""
    return Transpose(matrix) if isinstance(matrix, MatAdd | MatMul) else matrix.T


def affine(vector: MatrixExpr) -> Affine:
    """Collect the coefficient of each random vector in a column vector."""
    if not isinstance(vector, MatrixExpr) or vector.cols != 1:
        raise SymsldsError(f"expected a column vector, got {quoted(vector)}")
    if isinstance(vector, VectorSymbol):
        return Affine({vector: Identity(vector.rows)}, ZeroMatrix(*vector.shape))
    if not has_vectors(vector):
        return Affine({}, vector)
    if (plainer := _vectors_last(vector)) is not None:
        return affine(plainer)
    if isinstance(vector, MatAdd):
        return _sum([affine(term) for term in vector.args])
    if isinstance(vector, MatMul):
        scalar = Mul(*(factor for factor in vector.args if not factor.is_Matrix))
        *left, last = (factor for factor in vector.args if factor.is_Matrix)
        if not any(map(has_vectors, [scalar, *left])):
            factor = MatMul(scalar, *left, Identity(last.rows)).doit(deep=False)
            inner = affine(last)
            scaled = {v: factor * F for v, F in inner.coefficients.items()}
            return Affine(scaled, factor * inner.offset)
    raise SymsldsError(f"{quoted(vector)} is not affine in the random vectors")


def has_vectors(expression: Expr) -> bool:
    return contains(expression, VectorSymbol)


def _sum(terms: list[Affine]) -> Affine:
    vectors = sorted({v for term in terms for v in term.coefficients}, key=lambda v: v.name)
    sums = {v: total(t.coefficients[v] for t in terms if v in t.coefficients) for v in vectors}
    kept = {v: F for v, F in sums.items() if not F.is_ZeroMatrix}
    return Affine(kept, total(term.offset for term in terms))


def _vectors_last(column: MatrixExpr) -> MatrixExpr | None:
    """One step towards a sum of products that end in their random factor; None if there is none."""
    if isinstance(column, BlockMatrix):
        return block_sum(column)
    if isinstance(column, Transpose):
        return _flipped(column.arg)
    if not isinstance(column, MatMul):
        return None
    random = [i for i, factor in enumerate(column.args) if has_vectors(factor)]
    if len(random) != 1 or (random[0] == len(column.args) - 1 and column.args[-1].is_Matrix):
        return None
    before, (factor, *after) = column.args[: random[0]], column.args[random[0] :]
    if not factor.is_Matrix:
        inner = _scalar_as_column(factor)
        return None if inner is None else times(*before, *after, inner)
    if factor.cols == 1:  # what follows is 1 x 1
        return times(as_scalar(times(*after)), *before, factor)
    if factor.rows == 1:  # u' v = v' u
        return times(*before, Transpose(times(*after)), Transpose(factor))
    return None


def _flipped(matrix: MatrixExpr) -> MatrixExpr | None:
    """X', with the transpose moved one level in."""
    if isinstance(matrix, Transpose):
        return matrix.arg
    if isinstance(matrix, BlockMatrix):
        return _flipped(block_sum(matrix))
    if isinstance(matrix, MatMul):
        return times(*(Transpose(f) if f.is_Matrix else f for f in reversed(matrix.args)))
    if isinstance(matrix, MatAdd):
        return plus(map(Transpose, matrix.args))
    if isinstance(matrix, IndexSum):
        return matrix.func(matrix.args[0], Transpose(matrix.args[1]))
    return matrix if matrix.shape == (1, 1) else None


def _scalar_as_column(scalar: Expr) -> MatrixExpr | None:
    """A scalar as a 1 x 1 matrix whose random factors are matrices, where that can be done."""
    if not has_vectors(scalar):
        return as_matrix(scalar)
    if isinstance(scalar, sympy.Trace):
        factors = scalar.arg.args if isinstance(scalar.arg, MatMul) else [scalar.arg]
        turns = (times(*factors[i:], *factors[:i]) for i in range(len(factors)))
        return next((turn for turn in turns if turn.shape == (1, 1)), None)
    if isinstance(scalar, IndexSum):
        index, term = opened(scalar)
        return summed([index], as_matrix(term))
    if isinstance(scalar, sympy.Add):
        return plus(map(as_matrix, scalar.args))
    return as_matrix(scalar) if isinstance(scalar, Mul) else None


def terms_of_sums(u: MatrixExpr) -> list[tuple[list[Index], MatrixExpr]]:
    """A column as a list of terms free of random sums, each with the indices to sum it over."""
    if not (contains(u, IndexSum) and has_vectors(u)):
        return [([], u)]
    if (plainer := _vectors_last(u)) is not None:
        return terms_of_sums(plainer)
    if isinstance(u, IndexSum):
        index, term = opened(u)
        return [([index, *inner], part) for inner, part in terms_of_sums(term)]
    if isinstance(u, MatAdd):
        return [item for term in u.args for item in terms_of_sums(term)]
    if isinstance(u, MatMul) and u.args[-1].is_Matrix:
        return [(own, times(*u.args[:-1], part)) for own, part in terms_of_sums(u.args[-1])]
    return [([], u)]
