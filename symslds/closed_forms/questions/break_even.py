"""The detection rate at which a switching filter ties another."""

from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from symslds.closed_forms.evaluation.values import Assignment, numbers, value_of
from symslds.closed_forms.formula import Formula, Unsolved
from symslds.filters.detection import read_detection
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.model.text.expression import STEP, Name
from symslds.support.errors import SymsldsError, quoted


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BreakEven:
    """The switching filter ties the other where `polynomial` in `symbol`, the rate, is zero.

    `formula` is that root for degree 1 or 2. `roots` are those in [0, 1] at the model's parameter
    values (None if some have no value). Both expressions use the form's definitions.
    """

    symbol: Symbol
    polynomial: Expr
    formula: Expr | None
    roots: list[float] | None
    verdict: str


def with_free_rate(
    model: SLDS,
    resolved: ResolvedFilter,
    rival: ResolvedFilter,
    symbols: dict[str, Symbol],
    pinned: set[str],
) -> tuple[ResolvedFilter, str]:
    """The filter with one symbolic rate for all modes: its own parameter, if that is all it has."""
    detection = resolved.detection
    if not (resolved.traits.assumes_detector and detection) or rival.traits.assumes_detector:
        raise SymsldsError("compares a switching filter with a kalman or average one", "break_even")
    matrices = (*model._truth.matrices(), *resolved.matrices(), *rival.matrices())
    taken = {STEP, *pinned, *(name for M in matrices if M is not detection for name in M.names)}
    own = [
        name for name in detection.names if name not in taken and Name(name) in detection.entries
    ]
    fresh = (name for i in range(99) if (name := "p" + "_d" * i) not in {*symbols, *taken})
    rate = own[0] if len(own) == 1 else next(fresh)
    symbols.setdefault(rate, Symbol(rate))
    detection = read_detection(model, Name(rate), resolved.members, detection.key)
    return replace(resolved, detection=detection), rate


def find_break_even(
    formula: Formula,
    coefficients: list[Expr],
    p: Symbol,
    values: Assignment | None,
    name: str,
    rival: str,
) -> BreakEven:
    """`values` are the model's, or None if some are missing. `name` and `rival` name filters."""
    polynomial = sympy.Add(*(c * p**power for power, c in enumerate(coefficients)))
    formulas = []
    if len(coefficients) == 2:
        formulas = [-coefficients[0] / coefficients[1]]
    elif len(coefficients) == 3:
        c0, c1, c2 = coefficients
        # This form stays finite where c2 passes through 0.
        formulas = [-2 * c0 / (c1 + sign * sympy.sqrt(c1**2 - 4 * c0 * c2)) for sign in (-1, 1)]
    if values is None:
        every = formulas[0] if len(formulas) == 1 else sympy.FiniteSet(*formulas) or None
        verdict = "The rate is the root in [0, 1]."
        return BreakEven(
            symbol=p, polynomial=polynomial, formula=every, roots=None, verdict=verdict
        )

    known = [value_of(c, formula, values) for c in coefficients]
    if not np.isfinite(known).all():
        raise Unsolved(
            f"at the model's values, {quoted(rival)} has no limit; steady says more", "break_even"
        )
    roots = _unit_roots(formula, coefficients, values) if any(known) else []
    roots = [root for root in roots if np.isfinite(numbers(formula, {**values, p: root}))]

    def distance(root: Expr) -> float:
        gap = abs(value_of(root, formula, values) - (roots[-1] if roots else 0.5))
        return gap if np.isfinite(gap) else np.inf

    if roots:
        listed = ", ".join(f"{root:.6g}" for root in roots)
        verdict = f"{name} ties {rival} at {p} = {listed} (found numerically)"
    elif any(known):
        verdict = f"no rate in [0, 1] makes {name} tie {rival}"
    else:
        verdict = f"{name} ties {rival} at every rate"
    return BreakEven(
        symbol=p,
        polynomial=polynomial,
        formula=min(formulas, key=distance, default=None),
        roots=roots,
        verdict=f"At the model's values, {verdict}.",
    )


def _unit_roots(formula: Formula, coefficients: list[Expr], values: Assignment) -> list[float]:
    """The real roots in [0, 1], isolated exactly from coefficients that are good to 48 digits."""
    rationals = []
    for coefficient in coefficients:
        known = sympy.S.Zero
        for _ in range(3):  # each pass finds the next 16 digits
            known += sympy.Rational(value_of(coefficient - known, formula, values))
        rationals.append(known)
    whole = sympy.Poly(rationals[::-1], sympy.Dummy())
    intervals = whole.intervals(inf=0, sup=1, eps=sympy.Rational(1, 10**15))
    return [float(low + high) / 2 for (low, high), _ in intervals]
