"""Give a resolved filter the lines that it runs: the user's, or those of a prediction."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from symslds.filters import cost
from symslds.model.arrays import read_number
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.model.program import ResolvedEquations
from symslds.model.resolved_filter import ResolvedFilter
from symslds.support import limits
from symslds.support.errors import SymsldsError, at_key, dotted, quoted

_MOST_AHEAD = 100


def read_lag(value: Any, resolved: ResolvedFilter) -> int:
    most = limits.DENSE_STATES // max(resolved.tracks.shape) - 1
    return _steps(value, dotted(resolved.key, "lag"), most)


def _steps(value: Any, key: str, most: int) -> int:
    with at_key(key):
        number = 0 if value is None else read_number(value)
    return limits.whole_number(number, key, 0, max(most, 0))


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
    from symslds.derivation.lines import Text
    from symslds.derivation.programs import programs

    models = [member.model for member in resolved.members]
    shared = {
        name: first
        for name, (first, *others) in zip(Linear._fields, zip(*models, strict=True), strict=True)
        if all(first.same_as(other) for other in others)
    }
    constant = {name for name, M in (shared | dict(matrices)).items() if not M.varies}
    m, k = models[0].H.shape
    shapes = tuple((name, matrix.shape) for name, matrix in matrices.items())
    text = Text(tuple(start.items()), step, estimate, claimed, k, m, shapes, parameters)
    try:
        equations = programs(text, resolved.lag, frozenset({*constant, *parameters}))
    except SymsldsError as error:
        raise SymsldsError(error.problem, dotted(resolved.key, error.key)) from None

    first = equations.start
    for name in equations.data:
        used = (first.instructions[index].value for index in first.needed([first.carried[name]]))
        for key in (key for key in used if key in Linear._fields and key not in shared):
            problem = f"the members share {quoted(name)}, so it cannot start from their own {key}"
            raise SymsldsError(problem, dotted(resolved.key, "start", name))
    inputs = {n: replace(M, key=dotted(resolved.key, M.key)) for n, M in equations.inputs.items()}
    equations = replace(equations, inputs=inputs | dict(matrices))
    if resolved.traits.assumes_detector:
        return replace(resolved, equations=equations)
    return replace(resolved, equations=equations, **_costs(equations, models[0]))


def _costs(equations: ResolvedEquations, model: Mode) -> Any:
    """A covariance that is only claimed need not be computed, nor what never changes."""
    loop = equations.step
    varying = [name for name, M in {**model._asdict(), **equations.inputs}.items() if M.varies]
    wanted = loop.ever_needed(
        [loop.results["estimate"], *(loop.carried[name] for name in equations.data)]
    )
    operations = loop.operations(wanted & loop.depending_on(["y", *loop.carried, *varying]))
    on_data = loop.operations(wanted & loop.depending_on(["y", *equations.data]))
    return cost.costs(on_data, storable=operations - on_data)


def predicting(resolved: ResolvedFilter, ahead: Any) -> ResolvedFilter:
    """A Kalman filter that also carries its predictions, from 1 to `ahead` steps old."""
    most = min(_MOST_AHEAD, limits.DENSE_STATES // resolved.tracks.shape[0] - 1)
    if not (ahead := _steps(ahead, dotted(resolved.key, "ahead"), most)):
        return resolved
    if resolved.lag:
        raise SymsldsError("give `lag` or `ahead`, not both", dotted(resolved.key, "ahead"))
    from symslds.derivation.prediction import prediction_lines

    (member,) = resolved.members
    fixed = member.gain != "recursive"
    start, step, estimate, claimed = prediction_lines(ahead, fixed, not member.model.M.is_zero)
    m = member.model.H.shape[0]
    # A stand-in gives the gain its shape; the engine supplies the member's own.
    gain = {"gain": Matrix(resolved.x0.entries.repeat(m, axis=2))} if fixed else {}
    lined = with_lines(resolved, start, step, estimate, claimed, gain, ())
    assert lined.equations
    inputs = {name: M for name, M in lined.equations.inputs.items() if name != "gain"}
    return replace(lined, equations=replace(lined.equations, inputs=inputs), ahead=ahead)
