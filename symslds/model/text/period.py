"""The number of steps after which a formula in n repeats."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction

from symslds.model.text.discrete import ties
from symslds.model.text.expression import (
    STEP,
    Computed,
    Expression,
    Operation,
    evaluate,
    names_in,
)
from symslds.support import limits

# Any number is near a fraction with a large denominator, so a longer period would mean nothing.
_LONGEST_OF_A_FRACTION = 10_000


@dataclass(frozen=True)
class _Shift:
    """f(n + steps) = f(n) + rise, for every n."""

    steps: int
    rise: float


def period(formulas: Iterable[Expression], values: Mapping[str, float]) -> int | None:
    """A common period, or None if the formulas' form shows none within the longest horizon."""
    steps = 1
    for formula in formulas:
        shift = _shift(formula, values)
        if shift is None or shift.rise or (steps := math.lcm(steps, shift.steps)) > limits.STEPS:
            return None
    return steps


def _shift(formula: Expression, values: Mapping[str, float]) -> _Shift | None:
    if _is_constant(formula):
        return _Shift(1, 0.0)
    if isinstance(formula, Computed):
        steps = period(formula.operands, values)
        return _Shift(steps, 0.0) if steps else None
    if not isinstance(formula, Operation):
        return _Shift(1, 1.0)
    shifts = [shift for operand in formula.operands if (shift := _shift(operand, values))]
    if len(shifts) < len(formula.operands):
        return None
    steps = math.lcm(*(shift.steps for shift in shifts))
    rises = [shift.rise * (steps // shift.steps) for shift in shifts]
    symbol, first, last = formula.operator, formula.operands[0], formula.operands[-1]
    if not any(rises):
        return _Shift(steps, 0.0)
    if symbol in ("+", "-", "negate"):
        return _Shift(steps, sum(rises[:-1]) + (rises[-1] if symbol == "+" else -rises[-1]))
    if symbol == "*" and _is_constant(first):
        return _Shift(steps, rises[1] * float(evaluate(first, values)))
    if symbol in ("floor", "sin", "cos"):
        unit = 1.0 if symbol == "floor" else 2 * math.pi
    elif not (_is_constant(last) and (unit := float(evaluate(last, values)))):
        return None
    if symbol in ("*", "/"):
        return _Shift(steps, rises[0] * unit if symbol == "*" else rises[0] / unit)
    if symbol not in ("floor", "sin", "cos", "%") or not (times := _denominator(rises[0] / unit)):
        return None
    return _Shift(steps * times, rises[0] * times if symbol == "floor" else 0.0)


def _is_constant(formula: Expression) -> bool:
    return all(name.name != STEP for name in names_in(formula))


def _denominator(ratio: float) -> int | None:
    """The least whole number whose product with `ratio` is whole."""
    if not 1e-300 < abs(ratio) < math.inf:
        return None
    if ties(1 / ratio, round(1 / ratio)):
        return abs(round(1 / ratio))
    fraction = Fraction(ratio).limit_denominator(_LONGEST_OF_A_FRACTION)
    return fraction.denominator if ties(float(fraction), ratio) else None
