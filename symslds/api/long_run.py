"""One filter's error in the long run, as `steady` reports it and `compare` consults it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from symslds.api.budget import TOO_MANY, budget_fields
from symslds.api.consistency import result_fields, without_outputs
from symslds.api.result import UNDERSTATEMENT, ErrorMoments, OutputError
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
from symslds.numeric.steady.consistency import steady_consistency
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.error import error_limits
from symslds.numeric.steady.known_mode import floor_limit, unbounded_states
from symslds.numeric.steady.steady_gain import with_steady_gains
from symslds.numeric.steady.summary import Summary, joined, summarise
from symslds.support import limits
from symslds.support.arithmetic import DOUBLES
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import SETTLED

INSTEAD = "compare with many steps shows where it heads"
ABOVE_FLOOR = "no filter's error is bounded here, not even that of one that is told the mode"

# What `compare` may spend on whether an error that is still rising is bounded.
_MOST_CHECKED_STATES, _CHECKING_SECONDS = 32, 2
# The gain is found for the whole model at once, even where the error goes by coordinate.
_MOST_STATES_FOR_GAIN = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class SteadyFilter:
    """The limit of one filter's error as n grows; a filter's state has k entries.

    - `bounded` is None where that cannot be decided.
    - `mse` is inf if the error is unbounded, and NaN if it has no limit or none can be computed;
      `note` then says why. `bias`, `variance` and `claimed_variance` (k,) follow the same rule.
    - `method` is "exact", with an estimated relative `roundoff`. For known-mode, `lower` and
      `upper` bound the limit, and `mse` is their midpoint ("bounds") or is "sampled", with
      `stderr`.
    - If the matrices repeat in a cycle, all of these are means over it, and `cycle_mse` has the MSE
      at each of its steps.
    - `outputs` has `rms` and `claimed_rms` for each of the model's that it has the states for.
    - `budget` and `sources[group][name]` (k,) split the error, as in `ErrorMoments`.
    - `nis`, `nees`, `gain` (k, m) and `predicted_covariance` (k, k) are None unless the filter
      has them, and they have one value in the long run.
    """

    bounded: bool | None
    mse: float
    bias: Array
    variance: Array
    claimed_mse: float
    claimed_variance: Array
    budget: dict[str, float] | None = None
    note: str = ""
    method: str | None = None
    roundoff: float | None = None
    stderr: float | None = None
    lower: float | None = None
    upper: float | None = None
    cycle_mse: Array | None = None
    outputs: dict[str, OutputError] | None = None
    sources: dict[str, dict[str, Array]] | None = None
    nis: float | None = None
    nees: float | None = None
    gain: Array | None = None
    predicted_covariance: Array | None = None
    # The NIS of a consistent filter.
    _sensors: float | None = None

    @property
    def understates(self) -> bool:
        """Whether the true MSE is over 5% above the claimed one."""
        return self.mse > UNDERSTATEMENT * self.claimed_mse


def read_with_gains(
    model: SLDS, resolved: ResolvedFilter, steps: int, diagonal: bool
) -> tuple[Reader, float]:
    """The model and the filter, with steady gains worked out; and those gains' round-off."""
    return _with_gains(model._truth, resolved, model.parameters, steps, diagonal)


def _with_gains(
    truth: ResolvedSystem, resolved: ResolvedFilter, values: Any, steps: int, diagonal: bool
) -> tuple[Reader, float]:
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


def divergence(model: SLDS, resolved: ResolvedFilter, result: ErrorMoments) -> str:
    """Why the error is known to have no bound in the long run, if it is."""
    if model.states > _MOST_CHECKED_STATES:
        return ""
    if _above_unbounded_floor(model, resolved, _CHECKING_SECONDS):
        return ABOVE_FLOOR
    # An error may grow at only some of the steps of a cycle, so the late peak is what counts.
    mse = result.mse[1:]
    span = max(1, len(mse) // 4)
    rising = len(mse) > 1 and mse[-span:].max() > (1 + SETTLED) * mse[-span - 1]
    if rising and resolved.has_recursion and result.method != "pruned":
        limit = _by_its_own_method(model, resolved, _CHECKING_SECONDS, only_mse=True)
        if limit.bounded is False:
            return "its error has no bound in the long run; " + limit.note
    return ""


def _above_unbounded_floor(model: SLDS, resolved: ResolvedFilter, most_seconds: float) -> bool:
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
    result = _by_its_own_method(model, resolved, most_seconds)
    if result.bounded is None and _above_unbounded_floor(model, resolved, most_seconds):
        result = replace(result, bounded=False, mse=np.inf, method="exact", note=ABOVE_FLOOR)
    return replace(result, note=f"diverges: {result.note}") if result.bounded is False else result


def with_steady_budget(limit: SteadyFilter, model: SLDS, resolved: ResolvedFilter) -> SteadyFilter:
    if limit.method != "exact" or not np.isfinite(limit.mse):
        return limit
    seconds = limits.DECIMAL_SECONDS / min(model.states, 4)
    fields = budget_fields(
        model, resolved, lambda alone, source: _by_its_own_method(alone, resolved, seconds, source)
    )
    if not np.isfinite([*fields["budget"].values()]).all():
        fields["budget"] = None
    note = limit.note if fields["sources"] else "; ".join(filter(None, [limit.note, TOO_MANY]))
    return replace(limit, **fields, note=note)


def with_steady_consistency(
    limit: SteadyFilter, model: SLDS, resolved: ResolvedFilter
) -> SteadyFilter:
    is_decided = limit.bounded is not None and resolved.has_recursion
    if not (is_decided and resolved.claims) or model.states > _MOST_STATES_FOR_GAIN:
        return limit
    try:
        truth, resolved, period = as_cycle(model, without_outputs(resolved))
    except SymsldsError:
        return limit
    read, _ = _with_gains(truth, resolved, model.parameters, period + 1, False)
    found = steady_consistency(read, period, _CHECKING_SECONDS, bool(limit.bounded))
    fields = result_fields(found, resolved)
    # Doubles cannot tell growth from a very slow rise, so it needs the error's own verdict.
    fields = {key: M for key, M in fields.items() if not limit.bounded or np.isfinite(M).all()}
    return replace(limit, **fields)


def without_limit(resolved: ResolvedFilter, reason: str) -> SteadyFilter:
    blank = np.full(resolved.weights.shape[0], np.nan)
    return SteadyFilter(
        bounded=None,
        mse=np.nan,
        bias=blank,
        variance=blank,
        claimed_mse=np.nan,
        claimed_variance=blank,
        note=f"no limit can be computed: {reason}; {INSTEAD}",
    )


def _by_its_own_method(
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
        _with_gains(p.truth, p.resolved, model.parameters, period + 1, diagonal) for p in parts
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
        and any(_grows_faster_than_average_settles(read, period) for read, _ in reads)
    ):
        return without_limit(resolved, "the state grows faster than the average model settles")
    summary = replace(summary, roundoff=max(summary.roundoff, *(error for _, error in reads)))
    return _exact(model, resolved, summary)


def _grows_faster_than_average_settles(read: Reader, period: int) -> bool:
    # Imported here since it needs SciPy, which would double a small job's start-up.
    from symslds.numeric.steady.radius import grows_faster_than_average_settles

    return grows_faster_than_average_settles(read, period)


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
    from symslds.numeric.steady.best_linear import settled_stacks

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
    if _above_unbounded_floor(model, resolved, seconds):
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

    is_small = period == 1 and model.states <= _MOST_CHECKED_STATES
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
