"""Give a resolved filter the lines that it runs, and count their cost."""

from collections.abc import Mapping
from dataclasses import replace

from symslds.filters import cost
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear
from symslds.model.program import Program
from symslds.model.resolved_filter import ResolvedFilter
from symslds.support.errors import SymsldsError, dotted, quoted, warn


def with_lines(
    resolved: ResolvedFilter,
    start: Mapping[str, str],
    step: str,
    estimate: str,
    claimed: str | None,
    matrices: Mapping[str, Matrix],
    parameters: tuple[str, ...],
) -> ResolvedFilter:
    # SymPy is slow to import, and the other filters do not need it.
    from symslds.derivation.lines.lowering import lower
    from symslds.derivation.lines.reading import LinesText

    key, models = resolved.key, [member.model for member in resolved.members]
    shared = {
        name: first
        for name, (first, *others) in zip(Linear._fields, zip(*models, strict=True), strict=True)
        if all(first.same_as(other) for other in others)
    }
    constant = {name for name, M in (shared | dict(matrices)).items() if not M.varies}
    m, k = models[0].H.shape
    shapes = tuple((name, matrix.shape) for name, matrix in matrices.items())
    text = LinesText(tuple(start.items()), step, estimate, claimed, k, m, shapes, parameters)
    try:
        lines, first, loop = lower(text, resolved.lag, frozenset({*constant, *parameters}))
    except SymsldsError as error:
        raise SymsldsError(error.problem, dotted(key, error.key)) from None

    for name in lines.data:
        used = first.inputs_of([first.carried[name]])
        if own := sorted(used.intersection(Linear._fields) - shared.keys()):
            problem = (
                f"the members share {quoted(name)}, so it cannot start from their own {own[0]}"
            )
            raise SymsldsError(problem, dotted(key, "start", name))
    if loop.results["estimate"] not in loop.depending_on(["y", *lines.data]):
        warn("does not depend on y; is a name misspelt in `step`?", dotted(key, "estimate"))
    inputs = {n: replace(M, key=dotted(key, M.key)) for n, M in lines.inputs.items()} | {**matrices}
    resolved = replace(resolved, lines=replace(lines, inputs=inputs))
    if resolved.traits.assumes_detector:
        return resolved
    varying = [name for name, M in (models[0]._asdict() | inputs).items() if M.varies]
    return cost.with_cost(resolved, *_operations(loop, lines.data, varying))


def _operations(loop: Program, data: tuple[str, ...], varying: list[str]) -> tuple[int, int]:
    """Those of a step that work on the data, and the others that change from step to step.

    What never reaches the estimate does not count, such as a covariance that is only claimed.
    """
    wanted = {loop.results["estimate"], *(loop.carried[name] for name in data)}
    while fed := {loop.carried[n] for n in loop.inputs_of(wanted) if n in loop.carried} - wanted:
        wanted |= fed
    needed = loop.needed(wanted)
    changing = loop.operations(needed & loop.depending_on(["y", *loop.carried, *varying]))
    on_data = loop.operations(needed & loop.depending_on(["y", *data]))
    return on_data, changing - on_data
