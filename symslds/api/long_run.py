"""One filter's error in the long run, by the method that suits its kind."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from symslds.api.steady_result import INSTEAD, SteadyFilter, without_limit
from symslds.filters.average import Average
from symslds.filters.base import resolve
from symslds.filters.known_mode import KnownMode
from symslds.filters.switching import Switching
from symslds.model import blocks
from symslds.model.matrix import Matrix
from symslds.model.numeric import is_diagonal
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.known_inputs import without_known_inputs
from symslds.model.rewrites.widening import widened_floor
from symslds.model.system import SLDS, ResolvedSystem
from symslds.numeric.problem import Problem, Reader, reader
from symslds.numeric.series import weighted
from symslds.numeric.steady.best_linear import settled_stacks
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.error import error_limits
from symslds.numeric.steady.known_mode import floor_limit, unbounded_states
from symslds.numeric.steady.radius import grows_faster_than_average_settles
from symslds.numeric.steady.steady_gain import with_steady_gains
from symslds.numeric.steady.summary import Summary, joined, summarise
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array, Mask

ABOVE_FLOOR = "no filter's error is bounded here, not even that of one that is told the mode"

# What `compare` may spend on whether an error that is still rising is bounded.
MOST_CHECKED_STATES, CHECKING_SECONDS = 32, 2


def reader_with_gains(
    truth: ResolvedSystem, resolved: ResolvedFilter, values: Any, steps: int, diagonal: bool
) -> tuple[Reader, float]:
    """The model and the filter, with steady gains worked out; and those gains' round-off."""
    return with_steady_gains(*(reader(truth, resolved, values, n, diagonal) for n in (steps, 1)))


def period_of(matrices: Iterable[Matrix], values: Mapping[str, float]) -> int:
    """The number of steps after which they all repeat. Refused if none is within the limit."""
    period = 1
    for matrix in dict.fromkeys(matrices):
        if (own := matrix.period(values)) is None:
            raise SymsldsError("varies with the step and does not repeat", matrix.key)
        period = math.lcm(period, own)
    if period > limits.CYCLE_STEPS:
        raise SymsldsError(
            f"repeats only every {period:,} steps, past the limit of {limits.CYCLE_STEPS:,}"
        )
    return period


def as_cycle(model: SLDS, resolved: ResolvedFilter) -> tuple[ResolvedSystem, ResolvedFilter, int]:
    """The system and the filter, if need be without the inputs that it knows, and their period."""
    truth, values = model._truth, model.parameters
    try:
        return truth, resolved, period_of([*truth.matrices(), *resolved.matrices()], values)
    except SymsldsError:
        truth, resolved = without_known_inputs(truth, resolved)
    return truth, resolved, period_of([*truth.matrices(), *resolved.matrices()], values)


def above_unbounded_floor(model: SLDS, resolved: ResolvedFilter, most_seconds: float) -> bool:
    if (
        resolved.lag
        or resolved.traits.is_fixed_interval
        or not resolved.full_state
        or (len(model.modes) == 1 and resolved.has_recursion)
    ):
        return False
    states = _unbounded_states(model, tuple(model.parameters.items()), most_seconds)
    weights = resolved.weights.numbers(model.parameters)[0, : model.states, 0]
    return bool((states & (weights > 0)).any())


@lru_cache(maxsize=2)
@np.errstate(all="ignore")
def _unbounded_states(model: SLDS, parameters: Any, most_seconds: float) -> Mask:
    """Every filter of a comparison asks this. `parameters` only keys the cache."""
    truth, told = without_known_inputs(model._truth, resolve(model, KnownMode()))
    if any(matrix.varies for matrix in truth.matrices()):
        return False
    read = reader(*widened_floor(truth, told), model.parameters, 1, is_diagonal(truth))
    return unbounded_states(read, most_seconds)[: model.states]


@np.errstate(all="ignore")
def steady_filter(
    model: SLDS, resolved: ResolvedFilter, most_seconds: float = limits.DECIMAL_SECONDS
) -> SteadyFilter:
    result = by_its_own_method(model, resolved, most_seconds)
    if result.bounded is None and above_unbounded_floor(model, resolved, most_seconds):
        result = replace(result, bounded=False, mse=np.inf, method="exact", note=ABOVE_FLOOR)
    return replace(result, note=f"diverges: {result.note}") if result.bounded is False else result


def by_its_own_method(
    model: SLDS,
    resolved: ResolvedFilter,
    most_seconds: float,
    source: str | None = None,
    only_mse: bool = False,
) -> SteadyFilter:
    """With a `source` of the error budget, only the part of the error that comes from it."""
    traits = resolved.traits
    if traits.is_multiple_model:
        return without_limit(resolved, f"{resolved.kind} can only be simulated")
    if traits.is_fixed_interval:
        return without_limit(resolved, 'lag = "all" needs a last step, unlike a number for `lag`')
    try:
        truth, resolved, period = as_cycle(model, resolved)
    except SymsldsError as error:
        return without_limit(resolved, f"{error.key or 'it'} {error.problem}")
    if traits.stacks_modes:
        return _best_linear(model, truth, resolved, period, most_seconds, source)
    if resolved.path_gain and len(resolved.members) > 1:
        if traits.is_floor:
            return _known_mode(model, truth, resolved, period, most_seconds)
        return without_limit(resolved, "its gain depends on the path")

    size = resolved.weights.shape[0]
    diagonal = is_diagonal(truth, resolved)
    parts = [blocks.Block(truth, resolved, [list(range(size))])]
    if not diagonal:
        parts = blocks.split(truth, resolved, limits.DENSE_STATES, INSTEAD)
    reads = [
        reader_with_gains(p.truth, p.resolved, model.parameters, period + 1, diagonal)
        for p in parts
    ]
    seconds = most_seconds / len(parts)
    summaries = [
        summarise(read, error_limits(read, period, seconds, source, only_mse), period)
        for read, _ in reads
    ]
    summary = joined(summaries, [part.copies for part in parts], size)
    if (
        summary.bounded
        and traits.averages_modes
        and any(grows_faster_than_average_settles(read, period) for read, _ in reads)
    ):
        return without_limit(resolved, "the state grows faster than the average model settles")
    summary = replace(summary, roundoff=max(summary.roundoff, *(error for _, error in reads)))
    return _exact(model, resolved, summary)


def _exact(model: SLDS, resolved: ResolvedFilter, summary: Summary) -> SteadyFilter:
    if summary.bounded is None:
        unknown = without_limit(resolved, summary.note)
        summary = replace(summary, note=unknown.note)
    if not resolved.claims:
        summary = replace(summary, claimed=np.full_like(summary.claimed, np.nan))
    weights, k = resolved.weights.numbers(model.parameters)[0, :, 0], resolved.weights.shape[0]
    return SteadyFilter(
        bounded=summary.bounded,
        mse=summary.mse,
        bias=summary.bias[:k],
        variance=summary.variance[:k],
        claimed_mse=float(weighted(summary.claimed[:k], weights)),
        claimed_variance=summary.claimed[:k],
        note=summary.note,
        method=None if summary.bounded is None else "exact",
        roundoff=max(summary.roundoff, DOUBLES.epsilon) if summary.bounded else None,
        cycle_mse=summary.phases if summary.bounded and len(summary.phases) > 1 else None,
    )


def _best_linear(
    model: SLDS,
    truth: ResolvedSystem,
    resolved: ResolvedFilter,
    period: int,
    most_seconds: float,
    source: str | None,
) -> SteadyFilter:
    read = reader(truth, resolved, model.parameters, period + 1, False)
    summary = None
    for stack in settled_stacks(read, period, source):
        found = error_limits(stack.read, stack.period, max(0, most_seconds - stack.seconds))
        is_sure = found.forgotten | found.explodes
        if stack.skips:
            found.withdraw(~is_sure)
        summary = summarise(stack.read, found, period)
        if is_sure.all():
            break
    if not summary:
        reason = "the moments of the states on which the modes differ were not seen to settle"
        return without_limit(resolved, reason)
    return _exact(model, resolved, summary)


def _known_mode(
    model: SLDS, truth: ResolvedSystem, resolved: ResolvedFilter, period: int, seconds: float
) -> SteadyFilter:
    if above_unbounded_floor(model, resolved, seconds):
        return without_limit(resolved, "")
    if not (resolved.x0.same_as(truth.x0) and resolved.P0.same_as(truth.P0)):
        return without_limit(resolved, "its start is not the true one")

    scoring: dict[str, Any] = {
        "weights": resolved.weights,
        "scored_outputs": resolved.scored_outputs,
    }
    k, diagonal = resolved.weights.shape[0], is_diagonal(truth, resolved)
    truth, resolved = widened_floor(truth, resolved)

    def linear_limit() -> Array:
        squares = np.full(truth.x0.shape[0], np.inf)
        for written in (Switching(1), Average()):
            rival = replace(resolve(model, written), **scoring)
            limit = steady_filter(model, rival, most_seconds=seconds / 4)
            if np.isfinite(limit.mse):
                squares[:k] = limit.bias**2 + limit.variance
                break
        return np.nan_to_num(squares, nan=np.inf, posinf=np.inf)

    def read_for(steps: int) -> Reader:
        return reader(truth, resolved, model.parameters, steps, diagonal)

    is_small = period == 1 and model.states <= MOST_CHECKED_STATES
    dense = reader(truth, resolved, model.parameters, 2, False) if is_small else None
    cycle = Cycle(Problem.read(read_for(period + 1), None, 1), period)
    limit, length = floor_limit(read_for, dense, cycle, linear_limit), cycle.length
    if np.isinf(limit.upper):
        return without_limit(resolved, "neither a bound nor growth can be shown")
    mse = float(np.clip(limit.mse, limit.lower, limit.upper))
    how = "the midpoint of its bounds" if limit.stderr is None else "sampled"
    note = f"its limit lies between {limit.lower:.5g} and {limit.upper:.5g}"
    if length > period:
        note += f", as a mean over the {length} steps after which the chain repeats"
    return SteadyFilter(
        bounded=True,
        mse=mse,
        bias=np.zeros(k),
        variance=limit.variance[:k],
        claimed_mse=mse,
        claimed_variance=limit.variance[:k],
        note=note
        + (
            f"; the MSE shown is {how}"
            if np.isfinite(mse)
            else ", which is too wide for an estimate"
        ),
        method="bounds" if limit.stderr is None else "sampled",
        stderr=limit.stderr,
        lower=limit.lower,
        upper=limit.upper,
    )
