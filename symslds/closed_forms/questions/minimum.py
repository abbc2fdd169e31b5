"""The value of one parameter that makes the MSE least."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr, Symbol

from symslds.closed_forms.expressions.tidy import size
from symslds.closed_forms.formula import Formula
from symslds.closed_forms.questions.roots import Root, factors_in, root_of
from symslds.closed_forms.questions.scan import Scan, bisect
from symslds.support.linalg import Array
from symslds.support.tolerances import ACCURACY, SIGN_ACCURACY

_LONGEST_CONDITION = 300


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Minimum:
    """The slope of the MSE in `symbol` vanishes where `condition` is zero.

    At the model's values the MSE is least `at` this point, where it is `value`; both are None if
    there is no least value, or if some parameter has none. `formula` is that point in the other
    parameters, where it is a root of degree 1 or 2. The expressions use the form's definitions.
    """

    symbol: Symbol
    condition: Expr | None
    formula: Expr | None
    at: float | None
    value: float | None
    verdict: str


def find_minimum(
    formula: Formula, symbol: Symbol, scan: Scan | None, taken: Collection[str]
) -> tuple[Formula, Minimum]:
    """Also the formula with any definitions that the condition needs; they avoid `taken` names."""
    slope = formula.derivative(symbol, taken)
    both = replace(formula, definitions=formula.definitions | slope.definitions)
    at, value, is_stationary = None, None, False
    verdict = "The least MSE is at one of its roots, or at an end of the parameter's range."
    if scan:
        scan = replace(scan, formula=both)
        at, is_stationary, outcome = _search(scan, slope.result)
        value = None if at is None else float(scan.at(formula.result, at))
        verdict = f"At the model's values, {outcome}."
        if at is not None:
            verdict = verdict[:-1] + f", where it is {value:.6g} (found numerically)."

    factors = factors_in(formula, formula.result, symbol, slope=True)
    root = Root(formula) if factors == [] else Root(both, slope.result)
    point = {**scan.values, symbol: at} if scan and is_stationary else None
    if factors and sum(map(size, factors)) <= _LONGEST_CONDITION:
        root = root_of(factors, formula, symbol, taken, point)
        root = replace(root, value=None) if scan and not is_stationary else root
    elif point and (short := [f for f in factors or () if size(f) < _LONGEST_CONDITION / 3]):
        # The whole condition is too long to print, but the least MSE may be at a simple factor.
        simple = root_of(short, formula, symbol, taken, point)
        root = root if simple.value is None else simple
    return root.with_answers(), Minimum(
        symbol=symbol,
        condition=root.condition,
        formula=root.value,
        at=at,
        value=value,
        verdict=verdict,
    )


def _search(scan: Scan, slope: Expr) -> tuple[float | None, bool, str]:
    """The best point or None, whether the slope vanishes there, and what to say of it."""
    formula, name, points = scan.formula, scan.symbol.name, scan.grid()

    def sign(at: Array | float) -> Array:
        return np.sign(scan.at(slope, at, formula.conditions, SIGN_ACCURACY))

    signs = sign(points)
    if not np.nansum(np.abs(signs)):
        if np.isfinite(signs).any():
            return None, False, f"the MSE does not change with {name}"
        return None, False, f"no value of {name} was found at which the formula holds"
    # Each candidate is stationary, or an end that is allowed, or an open end that is never reached.
    candidates: list[tuple[float, str]] = []
    for i in np.flatnonzero((signs[:-1] < 0) & (signs[1:] >= 0)):
        if scan.allows(points[i : i + 2].mean()):
            last = bisect(lambda at: float(sign(at)) < 0, points[i], points[i + 1])
            candidates.append((float(np.nextafter(last, points[i + 1])), "stationary"))
    for side in (-1, 1):
        for i in np.flatnonzero(signs * side < 0):
            is_last = not 0 <= i + side < len(points)
            if is_last or np.isnan(signs[i + side]):
                beyond = points[i] + side * ACCURACY * max(abs(points[i]), abs(scan.here))
                candidates.append((points[i], "open" if scan.allows(beyond) else "end"))
            if not is_last and np.isnan(signs[i + side]):
                # The slope may have no value at an end where the MSE has one.
                edge = points[i + side]
                if np.isfinite(scan.at(formula.result, edge, formula.conditions)):
                    candidates[-1] = (edge, "end")
    if not candidates:
        return None, False, f"no least MSE was found along {name}"
    values = scan.at(formula.result, [at for at, _ in candidates])
    at, kind = candidates[int(np.nanargmin(values))]
    if kind == "open":
        return None, False, f"the MSE has no least value: it is still falling at {name} = {at:.6g}"
    place = "" if kind == "stationary" else ", the end of its range"
    return float(at), kind == "stationary", f"the MSE is least at {name} = {at:.6g}{place}"
