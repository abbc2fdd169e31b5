"""A filter's MSE as a formula: choose the method for each block of coordinates, and add them up."""

import math
import re
from dataclasses import replace

import sympy
from sympy import Expr

from symslds.closed_forms.conditions import simplify_conditions
from symslds.closed_forms.definitions import Definitions, state_word
from symslds.closed_forms.evaluation.values import holds
from symslds.closed_forms.formula import LIMIT, ErrorParts, Formula, Unsolved, When
from symslds.closed_forms.inlining import shorten
from symslds.closed_forms.limit.best_linear import best_linear_limit
from symslds.closed_forms.limit.methods import require_known_mode_bounded, solve_limit
from symslds.closed_forms.limit.offsets import can_smooth
from symslds.closed_forms.transient import methods as transient
from symslds.derivation import equations as d
from symslds.derivation.specialised import Specialised
from symslds.model import blocks
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.stacking import stacked
from symslds.model.system import ResolvedSystem
from symslds.model.text.expression import STEP
from symslds.support.errors import quoted

_MOST_BLOCKS = 100


def split(
    truth: ResolvedSystem, resolved: ResolvedFilter, definitions: Definitions, when: When | None
) -> list[blocks.Block]:
    """A block that keeps its `offset_steps` is a plain filter, whose limit is yet to be shifted."""
    instead = "compare and steady give the numbers"
    if steps := resolved.offset_steps:
        varies = any(M.varies for M in (*truth.matrices(), *resolved.matrices()))
        if when in (None, LIMIT) and len(truth.modes) == 1 and not varies:
            present = stacked(truth, replace(resolved, lag=0, ahead=0))
            parts = blocks.split(*present, _MOST_BLOCKS, instead)
            if resolved.predicts or all(can_smooth(Specialised(b, definitions)) for b in parts):
                return parts
        for name in steps.names.keys() - definitions.pinned.keys():
            problem = (
                "is a symbol only in the limit, for one mode and, with `lag`, the true A and H"
            )
            raise Unsolved(f"{problem}; pin {quoted(name)} to a number", steps.key)
    plain = replace(resolved, offset_steps=None)
    return blocks.split(*stacked(truth, plain), _MOST_BLOCKS, instead)


def solve(
    parts: list[blocks.Block], definitions: Definitions, when: When | None, suffix: str = ""
) -> Formula:
    """With no `when`, at a symbolic step if that formula is short, and otherwise in the limit."""
    systems = [Specialised(block, definitions) for block in parts]
    resolved = parts[0].resolved
    if resolved.traits.stacks_modes and when in (None, LIMIT):
        if resolved.tracks.shape[0] > 1:
            raise Unsolved("best-linear has a formula only for one state; steady gives the numbers")
        when = LIMIT
    elif not resolved.has_recursion:
        raise Unsolved(
            "formulas are for filters whose gains depend on neither the data nor the path, for "
            "the limit of best-linear, and for the critical value of known-mode; compare gives "
            "the numbers"
        )
    if when is None:
        when = STEP if all(map(transient.is_short, systems)) else LIMIT
    definitions.sources |= {definitions.symbols[name] for name in _noise_parameters(parts)}

    biases: dict[int, Expr] = {}
    variances: dict[int, Expr] = {}
    terms, shown = [], []
    for block, system in zip(parts, systems, strict=True):
        definitions.states = states = _state_labels(block)
        # An index gets an x in front, since modes may be numbered too.
        own = re.sub(r"^_(?=\d+$)", "_x", states[0]) if len(parts) > len(states) == 1 else ""
        definitions.suffix = suffix + own
        # Where there are as many sensors as states, the length of an axis does not say which it is.
        is_clear = len(states) == system.k == system.z != system.sizes[d.m] and system.k > 1
        definitions.axes = {system.k: states} if is_clear else {}
        errors = _errors(system, definitions, when)
        weights = definitions.scalars(block.resolved.weights)[:, 0]
        for entry in range(len(weights)):  # a filter may carry more than it reports
            bias, variance = errors.bias[entry], errors.variance[entry]
            label = states[entry] if len(weights) > 1 else ""
            if errors.mean_square:
                square = errors.mean_square[entry]
                if len(parts) > 1 and not errors.cycle:
                    square = definitions.define("MSE", square, keep=True)
            else:
                if bias != 0 or len(weights) > 1 or len(parts) > 1:
                    bias = definitions.define_anew("bias" + label, bias)
                    variance = definitions.define_anew("variance" + label, variance)
                    shown += [bias, variance]
                square = bias**2 + variance
            for copy in block.copies:
                biases[copy[entry]], variances[copy[entry]] = bias, variance
            weight = len(block.copies) * weights[entry]
            terms.append([weight * part for part in errors.cycle or [square]])
    definitions.suffix = ""
    period = math.lcm(*map(len, terms))
    totals = [sympy.Add(*(term[n % len(term)] for term in terms)) for n in range(period)]
    if period > 1:
        totals = [
            definitions.define("MSE", totals[n - 1], True) for n in definitions.each_step(period)
        ]
    bias, variance = ([part[entry] for entry in sorted(part)] for part in (biases, variances))
    return replace(
        definitions.draft,
        result=sympy.Add(*totals) / period,
        cycle=totals if period > 1 else [],
        when=when,
        bias=bias,
        variance=variance,
        shown=shown,
    )


def _state_labels(block: blocks.Block) -> list[str]:
    """The suffix of each state that is reported: its name if that is distinct, or its index."""
    words = [*map(state_word, block.resolved.state_names or ())]
    is_named = words and all(words) and len(set(words)) == len(words)
    return [f"_{label}" for label in (words if is_named else block.copies[0])]


def _noise_parameters(parts: list[blocks.Block]) -> set[str]:
    """Those of the true covariances alone, unlike a sampling time, which is in A too."""
    noises, others = [], []
    for block in parts:
        noises.append(block.truth.P0)
        for mode in block.truth.modes.values():
            noises += [mode.Q, mode.R]
            others += [mode.A, mode.H]
    return {name for M in noises for name in M.names} - {name for M in others for name in M.names}


def _errors(system: Specialised, definitions: Definitions, when: When) -> ErrorParts:
    if isinstance(when, int):
        return transient.at_step(system, definitions, when)
    if when == STEP:
        return transient.at_any_step(system, definitions, definitions.symbols[STEP])
    if system.resolved.traits.stacks_modes:
        return best_linear_limit(system, definitions)
    return solve_limit(system, definitions)


def stability_only(parts: list[blocks.Block], definitions: Definitions) -> Formula:
    """For known-mode: no MSE, but the conditions under which it is bounded."""
    for block in parts:
        require_known_mode_bounded(Specialised(block, definitions), definitions)
    return definitions.draft


def finish(definitions: Definitions, formula: Formula) -> Formula:
    """The formula as it is printed. A condition on numbers alone must hold."""
    formula = replace(
        formula,
        conditions=list(dict.fromkeys(formula.conditions)),
        margins=list(dict.fromkeys(formula.margins)),
        distinct=[c for c in dict.fromkeys(formula.distinct) if c != sympy.true],
    ).without_unused()
    varying = formula.depending_on(formula.free_symbols)
    for condition in list(formula.conditions):
        if not condition.free_symbols & varying:
            if not holds(condition, formula, {}):
                raise Unsolved(
                    "the formula for the limit needs stability, which fails here; steady says more"
                )
            formula.conditions.remove(condition)
    formula = shorten(formula, definitions)
    conditions = simplify_conditions(formula, definitions.ranges)
    return replace(formula, conditions=conditions).without_unused()
