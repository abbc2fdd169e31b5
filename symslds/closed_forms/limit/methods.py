"""The limit of the error, as a formula."""

import sympy

from symslds.closed_forms.definitions import Definitions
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
from symslds.closed_forms.limit import stability
from symslds.closed_forms.limit.coupled import CoupledLimits
from symslds.closed_forms.limit.one_state import scalar_limits
from symslds.closed_forms.moments import Moment, moment_equations
from symslds.derivation import equations as d
from symslds.derivation.determinants import determinant, has_one_stationary_distribution
from symslds.derivation.specialised import Specialised
from symslds.model.mode import Linear
from symslds.support.linalg import Array

MOST_MODES = 4
_MOST_STATES = 4
_NUMBERS = "steady gives the numbers"


def solve_limit(system: Specialised, definitions: Definitions) -> ErrorParts:
    check_reach(system)
    probabilities = system.stationary_distribution()
    owns = system.own_models(probabilities)
    if is_matched(system) and has_gain(owns[0]):
        solved = steady_riccati(system, definitions, owns[0], 0)
        if system.resolved.members[0].gain == "steady" or not has_true_start(system):
            # The gain may settle on 0, and then a wrong start is not forgotten.
            solved.require_stable()
        return ErrorParts([system.zero] * system.k, solved.variances())

    gains = limiting_gains(system, definitions, owns)
    equations = moment_equations(system, definitions, probabilities, gains.letters)
    if len(equations.modes) > 1:
        stability.require_aperiodic(definitions, system.truth.transition, equations.Z)
    means, seconds = (
        [Moment(m, a, a * (m == "Cee")) for a in range(system.resolved.weights.shape[0])]
        for m in ("me", "Cee")
    )
    blocks = equations.blocks([*means, *seconds])
    if not gains.is_constant and any(
        "e" in e.letters and equations.is_constant(e) for e, *_ in blocks
    ):
        raise Unsolved(f"its gain falls to 0, so the formula does not apply; {_NUMBERS}")
    if system.z == system.k == 1:
        known = scalar_limits(definitions, equations, blocks)
    else:
        letters = gains.letters(0, 0)
        matrices = {"x": letters[d.A], "e": letters[d.G]}
        known = CoupledLimits(definitions, equations, matrices).solve(blocks)
    return equations.errors([known[entry] for entry in means], [known[entry] for entry in seconds])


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
        return settle_gains(system, definitions)
    gains = [constant_gain(system, definitions, own, j) for j, own in enumerate(owns)]
    members = zip(system.resolved.members, owns, strict=False)
    varies = any(member.gain == "recursive" and has_gain(own) for member, own in members)
    return SettledGains(lambda i, j: system.coefficients(i, j, owns[j], gains[j]), not varies)


def check_reach(system: Specialised) -> None:
    truth, resolved = system.truth, system.resolved
    for matrix in (*truth.matrices(), *resolved.matrices()):
        if matrix.varies:
            raise Unsolved(
                "varies with the step, so there is no limit; ask for a given step, or use compare",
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
