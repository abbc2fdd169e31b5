"""Which coordinates of the state ever reach the error, from the pattern of zeros.

The others may grow without bound, harmlessly. Carrying them would turn 0 * inf into NaN.
"""

from typing import NamedTuple

import numpy as np

from symslds.model.long_series import unperturbed
from symslds.model.mode import Linear
from symslds.model.numeric import of_mode
from symslds.numeric.gains import gains_of
from symslds.numeric.problem import Problem, pattern
from symslds.support.linalg import Array, Mask


class Coupling(NamedTuple):
    """`by_mode[i, c]` is true if coordinate c of x_n, in mode S_n = i, can affect a later error.

    `carried` marks the coordinates that can in some mode, or at the start.
    """

    by_mode: Mask
    carried: Mask


def coupling(problem: Problem, innovations: bool = False) -> Coupling:
    """With `innovations`, what reaches only those counts too."""
    system = problem.system
    A = pattern(system.modes.matrices.A)
    follows = system.transition.any(axis=0)

    def sources(of: Mask) -> Mask:
        return of & A[..., 0] if system.diagonal else (of[:, None] @ A)[:, 0]

    in_dynamics, in_sensor = _mismatch(problem, innovations)
    possible: Mask = system.distributions.any(axis=0)
    direct = (in_dynamics | sources(in_sensor)) & possible[:, None]
    needed = np.zeros_like(direct)
    while ((wider := follows @ (direct | sources(needed))) != needed).any():
        needed = wider
    return Coupling(needed, (needed | direct | sources(needed)).any(axis=0))


def _mismatch(problem: Problem, innovations: bool) -> tuple[Mask, Mask]:
    """For each true mode, the columns of T A - Ad T and of K (H - Hd T) that can be nonzero."""
    system, filter, gains = problem.system, problem.filter, gains_of(problem)
    truth, bank = (Linear(*map(unperturbed, M.matrices)) for M in (system.modes, filter.members))
    T = None if filter.tracks is None else unperturbed(filter.tracks)
    picks: Mask = filter.detection.any(axis=0)
    shape = system.modes.count, system.x0.shape[-2]
    in_dynamics, in_sensor = np.zeros(shape, dtype=bool), np.zeros(shape, dtype=bool)

    def columns(difference: Array) -> Mask:
        return pattern(difference)[..., 0] if system.diagonal else pattern(difference).any(axis=1)

    # An average lies between its members, so it can differ wherever any of them does. It also has
    # a gain if any of them does.
    has_gain = [gains.uses_sensors(j) for j in range(filter.members.count)]
    for j in range(filter.members.count):
        picked = picks[:, 0 if filter.traits.averages_modes else j, None]
        Ad, Hd = of_mode(bank.A, j), of_mode(bank.H, j)
        in_dynamics |= picked & columns(Ad != truth.A if T is None else T @ truth.A - Ad @ T)
        if innovations or (any(has_gain) if filter.traits.averages_modes else has_gain[j]):
            in_sensor |= picked & columns((Hd if T is None else Hd @ T) != truth.H)
    if gains.leaks_state:
        in_dynamics |= T is None or columns(T[None, None])
    return in_dynamics, in_sensor
