"""A filter's MSE as a formula: choose the method for each block of coordinates, and add them up."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy

from symslds.closed_forms import known_mode
from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.evaluation.values import holds
from symslds.closed_forms.formula import Errors, Formula, Unsolved
from symslds.closed_forms.inlining import shortened
from symslds.closed_forms.limit.best_linear import best_linear_limit
from symslds.closed_forms.limit.methods import limit
from symslds.closed_forms.own_filter import specialised
from symslds.closed_forms.transient import methods as transient
from symslds.closed_forms.unrolled import at_step
from symslds.derivation.specialised import Specialised
from symslds.model import blocks
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.past import with_past
from symslds.model.system import ResolvedSystem
from symslds.model.text.expression import STEP

# When the error is wanted: LIMIT, STEP for a symbolic step, or a step's number.
When = int | str
LIMIT = "limit"

_MOST_BLOCKS = 100


@dataclass(frozen=True)
class Solution:
    """The MSE and each entry's bias and variance, in the symbols of some `Definitions`."""

    mse: Any
    when: When
    bias: list[Any] = field(default_factory=list)
    variance: list[Any] = field(default_factory=list)
    shown: list[Any] = field(default_factory=list)


def split(truth: ResolvedSystem, resolved: ResolvedFilter) -> list[blocks.Block]:
    return blocks.split(
        *with_past(truth, resolved), _MOST_BLOCKS, "compare and steady give the numbers"
    )


def solve(
    parts: list[blocks.Block], definitions: Definitions, when: When | None, suffix: str = ""
) -> Solution:
    """With no `when`, at a symbolic step if that formula is short, and otherwise in the limit."""
    systems = [specialised(block, definitions) for block in parts]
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

    biases: dict[int, Any] = {}
    variances: dict[int, Any] = {}
    terms, shown = [], []
    for block, system in zip(parts, systems, strict=True):
        definitions.suffix = suffix + (f"_x{block.copies[0][0]}" if len(parts) > 1 else "")
        errors = _errors(system, definitions, when)
        weights = definitions.scalars(block.resolved.weights)[:, 0]
        for entry in range(len(weights)):  # a filter may carry more than it reports
            bias, variance = errors.bias[entry], errors.variance[entry]
            label = f"_{entry}" if len(weights) > 1 else ""
            if errors.mean_square:
                square = errors.mean_square[entry]
                if len(parts) > 1:
                    square = definitions.define("MSE", square, keep=True)
            else:
                if bias != 0 or len(weights) > 1 or len(parts) > 1:
                    bias = definitions.renamed("bias" + label, bias)
                    variance = definitions.renamed("variance" + label, variance)
                    shown += [bias, variance]
                square = bias**2 + variance
            for copy in block.copies:
                biases[copy[entry]], variances[copy[entry]] = bias, variance
            terms.append(len(block.copies) * weights[entry] * square)
    definitions.suffix = ""
    bias, variance = ([part[entry] for entry in sorted(part)] for part in (biases, variances))
    return Solution(sympy.Add(*terms), when, bias, variance, shown)


def _noise_parameters(parts: list[blocks.Block]) -> set[str]:
    """Those of the true covariances alone, unlike a sampling time, which is in A too."""
    noises, others = [], []
    for block in parts:
        noises.append(block.truth.P0)
        for mode in block.truth.modes.values():
            noises += [mode.Q, mode.R]
            others += [mode.A, mode.H]
    return {name for M in noises for name in M.names} - {name for M in others for name in M.names}


def _errors(system: Specialised, definitions: Definitions, when: When) -> Errors:
    if isinstance(when, int):
        return at_step(system, definitions, when)
    if when == STEP:
        return transient.at_any_step(system, definitions, definitions.symbols[STEP])
    if system.resolved.traits.stacks_modes:
        return best_linear_limit(system, definitions)
    return limit(system, definitions)


def stability_only(parts: list[blocks.Block], definitions: Definitions) -> Solution:
    """For known-mode: no MSE, but the conditions under which it is bounded."""
    for block in parts:
        known_mode.require_bounded(Specialised(block, definitions), definitions)
    return Solution(None, LIMIT)


def finished(definitions: Definitions, solution: Solution, shown: Sequence[Any] = ()) -> Formula:
    """The tidied formula. `shown` are further expressions to be printed with it."""
    formula = Formula(
        definitions=definitions.table,
        result=solution.mse,
        step=definitions.symbols[STEP],
        bias=solution.bias,
        variance=solution.variance,
        conditions=list(dict.fromkeys(definitions.conditions)),
        margins=list(dict.fromkeys(definitions.margins)),
        distinct=[c for c in dict.fromkeys(definitions.distinct) if c != sympy.true],
        shown=[*shown, *solution.shown],
        for_floats=definitions.for_floats,
        headings=definitions.headings,
        transforms=definitions.transforms,
        residues=frozenset(definitions.residues),
        variable=definitions.variable,
    ).without_unused()
    varying = formula.depending_on(formula.free_symbols)
    for condition in list(formula.conditions):
        if not condition.free_symbols & varying:
            if not holds(condition, formula, {}):
                raise Unsolved(
                    "the formula for the limit needs stability, which fails here; steady says more"
                )
            formula.conditions.remove(condition)
    return shortened(formula, definitions.kept, definitions.sources)
