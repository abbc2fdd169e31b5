"""Means and covariances of affine functions of random vectors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

from sympy import Identity, MatAdd, MatMul, MatrixExpr, Mul, Transpose, ZeroMatrix

from symslds.algebra.vectors import (
    MomentSymbol,
    NoiseSymbol,
    VectorSymbol,
    covariance_symbol,
    mean_symbol,
)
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


def is_random(expression: MatrixExpr) -> bool:
    if isinstance(expression, VectorSymbol | MomentSymbol):
        return isinstance(expression, VectorSymbol)
    return any(is_random(part) for part in expression.args)


def total(terms: Iterable[MatrixExpr]) -> MatrixExpr:
    return MatAdd(*terms).doit(deep=False)


def affine(vector: MatrixExpr) -> Affine:
    """Collect the coefficient of each random vector in a column vector."""
    if not isinstance(vector, MatrixExpr) or vector.cols != 1:
        raise SymsldsError(f"expected a column vector, got {quoted(vector)}")
    if isinstance(vector, VectorSymbol):
        return Affine({vector: Identity(vector.rows)}, ZeroMatrix(*vector.shape))
    if not is_random(vector):
        return Affine({}, vector)
    if isinstance(vector, Transpose) and (pushed := vector.doit()) != vector:
        return affine(pushed)
    if isinstance(vector, MatAdd):
        return _sum([affine(term) for term in vector.args])
    if isinstance(vector, MatMul):
        scalar = Mul(*(factor for factor in vector.args if not factor.is_Matrix))
        *left, last = (factor for factor in vector.args if factor.is_Matrix)
        if not any(map(is_random, [scalar, *left])):
            factor = MatMul(scalar, *left, Identity(last.rows)).doit(deep=False)
            inner = affine(last)
            scaled = {v: factor * F for v, F in inner.coefficients.items()}
            return Affine(scaled, factor * inner.offset)
    raise SymsldsError(f"{quoted(vector)} is not affine in the random vectors")


def _sum(terms: list[Affine]) -> Affine:
    vectors = sorted({v for term in terms for v in term.coefficients}, key=lambda v: v.name)
    sums = {v: total(t.coefficients[v] for t in terms if v in t.coefficients) for v in vectors}
    kept = {v: F for v, F in sums.items() if not F.is_ZeroMatrix}
    return Affine(kept, total(term.offset for term in terms))


def transposed(matrix: MatrixExpr) -> MatrixExpr:
    """X', leaving a sum or a product whole so that it can be computed once."""
    return Transpose(matrix) if isinstance(matrix, MatAdd | MatMul) else matrix.T


def E(u: MatrixExpr) -> MatrixExpr:
    """The mean of an affine function of random vectors: E(F x + c) = F E(x) + c."""
    form = affine(u)
    terms = [F * mean_symbol(v) for v, F in form.coefficients.items() if not _is_noise(v)]
    return total([*terms, form.offset])


def Cov(u: MatrixExpr, v: MatrixExpr | None = None) -> MatrixExpr:
    """E[(u - E u)(v - E v)'], of shape (u.rows, v.rows), for affine u and v; Cov(u) = Cov(u, u)."""
    left, right = affine(u), affine(u if v is None else v)
    terms = [ZeroMatrix(left.offset.rows, right.offset.rows)]
    for q, G in right.coefficients.items():
        # Cov(u, q) stays in brackets: other covariances of u need the same product.
        with_q = [F * _covariance(p, q) for p, F in left.coefficients.items()]
        terms.append(total([ZeroMatrix(u.rows, q.rows), *with_q]) * transposed(G))
    return total(terms)


def _is_noise(v: VectorSymbol) -> bool:
    return isinstance(v, NoiseSymbol)


def _covariance(p: VectorSymbol, q: VectorSymbol) -> MatrixExpr:
    if _is_noise(p) or _is_noise(q):
        return p.covariance if p == q else ZeroMatrix(p.rows, q.rows)
    return covariance_symbol(p, q)


def recursions(step: Mapping[MatrixExpr, MatrixExpr]) -> dict[MatrixExpr, MatrixExpr]:
    """The mean and covariance recursions of a linear step.

    `step` maps each random vector to its next value, as in `{x: A*x + nu}`. The result maps
    each of E(x), Cov(x) and the cross covariances to its next value.
    """
    for vector, following in step.items():
        if not isinstance(vector, VectorSymbol) or _is_noise(vector):
            raise SymsldsError(f"expected a random_vector as the key, got {quoted(vector)}")
        if getattr(following, "shape", None) != vector.shape:
            raise SymsldsError(f"expected a next value of shape {vector.shape}", vector.name)
    means = {E(vector): E(following) for vector, following in step.items()}
    pairs = (sorted(pair, key=lambda v: v.name) for pair in combinations_with_replacement(step, 2))
    return means | {Cov(u, v): Cov(step[u], step[v]) for u, v in pairs}
