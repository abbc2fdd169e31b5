"""Check a SymPy expression's shapes and size before anything is done with it."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import sympy
from sympy import Expr

from symslds.algebra import limits
from symslds.algebra.indicators import with_indicators
from symslds.algebra.indices import Index, IndexSum, Scalar
from symslds.algebra.operators import Embedding, Vec, operands
from symslds.support.errors import SymsldsError, quoted
from symslds.support.limits import NUMBER_DIGITS

_NONE: frozenset[Expr] = frozenset()
_SQUARE_ONLY = sympy.MatPow | sympy.Trace | sympy.Determinant
_ANY_SHAPE = (
    sympy.Transpose
    | sympy.BlockMatrix
    | sympy.KroneckerProduct
    | sympy.KroneckerDelta
    | sympy.log
    | Vec
    | IndexSum
)


class Measure(NamedTuple):
    """`degree` counts factors, those inside an inverse too; `parts` counts it written out.

    `sizes` holds the numbers and symbols that the shapes of its matrices are made of.
    """

    parts: int
    depth: int
    degree: int
    symbols: frozenset[Expr]
    sizes: frozenset[Expr]


def height(number: Expr) -> int:
    """The larger of a Rational's numerator and denominator, which sets the cost of exact work."""
    return max(abs(number.p), number.q)


def shape_text(expression: Expr) -> str:
    if not expression.is_Matrix:
        return "a scalar"
    return " x ".join(str(size) if size.is_Atom else f"({size})" for size in expression.shape)


def checked(expression: Expr) -> Expr:
    """A caller's expression in this algebra's own symbols, if it is one that it can work with."""
    if not isinstance(expression, sympy.Expr):
        raise SymsldsError(f"expected a SymPy expression, got {quoted(expression)}")
    measure(expression := with_indicators(expression))
    return expression


@lru_cache(maxsize=50_000)
def measure(expression: Expr) -> Measure:
    if isinstance(expression, sympy.MatrixSymbol):
        return Measure(1, 1, 1, frozenset({expression}), _sizes(expression))
    if isinstance(expression, sympy.Identity | sympy.ZeroMatrix | Embedding):
        return Measure(1, 1, 0, _NONE, _sizes(expression))
    if isinstance(expression, sympy.Symbol | Scalar):
        return Measure(1, 1, 1, frozenset({expression}), _NONE)
    if isinstance(expression, Index):
        return Measure(1, 1, 0, _NONE, _NONE)
    if isinstance(expression, sympy.Rational):
        if height(expression).bit_length() > 3.33 * NUMBER_DIGITS:
            raise SymsldsError(f"a number is past the limit of {NUMBER_DIGITS:,} digits")
        return Measure(1, 1, 0, _NONE, _NONE)
    _check_operation(expression)

    inner = [measure(part) for part in operands(expression)]
    multiplies = isinstance(expression, sympy.Mul | sympy.KroneckerProduct)
    degree = (sum if multiplies else max)(part.degree for part in inner)
    if isinstance(expression, sympy.Pow | sympy.MatPow):
        degree = abs(expression.exp.p) * max(inner[0].degree, 1) + bool(expression.exp < 0)
    result = Measure(
        parts=1 + sum(part.parts for part in inner),
        depth=1 + max(part.depth for part in inner),
        degree=degree,
        symbols=_NONE.union(*(part.symbols for part in inner)),
        sizes=_NONE.union(*(part.sizes for part in inner)),
    )
    for what, value, limit in (
        ("parts", result.parts, limits.PARTS),
        ("levels", result.depth, limits.LEVELS),
        ("factors in a product", result.degree, limits.DEGREE),
    ):
        if value > limit:
            raise SymsldsError(f"written out, this is past the limit of {limit:,} {what}")
    return result


def _sizes(matrix: Expr) -> frozenset[Expr]:
    """Blocks and Kronecker products make sums and products of sizes."""
    most = limits.SIZE if isinstance(matrix, sympy.MatrixSymbol) else limits.SIZE**2
    for size in matrix.shape:
        for part in sympy.preorder_traversal(size):
            if not (part.is_Symbol or part.args or (part.is_Integer and 0 < part <= most)):
                raise SymsldsError(f"a size is a name or a number up to {most}, got {size}")
        if not size.is_polynomial():
            raise SymsldsError(f"a size is a name or a number up to {most}, got {size}")
    return _NONE.union(*({size} if size.is_Atom else size.free_symbols for size in matrix.shape))


def _check_operation(expression: Expr) -> None:
    matrices = [part for part in operands(expression) if part.is_Matrix]
    if isinstance(expression, sympy.Add | sympy.Mul):
        adds = isinstance(expression, sympy.Add)
        for left, right in pairwise(matrices):
            if left.shape != right.shape if adds else left.cols != right.rows:
                raise SymsldsError(
                    f"the {'sum' if adds else 'product'} of {quoted(left)} ({shape_text(left)}) "
                    f"and {quoted(right)} ({shape_text(right)}) does not fit"
                )
        return
    if isinstance(expression, sympy.Pow | sympy.MatPow):
        known = (expression.exp * (1 if matrices else 2)).is_Integer
    else:
        known = isinstance(expression, _SQUARE_ONLY | _ANY_SHAPE)
    if not known:
        hint = "; write a float as a Rational" if expression.is_Float else ""
        raise SymsldsError(
            "expected sums, products, whole powers, transposes, inverses, blocks, traces and "
            f"determinants of symbols, or a real root or logarithm, got {quoted(expression)}{hint}"
        )
    if isinstance(expression, _SQUARE_ONLY) and matrices[0].rows != matrices[0].cols:
        raise SymsldsError(
            f"{quoted(matrices[0])} is {shape_text(matrices[0])}, and must be square"
        )
