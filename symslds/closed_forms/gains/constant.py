"""What kind of gain each member of a filter has, and the value that it settles on."""

import numpy as np

from symslds.closed_forms.definitions import Definitions
from symslds.closed_forms.formula import Unsolved
from symslds.closed_forms.gains.one_state import ScalarRiccati
from symslds.closed_forms.gains.two_states import TwoStateRiccati
from symslds.derivation.specialised import Specialised
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear
from symslds.support.linalg import Array

_MOST_SENSORS = 3


def has_true_start(system: Specialised) -> bool:
    return system.truth.x0.same_as(system.resolved.x0) and system.truth.P0.same_as(
        system.resolved.P0
    )


def is_plain(system: Specialised) -> bool:
    """Whether it takes the plain Kalman step: with no lines of its own, `lag` or `ahead`."""
    return not system.resolved.lines and system.resolved.weights.shape[0] == system.k


def is_matched(system: Specialised) -> bool:
    """One mode, and the optimal filter for it."""
    (true, *others), (member, *more) = system.truth.modes.values(), system.resolved.members
    same = all(a.same_as(b) for a, b in zip(true, member.model, strict=True))
    is_optimal = member.gain in ("recursive", "steady")
    is_single = not (others or more) and system.resolved.full_state
    return same and is_plain(system) and is_single and is_optimal


def has_gain(model: Linear[Array]) -> bool:
    """Whether its measurement says anything of its state, so that the Kalman gain is not 0."""
    return bool((model.H != 0).any() or (model.M != 0).any())


def constant_gain(
    system: Specialised, definitions: Definitions, own: Linear[Array], j: int
) -> Array:
    """Member j's fixed gain, or else the limit of its Kalman gain. `own` is its model."""
    gain = system.resolved.members[j].gain
    if isinstance(gain, Matrix):
        return definitions.matrix(gain)
    if not has_gain(own):
        return own.H.T
    if first := system.resolved.predictions:
        # Only the last of the stacked estimates is updated, and it follows the plain recursion.
        x = slice(first, None)
        last = own._replace(A=own.A[x, x], b=own.b[x], Q=own.Q[x, x], H=own.H[:, x], M=own.M[x])
        K = steady_riccati(system, definitions, last, j).K
        return np.vstack([definitions.zeros(first, K.shape[1]), K])
    return steady_riccati(system, definitions, own, j).K


def steady_riccati(
    system: Specialised, definitions: Definitions, own: Linear[Array], j: int
) -> ScalarRiccati | TwoStateRiccati:
    """Where member j's Riccati recursion ends."""
    k, label = len(own.A), system.members[j]
    P0 = definitions.matrix(system.resolved.P0)[-k:, -k:]
    if k == 2 and len(own.H) <= _MOST_SENSORS:
        return TwoStateRiccati(definitions, own, P0, label)
    solved = scalar_riccati(definitions, own, P0, label)
    solved.require_convergence()
    return solved


def scalar_riccati(
    definitions: Definitions, own: Linear[Array], P0: Array, label: str
) -> ScalarRiccati:
    sensors, states = own.H.shape
    if states > 1 or sensors > _MOST_SENSORS:
        raise Unsolved(
            f"the Riccati equation has a formula for one or two states and up to {_MOST_SENSORS} "
            "sensors; give a fixed gain, ask for the MSE at a step, or use steady for the numbers"
        )
    return ScalarRiccati(definitions, own, P0.item(), label)
