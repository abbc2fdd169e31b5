"""Compare a formula with the numeric recursion, at the model's values."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import sympy

from symslds.closed_forms.evaluation.values import numbers
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.mse import LIMIT
from symslds.closed_forms.request import Solved
from symslds.model.text.expression import STEP
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCURACY

# A formula at a symbolic step is compared at steps 0 to this, which is more than it has poles.
_STEPS = 30


@dataclass(frozen=True)
class Reference:
    """The numeric engine's MSE at each step or in the limit, NaN where it has none."""

    mse: Array
    bounded: bool | None


@dataclass(frozen=True)
class Check:
    value: float | None = None
    agrees: bool = False
    remark: str = ""


def checked_value(solved: Solved, reference: Callable[[int | None], Reference]) -> Check:
    """Refuse a formula that the recursion contradicts. `reference` takes a last step, or None."""
    formula, values, n = solved.formula, solved.values, solved.formula.step
    if formula.result is None or solved.lacks(n):
        return Check()
    if np.isnan(numbers(replace(formula, result=sympy.S.One), values)):
        return Check(remark="At the model's values a condition fails, so the formula has no value.")
    count = solved.coordinates.count if solved.coordinates else 1

    if solved.when == LIMIT:
        expected, computed = reference(None).mse, numbers(formula, values)
    elif isinstance(solved.when, int):
        expected, computed = (
            reference(max(solved.when, 1)).mse[[solved.when]],
            numbers(formula, values),
        )
    else:
        expected = reference(_STEPS).mse
        computed = numbers(formula, {**values, n: np.arange(_STEPS + 1)}, ACCURACY / 1000)
    computed = np.broadcast_to(count * computed, expected.shape)
    if solved.when != STEP and np.isnan(computed).all():
        return Check(remark="At the model's values the formula divides by zero.")
    comparable = np.isfinite(expected) if solved.when != LIMIT else ~np.isnan(expected)
    wrong = comparable & ~np.isclose(computed, expected, rtol=ACCURACY, atol=0)
    if wrong.any():
        # The recursion's round-off hides a value that is zero, or nearly, beside the first ones.
        first = np.nan_to_num(reference(1).mse, posinf=0)
        floor = np.where(computed == 0, ACCURACY * first.max(), ACCURACY**2 * first.min())
        wrong &= ~(np.maximum(computed, expected) <= floor)
    for at in np.flatnonzero(wrong)[:1]:
        raise Unsolved(
            f"at the model's values the formula gives {computed[at]:.9g} and the recursion "
            f"{expected[at]:.9g}, so the formula is withheld"
        )

    agrees = bool(comparable.any())
    outcome = (
        "The recursion agrees." if agrees else "The recursion has no value to compare it with."
    )
    if solved.lacks():
        return Check(None, agrees, "At the model's values the recursion agrees." if agrees else "")
    value = count * float(numbers(formula, values))
    sizes = [f"{n} = {values[n]}"] if n in formula.free_symbols else []
    sizes += [f"{solved.coordinates.size} = {count}"] if solved.coordinates else []
    where = ", with " + " and ".join(sizes) + "," if sizes else ""
    return Check(value, agrees, f"At the model's values{where} the MSE is {value:.6g}. {outcome}")
