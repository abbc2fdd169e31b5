"""Compare a formula with the numeric recursion, at the model's values."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import sympy

from symslds.closed_forms.evaluation.values import numbers
from symslds.closed_forms.formula import LIMIT, Unsolved
from symslds.closed_forms.request import Solved
from symslds.model.text.expression import STEP
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCURACY, FORMULA_ACCURACY

# A formula at a symbolic step is compared at steps 0 to this, which is more than it has poles.
_STEPS = 30


@dataclass(frozen=True)
class FormulaCheck:
    """The MSE at the model's values, whether the recursion confirmed it, and words for that."""

    value: float | None = None
    agrees: bool = False
    remark: str = ""


def check_formula(solved: Solved, reference: Callable[[int | None], Array]) -> FormulaCheck:
    """Refuse a formula that the recursion contradicts.

    `reference(n)` is the numeric engine's MSE at steps 0 to n, and `reference(None)` its limit,
    followed by that at each step of a cycle. Both are NaN where the engine has no number.
    """
    formula, values, n = solved.formula, solved.values, solved.formula.step
    if formula.result is None or solved.lacks_value(n):
        return FormulaCheck()
    if np.isnan(numbers(replace(formula, result=sympy.S.One), values)):
        return FormulaCheck(
            remark="At the model's values a condition fails, so the formula has no value."
        )
    count = solved.coordinates.count if solved.coordinates else 1

    if formula.when == LIMIT:
        lines = [formula.result, *formula.cycle]
        computed = np.array([numbers(replace(formula, result=line), values) for line in lines])
        expected = np.pad(reference(None), (0, len(lines)), constant_values=np.nan)[: len(lines)]
    elif isinstance(formula.when, int):
        expected = reference(max(formula.when, 1))[[formula.when]]
        computed = numbers(formula, values)
    else:
        expected = reference(_STEPS)
        computed = numbers(formula, {**values, n: np.arange(_STEPS + 1)}, FORMULA_ACCURACY)
    computed = np.broadcast_to(count * computed, expected.shape)
    if formula.when != STEP and np.isnan(computed).all():
        return FormulaCheck(remark="At the model's values the formula divides by zero.")
    comparable = np.isfinite(expected) if formula.when != LIMIT else ~np.isnan(expected)
    wrong = comparable & ~np.isclose(computed, expected, rtol=ACCURACY, atol=0)
    if wrong.any():
        # An MSE that has fallen to nearly zero, beside that of the first steps, is lost in the
        # recursion's round-off, so a relative error says nothing about it.
        first = np.nan_to_num(reference(1), posinf=0)
        floor = np.where(computed == 0, ACCURACY * first.max(), ACCURACY**2 * first.min())
        wrong &= ~(np.maximum(computed, expected) <= floor)
    if wrong.any():
        at = np.argmax(wrong)
        raise Unsolved(
            f"at the model's values the formula gives {computed[at]:.9g} and the recursion "
            f"{expected[at]:.9g}, so the formula is withheld"
        )

    agrees = bool(comparable.any())
    outcome = (
        "The recursion agrees." if agrees else "The recursion has no value to compare it with."
    )
    if solved.lacks_value():
        return FormulaCheck(
            None, agrees, "At the model's values the recursion agrees." if agrees else ""
        )
    value = count * float(numbers(formula, values))
    sizes = [f"{x} = {values[x]}" for x in (n, *solved.offsets) if x in formula.free_symbols]
    sizes += [f"{solved.coordinates.size} = {count}"] if solved.coordinates else []
    where = ", with " + " and ".join(sizes) + "," if sizes else ""
    return FormulaCheck(
        value, agrees, f"At the model's values{where} the MSE is {value:.6g}. {outcome}"
    )
