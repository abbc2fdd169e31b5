"""The detection rate at which a switching filter ties another."""

from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from symslds.api.formulas import BreakEven, ClosedForm
from symslds.closed_forms.definitions import Unsolved
from symslds.closed_forms.values import evaluated, value_of
from symslds.model.design import ResolvedFilter
from symslds.model.detection import read_detection
from symslds.model.system import SLDS
from symslds.model.text.expression import STEP, Name
from symslds.support.errors import SymsldsError, quoted


def with_free_rate(
    model: SLDS,
    found: ResolvedFilter,
    rival: ResolvedFilter,
    symbols: dict[str, Any],
    pinned: set[str],
) -> tuple[ResolvedFilter, str]:
    """The filter with one symbolic rate for all modes: its own parameter, if that is all it has."""
    if found.kind != "switching" or not found.detection or rival.kind == "switching":
        raise SymsldsError("compares a switching filter with a kalman or average one", "break_even")
    others = [
        m
        for m in (*model._truth.matrices(), *found.matrices(), *rival.matrices())
        if m is not found.detection
    ]
    taken = {STEP, *pinned, *(name for matrix in others for name in matrix.names)}
    own = [
        name
        for name in found.detection.names
        if name not in taken and Name(name) in found.detection.entries
    ]
    fresh = (name for i in range(99) if (name := "p" + "_d" * i) not in {*symbols, *taken})
    rate = own[0] if len(own) == 1 else next(fresh)
    symbols.setdefault(rate, sympy.Symbol(rate))
    return replace(
        found, detection=read_detection(model, Name(rate), found.members, found.detection.key)
    ), rate


def tie(form: ClosedForm, coefficients: list[Any], p: Any, name: str, rival: str) -> BreakEven:
    polynomial = sympy.Add(*(c * p**power for power, c in enumerate(coefficients)))
    formulas = []
    if len(coefficients) == 2:
        formulas = [-coefficients[0] / coefficients[1]]
    elif len(coefficients) == 3:
        c0, c1, c2 = coefficients
        # This form stays finite where c2 passes through 0.
        formulas = [-2 * c0 / (c1 + sign * sympy.sqrt(c1**2 - 4 * c0 * c2)) for sign in (-1, 1)]
    if not form.symbols.keys() <= {*form._defaults, p.name}:
        formula = (
            formulas[0] if len(formulas) == 1 else sympy.FiniteSet(*formulas) if formulas else None
        )
        return BreakEven(
            symbol=p,
            polynomial=polynomial,
            formula=formula,
            roots=None,
            verdict="The rate is the root in [0, 1].",
        )

    def mse_at(rate: float) -> float:
        return form.evaluate(**({p.name: rate} if p.name in form.symbols else {}))

    known = evaluated(
        form.definitions, form._numbers({p.name: 1} if p.name in form.symbols else {})
    )
    numbers = [value_of(c, known) for c in coefficients]
    if not all(number.is_real for number in numbers):
        raise Unsolved(
            f"at the model's values, {quoted(rival)} has no limit; steady says more", "break_even"
        )
    roots = [root for root in _unit_roots(numbers) if np.isfinite(mse_at(root))]
    best = min(
        formulas,
        key=lambda f: _distance(value_of(f, known), roots[-1] if roots else 0.5),
        default=None,
    )
    if roots:
        listed = ", ".join(f"{root:.6g}" for root in roots)
        verdict = (
            f"At the model's values, {name} ties {rival} at {p} = {listed} (found numerically)."
        )
    elif max(map(abs, numbers)) < 1e-60:
        verdict = f"At the model's values, {name} ties {rival} at every rate."
    else:
        verdict = f"At the model's values, no rate in [0, 1] makes {name} tie {rival}."
    return BreakEven(symbol=p, polynomial=polynomial, formula=best, roots=roots, verdict=verdict)


def _distance(value: Any, target: float) -> float:
    return abs(float(value) - target) if value.is_real else np.inf


def _unit_roots(numbers: list[Any]) -> list[float]:
    """The real roots in [0, 1], isolated exactly from coefficients that are good to 40 digits."""
    scale = max(map(abs, numbers))
    if scale < 1e-60:
        return []
    whole = sympy.Poly(
        [int(number / scale * 10**40) for number in reversed(numbers)], sympy.Dummy()
    )
    return [
        float(low + high) / 2
        for (low, high), _ in whole.intervals(inf=0, sup=1, eps=sympy.Rational(1, 10**15))
    ]
