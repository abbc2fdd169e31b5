"""The error at a given step, or at a symbolic step n by the method that fits the gain."""

from operator import methodcaller

import numpy as np
import sympy
from sympy import Expr, MatrixExpr, Symbol

from symslds.algebra.evaluate import Evaluator
from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.matrices import adjugate, each, polynomial_power, sum_below
from symslds.closed_forms.expressions.tidy import as_fractions, shortest_form
from symslds.closed_forms.formula import ErrorParts, Unsolved
from symslds.closed_forms.gains.constant import (
    constant_gain,
    has_gain,
    has_true_start,
    is_matched,
    is_plain,
    scalar_riccati,
)
from symslds.closed_forms.gains.one_state import ScalarRiccati
from symslds.closed_forms.limit.methods import MOST_MODES, limiting_gains
from symslds.closed_forms.moments import Moment, moment_equations
from symslds.closed_forms.transient.exponentials import TAU, Exponentials, coefficients_in
from symslds.closed_forms.transient.powers import DividedDifferences
from symslds.derivation import equations as d
from symslds.derivation.determinants import determinant
from symslds.derivation.specialised import Specialised
from symslds.model.mode import Linear
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array

_INSTEAD = "ask for a given step or the limit, or use compare for the numbers"
_MOST_WORK = 1000


def at_step(system: Specialised, definitions: Definitions, step: int) -> ErrorParts:
    """The recursion unrolled, with a name for each intermediate value."""
    truth, members = system.truth, system.resolved.members
    for matrix in (*truth.matrices(), *system.resolved.matrices()):
        if matrix.per_step and len(matrix.entries) < step - (matrix is truth.transition):
            raise SymsldsError(
                f"per_step has {len(matrix.entries)} values, too few for step {step}", matrix.key
            )
    work = len(system.modes) * len(system.members) * max(max(system.sizes.values()) ** 3, 3)
    if step * work > _MOST_WORK:
        raise Unsolved(
            f"the formula at step {step:,} would be too long to read; compare gives the numbers"
        )
    definitions.step = sympy.S.One
    moments = system.first_moments()
    state, gains = system.start(moments), {}
    if any(member.gain == "steady" for member in members):
        gains = {
            j: constant_gain(system, definitions, own, j)
            for j, own in enumerate(system.long_run_models())
            if members[j].gain == "steady"
        }
    for _ in definitions.each_step(step):
        state, moments = system.step(state, gains)
    return ErrorParts(*system.outputs(moments))


def is_short(system: Specialised) -> bool:
    """Whether the formula at step n is a few lines that hold at all values, and so the default."""
    is_single = len(system.modes) == len(system.members) == 1
    if not (is_single and is_plain(system)) or system.resolved.offset_steps or _unmet_need(system):
        return False
    member = system.resolved.members[0]
    is_optimal = is_matched(system) and has_true_start(system) and member.model.H.shape == (1, 1)
    return is_optimal or member.gain != "recursive" or not (member.model.H.entries != 0).any()


def _unmet_need(system: Specialised) -> str:
    """What a formula at a symbolic step needs and this system lacks, if anything."""
    if system.z > 1 or system.k > 1:
        coupled = "uncoupled states, or a matched filter for a polynomial with Q = 0"
        return coupled if is_plain(system) else "a filter that carries one number"
    if max(len(system.modes), len(system.members)) > MOST_MODES:
        return f"at most {MOST_MODES} modes"
    if any(matrix.varies for matrix in (*system.truth.matrices(), *system.resolved.matrices())):
        return "matrices that do not vary with the step"
    return ""


def _refusal(need: str) -> Unsolved:
    return Unsolved(f"a formula at symbolic n needs {need}; {_INSTEAD}")


def at_any_step(system: Specialised, definitions: Definitions, n: Symbol) -> ErrorParts:
    if fit := _least_squares(system, definitions, n):
        return fit
    if need := _unmet_need(system):
        raise _refusal(need)
    prior, Z = system.prior(), definitions.scalars(system.truth.transition)
    if system.averages and not all(map(definitions.is_zero, np.array(prior) @ Z - prior)):
        raise _refusal("a stationary prior, or else the average model varies with the step")
    owns = system.own_models(prior)
    settling = _settling_gain(system, definitions, owns) if is_plain(system) else None
    if settling and is_matched(system) and has_true_start(system):
        return ErrorParts([system.zero], [settling.at_step(n)])

    if settling:
        scaled = _ScaledError(system, definitions, settling, owns)
        equations = moment_equations(system, definitions, prior, scaled.letters)
        rate, scale = scaled.rate, scaled.scale_at(n)
    else:
        gains = limiting_gains(system, definitions, owns)
        if not gains.is_constant:
            raise _refusal("lines whose gains are constant")
        equations = moment_equations(system, definitions, prior, gains.letters)
        rate, scale = None, system.one
        if not equations.raw:
            mean, variance = DividedDifferences(definitions, n).solve(
                equations, [Moment("me"), Moment("Cee")]
            )
            return ErrorParts([mean], [variance])
    if len(equations.modes) > 2:
        raise _refusal("two modes, or independent ones that start from the same probabilities")
    solver = Exponentials(definitions, equations, rate)
    second = solver.second_moment(n) / scale**2
    count = len(definitions.draft.distinct)
    mean = solver.mean(n) / scale
    if equations.raw:
        # E e^2 is the MSE, and needs none of the mean's poles.
        del definitions.draft.distinct[count:]
    definitions.heading = ""
    return equations.errors([mean], [second])


def _least_squares(system: Specialised, definitions: Definitions, n: Symbol) -> ErrorParts | None:
    """With no process noise, a matched filter fits x_0 to all the data. None for other filters.

    Its covariance is inv(I + P0 W) P0, where the information W is a sum of powers of n.
    """
    member = system.resolved.members[0]
    is_optimal = is_matched(system) and has_true_start(system) and member.gain == "recursive"
    if not (is_optimal and 1 < system.k <= 3) or any(M.varies for M in member.model):
        return None
    own, P0, j = system.model(member.model), definitions.matrix(system.truth.P0), sympy.Dummy()
    if (own.Q != 0).any() or (power := polynomial_power(own.A, j)) is None:
        return None
    definitions.require(sympy.Gt(determinant(own.R.tolist()), 0))
    seen, now = own.H @ own.A @ power, each(methodcaller("subs", j, n), power)
    W = sum_below(seen.T @ definitions.inverse(own.R) @ seen, j, n)
    factor = definitions.identity(system.k) + P0 @ W
    tops = (now @ adjugate(factor) @ P0 @ now.T).diagonal()
    det, *tops = as_fractions([determinant(factor.tolist()), *tops])
    scale, sources = det.field(det.denom), definitions.sources
    D = definitions.define("D", shortest_form(det * scale, sources), keep=True)
    return ErrorParts(
        [system.zero] * system.k, [shortest_form(x * scale, sources) / D for x in tops]
    )


def _settling_gain(
    system: Specialised, definitions: Definitions, owns: list[Linear[Array]]
) -> ScalarRiccati | None:
    """The Riccati recursion that gives the gain, or None if all gains are constant."""
    members = system.resolved.members[: len(owns)]
    varying = [
        m.gain == "recursive" and has_gain(own) for m, own in zip(members, owns, strict=True)
    ]
    if not any(varying):
        return None
    # The offsets have no part in the gain.
    keys = set(Linear._fields) - {"b", "d"}
    differs = any((getattr(own, k) != getattr(owns[0], k)).any() for own in owns for k in keys)
    if differs or not all(varying):
        raise _refusal('one recursive gain, or constant ones such as gain = "steady"')
    return scalar_riccati(definitions, owns[0], definitions.matrix(system.resolved.P0), "")


class _ScaledError:
    """A recursive gain, made constant by a change of variable.

    Let D_n be the product of S_1/S to S_n/S, where S is the limit of the innovation's variance,
    and G the limit of the error's pole. Then D_n G_n = G D_{n-1}, and both D_n and D_n K_n are
    linear in G^(2n). So D_n e_n obeys a recursion with the constant pole G, whose other
    coefficients are polynomials in G^(2n).
    """

    def __init__(
        self,
        system: Specialised,
        definitions: Definitions,
        riccati: ScalarRiccati,
        owns: list[Linear[Array]],
    ) -> None:
        self.system, self.definitions, self.K, self.owns = system, definitions, riccati.K, owns
        self.rate = system.coefficients(0, 0, owns[0], riccati.K)[d.G].item() ** 2
        growth, gain_gap = riccati.departures()
        self.gain_gap = definitions.named("kappa", gain_gap)
        if definitions.is_zero(self.rate - 1):
            # The filter believes in no process noise, and its gain falls like 1/n.
            self.rate, self.growth = system.one, definitions.define("mu", growth)
            self.scale, self.decay = 1 + self.growth * (TAU + 1), system.one
        else:
            definitions.draft.distinct.append(sympy.Ne(system.one, self.rate))
            self.growth = definitions.define("mu", growth / (1 - self.rate))
            self.scale, self.decay = 1 + self.growth - self.growth * self.rate * TAU, TAU

    def scale_at(self, n: Symbol) -> Expr:
        elapsed = n if self.rate == 1 else 1 - self.rate**n
        return self.definitions.define("D", 1 + self.growth * elapsed, keep=True)

    def letters(self, i: int, j: int) -> dict[MatrixExpr, Array]:
        """The matrices of the step of D_n e_n, for true mode i and member j."""
        system, share = self.system, sympy.Dummy()
        at_limit = system.coefficients(i, j, self.owns[j], self.K)
        equations = d.recursion(system.correlated).coefficients
        given = {symbol: M for symbol, M in at_limit.items() if symbol not in equations}
        evaluate = Evaluator(
            self.definitions, given | {d.K: self.K + self.gain_gap * share}, system.sizes
        )
        for symbol, expression in equations.items():
            evaluate.define(symbol, evaluate(expression))

        def scaled(letter: MatrixExpr) -> Expr:
            """K_n is K + gain_gap decay/D_n, and a letter takes one D_n for each e in it."""
            degree, label = letter.shape.count(d.k), system.modes[i] + system.members[j]
            result = at_limit[letter].item() * self.scale**degree
            for power, c in enumerate(coefficients_in(evaluate(letter).item(), share)[1:], start=1):
                c = self.definitions.named_scalar("d" * power + letter.name + label, c)
                result += c * self.decay**power * self.scale ** (degree - power)
            return result

        return at_limit | {M: np.array([[scaled(M)]]) for M in (d.J, d.c, d.Nex, d.Nee)}
