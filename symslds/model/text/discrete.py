"""The operators that jump: comparisons, `floor` and `%`, with `min` and `max`.

They mean what they would in exact decimals. So numbers that differ by round-off alone, as 3*0.1
and 0.3 do, count as equal, and every arithmetic takes a jump at the same step.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from symslds.support.arithmetic import Arithmetic, as_doubles
from symslds.support.tolerances import TIE_TOLERANCE

COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
DISCRETE_OPERATORS = frozenset({*COMPARISONS, "%", "floor", "min", "max"})


def ties(a: Any, b: Any) -> Any:
    return np.abs(a - b) <= TIE_TOLERANCE * np.maximum(np.abs(a), np.abs(b))


def apply_discrete(symbol: str, arithmetic: Arithmetic, a: Any, b: Any = None) -> Any:
    if symbol in ("min", "max"):
        return np.minimum(a, b) if symbol == "min" else np.maximum(a, b)
    if symbol in COMPARISONS:
        a, b = as_doubles(a), as_doubles(b)
        return arithmetic.converted(as_doubles(COMPARISONS[symbol](np.where(ties(a, b), b, a), b)))
    ratio = as_doubles(a if symbol == "floor" else a / b)
    is_whole = ties(ratio, np.rint(ratio))
    floor = arithmetic.converted(np.where(is_whole, np.rint(ratio), np.floor(ratio)))
    return floor if symbol == "floor" else np.where(is_whole, arithmetic.number(0), a - b * floor)
