"""Solve a model for a closed form, and check that against the numeric engine."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Symbol

from symslds.api.closed_form_result import ClosedForm
from symslds.api.error_moments import Options, predict
from symslds.api.long_run import steady_filter
from symslds.closed_forms.check import check_formula
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.questions.critical import find_critical
from symslds.closed_forms.questions.minimum import find_minimum
from symslds.closed_forms.request import Request, read_pin, read_when
from symslds.filters.base import Filter
from symslds.filters.kalman import offset_parameters
from symslds.filters.study import Study, as_study, one_filter
from symslds.model.arrays import read_number
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.model.text.expression import Expression
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array


def closed_form(
    model: SLDS | Study,
    filter: str | Filter | None = None,
    *,
    steady: bool = False,
    at: int | str | None = None,
    break_even: str | Filter | None = None,
    pin: Mapping[str | Symbol, Any] | None = None,
    minimise: str | Symbol | None = None,
    critical: str | Symbol | None = None,
    per_coordinate: str | Sequence[str | Symbol] | None = None,
) -> ClosedForm:
    """A filter's MSE as a formula in the model's parameters.

    The formula is compared with the numeric recursion at the model's values, if it has them.

    Parameters
    ----------
    model : SLDS or Study
    filter : Filter, or its name in the Study, optional
        A kalman, average, switching or best-linear filter; with `critical`, also known-mode.
        The default is the only filter, or the only switching one.
    steady : bool
        Ask for the limit.
    at : int or "n", optional
        Ask for a step: a number, or a symbolic one. With neither this nor `steady`, the step is
        symbolic for one mode with a constant gain or a matched filter, and else it is the limit.
    break_even : Filter or str, optional
        Also find the detection rate at which this switching filter ties that one.
    pin : mapping from names to numbers, optional
        Parameters to replace by exact numbers.
    minimise : str or SymPy symbol, optional
        Also find the value of this parameter that makes the MSE least (by default, in the limit).
    critical : str or SymPy symbol, optional
        Also find the value of this parameter at which the error stops being bounded.
    per_coordinate : names, or one text with commas, optional
        Give these parameters of a scalar model an index k, and sum the MSE over k = 1..z.
    """
    study = as_study(model)
    pinned = read_pin(pin)
    name, resolved = _resolve(study, filter, pinned)
    questions = {"break_even": break_even, "minimise": minimise, "critical": critical}
    asked = [key for key, value in questions.items() if value is not None]
    if per_coordinate is not None and asked:
        raise SymsldsError(f"cannot be combined with {asked[0]}", "per_coordinate")
    if break_even is not None and len(asked) > 1:
        raise SymsldsError(f"cannot be combined with {asked[1]}", "break_even")
    if critical is not None and at is not None:
        raise SymsldsError("is a property of the limit; leave out the step", "critical")
    if critical is not None and resolved.traits.stacks_modes:
        raise Unsolved(
            f"{resolved.kind} has no formula for it; sweep gives the numbers", "critical"
        )
    when = read_when(steady or (at is None and (minimise, critical) != (None, None)), at)
    rival = None if break_even is None else _resolve(study, break_even, pinned)
    for each in (resolved, rival[1]) if rival else (resolved,):
        each.refuse_fixed_interval("closed form")
    request = Request(study, name, resolved, pinned, rival)
    best = None if minimise is None else request.free_symbol(minimise, "minimise")
    edge = None if critical is None else request.free_symbol(critical, "critical")

    only_stability = resolved.traits.is_floor and bool(edge) and not best
    solved, tie = request.solve(when, per_coordinate, only_stability)
    formula, least, boundary = solved.formula, None, None
    check = check_formula(
        solved, lambda steps: _reference(request.model, request.resolved, steps)[0]
    )
    if best is not None:
        formula, least = find_minimum(formula, best, solved.scan(best), request.symbols)
    if edge is not None:

        def is_bounded(value: float) -> bool | None:
            return _reference(request.model._with_values({edge.name: value}), resolved, None)[1]

        scan = solved.scan(edge)
        formula, boundary = find_critical(formula, edge, scan, is_bounded, request.symbols)
    return ClosedForm(
        title=request.title(formula),
        value=check.value,
        checked=check.agrees,
        break_even=tie,
        minimum=least,
        critical=boundary,
        _solved=replace(solved, formula=formula),
        _remark=check.remark,
    )


def _resolve(
    study: Study, choice: str | Filter | None, pinned: Mapping[str, Expression]
) -> tuple[str, ResolvedFilter]:
    """A `lag` or `ahead` takes its pinned value. If it has no value at all, 1 stands in for it."""
    specs = [choice] if isinstance(choice, Filter) else study.filters.values()
    names = [name for spec in specs for name in offset_parameters(spec)]
    values = {
        name: read_number(pinned.get(name, study.model.parameters.get(name, 1))) for name in names
    }
    return one_filter(replace(study, model=study.model._with_values(values)), choice)


def _reference(
    model: SLDS, resolved: ResolvedFilter, steps: int | None
) -> tuple[Array, bool | None]:
    """The numeric engine's MSE at steps 0..`steps`, or with None its limit and if it is bounded."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if steps is None:
                limit = steady_filter(model, resolved)
                return np.append(
                    limit.mse, [] if limit.cycle_mse is None else limit.cycle_mse
                ), limit.bounded
            series = predict(model, resolved, steps, Options(progress=False), long_run=False)
            return series.mse, None
    except SymsldsError:
        return np.full((steps or 0) + 1, np.nan), None
