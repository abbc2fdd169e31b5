"""The linear recursion of the moments, over all modes, for constant matrices.

Let Y_k be a moment of [x; e] times the indicator that the coming mode is k. One step is
Y_k <- sum_i Z_ik (f_i Y_i + g_i), where g holds only earlier moments in the order E x, E e, E xx,
E ex, E ee. So the moments can be solved for one small block at a time.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy.utilities.iterables import strongly_connected_components

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import Entry, Row, linear_step
from symslds.closed_forms.formula import Errors
from symslds.derivation.entrywise import weighted_mean
from symslds.derivation.specialised import COVARIANCES, Specialised


@dataclass(frozen=True)
class MomentEquations:
    """`rows[i]` is the step in mode i, averaged over the detector's picks.

    `modes` are suffixes for names, and `probabilities` those of the first mode. `start` has each
    entry at step 0. Second moments are `raw` if there is anything to average over, and are
    covariances otherwise.
    """

    modes: list[str]
    Z: Any
    probabilities: list[Any]
    rows: list[dict[Entry, Row]]
    start: dict[Entry, Any]
    raw: bool

    def blocks(self, wanted: Iterable[Entry]) -> list[list[Entry]]:
        """The entries that `wanted` need, in groups that each use only earlier groups."""
        uses = {
            target: [
                entry for entry in self.start if any(entry in rows[target] for rows in self.rows)
            ]
            for target in self.start
        }
        needed = set(wanted)
        while more := {entry for target in needed for entry in uses[target]} - needed:
            needed |= more
        vertices = [entry for entry in self.start if entry in needed]
        edges = [(target, entry) for target in vertices for entry in uses[target]]
        return [sorted(block) for block in strongly_connected_components((vertices, edges))]

    def is_constant(self, entry: Entry) -> bool:
        """Whether it keeps its first value, as the moments of a constant bias do."""
        return all(rows[entry] == {entry: 1} for rows in self.rows)

    def errors(self, means: list[Any], seconds: list[Any]) -> Errors:
        if not self.raw:
            return Errors(means, seconds)
        variances = [second - mean**2 for mean, second in zip(means, seconds, strict=True)]
        return Errors(means, variances, seconds)


def moment_equations(
    system: Specialised,
    definitions: Definitions,
    probabilities: list[Any],
    letters: Callable[[int, int], dict[Any, Any]],
) -> MomentEquations:
    """`letters(i, j)` gives the matrices of the error's step for true mode i and member j."""
    pairs = [
        (i, probability, letters(i, j))
        for i, detected in enumerate(system.detection())
        for j, probability in enumerate(detected)
        if probability != 0
    ]
    raw = len(pairs) > 1
    step = linear_step(system.z, system.k, raw)
    cases = [(i, probability, step.specialised(values)) for i, probability, values in pairs]
    first = system.first_moments()
    if raw:
        first |= {name: first[name] + first[u] @ first[v].T for name, (u, v) in COVARIANCES.items()}
    start = {entry: first[entry.moment][entry.row, entry.column] for entry in step.rows}

    Z = definitions.scalars(system.truth.transition)
    if all(map(definitions.is_zero, (Z - np.array(probabilities)).flat)):
        # The modes are independent and alike in distribution, so one set of moments serves all.
        rows = _mean([(probabilities[i] * p, rows) for i, p, rows in cases])
        return MomentEquations([""], np.array([[system.one]]), [system.one], [rows], start, raw)
    by_mode = [_mean([(p, rows) for i, p, rows in cases if i == k]) for k in range(len(Z))]
    return MomentEquations(system.modes, Z, probabilities, by_mode, start, raw)


def _mean(cases: list[tuple[Any, dict[Entry, Row]]]) -> dict[Entry, Row]:
    """The weights sum to 1, so a coefficient that all cases share needs none."""
    weights, steps = zip(*cases, strict=True)

    def mean(target: Entry, entry: Entry | None) -> Any:
        values = [rows[target].get(entry, sympy.S.Zero) for rows in steps]
        return sympy.factor_terms(weighted_mean(weights, values, 0), clear=True)

    return {
        target: {
            entry: value
            for entry in dict.fromkeys(entry for rows in steps for entry in rows[target])
            if (value := mean(target, entry)) != 0
        }
        for target in steps[0]
    }


def has_true_start(system: Specialised) -> bool:
    return system.truth.x0.same_as(system.resolved.x0) and system.truth.P0.same_as(
        system.resolved.P0
    )


def is_plain(system: Specialised) -> bool:
    """Whether it takes the plain Kalman step, with no lines of its own and no lag."""
    return not system.resolved.equations and system.resolved.weights.shape[0] == system.k


def is_matched(system: Specialised) -> bool:
    """One mode, and the optimal filter for it."""
    (true, *others), (member, *more) = system.truth.modes.values(), system.resolved.members
    same = all(a.same_as(b) for a, b in zip(true, member.model, strict=True))
    is_optimal = member.gain in ("recursive", "steady")
    return (
        same
        and is_plain(system)
        and not (others or more)
        and system.resolved.full_state
        and is_optimal
    )
