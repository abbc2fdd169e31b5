"""Closed forms for a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy

from symslds.api.break_even import tie, with_free_rate
from symslds.api.formulas import ClosedForm
from symslds.closed_forms import transient
from symslds.closed_forms.break_even import numerator
from symslds.closed_forms.definitions import Sheet, Unsolved, tidy
from symslds.closed_forms.steady import limit
from symslds.closed_forms.values import evaluated, holds
from symslds.derivation.specialised import Specialised
from symslds.model import blocks
from symslds.model.arrays import read_entry, read_number
from symslds.model.design import ResolvedFilter
from symslds.model.filters import Filter
from symslds.model.study import Study, as_study, one_filter
from symslds.model.system import SLDS
from symslds.model.text.expression import STEP, exact
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, quoted, unknown

_MOST_BLOCKS = 100
_LIMIT = "limit"


def closed_form(
    model: SLDS | Study,
    filter: str | Filter | None = None,
    *,
    steady: bool = False,
    at: int | str | None = None,
    break_even: str | Filter | None = None,
    pin: Mapping[Any, Any] | None = None,
) -> ClosedForm:
    """The MSE of a kalman, average or switching filter, as a formula in the model's parameters.

    `steady` asks for the limit, and `at` for a step: a number, or "n" for a symbolic one. The
    default is a symbolic step where that has a formula, and otherwise the limit. `break_even` is
    another filter: the result then also gives the detection rate at which this switching filter
    ties it. `pin` replaces parameters by exact numbers. Each argument that is a filter may be a
    name in a loaded Study.
    """
    study = as_study(model)
    name, found = one_filter(study, filter)
    rival = None if break_even is None else one_filter(study, break_even)
    when = _when(steady, at)
    if not isinstance(pin or {}, Mapping):
        raise SymsldsError(f"expected names with numbers, got {quoted(pin)}", "pin")
    pinned = {str(key): exact(read_entry(value)) for key, value in (pin or {}).items()}
    symbols = _symbols(study.model, [found, *(rival[1:] if rival else ())])
    for key in pinned.keys() - (symbols.keys() - {STEP}):
        raise SymsldsError(unknown("parameter", key, symbols), "pin")
    with at_key("pin"):
        system = study.model._with_values(
            {key: read_number(value) for key, value in pinned.items()}
        )
    if rival:
        found, rate = with_free_rate(system, found, rival[1], symbols, set(pinned))
    sheet = Sheet(symbols, pinned)
    with at_key(found.key):
        result, errors, when = _mse(system, found, sheet, when, "")
    roots = [result, *sheet.conditions, *(value for pair in set(errors) for value in pair)]
    if rival:
        with at_key(rival[1].key):
            other, _, _ = _mse(system, rival[1], sheet, when, "_rival")
            coefficients = numerator(
                sheet, result - sheet.define("MSE_rival", other), symbols[rate]
            )
        if isinstance(when, int):
            # A path's chance has one factor of the rate for each step, so higher powers cancel.
            coefficients = coefficients[: when + 1]
        roots += [*coefficients, *sheet.conditions]

    definitions = sheet.used_by(roots)
    free = set().union(*(e.free_symbols for e in (*roots, *(value for _, value in definitions))))
    where = {_LIMIT: "in the limit", STEP: "at step n"}.get(str(when), f"at step {when}")
    assumed = ", with its assumed detector" * (found.kind == "switching")
    form = ClosedForm(
        title=f"The MSE of {name} {where}{assumed}:",
        definitions=definitions,
        result=result,
        symbols={
            key: s
            for key, s in symbols.items()
            if s in free or (key in system.parameters and key not in pinned)
        },
        _conditions=_open_conditions(sheet, definitions, found.key),
        _errors=errors,
        _matrices=[*system._truth.matrices(), *found.matrices()],
        _for_floats=sheet.for_floats,
        _defaults={key: value for key, value in system.parameters.items() if key not in pinned},
    )
    return (
        replace(form, break_even=tie(form, coefficients, symbols[rate], name, rival[0]))
        if rival
        else form
    )


def _when(steady: bool, at: int | str | None) -> int | str | None:
    if steady and at is not None:
        raise SymsldsError("ask for the limit or for a step, not both", "at")
    if at is None:
        return _LIMIT if steady else None
    return STEP if str(at) == STEP else limits.whole_number(at, "at", 0, limits.STEPS)


def _symbols(model: SLDS, designs: list[ResolvedFilter]) -> dict[str, Any]:
    """The caller's own SymPy symbols where there are any, else plain ones."""
    matrices = [*model._truth.matrices(), *(m for found in designs for m in found.matrices())]
    symbols = {name: sympy.Symbol(name) for name in (*model.parameters, STEP)}
    for name, mention in (item for matrix in matrices for item in matrix.names.items()):
        symbols[name] = mention.origin or symbols.get(name) or sympy.Symbol(name)
    return symbols


def _mse(
    model: SLDS, found: ResolvedFilter, sheet: Sheet, when: Any, suffix: str
) -> tuple[Any, list[tuple[Any, Any]], Any]:
    """The MSE; each entry's bias and variance; and what was solved for, if that was left open."""
    if not found.has_recursion:
        raise Unsolved(
            "formulas are for kalman, average and switching filters whose gains do not depend on "
            "the path; compare gives the numbers"
        )
    parts = blocks.split(model._truth, found, _MOST_BLOCKS, "compare and steady give the numbers")
    systems = [Specialised(block, sheet) for block in parts]
    if when is None:
        when = _LIMIT if any(map(transient.why_not_any_step, systems)) else STEP
    if isinstance(when, int):
        for matrix in (*model._truth.matrices(), *found.matrices()):
            if matrix.per_step and len(matrix.entries) < when - (matrix is model._truth.transition):
                raise SymsldsError(
                    f"per_step has {len(matrix.entries)} values, too few for step {when}",
                    matrix.key,
                )
    errors: list[Any] = [None] * found.tracks.shape[0]
    terms = []
    for block, system in zip(parts, systems, strict=True):
        sheet.suffix, sheet.inline = suffix + f"_x{block.copies[0][0]}" * (len(parts) > 1), 2
        if when == _LIMIT:
            biases, variances = limit(system, sheet)
        elif when == STEP:
            biases, variances = transient.at_any_step(system, sheet, sheet.symbols[STEP])
        else:
            biases, variances = transient.at_step(system, sheet, when)
        weights = sheet.scalars(block.design.weights)[:, 0]
        for entry, (bias, variance) in enumerate(zip(biases, variances, strict=True)):
            label = f"_{entry}" * (len(biases) > 1)
            if bias != 0 or len(biases) > 1 or len(parts) > 1:
                bias, variance = (
                    sheet.define("bias" + label, bias),
                    sheet.define("variance" + label, tidy(variance)),
                )
            for copy in block.copies:
                errors[copy[entry]] = bias, variance
            terms.append(_times(len(block.copies) * weights[entry], bias**2 + variance))
    sheet.suffix, sheet.inline = "", 2
    return sympy.Add(*terms), errors, when


def _times(factor: Any, value: Any) -> Any:
    """SymPy would multiply a number into a sum."""
    return (
        sympy.Mul(factor, value, evaluate=False)
        if value.is_Add and factor not in (0, 1)
        else factor * value
    )


def _open_conditions(sheet: Sheet, definitions: list[tuple[Any, Any]], key: str) -> list[Any]:
    """Those that depend on a parameter. The others must hold."""
    known = evaluated(definitions, {})
    conditions = []
    for condition in sheet.conditions:
        if not condition.free_symbols <= known.keys():
            conditions.append(condition)
        elif not holds(condition, known):
            raise Unsolved(
                "the formula for the limit needs stability, which fails here; steady says more", key
            )
    return conditions
