"""From a system and a filter to the programs of a module."""

from collections.abc import Mapping
from dataclasses import replace

from symslds.codegen.lowering import Problem, Style, Wanted, lower
from symslds.codegen.module import Module, Parameter
from symslds.model import blocks
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.stacking import stacked
from symslds.model.system import SLDS, ResolvedSystem
from symslds.model.text.expression import STEP
from symslds.support.errors import SymsldsError, at_key

_MOST_BLOCKS = 200
_MOST_COUPLED = 100


def parameters_of(model: SLDS, resolved: ResolvedFilter) -> list[Parameter]:
    places: dict[str, dict[str, None]] = {name: {} for name in model.parameters}
    for matrix in (*model._truth.matrices(), *resolved.matrices()):
        for name in matrix.names:
            places.setdefault(name, {})[matrix.key] = None
    return [
        Parameter(name, model.parameters.get(name), list(keys))
        for name, keys in places.items()
        if name != STEP
    ]


def with_recursion(
    module: Module,
    truth: ResolvedSystem,
    resolved: ResolvedFilter,
    programs: Mapping[str, Wanted],
    style: Style,
) -> Module:
    """The module with a program under each name in `programs`."""
    resolved.refuse_fixed_interval("generated code")
    if not resolved.has_recursion:
        reason = "code is generated for kalman, average and switching filters without path gains, "
        reason += "and for equations"
        raise SymsldsError(reason, resolved.key)
    truth, resolved = stacked(truth, resolved)
    remedy = "generate one coordinate's model and pass arrays for its parameters"
    parts = blocks.split(truth, resolved, _MOST_BLOCKS, remedy)
    sizes = [
        (*part.resolved.tracks.shape, *part.resolved.members[0].model.H.shape) for part in parts
    ]
    if max(map(max, sizes)) > _MOST_COUPLED:
        raise SymsldsError(
            f"over {_MOST_COUPLED} coupled states is past the limit for generated code"
        )
    indices = {parameter.name: index for index, parameter in enumerate(module.parameters)}
    problem = Problem(parts, indices, truth.state_names, resolved.state_names)
    with at_key(resolved.key):
        lowered = {title: lower(problem, wanted, style) for title, wanted in programs.items()}
    entries, distinct = [0] * resolved.weights.shape[0], 0
    for part in parts:
        for copy in part.copies:
            for place, entry in enumerate(copy):
                entries[entry] = distinct + place
        distinct += len(part.copies[0])
    first = next(iter(lowered.values()))
    return replace(
        module,
        programs={title: result.program for title, result in lowered.items()},
        ranges=first.ranges,
        entries=entries,
        last_step=first.last_step,
        has_shadow=first.has_shadow,
        has_own_lines=resolved.lines is not None,
        state_names=resolved.state_names,
    )
