"""The error at a given step: the recursion unrolled, with a name for each intermediate."""

import sympy

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.formula import Errors, Unsolved
from symslds.closed_forms.gains.constant import constant_gain
from symslds.derivation.specialised import Specialised
from symslds.support.errors import SymsldsError

_MOST_WORK = 1000


def at_step(system: Specialised, definitions: Definitions, step: int) -> Errors:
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
    suffix, definitions.step = definitions.suffix, sympy.S.One
    moments = system.first_moments()
    state, gains = system.start(moments), {}
    if any(member.gain == "steady" for member in members) and not system.resolved.equations:
        gains = {
            j: constant_gain(system, definitions, own, j)
            for j, own in enumerate(system.long_run_models())
            if members[j].gain == "steady"
        }
    for n in range(1, step + 1):
        definitions.step, definitions.suffix = sympy.Integer(n), f"{suffix}_n{n}"
        state, moments = system.step(state, gains)
    definitions.suffix = suffix
    return Errors(*system.outputs(moments))
