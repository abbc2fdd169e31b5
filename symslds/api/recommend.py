"""Which filter to run."""

from dataclasses import dataclass

import numpy as np

from symslds.api.result import ErrorMoments, on_basis
from symslds.api.simulate import Simulation
from symslds.numeric.floor import Bounds
from symslds.support.errors import SymsldsError, unknown

BASES = {"mean": "mean MSE over the horizon", "last": "MSE at the last step"}


def check_basis(basis: str) -> None:
    if basis not in BASES:
        raise SymsldsError(unknown("basis", basis, BASES), "basis")


@dataclass(frozen=True)
class Candidate:
    """A filter that can be run: its MSE on the chosen basis, and its `operations` a step.

    `above_floor` is mse / floor - 1, and `improvable` is 1 - floor / mse: the most that any
    filter could take off. Both use the floor's lower bound, so are upper bounds.
    """

    mse: float
    stderr: float | None
    operations: int
    above_floor: float
    improvable: float


@dataclass(frozen=True)
class Recommendation:
    """The cheapest `filter` that can be run whose MSE is within `tolerance` of the `best` one's.

    `basis` is "mean" (over steps 1..N) or "last". `within_noise` says that the choice, or its
    gap to the best, is within two standard errors. `filter` is None if there is no candidate.
    """

    filter: str | None
    best: str | None
    basis: str
    tolerance: float
    within_noise: bool
    candidates: dict[str, Candidate]
    sentence: str

    def __str__(self) -> str:
        return self.sentence


@np.errstate(all="ignore")
def recommend(
    results: dict[str, ErrorMoments],
    costs: dict[str, int],
    floor: Bounds,
    together: Simulation | None,
    basis: str,
    tolerance: float,
) -> Recommendation:
    lower = on_basis(floor.lower, basis)
    candidates = {}
    for name, operations in costs.items():
        mse, stderr = results[name]._on(basis)
        if np.isfinite(mse) and results[name].method != "pruned":
            above = max(mse / lower - 1, 0.0) if lower > 0 else np.inf if mse > 0 else 0.0
            candidates[name] = Candidate(
                mse, stderr, operations, float(above), float(1 - 1 / (1 + above))
            )
    if not candidates and any(results[name].method == "pruned" for name in costs):
        sentence = "No recommendation: a pruned MSE is only a lower bound."
        return Recommendation(None, None, basis, tolerance, False, {}, sentence)
    if not candidates:
        sentence = (
            "No recommendation: none of these is a filter that can be run and has a finite "
            "MSE of the whole state. Add a kalman, average, best-linear or imm filter."
        )
        return Recommendation(None, None, basis, tolerance, False, {}, sentence)

    best = min(candidates, key=lambda name: candidates[name].mse)
    limit = (1 + tolerance) * candidates[best].mse
    ranked = sorted(candidates, key=lambda name: (costs[name], candidates[name].mse))
    choice = next(name for name in ranked if candidates[name].mse <= limit * (1 + 1e-12))

    def blurred(name: str, factor: float, other: str = best) -> bool:
        """Whether mse(name) - factor mse(other) is within two standard errors of zero."""
        a, b = candidates[name], candidates[other]
        noise = np.hypot(a.stderr or 0.0, factor * (b.stderr or 0.0))
        if together and results[name].method == results[other].method == "simulated":
            by_step, of_mean = together.paired(name, other, factor)
            noise = of_mean if basis == "mean" else by_step[-1]
        return name != other and bool(abs(a.mse - factor * b.mse) < 2 * noise)

    doubts = []
    if close := [n for n in ranked[: ranked.index(choice) + 1] if blurred(n, 1 + tolerance)]:
        doubts.append(f"Whether {close[0]} meets the tolerance is within the noise; try more runs.")
    if level := [n for n in candidates if (choice == best or n == best) and blurred(n, 1, choice)]:
        doubts.append(f"Its difference from {level[0]} is within the noise.")
    words = _sentence(choice, best, candidates, results[choice], basis, tolerance)
    return Recommendation(
        choice, best, basis, tolerance, bool(doubts), candidates, " ".join([words, *doubts])
    )


def _sentence(
    choice: str,
    best: str,
    candidates: dict[str, Candidate],
    result: ErrorMoments,
    basis: str,
    tolerance: float,
) -> str:
    chosen = candidates[choice]
    if len(candidates) == 1:
        reason = "it is the only candidate here"
    elif choice == best:
        reason = (
            f"it is the best that can be run, and no cheaper one is within {100 * tolerance:g}%"
        )
    else:
        excess = chosen.mse / candidates[best].mse - 1 if candidates[best].mse else 0.0
        reason = (
            f"it is {excess:.1%} above the best, {best}, at {chosen.operations:,} operations a "
            f"step against {candidates[best].operations:,}"
        )
    share = np.ceil(1000 * chosen.improvable - 1e-6) / 10 + 0.0
    estimate = "" if chosen.stderr is None else "an estimated "
    sentence = f"Run {choice}: by {BASES[basis]}, {reason}. "
    sentence += f"No filter can improve on it by more than {estimate}{share:g}%."
    return sentence + " But it diverges in the long run." * result.diverging
