"""Predictors and smoothers in the limit, built on the limit of the plain filter.

Their number of steps may be a symbol. What is out of reach here is solved on stacked states.
"""

from itertools import chain

import numpy as np
import sympy
from sympy import Expr, MatrixExpr

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import each
from symslds.closed_forms.expressions.tidy import tidy
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.gains.constant import is_matched
from symslds.closed_forms.gains.one_state import ScalarRiccati
from symslds.closed_forms.gains.two_states import TwoStateRiccati
from symslds.closed_forms.moments import Moment, MomentEquations, moment_equations
from symslds.closed_forms.transient.powers import DividedDifferences
from symslds.derivation import equations as d
from symslds.derivation.entrywise import numbered
from symslds.derivation.specialised import Specialised
from symslds.support.linalg import Array

# Up to so many steps are written out one by one, where a sum of powers would be no shorter.
_FEW_STEPS = 3
_MOST_STEPS = 20


def can_smooth(system: Specialised) -> bool:
    """Whether the filter is matched, or has one state and only the wrong noises."""
    (true,), (member,) = system.truth.modes.values(), system.resolved.members
    same = all(getattr(true, key).same_as(getattr(member.model, key)) for key in "AbHd")
    is_scalar = system.k == 1 and system.resolved.full_state
    return is_matched(system) or (same and is_scalar and member.model.M.is_zero)


def without_gain(system: Specialised, definitions: Definitions) -> MomentEquations:
    """The step of the moments for a prediction, which is an update with the gain 0."""
    (own,) = system.own_models([system.one])
    letters = system.coefficients(0, 0, own, definitions.zeros(*own.H.T.shape))
    written = {letter: each(definitions.written_out, M) for letter, M in letters.items()}
    return moment_equations(system, definitions, [system.one], lambda i, j: written)


def predict(
    definitions: Definitions, equations: MomentEquations, wanted: list[Moment], steps: Expr
) -> list[Expr]:
    """The `wanted` moments after so many steps of `equations`, from their `start`."""
    blocks, (rows,) = equations.blocks(wanted), equations.rows
    entries = list(chain(*blocks))
    is_polynomial = all(rows[entry].get(entry) == 1 for entry in entries)
    if len(entries) == len(blocks) and (is_polynomial or not _is_few(steps)):
        return DividedDifferences(definitions, steps).solve(equations, wanted)
    known = equations.start
    for _ in definitions.each_step(_as_number(steps)):
        named = {e: definitions.named_scalar(e.name(definitions.states), known[e]) for e in entries}
        known = {
            e: sympy.Add(*(c * (named[x] if x else 1) for x, c in rows[e].items())) for e in entries
        }
    return [known[entry] for entry in wanted]


def smooth_matched(
    definitions: Definitions, riccati: ScalarRiccati | TwoStateRiccati, P: Array, steps: Expr
) -> list[Expr]:
    """The variances. The innovation j + 1 steps later takes C' inv(S) C from the covariance P.

    Here C = H A G^j P is its covariance with the error, whose matrix is G.
    """
    if isinstance(riccati, ScalarRiccati):
        total = _sum_of_powers(definitions, steps, riccati.pole() ** 2)
        return [P.item() - P.item() ** 2 * riccati.gamma * total / riccati.S]
    seen, gained = riccati.model.H @ riccati.model.A, np.zeros_like(P)
    G = riccati.model.A - riccati.K @ seen
    for _ in definitions.each_step(_as_number(steps)):
        seen = definitions.named("c", seen)
        C = definitions.define_entries("C", seen @ P, numbered(len(seen)), definitions.states)
        seen, gained = seen @ G, gained + C.T @ riccati.inverse_S() @ C
    return list((P - gained).diagonal())


def smooth_mistuned(
    definitions: Definitions, letters: dict[MatrixExpr, Array], V: Expr, steps: Expr
) -> Expr:
    """For one state, where only the filter's noises are wrong and its error has the variance V.

    The smoother adds G^j u_j, where u_j is the filter's update j steps later. That update has the
    variance U, and its covariance with the error at the same step is rho.
    """
    A, G, Q, Nex, Nee = (letters[letter].item() for letter in (d.A, d.G, d.Nxx, d.Nex, d.Nee))
    V = definitions.define("Y_ee", V)

    def define(name: str, value: Expr) -> Expr:
        return definitions.define(name, tidy(definitions.written_out(value, [V]), most=5000))

    U = define("U", (A - G) ** 2 * V + Q - 2 * Nex + Nee)
    rho, step = define("rho", (A - G) * G * V + Nex - Nee), tidy(definitions.written_out(A - G))
    total, weighted = (_sum_of_powers(definitions, steps, *[G**2] * count) for count in (1, 2))
    return V + G * total * (G * U - 2 * step * V) + 2 * G**3 * step * rho * weighted


def _is_few(steps: Expr) -> bool:
    return steps.is_Integer and steps <= _FEW_STEPS


def _sum_of_powers(definitions: Definitions, steps: Expr, *poles: Expr) -> Expr:
    """The sum of t^j over j < `steps` at the pole t; for a double pole, its derivative."""
    if _is_few(steps):
        t = sympy.Dummy()
        return sympy.diff(sum(t**j for j in range(steps)), t, len(poles) - 1).subs(t, poles[0])
    return DividedDifferences(definitions, steps).of((*poles, sympy.S.One))


def _as_number(steps: Expr) -> int:
    if not (steps.is_Integer and steps <= _MOST_STEPS):
        raise Unsolved(
            "for these coupled states a formula needs `lag` or `ahead` pinned to a number, of at "
            f"most {_MOST_STEPS}; steady gives the numbers"
        )
    return int(steps)
