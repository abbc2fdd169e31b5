"""Check a SymPy expression's shapes and size before anything is done with it."""

from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import sympy

from symslds.support import limits
from symslds.support.errors import SymsldsError, quoted


class Measure(NamedTuple):
    """`degree` counts factors, those inside an inverse too; `parts` counts it written out."""

    parts: int
    depth: int
    degree: int
    symbols: frozenset[Any]
    sizes: frozenset[Any]


def height(number: Any) -> int:
    """The larger of a Rational's numerator and denominator, which sets the cost of exact work."""
    return max(abs(number.p), number.q)


def shape_text(expression: Any) -> str:
    return "{} x {}".format(*expression.shape) if expression.is_Matrix else "a scalar"


def measure(expression: Any) -> Measure:
    if not isinstance(expression, sympy.Expr):
        raise SymsldsError(f"expected a SymPy expression, got {quoted(expression)}")
    return _measure(expression)


@lru_cache(maxsize=50_000)
def _measure(expression: Any) -> Measure:
    none: frozenset[Any] = frozenset()
    if isinstance(expression, sympy.MatrixSymbol | sympy.Identity | sympy.ZeroMatrix):
        for size in expression.shape:
            if not (size.is_Symbol or (size.is_Integer and 0 < size <= limits.CLAIM_SIZE)):
                raise SymsldsError(
                    f"a size is a name or a number up to {limits.CLAIM_SIZE}, got {size}"
                )
        symbols = {expression} if isinstance(expression, sympy.MatrixSymbol) else set()
        return Measure(1, 1, len(symbols), none | symbols, frozenset(expression.shape))
    if isinstance(expression, sympy.Symbol):
        return Measure(1, 1, 1, frozenset({expression}), none)
    if isinstance(expression, sympy.Rational):
        if height(expression).bit_length() > 3.33 * limits.NUMBER_DIGITS:
            raise SymsldsError(f"a number is past the limit of {limits.NUMBER_DIGITS:,} digits")
        return Measure(1, 1, 0, none, none)
    _check_operation(expression)

    inner = [_measure(part) for part in expression.args]
    degree = (sum if isinstance(expression, sympy.Mul) else max)(part.degree for part in inner)
    if isinstance(expression, sympy.Pow | sympy.MatPow):
        degree = abs(int(expression.exp)) * max(inner[0].degree, 1) + bool(expression.exp < 0)
    found = Measure(
        parts=1 + sum(part.parts for part in inner),
        depth=1 + max(part.depth for part in inner),
        degree=degree,
        symbols=none.union(*(part.symbols for part in inner)),
        sizes=none.union(*(part.sizes for part in inner)),
    )
    for what, value, limit in (
        ("parts", found.parts, limits.CLAIM_PARTS),
        ("levels", found.depth, limits.EXPRESSION_DEPTH // 2),
        ("factors in a product", found.degree, limits.CLAIM_DEGREE),
    ):
        if value > limit:
            raise SymsldsError(f"written out, this is past the limit of {limit:,} {what}")
    return found


def _check_operation(expression: Any) -> None:
    matrices = [part for part in expression.args if part.is_Matrix]
    if isinstance(expression, sympy.Add | sympy.Mul):
        adds = isinstance(expression, sympy.Add)
        for left, right in pairwise(matrices):
            if left.shape != right.shape if adds else left.cols != right.rows:
                raise SymsldsError(
                    f"the {'sum' if adds else 'product'} of {quoted(left)} ({shape_text(left)}) "
                    f"and {quoted(right)} ({shape_text(right)}) does not fit"
                )
        return
    whole_power = isinstance(expression, sympy.Pow | sympy.MatPow) and expression.exp.is_Integer
    if not (whole_power or isinstance(expression, sympy.Transpose | sympy.Trace)):
        hint = "; write a float as a Rational" if expression.is_Float else ""
        raise SymsldsError(
            "expected sums, products, whole powers, transposes, inverses and traces of symbols, "
            f"got {quoted(expression)}{hint}"
        )
    if (
        matrices
        and not isinstance(expression, sympy.Transpose)
        and matrices[0].rows != matrices[0].cols
    ):
        raise SymsldsError(
            f"{quoted(matrices[0])} is {shape_text(matrices[0])}, and must be square"
        )
