"""Where the known-mode filter's error is bounded, for one state. Its MSE has no formula.

After a measurement the error's variance is at most R/H^2, whatever came before. So it can grow
only over runs of modes that measure nothing, in each step of which it is multiplied by A^2.
"""

import sympy

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.limit import stability
from symslds.closed_forms.limit.methods import check_reach
from symslds.derivation.determinants import determinant
from symslds.derivation.specialised import Specialised


def require_bounded(system: Specialised, definitions: Definitions) -> None:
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
