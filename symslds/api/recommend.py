"""Which filter to run, and whether one that is not listed would do better."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from symslds.api.error_moments import Options, predict
from symslds.api.result import ErrorMoments, is_mostly_start, on_basis
from symslds.api.simulate import Simulation
from symslds.filters.base import resolve
from symslds.filters.kinds import BestLinear, Kalman, KnownMode
from symslds.filters.parameters import design_parameters
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import SLDS
from symslds.numeric.floor import Bounds
from symslds.report.advice import (
    BASES,
    Alternative,
    CandidateFilter,
    Grounds,
    Recommendation,
    advice,
    no_advice,
)
from symslds.support.errors import SymsldsError, SymsldsWarning, unknown
from symslds.support.tolerances import ACCURACY, TIE_TOLERANCE

# The largest problem on which best-linear is evaluated unasked. It then takes under a second.
_MOST_STACKED_STATES, _MOST_STEPS = 40, 1000


def check_basis(basis: str) -> None:
    if basis not in BASES:
        raise SymsldsError(unknown("basis", basis, BASES), "basis")


@np.errstate(all="ignore")
def recommend(
    model: SLDS,
    filters: Mapping[str, ResolvedFilter],
    results: Mapping[str, ErrorMoments],
    floor: Bounds,
    simulation: Simulation | None,
    basis: str,
    tolerance: float,
) -> Recommendation:
    """Choose among `filters`, which can all be run and are scored on the model's own weights."""
    lower = float(on_basis(floor.lower, basis))
    pruned = [name for name in filters if results[name].method == "pruned"]
    candidates = {
        name: _candidate(resolved, results[name], basis, lower)
        for name, resolved in filters.items()
        if name not in pruned and np.isfinite(results[name]._on(basis)[0])
    }
    withheld = [name for name in filters if np.isnan(results[name]._on(basis)[0])]
    if not candidates:
        sentence = no_advice(pruned, withheld, bool(filters), len(model.modes))
        return Recommendation(None, None, basis, tolerance, False, {}, sentence, None, (sentence,))

    def cost(name: str) -> tuple[int, int, float]:
        candidate = candidates[name]
        return candidate.stored_operations, candidate.operations, candidate.mse

    by_cost = sorted(candidates, key=cost)
    least = min(candidate.mse for candidate in candidates.values())
    best, choice = (
        next(name for name in by_cost if candidates[name].mse <= limit * (1 + TIE_TOLERANCE))
        for limit in (least, (1 + tolerance) * least)
    )

    def within_noise(name: str, factor: float, other: str) -> bool:
        """Whether mse(name) - factor mse(other) is within two standard errors of zero."""
        a, b = candidates[name], candidates[other]
        noise = np.hypot(a.stderr or 0.0, factor * (b.stderr or 0.0))
        if simulation and results[name].method == results[other].method == "simulated":
            by_step, of_mean = simulation.paired_stderr(name, other, factor)
            noise = of_mean if basis == "mean" else by_step[-1]
        return name != other and bool(abs(a.mse - factor * b.mse) < 2 * noise)

    no_dearer = by_cost[: by_cost.index(choice) + 1]
    borderline = [name for name in no_dearer if within_noise(name, 1 + tolerance, best)]
    rivals = candidates if choice == best else [best]
    level = [name for name in rivals if within_noise(name, 1, choice)]

    # Only a filter with an MSE below this would change the advice.
    to_beat = least / (1 + max(tolerance, ACCURACY))
    better = _alternative(model, filters, floor, basis) if lower < to_beat else None
    if better and not better.mse < to_beat:
        better = None
    recommendation = Recommendation(
        choice, best, basis, tolerance, bool(borderline or level), candidates, "", better
    )
    needs_detection = len(model.modes) > 1 and not model._truth.observed
    grounds = Grounds(
        chosen=choice,
        best=best,
        floor=lower,
        far_above_floor=lower < to_beat,
        attains_floor=_is_floor(model, filters[choice]),
        lacks_switching=needs_detection
        and not any(resolved.traits.is_multiple_model for resolved in filters.values()),
        lacks_matched_switching=needs_detection
        and not any(_is_matched_bank(model, resolved) for resolved in filters.values()),
        tunable=design_parameters(model, filters[best]),
        diverging=results[choice].diverging,
        mostly_start=basis == "mean" and is_mostly_start(results[choice].mse),
        borderline=borderline,
        level=level,
        unknown=[*pruned, *withheld],
    )
    lines = advice(recommendation, grounds)
    return replace(recommendation, sentence=" ".join(lines), _lines=lines)


def _candidate(
    resolved: ResolvedFilter, result: ErrorMoments, basis: str, floor: float
) -> CandidateFilter:
    assert resolved.operations
    assert resolved.stored_operations
    mse, stderr = result._on(basis)
    above = max(mse / floor - 1, 0.0) if floor > 0 else np.inf if mse > 0 else 0.0
    return CandidateFilter(
        mse=mse,
        stderr=stderr,
        operations=resolved.operations,
        above_floor=float(above),
        improvable=float(1 - 1 / (1 + above)),
        stored_operations=resolved.stored_operations,
        trusted=result._trusted and not (result.method == "simulated" and result.diverging),
    )


def _is_floor(model: SLDS, resolved: ResolvedFilter) -> bool:
    truth = model._truth
    true_start = resolved.x0.same_as(truth.x0) and resolved.P0.same_as(truth.P0)
    return resolved.traits.is_floor and true_start


def _is_matched_bank(model: SLDS, resolved: ResolvedFilter) -> bool:
    """Whether it is an IMM or GPB filter with the true modes and the model's own chain."""
    true_modes = {id(mode) for mode in model._truth.modes.values()}
    members = {id(member.model) for member in resolved.members}
    return resolved.traits.is_multiple_model and members == true_modes and not resolved.transition


def _alternative(
    model: SLDS, filters: Mapping[str, ResolvedFilter], floor: Bounds, basis: str
) -> Alternative | None:
    """The best filter for the true model whose error is known without simulating it."""
    upper, steps = float(on_basis(floor.upper, basis)), len(floor.upper) - 1
    if len(model.modes) == 1:
        return Alternative(Kalman.kind, upper, "exact")
    if model._truth.observed:
        is_listed = any(_is_floor(model, resolved) for resolved in filters.values())
        return None if is_listed else Alternative(KnownMode.kind, upper, "upper bound")
    if (
        any(resolved.traits.stacks_modes for resolved in filters.values())
        or len(model.modes) * model.states > _MOST_STACKED_STATES
        or steps > _MOST_STEPS
    ):
        return None
    options = Options(covariance=False, progress=False)
    try:
        # A filter that nobody asked for must neither warn nor fail.
        with warnings.catch_warnings(action="ignore", category=SymsldsWarning):
            result = predict(model, resolve(model, BestLinear()), steps, options, long_run=False)
    except SymsldsError:
        return None
    return Alternative(BestLinear.kind, result._on(basis)[0], "exact")
