"""Means and covariances of expressions in random vectors and indicators."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations_with_replacement

import sympy
from sympy import BlockMatrix, Expr, Identity, MatMul, MatrixExpr, Mul, Transpose, ZeroMatrix
from sympy.matrices.exceptions import NonInvertibleMatrixError

from symslds.algebra import indicators
from symslds.algebra.affine import Affine, affine, has_vectors, terms_of_sums, total, transposed
from symslds.algebra.indicators import ModeIndicator, given, given_mode, indicators_in, is_random
from symslds.algebra.indices import IndexSum, family_of, indices_of, opened, summed
from symslds.algebra.operators import (
    Vec,
    as_matrix,
    contains,
    degree_in,
    minus,
    plus,
    times,
    with_arguments,
)
from symslds.algebra.vectors import NoiseSymbol, VectorSymbol, covariance_symbol, mean_symbol
from symslds.support.errors import SymsldsError, quoted

__all__ = ["Affine", "Cov", "E", "affine", "is_random", "recursions", "total", "transposed"]


def E(u: Expr) -> Expr:
    """The mean: E(F x + c) = F E(x) + c, and E(x y') = Cov(x, y) + E(x) E(y)'.

    Parameters
    ----------
    u : SymPy scalar or matrix expression, of any shape
        At most quadratic in the random vectors, since nothing is assumed about their higher
        moments. It may depend on indicators in any way. The mean has the same shape.
    """
    with _existing_inverses():
        return _mean(_checked(u))


def Cov(u: Expr, v: Expr | None = None) -> MatrixExpr:
    """The covariance E[(u - E u)(v - E v)'], of shape (p, q).

    Parameters
    ----------
    u : matrix expression, shape (p, 1)
    v : matrix expression, shape (q, 1), default u
        Each is affine in the random vectors, and may depend on indicators in any way.
        A scalar counts as 1 x 1.
    """
    u, v = (as_matrix(_checked(w)) for w in (u, u if v is None else v))
    for w in (u, v):
        if w.cols != 1:
            raise SymsldsError(f"expected a column vector, got {quoted(w)}")
    with _existing_inverses():
        return _covariance(u, v)


@contextmanager
def _existing_inverses() -> Iterator[None]:
    try:
        yield
    except NonInvertibleMatrixError:
        raise SymsldsError("this inverts a zero matrix, as when an indicator in it is 0") from None


def _checked(u: Expr) -> Expr:
    if not isinstance(u, sympy.Expr):
        raise SymsldsError(f"expected a SymPy expression, got {quoted(u)}")
    return indicators.with_indicators(u)


def _weighted(*terms: tuple[Expr, Expr]) -> Expr:
    products = [weight * term for weight, term in terms]
    return total(products) if products[0].is_Matrix else sympy.Add(*products)


def _mean(u: Expr) -> Expr:
    """Condition on the indicators one by one, and then average over the vectors."""
    if not (present := indicators_in(u)):
        return _mean_over_vectors(u)
    g = present[0]
    if isinstance(g, ModeIndicator):
        mode = g.any_member()
        return summed(indices_of(mode), times(mode.probability, _mean(given_mode(u, mode))))
    if indicators.is_single(g, u):
        p = g.probability
        return _weighted((p, _mean(given(u, g, 1))), (1 - p, _mean(given(u, g, 0))))
    if isinstance(u, sympy.Add):
        return plus(map(_mean, u.args))
    if isinstance(u, IndexSum):
        index, term = opened(u)
        return summed([index], _mean(term))
    return _mean(indicators.mean_over_family(u, g))


def _mean_over_vectors(u: Expr) -> Expr:
    degree = degree_in(u, lambda part: isinstance(part, VectorSymbol))
    if degree > 2:
        raise SymsldsError(
            f"{quoted(u)} is not affine or quadratic in the random vectors, "
            "so their means and covariances do not give its mean"
        )
    if degree == 0:
        return u
    if degree == 1 and u.is_Matrix and u.cols == 1 and not contains(u, _NOT_COLLECTED):
        form = affine(u)
        terms = [F * mean_symbol(v) for v, F in form.coefficients.items() if not _is_noise(v)]
        return total([*terms, form.offset])
    if isinstance(u, sympy.Pow | sympy.MatPow) and u.exp == 2:
        return _mean_of_product([u.base, u.base])
    if isinstance(u, Mul | sympy.KroneckerProduct) and sum(map(has_vectors, u.args)) == 2:
        if isinstance(u, sympy.KroneckerProduct):
            raise SymsldsError("a mean of kron(u, v) is not known; write it as vec(v*u')")
        return _mean_of_product(list(u.args))
    return with_arguments(u, _mean_over_vectors)  # u is linear in its one random operand, or a sum


# The mean passes through these operand by operand, with no need for `affine`.
_NOT_COLLECTED = IndexSum | BlockMatrix | Vec | sympy.KroneckerProduct | sympy.Trace | sympy.MatPow


def _mean_of_product(factors: list[Expr]) -> Expr:
    """For a product in which two factors are affine in the vectors and the others are fixed."""
    if scalars := [f for f in factors if not f.is_Matrix and has_vectors(f)]:
        fixed = [f for f in factors if not has_vectors(f)]
        if len(scalars) == 2:
            s, t = scalars
            product = _mean(s) * _mean(t) + sympy.Trace(_covariance(as_matrix(s), as_matrix(t)))
            return times(product, *fixed)
        factors = [f for f in factors if f is not scalars[0]]
        at = next(i for i, f in enumerate(factors) if has_vectors(f))
        factors.insert(at + 1 if factors[at].cols == 1 else at, as_matrix(scalars[0]))
    scale = [f for f in factors if not f.is_Matrix]
    matrices = [f for f in factors if f.is_Matrix]
    i, j = (at for at, f in enumerate(matrices) if has_vectors(f))
    X, Y = matrices[i], matrices[j]
    if 1 not in X.shape or 1 not in Y.shape or X.cols != matrices[i + 1].rows:
        raise SymsldsError(
            f"cannot take the mean of {quoted(times(*factors))}; "
            "write it so that its random factors are vectors"
        )
    N = times(Identity(X.cols), *matrices[i + 1 : j])
    C = _covariance(X if X.cols == 1 else Transpose(X), Y if Y.cols == 1 else Transpose(Y))
    if X.cols == 1:  # u N v' with N a scalar, or u N v with N a row
        spread = times(sympy.Trace(N), C) if Y.cols != 1 else times(C, Transpose(N))
    else:  # u' N v' with N a column, or u' N v
        spread = (
            times(Transpose(N), C)
            if Y.cols != 1
            else as_matrix(sympy.Trace(times(N, Transpose(C))))
        )
    middle = total([spread.doit(deep=False), _mean(X) * N * _mean(Y)])
    return times(*scale, *matrices[:i], middle, *matrices[j + 1 :])


def _covariance(u: MatrixExpr, v: MatrixExpr) -> MatrixExpr:
    if not (present := indicators_in(u, v)):
        terms = [
            summed([*own, *other], _covariance_of_affine(left, right))
            for own, left in terms_of_sums(u)
            for other, right in terms_of_sums(v)
        ]
        return plus(terms)
    g = present[0]
    if not indicators.is_single(g, u, v):
        return minus(_mean(MatMul(u, Transpose(v))), MatMul(_mean(u), Transpose(_mean(v))))
    # The law of total covariance.
    p, (u0, u1), (v0, v1) = g.probability, *([given(w, g, 0), given(w, g, 1)] for w in (u, v))
    u_gap, v_gap = (total([_mean(w1), -_mean(w0)]) for w0, w1 in ((u0, u1), (v0, v1)))
    return _weighted(
        (p, _covariance(u1, v1)),
        (1 - p, _covariance(u0, v0)),
        (p * (1 - p), u_gap * (v_gap.T if v_gap.is_ZeroMatrix else transposed(v_gap))),
    )


def _covariance_of_affine(u: MatrixExpr, v: MatrixExpr) -> MatrixExpr:
    left, right = affine(u), affine(v)
    terms = [ZeroMatrix(u.rows, v.rows)]
    for q, G in right.coefficients.items():
        # Cov(u, q) stays in brackets: other covariances of u need the same product.
        with_q = [F * _covariance_of_symbols(p, q) for p, F in left.coefficients.items()]
        terms.append(total([ZeroMatrix(u.rows, q.rows), *with_q]) * transposed(G))
    return total(terms)


def _is_noise(v: VectorSymbol) -> bool:
    return isinstance(v, NoiseSymbol)


def _covariance_of_symbols(p: VectorSymbol, q: VectorSymbol) -> MatrixExpr:
    if not (_is_noise(p) or _is_noise(q)):
        return covariance_symbol(p, q)
    if p == q:
        return p.covariance
    if indices_of(p) and family_of(p) == family_of(q):
        return times(indicators.same_member(p, q), p.covariance)
    return ZeroMatrix(p.rows, q.rows)


def recursions(step: Mapping[MatrixExpr, MatrixExpr]) -> dict[MatrixExpr, MatrixExpr]:
    """The mean and covariance recursions of a linear step.

    Parameters
    ----------
    step : mapping
        Each random vector, shape (size, 1), to its next value, as in `{x: A*x + nu}`.

    Returns
    -------
    dict
        Each of E(x), Cov(x) and the cross covariances to its next value.
    """
    for vector, following in step.items():
        if not isinstance(vector, VectorSymbol) or _is_noise(vector):
            raise SymsldsError(f"expected a random_vector as the key, got {quoted(vector)}")
        if getattr(following, "shape", None) != vector.shape:
            raise SymsldsError(f"expected a next value of shape {vector.shape}", vector.name)
    means = {E(vector): E(following) for vector, following in step.items()}
    pairs = (sorted(pair, key=lambda v: v.name) for pair in combinations_with_replacement(step, 2))
    return means | {Cov(u, v): Cov(step[u], step[v]) for u, v in pairs}
