"""SymPy scalars to expression trees. Imported only when a caller hands one in."""

from fractions import Fraction
from typing import Any

import sympy

from symslds.model.text.discrete import DISCRETE_OPERATORS
from symslds.model.text.expression import (
    FUNCTIONS,
    RESERVED,
    STEP,
    Expression,
    Name,
    Number,
    Operation,
    joined,
)
from symslds.model.text.expression import exact as decimal
from symslds.support import limits
from symslds.support.errors import SymsldsError, quoted

_OPERATORS = {
    "Add": "+",
    "Mul": "*",
    "Pow": "^",
    "Mod": "%",
    "Abs": "abs",
    "Min": "min",
    "Max": "max",
}


def as_lists(value: Any) -> Any:
    """Any SymPy matrix or array as nested lists. A scalar stays as it is."""
    if not (
        getattr(value, "is_Matrix", False) or isinstance(value, sympy.NDimArray | sympy.MatrixExpr)
    ):
        return value
    if value.atoms(sympy.MatrixSymbol) or not all(sympy.S(size).is_Integer for size in value.shape):
        raise SymsldsError(f"expected a matrix of known size and entries, got {quoted(value)}")
    size = max(map(int, value.shape), default=1)
    limits.whole_number(size, "", 0, limits.STATES if 1 in value.shape else limits.DENSE_STATES)
    if isinstance(value, sympy.MatrixExpr):
        value = value.doit().as_explicit()
    return value.tolist() if value.shape else value[()]


def from_sympy(value: Any, depth: int = 0) -> Expression:
    if depth > limits.EXPRESSION_DEPTH:
        raise SymsldsError(f"the expression is past the limit of {limits.EXPRESSION_DEPTH} levels")
    if isinstance(value, sympy.Rational):
        return Number(Fraction(value.p, value.q))
    if isinstance(value, sympy.Float) and abs(value) < 1e308:
        return decimal(float(value))
    if isinstance(value, sympy.Symbol):
        if value.name in RESERVED - {STEP}:
            raise SymsldsError(f"{quoted(value.name)} is reserved; give the symbol another name")
        return Name(value.name, origin=value)
    if value is sympy.pi:
        return Name("pi")
    if value is sympy.E:
        return Operation("exp", (Number(Fraction(1)),))
    kind = type(value).__name__
    symbol = value.rel_op if isinstance(value, sympy.Rel) else _OPERATORS.get(kind, kind)
    if symbol not in (*_OPERATORS.values(), *FUNCTIONS, *DISCRETE_OPERATORS):
        raise SymsldsError(
            f"expected a finite real formula in + - * / ^ and the elementary functions, "
            f"got {quoted(value)}"
        )
    operands = [from_sympy(operand, depth + 1) for operand in value.args]
    return joined(symbol, operands) if len(operands) > 1 else Operation(symbol, tuple(operands))
