"""The spectral radius of the map that steps the state's second moments."""

import numpy as np

from symslds.model import chain
from symslds.model.numeric import NumericSystem, at
from symslds.numeric.problem import Problem, Reader
from symslds.numeric.steady.cycle import Cycle
from symslds.numeric.steady.moment_map import MomentMap, Undecided
from symslds.support.arithmetic import DOUBLES
from symslds.support.linalg import Mask
from symslds.support.tolerances import MARGINAL_RADIUS


def state_radius(system: NumericSystem, period: int = 1, coordinates: Mask = slice(None)) -> float:
    """For one step, over the modes that can occur; NaN if it cannot be computed.

    Matrices that repeat with a `period` make each mode count once for each phase.
    """
    modes = chain.reachable(system.transition.sum(axis=0))[system.distributions[0] > 0].any(axis=0)
    series = system.modes.matrices.A
    period = period if max(len(series), len(system.transition)) > 1 else 1
    shape = system.modes.count, *system.P0.shape
    A = np.concatenate([np.broadcast_to(at(series, n + 1), shape)[modes] for n in range(period)])
    onward = np.roll(np.eye(period), 1, axis=1)
    Z = np.block(
        [
            [follows * at(system.transition, n + 1)[np.ix_(modes, modes)] for follows in row]
            for n, row in enumerate(onward)
        ]
    )
    try:
        if not system.diagonal:
            return MomentMap(A[:, None], np.ones((len(A), 1)), Z.T).on(coordinates).radius()
        squares = np.unique(A[:, coordinates, 0].T ** 2, axis=0)
        parts = np.array_split(squares, 1 + squares.size * len(Z) // 2**22)
        return max(float(np.abs(np.linalg.eigvals(Z * part[:, None])).max()) for part in parts)
    except (Undecided, np.linalg.LinAlgError):
        return np.nan


def grows_faster_than_average_settles(read: Reader, period: int) -> bool:
    """Whether the state grows faster than an average model's distance from its limit shrinks."""
    cycle = Cycle(Problem.read(read, None, 1), period)
    if cycle.doublings_to_mix(believed=True) < 0:
        return False
    system, filter = read(DOUBLES)
    coupled = cycle.coupling().carried
    rates = np.abs(np.linalg.eigvals(filter.transition[0]))
    slowest = rates[rates < 1 - MARGINAL_RADIUS].max(initial=0)
    return bool(coupled.any() and not slowest**2 * state_radius(system, period, coupled) < 1)
