"""The value of one parameter at which the error stops being bounded."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from symslds.closed_forms.expressions.tidy import size
from symslds.closed_forms.formula import Formula
from symslds.closed_forms.questions.roots import Root, factors_in, root_of
from symslds.closed_forms.questions.scan import Scan, bisect
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCURACY, PAST_CRITICAL, SIGN_ACCURACY


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Critical:
    """The error stops being bounded where `condition` is zero.

    At the model's values that happens at each of `crossings`, and `at` is the one nearest to the
    model's value of `symbol`; `at` is None if there is none, and both are if some parameter has no
    value. `formula` is `at` in the other parameters, where it is a root of degree 1 or 2. The
    expressions use the form's definitions.
    """

    symbol: Symbol
    condition: Expr | None
    formula: Expr | None
    at: float | None
    crossings: list[float] | None
    verdict: str


def find_critical(
    formula: Formula,
    symbol: Symbol,
    scan: Scan | None,
    is_bounded: Callable[[float], bool | None],
    taken: Collection[str],
) -> tuple[Formula, Critical]:
    """`is_bounded` is the numeric verdict at a value of the parameter, or None if there is none."""
    varying = formula.depending_on([symbol])
    margins = [margin for margin in formula.margins if margin.free_symbols & varying]
    at, crossings = None, None
    verdict = "The critical value is the root at which one of the conditions first fails."
    if scan:
        sides, everywhere = _crossings(scan, is_bounded)
        crossings = list(sides)
        at = min(crossings, key=lambda point: abs(point - scan.here), default=None)
        if at is None:
            margins, verdict = [], f"At the model's values, {everywhere} (found numerically)."
        else:
            verdict = f"At the model's values, the error is bounded for {_ranges(sides, symbol)}."
            step = ACCURACY * (abs(at) or abs(scan.here) or 1)
            # Keep only the margin that changes sign there.
            margins = [
                min(margins, key=lambda m: np.prod(np.sign(scan.at(m, [at - step, at + step]))))
            ]
    elif not margins:
        verdict = f"Whether the error is bounded does not depend on {symbol}."

    condition = sympy.Mul(*margins)
    root = Root(formula, condition if margins else None)
    if margins and (factors := factors_in(formula, condition, symbol, slope=False)):
        point = {**scan.values, symbol: at} if scan else None
        root = root_of(factors, formula, symbol, taken, point)
        if condition.has(symbol) and size(condition) < size(root.condition):
            root = replace(root, condition=condition)
    return root.with_answers(), Critical(
        symbol=symbol,
        condition=root.condition,
        formula=root.value,
        at=at,
        crossings=crossings,
        verdict=verdict,
    )


def _crossings(
    scan: Scan, is_bounded: Callable[[float], bool | None]
) -> tuple[dict[float, bool], str]:
    """Each crossing, with whether its bounded side is above; and what to say if there is none."""
    name, points = scan.symbol.name, scan.grid()

    def least_margin(at: Array | float) -> Array:
        signs = [
            np.sign(scan.at(margin, at, accuracy=SIGN_ACCURACY)) for margin in scan.formula.margins
        ]
        return np.min([np.ones(np.shape(at)), *signs], axis=0)

    signs = least_margin(points)
    points, stable = points[np.isfinite(signs)], signs[np.isfinite(signs)] > 0
    sides, unexcited = {}, False
    for i in np.flatnonzero(stable[:-1] != stable[1:]):
        inside, outside = points[i : i + 2] if stable[i] else points[i : i + 2][::-1]
        if scan.allows((inside + outside) / 2):
            last = bisect(lambda at: float(least_margin(at)) > 0, inside, outside)
            at = 0.0 if outside == 0 else float(np.nextafter(last, outside))
            beyond = at + np.sign(outside - inside) * (abs(at) or abs(scan.here)) * PAST_CRITICAL
            # A pole outside the unit circle does no harm if nothing excites it.
            if scan.allows(beyond) and is_bounded(beyond):
                unexcited = True
            else:
                sides[at] = not stable[i]
    if unexcited:
        return sides, f"no critical {name} was found: the pole that turns unstable is not excited"
    if stable.any():
        return sides, f"no allowed {name} makes any pole of the error unstable"
    return sides, f"no allowed {name} meets the conditions for a bounded error"


def _ranges(sides: dict[float, bool], symbol: Symbol) -> str:
    ranges, low = [], ""
    for at, is_bounded_above in sides.items():
        if is_bounded_above:
            low = f"{at:.6g}"
        else:
            ranges.append(f"{low} < {symbol} < {at:.6g}" if low else f"{symbol} < {at:.6g}")
            low = ""
    return " or ".join([*ranges, f"{symbol} > {low}"] if low else ranges) + " (found numerically)"
