"""A recommendation, and its sentences."""

import math
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from symslds.report.tables import figure

BASES = {"mean": "mean MSE over the horizon", "last": "MSE at the last step"}
_MOST_LISTED = 6

_ALTERNATIVES = {
    "kalman": "the Kalman filter for the true model",
    "known-mode": "the Kalman filter that follows the observed modes",
    "best-linear": "the best linear filter",
}


@dataclass(frozen=True)
class CandidateFilter:
    """A filter that can be run: its MSE on the chosen basis, and its `operations` a step.

    `stored_operations` is that cost if the gains that do not depend on the data are stored.
    `above_floor` is mse / floor - 1, and `improvable` is 1 - floor / mse: the most that any
    filter could take off. Both use the floor's lower bound, so are upper bounds. `trusted` is
    False for an MSE from a simulation that may have missed rare, large errors.
    """

    mse: float
    stderr: float | None
    operations: int
    above_floor: float
    improvable: float
    stored_operations: int
    trusted: bool


@dataclass(frozen=True)
class Alternative:
    """A `kind` of filter that is not listed, and its `mse` if it is given the true model.

    `method` is "exact" or "upper bound".
    """

    kind: str
    mse: float
    method: str


@dataclass(frozen=True)
class Recommendation:
    """The cheapest `filter` that can be run whose MSE is within `tolerance` of the `best` one's.

    `basis` is "mean" (over steps 1..N) or "last". `within_noise` says that the choice, or its
    gap to the best, is within two standard errors. `filter` is None if there is no candidate.
    `better` is a filter that is not listed and beats the best by more than the tolerance.
    """

    filter: str | None
    best: str | None
    basis: str
    tolerance: float
    within_noise: bool
    candidates: dict[str, CandidateFilter]
    sentence: str
    better: Alternative | None = None
    # The sentence in the lines that a report shows.
    _lines: tuple[str, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return self.sentence


@dataclass(frozen=True, kw_only=True)
class Grounds:
    """What the sentences say beyond the fields of the recommendation."""

    # The recommended filter, and the one with the least MSE.
    chosen: str
    best: str
    # A lower bound on every filter's MSE, and whether it beats the best by over the tolerance.
    floor: float
    far_above_floor: bool
    # Whether the chosen filter is known-mode with the true start.
    attains_floor: bool
    # The modes must be detected, and no IMM or GPB is listed; or none for the true modes.
    lacks_switching: bool
    lacks_matched_switching: bool
    # The parameters that only the best filter uses.
    tunable: Sequence[str]
    # Whether the chosen filter's error grows without bound.
    diverging: bool
    # Whether its mean MSE, on which it was chosen, comes mostly from the early steps.
    mostly_start: bool
    # Filters within the noise of the tolerance, and of the chosen filter.
    borderline: Sequence[str]
    level: Sequence[str]
    # Filters that can be run, but whose MSE is withheld or only bounded from below.
    unknown: Sequence[str]


def no_advice(pruned: Sequence[str], withheld: Sequence[str], any_can_run: bool, modes: int) -> str:
    if pruned:
        return "No recommendation: a pruned MSE is only a lower bound."
    if withheld:
        return f"No recommendation: the MSE of {', '.join(withheld)} could not be computed."
    reason = (
        "no filter here can be run and is scored on the present state, with the model's weights"
    )
    if any_can_run:
        reason = "every filter that can be run diverges"
    return f"No recommendation: {reason}. Try `--add {'kalman' if modes == 1 else 'imm'}`."


def ranked_on(shared: Sequence[str]) -> str:
    return f"The filters are ranked on what they all estimate: {listing(shared)}."


def listing(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= _MOST_LISTED else f"{len(names):,} states"


def advice(recommendation: Recommendation, grounds: Grounds) -> tuple[str, ...]:
    """A line each for the answer, the doubts about it, and what to try next."""
    return (
        *_better_filter(recommendation, grounds),
        " ".join([*_choice(recommendation, grounds), *_gap_to_floor(recommendation, grounds)]),
        *_doubts(recommendation, grounds),
        *_next_steps(recommendation, grounds),
    )


def _better_filter(recommendation: Recommendation, grounds: Grounds) -> Iterator[str]:
    if not (better := recommendation.better):
        return
    listed = recommendation.candidates[grounds.best].mse
    at_most, at_least = ("", "") if better.method == "exact" else ("at most ", "at least ")
    yield (
        f"Use {_ALTERNATIVES[better.kind]} if you can (`--add {better.kind}`): its "
        f"{BASES[recommendation.basis]} is {at_most}{figure(better.mse)}, and that of "
        f"{grounds.best} is {at_least}{_excess(listed, better.mse)}."
    )


def _choice(recommendation: Recommendation, grounds: Grounds) -> Iterator[str]:
    name, candidates = grounds.chosen, recommendation.candidates
    chosen, best = candidates[name], candidates[grounds.best]
    if recommendation.better or (grounds.lacks_switching and grounds.far_above_floor):
        yield f"Of the filters listed, run {name}."
    else:
        yield f"Run {name}."
    mse = f"Its {BASES[recommendation.basis]} is {figure(chosen.mse, chosen.stderr)}"
    if name != grounds.best:
        if chosen.stored_operations < best.stored_operations:
            own, other = chosen.stored_operations, best.stored_operations
        else:
            own, other = chosen.operations, best.operations
        stored = ", if its gains are stored" if own < chosen.operations else ""
        yield (
            f"{mse}, {_excess(chosen.mse, best.mse)} than that of the best, {grounds.best}, "
            f"for {own:,} operations a step against {other:,}{stored}."
        )
    elif any(other.stored_operations < chosen.stored_operations for other in candidates.values()):
        yield f"{mse}, and no cheaper filter is within {100 * recommendation.tolerance:g}% of that."
    elif len(candidates) > 1:
        yield f"{mse}, the least of the filters that can be run."
    else:
        yield f"{mse}."


def _doubts(recommendation: Recommendation, grounds: Grounds) -> Iterator[str]:
    if grounds.diverging:
        yield f"But {grounds.chosen} diverges in the long run."
    if grounds.mostly_start:
        yield (
            "But that mean comes mostly from the early steps, while the prior fades, and can hide "
            "what the filters differ in later: try `--basis last`."
        )
    for name in dict.fromkeys([grounds.chosen, grounds.best]):
        if not recommendation.candidates[name].trusted:
            yield f"The simulation of {name} cannot be trusted, so neither can this advice."
    if grounds.borderline:
        yield (
            f"Whether {grounds.borderline[0]} is within {100 * recommendation.tolerance:g}% of the "
            "best is within the noise; try more runs."
        )
    if grounds.level:
        yield f"Its difference from {grounds.level[0]} is within the noise."
    if grounds.unknown:
        yield f"The MSE of {', '.join(grounds.unknown)} is not known, and may be less."


def _gap_to_floor(recommendation: Recommendation, grounds: Grounds) -> Iterator[str]:
    chosen = recommendation.candidates[grounds.chosen]
    # Rounded up, since it is a bound.
    percent = math.ceil(1000 * chosen.improvable - 1e-6) / 10
    if grounds.mostly_start and not grounds.attains_floor:
        return
    if grounds.attains_floor or (not percent and chosen.stderr is None):
        yield "No filter can do better."
    elif grounds.floor > 0 and (not recommendation.better or grounds.lacks_matched_switching):
        about = "" if chosen.stderr is None else "about "
        yield (
            "Even a filter that knew the true model at every step would be at most "
            f"{about}{percent:g}% better."
        )


def _next_steps(recommendation: Recommendation, grounds: Grounds) -> Iterator[str]:
    if grounds.lacks_switching:
        may_gain = grounds.far_above_floor or grounds.mostly_start
        hope = "see what it gains" if may_gain else "confirm that it gains little"
        yield f"No real switching filter was tried. Add an IMM with `--add imm` to {hope}."
    elif grounds.lacks_matched_switching and grounds.far_above_floor:
        yield "An IMM with the true modes and chain may do better: try `--add imm`."
    if grounds.far_above_floor and grounds.tunable:
        options = [f"--filter {shlex.quote(grounds.best)}"]
        options += [f"--free {shlex.quote(parameter)}" for parameter in grounds.tunable]
        yield f"To improve {grounds.best}, try `symslds tune MODEL {' '.join(options)}`."
    elif recommendation.better:
        yield (
            f"To improve {grounds.best} itself, write its Q or R with a parameter, and "
            "let `symslds tune` choose the value."
        )


def _excess(mse: float, reference: float) -> str:
    if not reference:
        return "more"
    ratio = mse / reference
    return f"{ratio - 1:.1%} more" if ratio < 2 else f"{ratio:.3g} times as much"
