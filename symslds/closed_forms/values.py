"""Evaluate a list of definitions: exactly while that is cheap, then to 100 digits."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy

from symslds.algebra.measure import height

_DIGITS = 100


def _settled(value: Any) -> Any:
    exact = value.is_Rational and height(value).bit_length() < 2000
    return value if exact else value.evalf(_DIGITS)


def evaluated(definitions: Iterable[tuple[Any, Any]], values: Mapping[Any, Any]) -> dict[Any, Any]:
    """`values`, and each definition whose symbols they cover."""
    known = {symbol: _settled(value) for symbol, value in values.items()}
    for symbol, expression in definitions:
        if expression.free_symbols <= known.keys():
            known[symbol] = value_of(expression, known)
    return known


def value_of(expression: Any, known: Mapping[Any, Any]) -> Any:
    if isinstance(expression, sympy.Piecewise):
        expression = next(value for value, condition in expression.args if holds(condition, known))
    # An exact root, or a power with a large exponent, can take for ever.
    powers = {
        power: value_of(power.base, known).evalf(_DIGITS) ** exponent
        for power in expression.atoms(sympy.Pow)
        if not (exponent := power.exp.xreplace(known)).is_Integer or abs(exponent) > 200
    }
    return _settled(expression.xreplace({**known, **powers}))


def holds(condition: Any, known: Mapping[Any, Any]) -> bool:
    """A difference that vanishes to 40 digits is taken for zero; NaN fails every test."""
    if isinstance(condition, sympy.Or | sympy.And):
        return (any if isinstance(condition, sympy.Or) else all)(
            holds(part, known) for part in condition.args
        )
    if not condition.is_Relational:
        return bool(condition)
    gap = value_of(condition.lhs - condition.rhs, known)
    return bool(gap.is_real and type(condition)(0 if gap.is_Float and abs(gap) < 1e-40 else gap, 0))
