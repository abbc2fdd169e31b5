"""Solve a model for a closed form, and check that against the numeric engine."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symslds.api.closed_form_result import ClosedForm
from symslds.api.error_moments import Options, predict
from symslds.api.long_run import steady_filter
from symslds.closed_forms.check import Reference, checked_value
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.questions.critical import critical_value
from symslds.closed_forms.questions.minimum import minimum
from symslds.closed_forms.request import Problem, read_when
from symslds.filters.base import Filter
from symslds.filters.study import Study, as_study, one_filter
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.support.errors import SymsldsError


def closed_form(
    model: SLDS | Study,
    filter: str | Filter | None = None,
    *,
    steady: bool = False,
    at: int | str | None = None,
    break_even: str | Filter | None = None,
    pin: Mapping[Any, Any] | None = None,
    minimise: Any = None,
    critical: Any = None,
    per_coordinate: str | Sequence[Any] | None = None,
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
    name, resolved = one_filter(study, filter)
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
    rival = None if break_even is None else one_filter(study, break_even)
    problem = Problem(study, name, resolved, pin, rival)
    best = None if minimise is None else problem.free_symbol(minimise, "minimise")
    edge = None if critical is None else problem.free_symbol(critical, "critical")

    solved = problem.solve(
        when, per_coordinate, stability_only=resolved.traits.is_floor and bool(edge) and not best
    )
    formula, least, boundary = solved.formula, None, None
    check = checked_value(solved, lambda steps: _reference(problem.model, problem.resolved, steps))
    if best is not None:
        formula, least = minimum(formula, best, solved.axis(best), problem.symbols)
    if edge is not None:

        def is_bounded(value: float) -> bool | None:
            reference = _reference(problem.model._with_values({edge.name: value}), resolved, None)
            return reference.bounded

        formula, boundary = critical_value(
            formula, edge, solved.axis(edge), is_bounded, problem.symbols
        )
    return ClosedForm(
        title=solved.title,
        value=check.value,
        checked=check.agrees,
        break_even=solved.break_even,
        minimum=least,
        critical=boundary,
        _formula=formula,
        _parameters=solved.parameters,
        _defaults=problem.defaults,
        _matrices=problem.matrices,
        _coordinates=solved.coordinates,
        _steps=study.steps,
        _remark=check.remark,
    )


def _reference(model: SLDS, resolved: ResolvedFilter, steps: int | None) -> Reference:
    """The numeric engine's MSE at steps 0..`steps`, or with None its limit."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if steps is None:
                limit = steady_filter(model, resolved)
                return Reference(np.array([limit.mse]), limit.bounded)
            series = predict(model, resolved, steps, Options(progress=False), long_run=False)
            return Reference(series.mse, None)
    except SymsldsError:
        return Reference(np.full((steps or 0) + 1, np.nan), None)
