"""From a system and a filter to the listings of a module."""

from dataclasses import replace

from symslds.codegen.loop import raw_moments_serve
from symslds.codegen.lowering import SplitModel, lower
from symslds.codegen.module import Module, Style
from symslds.model import blocks
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.stacking import stacked
from symslds.model.system import ResolvedSystem
from symslds.support.errors import SymsldsError, at_key

_MOST_BLOCKS = 200
_MOST_COUPLED = 100


def with_recursion(
    module: Module, truth: ResolvedSystem, resolved: ResolvedFilter, style: Style
) -> Module:
    """The module with the listings that its public functions need."""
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
    model = SplitModel(parts, indices, truth.state_names, resolved.state_names)
    with_moments = [not (module.function or module.summary)]
    has_shortcut = model.is_scalar or any(map(raw_moments_serve, parts))
    if with_moments[0] and style.for_speed and has_shortcut:
        with_moments.insert(0, False)
    with at_key(resolved.key):
        listings = [lower(model, moments, style) for moments in with_moments]
    entries, distinct = [0] * resolved.weights.shape[0], 0
    for part in parts:
        for copy in part.copies:
            for place, entry in enumerate(copy):
                entries[entry] = distinct + place
        distinct += len(part.copies[0])
    return replace(
        module,
        listings=listings,
        entries=entries,
        has_own_lines=resolved.lines is not None,
        state_names=resolved.state_names,
    )
