"""The limit of the error, as a formula."""

import math
from dataclasses import replace
from itertools import chain

import sympy
from sympy import Expr

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.expressions.lifting import lift
from symslds.closed_forms.formula import ErrorParts, Unsolved
from symslds.closed_forms.gains.carried import SettledGains, settle_gains
from symslds.closed_forms.gains.constant import (
    constant_gain,
    has_gain,
    has_true_start,
    is_matched,
    is_plain,
    steady_riccati,
)
from symslds.closed_forms.limit import offsets, stability
from symslds.closed_forms.limit.coupled import CoupledLimits
from symslds.closed_forms.limit.one_state import scalar_limits
from symslds.closed_forms.moments import Moment, MomentEquations, moment_equations
from symslds.derivation import equations as d
from symslds.derivation.determinants import determinant, has_one_stationary_distribution
from symslds.derivation.specialised import Specialised
from symslds.model.mode import Linear
from symslds.support.errors import SymsldsError
from symslds.support.linalg import Array

MOST_MODES = 4
_MOST_STATES = 4
_LONGEST_CYCLE = 24
_NUMBERS = "steady gives the numbers"


def solve_limit(system: Specialised, definitions: Definitions) -> ErrorParts:
    if (period := _period(system, definitions)) > 1:
        return _over_cycle(system, definitions, period)
    check_reach(system)
    probabilities = system.stationary_distribution()
    owns, resolved = system.own_models(probabilities), system.resolved
    count = resolved.weights.shape[0]
    wanted = [Moment(m, a, a * (m == "Cee")) for m in ("me", "Cee") for a in range(count)]
    # A predictor starts from the plain filter's moments, and may need more than it reports.
    steps = definitions.scalars(resolved.offset_steps).item() if resolved.offset_steps else 0
    definitions.large.add(steps)
    ahead = offsets.without_gain(system, definitions) if steps and resolved.predicts else None
    needed = list(chain(*ahead.blocks(wanted))) if ahead else wanted

    if is_matched(system) and has_gain(owns[0]):
        riccati = steady_riccati(system, definitions, owns[0], 0)
        if resolved.members[0].gain == "steady" or not has_true_start(system):
            # The gain may settle on 0, and then a wrong start is not forgotten.
            riccati.require_stable()
        P, unbiased = riccati.covariance(), [system.zero] * count
        if not steps:
            return ErrorParts(unbiased, list(P.diagonal()))
        P = definitions.define_entries("P", P, definitions.states, definitions.states)
        if not ahead:
            return ErrorParts(unbiased, offsets.smooth_matched(definitions, riccati, P, steps))
        equations = ahead
        known = {e: P[e.row, e.column] if e.moment == "Cee" else system.zero for e in needed}
    else:
        gains = limiting_gains(system, definitions, owns)
        equations = moment_equations(system, definitions, probabilities, gains.letters)
        limits = _solve_moments(system, definitions, gains, equations, needed)
        known = {entry: limits[entry] for entry in needed}
    values = [known[entry] for entry in wanted]
    if ahead:
        values = offsets.predict(definitions, replace(ahead, start=known), wanted, steps)
    elif steps:
        values[1] = offsets.smooth_mistuned(definitions, gains.letters(0, 0), values[1], steps)
    return equations.errors(values[:count], values[count:])


def _solve_moments(
    system: Specialised,
    definitions: Definitions,
    gains: SettledGains,
    equations: MomentEquations,
    wanted: list[Moment],
) -> dict[Moment | None, Expr]:
    if len(equations.modes) > 1:
        stability.require_aperiodic(definitions, system.truth.transition, equations.Z)
    blocks = equations.blocks(wanted)
    is_stuck = any("e" in e.letters and equations.is_constant(e) for e, *_ in blocks)
    if is_stuck and not gains.is_constant:
        raise Unsolved(f"its gain falls to 0, so the formula does not apply; {_NUMBERS}")
    if system.z == system.k == 1:
        by_mode = scalar_limits(definitions, equations, blocks)
        return {entry: sympy.Add(*parts) for entry, parts in by_mode.items()}
    letters = gains.letters(0, 0)
    matrices = {"x": letters[d.A], "e": letters[d.G]}
    return CoupledLimits(definitions, equations, matrices).solve(blocks)


def _period(system: Specialised, definitions: Definitions) -> int:
    """The steps after which a model of one state and one mode repeats; 1 for any other model."""
    if max(system.z, system.k, len(system.modes), len(system.members)) > 1:
        return 1
    pinned = {name: float(lift(value)) for name, value in definitions.pinned.items()}
    period = 1
    for matrix in (*system.truth.matrices(), *system.resolved.matrices()):
        if not matrix.period(dict.fromkeys(matrix.names, 2.0) | pinned):
            return 1
        try:
            period = math.lcm(period, matrix.period(pinned) or 1)
        except SymsldsError:  # the length depends on a parameter that is not pinned
            raise Unsolved("the length of its cycle must be a number; pin it", matrix.key) from None
    if period > _LONGEST_CYCLE:
        raise Unsolved(f"a formula allows a cycle of up to {_LONGEST_CYCLE} steps; {_NUMBERS}")
    return period


def _over_cycle(system: Specialised, definitions: Definitions, period: int) -> ErrorParts:
    if is_matched(system):
        biases = [system.zero] * period
        squares = [gains.carried[0] for gains in settle_gains(system, definitions, period)]
    else:
        steps = [
            moment_equations(system, definitions, [system.one], gains.letters)
            for gains in settle_gains(system, definitions, period)
        ]
        equations = replace(
            steps[0],
            modes=[f"_n{n + 1}" for n in range(period)],
            probabilities=[system.one] * period,
            rows=[step.rows[0] for step in steps],
            is_cycle=True,
        )
        wanted = Moment("me"), Moment("Cee")
        known = scalar_limits(definitions, equations, equations.blocks(wanted))
        # The value after a step is the one before the next.
        biases, variances = ([*known[entry][1:], known[entry][0]] for entry in wanted)
        squares = [b**2 + variance for b, variance in zip(biases, variances, strict=True)]
    bias, square = sum(biases) / period, sum(squares) / period
    return ErrorParts([bias], [square - bias**2], [square], squares)


def require_known_mode_bounded(system: Specialised, definitions: Definitions) -> None:
    """Where the error of the known-mode filter is bounded, for one state. Its MSE has no formula.

    After a measurement the error's variance is at most R/H^2, whatever came before. So it can grow
    only over runs of modes that measure nothing, in each step of which it is multiplied by A^2.
    """
    if system.z > 1:
        raise Unsolved(
            "known-mode has a formula for its critical value only with uncoupled states; "
            "steady says whether it is bounded"
        )
    check_reach(system)
    Z = definitions.scalars(system.truth.transition)
    models = [system.model(mode) for mode in system.truth.modes.values()]
    lost = [i for i, model in enumerate(models) if not (model.H != 0).any()]
    for model in (model for i, model in enumerate(models) if i not in lost):
        definitions.require(sympy.Or(*(sympy.Ne(h, 0) for h in model.H.flat)))
    if lost:
        matrix = [[int(i == k) - Z[i, k] * models[i].A.item() ** 2 for i in lost] for k in lost]
        stability.require_mean_square_stable(definitions, matrix, determinant(matrix))


def limiting_gains(
    system: Specialised, definitions: Definitions, owns: list[Linear[Array]]
) -> SettledGains:
    if not (is_plain(system) or system.resolved.predictions):
        return next(settle_gains(system, definitions))
    gains = [constant_gain(system, definitions, own, j) for j, own in enumerate(owns)]
    members = zip(system.resolved.members, owns, strict=False)
    varies = any(member.gain == "recursive" and has_gain(own) for member, own in members)
    return SettledGains(lambda i, j: system.coefficients(i, j, owns[j], gains[j]), not varies)


def check_reach(system: Specialised) -> None:
    truth, resolved = system.truth, system.resolved
    for matrix in (*truth.matrices(), *resolved.matrices()):
        if matrix.varies:
            raise Unsolved(
                "varies with the step; the limit has a formula only if it repeats, with one mode, "
                "uncoupled states and no `lag` or `ahead`. Ask for a given step, or use steady",
                matrix.key,
            )
    if max(len(system.modes), len(system.members)) > MOST_MODES:
        raise Unsolved(f"a formula for the limit allows up to {MOST_MODES} modes; {_NUMBERS}")
    coupled = max(system.z, system.k)
    if coupled > (_MOST_STATES if len(system.modes) == len(system.members) == 1 else 1):
        raise Unsolved(
            f"a formula for the limit needs uncoupled states, or one mode and up to {_MOST_STATES} "
            f"states; here {coupled} are coupled. Ask for a given step, or: {_NUMBERS}"
        )
    if not has_one_stationary_distribution(truth.transition):
        raise Unsolved(
            f"where this chain ends depends on where it starts; {_NUMBERS}", "transition"
        )
