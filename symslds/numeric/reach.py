"""Which coordinates of the state ever reach the error.

The others may grow without bound, harmlessly. Carrying them would turn 0 * inf into NaN.
"""

import numpy as np

from symslds.model.numeric import NumericFilter, NumericSystem, of_mode
from symslds.support.linalg import Array, Mask


def needed_states(system: NumericSystem, estimator: NumericFilter) -> Mask:
    """[i, c] is true if coordinate c of x_n, in mode S_n = i, can affect a later error."""
    r, z = system.modes.count, len(system.x0)
    A: Mask = system.modes.matrices.A.any(axis=0)
    follows = system.transition.any(axis=0)

    def sources(of: Mask) -> Mask:
        return of & A[..., 0] if system.diagonal else (of[:, None] @ A)[:, 0]

    in_dynamics, in_sensor = _mismatch(system, estimator)
    possible: Mask = system.laws.any(axis=0)
    direct = (in_dynamics | sources(in_sensor)) & possible[:, None]
    needed = np.zeros((r, z), dtype=bool)
    while ((wider := follows @ (direct | sources(needed))) != needed).any():
        needed = wider
    return needed


def _mismatch(system: NumericSystem, estimator: NumericFilter) -> tuple[Mask, Mask]:
    """For each true mode, the columns of T A - Ad T and of K (H - Hd T) that can be nonzero."""
    truth, bank, T = system.modes.matrices, estimator.members.matrices, estimator.tracks
    # An average lies between the modes, so it can differ wherever any of them does.
    averaged = estimator.members.laws is not None
    picks: Mask = estimator.detection.any(axis=0)
    shape = system.modes.count, len(system.x0)
    in_dynamics, in_sensor = np.zeros(shape, dtype=bool), np.zeros(shape, dtype=bool)

    def columns(difference: Array) -> Mask:
        found: Mask = difference.any(axis=0)
        return found[..., 0] if system.diagonal else found.any(axis=1)

    for j in range(system.modes.count if averaged else estimator.members.count):
        member = 0 if averaged else j
        picked, gain = picks[:, member, None], estimator.gains[member]
        Ad, Hd = of_mode(bank.A, j), of_mode(bank.H, j)
        in_dynamics |= picked & columns(truth.A - Ad if T is None else T @ truth.A - Ad @ T)
        if (Hd if isinstance(gain, str) else gain).any():
            in_sensor |= picked & columns(truth.H - (Hd if T is None else Hd @ T))
    return in_dynamics, in_sensor


def closure(seeds: Mask, depends: Mask) -> Mask:
    """`seeds` and every coordinate that they depend on; `depends[a, b]` says that a uses b."""
    while ((wider := seeds | depends[seeds].any(axis=0)) != seeds).any():
        seeds = wider
    return seeds
