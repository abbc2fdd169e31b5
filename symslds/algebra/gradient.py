"""The gradient of a scalar with respect to a matrix, by the chain rule from the outside in.

SymPy's own `diff` gives 0 for the trace of the Joseph form, so it cannot be used.
"""

from collections.abc import Iterator

import sympy
from sympy import Expr, Identity, Inverse, Transpose

from symslds.algebra.indicators import Indicator, same_member
from symslds.algebra.indices import IndexSum, Scalar, family_of, opened, summed
from symslds.algebra.measure import checked
from symslds.algebra.operators import as_scalar, block_sum, plus, subexpressions, times, zero_like
from symslds.algebra.vectors import SymmetricSymbol
from symslds.support.errors import SymsldsError, quoted


def gradient(scalar: Expr, X: Expr) -> Expr:
    """The derivatives of a scalar by the entries of X, in the shape of X.

    For a symmetric X it is the symmetric G for which d(scalar) = trace(G dX).

    Parameters
    ----------
    scalar : SymPy scalar expression, or matrix expression of shape (1, 1)
        Made of sums, products, inverses, blocks, traces, determinants, `log` and `sqrt`.
    X : matrix symbol of any shape, or scalar symbol
    """
    if not isinstance(X, sympy.MatrixSymbol | sympy.Symbol | Scalar) or isinstance(X, Indicator):
        raise SymsldsError(f"a gradient is taken with respect to a symbol, not {quoted(X)}")
    if not isinstance(scalar, sympy.Expr) or (scalar := as_scalar(scalar)).is_Matrix:
        raise SymsldsError(f"expected a scalar to differentiate, got {quoted(scalar)}")
    G = plus(list(_terms(checked(scalar), sympy.S.One, X)) or [zero_like(X)])
    return times(sympy.S.Half, plus([G, Transpose(G)])) if isinstance(X, SymmetricSymbol) else G


def _is_member(part: Expr, X: Expr) -> bool:
    return type(part) is type(X) and family_of(part) == family_of(X)


def _terms(part: Expr, G: Expr, X: Expr) -> Iterator[Expr]:
    """What `part` adds to the gradient by X, if G is the gradient of the whole by `part`."""
    if not any(_is_member(inner, X) for inner in subexpressions(part)):
        return
    if _is_member(part, X):
        yield times(same_member(part, X), G)
    elif isinstance(part, IndexSum):
        index, term = opened(part)
        yield summed([index], plus([zero_like(X), *_terms(term, G, X)]))
    else:
        for operand, inner in _by_operand(part, G):
            yield from _terms(operand, inner, X)


def _by_operand(part: Expr, G: Expr) -> list[tuple[Expr, Expr]]:
    """Each operand, with the gradient of the whole by that operand."""
    first = part.args[0]
    if isinstance(part, sympy.Add):
        return [(term, G) for term in part.args]
    if isinstance(part, sympy.Mul):
        return _by_factor(part.args, G)
    if isinstance(part, sympy.BlockMatrix):
        return [(block_sum(part), G)]
    if isinstance(part, Transpose):
        return [(first, Transpose(G))]
    if isinstance(part, sympy.Trace):
        return [(first, times(G, Identity(first.rows)))]
    if isinstance(part, sympy.Determinant):
        return [(first, times(G, part, Transpose(Inverse(first))))]
    if isinstance(part, sympy.log):
        return [(first, G / first)]
    if isinstance(part, sympy.Pow):
        return [(first, G * part.exp * first ** (part.exp - 1))]
    if isinstance(part, sympy.MatPow):
        if part.exp == -1:
            return [(first, times(sympy.S.NegativeOne, Transpose(part), G, Transpose(part)))]
        return _by_factor((first if part.exp > 0 else Inverse(first),) * abs(int(part.exp)), G)
    raise SymsldsError(f"cannot differentiate {quoted(part)}; write it without kron and vec")


def _by_factor(factors: tuple[Expr, ...], G: Expr) -> list[tuple[Expr, Expr]]:
    def turned(others: tuple[Expr, ...]) -> list[Expr]:
        return [Transpose(f) if f.is_Matrix else f for f in reversed(others)]

    pairs = []
    for i, factor in enumerate(factors):
        before, after = factors[:i], factors[i + 1 :]
        if factor.is_Matrix or not G.is_Matrix:
            pairs.append((factor, times(*turned(before), G, *turned(after))))
        else:
            pairs.append((factor, sympy.Trace(times(Transpose(G), *before, *after))))
    return pairs
