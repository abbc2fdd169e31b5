"""The linear recursion of the moments, over all modes, for constant matrices.

Let Y_k be a moment of [x; e] times the indicator that the coming mode is k. One step is
Y_k <- sum_i Z_ik (f_i Y_i + g_i), where g holds only earlier moments in the order E x, E e, E xx,
E ex, E ee. So the moments can be solved for one small block at a time.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, MatrixExpr, Symbol
from sympy.polys.rings import PolyElement

from symslds.algebra.evaluate import Evaluator
from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import (
    RationalFunctions,
    groups_needed,
    placeholders,
    substitutions,
)
from symslds.closed_forms.formula import ErrorParts
from symslds.derivation import equations as d
from symslds.derivation.entrywise import weighted_mean
from symslds.derivation.specialised import COVARIANCES, Specialised
from symslds.support.linalg import Array

# The matrices that the step of the moments uses.
LETTERS = (d.A, d.b, d.J, d.G, d.c, d.Nxx, d.Nex, d.Nee)


class Moment(NamedTuple):
    """An entry of one of the derivation's MOMENTS, such as Cex."""

    moment: str
    row: int = 0
    column: int = 0

    @property
    def letters(self) -> str:
        """The variables whose product it is the mean of: x, e, xx, ex or ee."""
        return self.moment[1:]

    def name(self, states: list[str]) -> str:
        """The name of its limit. `states` are the suffixes of the error's first entries."""
        places = (self.row, self.column)[: len(self.letters)]
        is_named = "x" not in self.letters and max(places) < len(states)
        return f"Y_{self.letters}" + "".join(states[i] if is_named else f"_{i}" for i in places)


# The coefficient of each entry in one entry's next value. None stands for the constant term.
Row = dict[Moment | None, Expr]


@dataclass(frozen=True)
class MomentEquations:
    """`rows[i]` is the step in mode i, averaged over the detector's picks.

    `modes` are suffixes for names, and `probabilities` those of the first mode. `start` has each
    entry at step 0. Second moments are `raw` if there is anything to average over, and are
    covariances otherwise. If it `is_cycle`, the steps of a cycle take the place of the modes.
    """

    modes: list[str]
    Z: Array
    probabilities: list[Expr]
    rows: list[dict[Moment, Row]]
    start: dict[Moment, Expr]
    raw: bool
    is_cycle: bool = False

    def blocks(self, wanted: Iterable[Moment]) -> list[list[Moment]]:
        """The entries that `wanted` need, in groups that each use only earlier groups."""
        uses = {
            target: [
                entry for entry in self.start if any(entry in rows[target] for rows in self.rows)
            ]
            for target in self.start
        }
        return [sorted(block) for block in groups_needed(uses, wanted)]

    def is_constant(self, entry: Moment) -> bool:
        """Whether it keeps its first value, as the moments of a constant bias do."""
        return all(rows[entry] == {entry: 1} for rows in self.rows)

    def errors(self, means: list[Expr], seconds: list[Expr]) -> ErrorParts:
        if not self.raw:
            return ErrorParts(means, seconds)
        variances = [second - mean**2 for mean, second in zip(means, seconds, strict=True)]
        return ErrorParts(means, variances, seconds)


def moment_equations(
    system: Specialised,
    definitions: Definitions,
    probabilities: list[Expr],
    letters: Callable[[int, int], dict[MatrixExpr, Array]],
) -> MomentEquations:
    """`letters(i, j)` gives the matrices of the error's step for true mode i and member j."""
    pairs = [
        (i, probability, letters(i, j))
        for i, detected in enumerate(system.detection())
        for j, probability in enumerate(detected)
        if probability != 0
    ]
    raw = len(pairs) > 1
    symbols, step = _linear_step(system.z, system.k, raw)
    cases = [(i, p, _substitute(step, substitutions(symbols, values))) for i, p, values in pairs]
    first = system.first_moments()
    if raw:
        first |= {name: first[name] + first[u] @ first[v].T for name, (u, v) in COVARIANCES.items()}
    start = {entry: first[entry.moment][entry.row, entry.column] for entry in step}

    Z = definitions.scalars(system.truth.transition)
    if all(map(definitions.is_zero, (Z - np.array(probabilities)).flat)):
        # The modes are independent and alike in distribution, so one set of moments serves all.
        rows = _mean([(probabilities[i] * p, rows) for i, p, rows in cases])
        return MomentEquations([""], np.array([[system.one]]), [system.one], [rows], start, raw)
    by_mode = [_mean([(p, rows) for i, p, rows in cases if i == k]) for k in range(len(Z))]
    return MomentEquations(system.modes, Z, probabilities, by_mode, start, raw)


@cache
def _linear_step(z: int, k: int, raw: bool) -> tuple[dict[MatrixExpr, Array], dict[Moment, Row]]:
    """Placeholders for the entries of LETTERS, and the derivation's step in terms of them.

    With `raw` the second moments are E(u v'), which add over modes; otherwise they are covariances.
    """
    sizes = {d.z: z, d.k: k}
    letters = {letter: placeholders(letter, sizes) for letter in LETTERS}
    moments = {name: placeholders(moment, sizes) for name, moment in d.MOMENTS.items()}
    exact = RationalFunctions([*moments.values(), *letters.values()], fractions=False)

    def with_means(values: dict[str, Array], sign: int) -> dict[str, Array]:
        products = {name: values[u] @ values[v].T for name, (u, v) in COVARIANCES.items() if raw}
        return values | {name: values[name] + sign * product for name, product in products.items()}

    centred = with_means({name: exact.of(array) for name, array in moments.items()}, -1)
    values = {letter: exact.of(array) for letter, array in letters.items()}
    evaluate = Evaluator(exact, values | {d.MOMENTS[name]: M for name, M in centred.items()}, sizes)
    after = with_means({name: evaluate(d.recursion().step[M]) for name, M in d.MOMENTS.items()}, 1)

    entries: dict[PolyElement, Moment] = {}
    for name, array in moments.items():
        for row, column in np.ndindex(array.shape):
            entries.setdefault(exact.domain(array[row, column]), Moment(name, row, column))
    rows: dict[Moment, Row] = {}
    for target in entries.values():
        polynomial = after[target.moment][target.row, target.column]
        slopes = {unknown: polynomial.diff(unknown) for unknown in entries}
        rows[target] = {entries[u]: slope.as_expr() for u, slope in slopes.items() if slope}
        rows[target][None] = (polynomial - sum(u * s for u, s in slopes.items())).as_expr()
    return letters, rows


def _substitute(step: dict[Moment, Row], values: dict[Symbol, Expr]) -> dict[Moment, Row]:
    return {
        target: {entry: c for entry, factor in row.items() if (c := factor.xreplace(values)) != 0}
        for target, row in step.items()
    }


def _mean(cases: list[tuple[Expr, dict[Moment, Row]]]) -> dict[Moment, Row]:
    """The weights sum to 1, so a coefficient that all cases share needs none."""
    weights, steps = zip(*cases, strict=True)

    def mean(target: Moment, entry: Moment | None) -> Expr:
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
