"""The gains that a filter is given, or that its covariance recursion settles on.

A constant bias, or a random walk that no sensor sees, leaves the Riccati equation with no
stabilising solution. States that no noise or instability reaches then get no gain, and for the
rest A is shrunk by at most one part in a million. If that fails too, the recursion is run for 4,096
steps, and a note says so if the gain has still not settled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symslds.model.mode import Linear
from symslds.simulation.arrays import map_arrays, product
from symslds.simulation.factors import Factors, factorise, substitute
from symslds.simulation.kalman import FactoredModel, Update, factored, optimal_update
from symslds.support.linalg import Array, Mask
from symslds.support.tolerances import ACCURACY, MARGINAL_RADIUS

_FIRST_STEPS, _MOST_STEPS = 64, 4096
# A constant bias, or a part that no sensor sees, leaves the Riccati equation with no stabilising
# solution. Shrinking A by one of these fractions gives it one, with nearly the limiting gain.
_DAMPINGS = (0.0, 1e-12, 1e-10, 1e-8, 1e-7, 1e-6)


class FixedGains(NamedTuple):
    """For each member a series of gains, or None where the gain comes from a recursion."""

    gains: list[Array | None]
    notes: tuple[str, ...]


def fixed_gains(rules: Sequence[str | Array], members: Linear[Array], P0: Array) -> FixedGains:
    gains: list[Array | None] = []
    notes: tuple[str, ...] = ()
    for j, rule in enumerate(rules):
        if not isinstance(rule, str):
            gains.append(rule)
        elif rule == "steady":
            member = map_arrays(lambda M, j=j: M[0, min(j, M.shape[1] - 1)], members)
            K, settled = steady_gain(factored(member), factorise(P0))
            gains.append(K[None, ..., 0])
            if not settled:
                notes = (f"its gain has not settled in {_MOST_STEPS:,} steps",)
        else:
            gains.append(None)
    return FixedGains(gains, notes)


def steady_gain(model: FactoredModel, P0: Factors) -> tuple[Array, bool]:
    """The limit of the recursive gain, and whether it was reached."""
    early = _run_recursion(P0, model, _FIRST_STEPS + len(P0.D))
    for damping in _DAMPINGS:
        damped = model._replace(A=(1 - damping) * model.A)
        if (P := _riccati_solution(damped, early)) is not None:
            first, later = _run_recursion(P, damped, 2), _run_recursion(P, damped, _FIRST_STEPS + 1)
            if _is_same_gain(first, later):
                return later.gain(), True
    half = _run_recursion(early.P, model, _MOST_STEPS // 2)
    last = _run_recursion(half.P, model, _MOST_STEPS // 2 + 1)
    return last.gain(), _is_same_gain(half, last)


def _run_recursion(P: Factors, model: FactoredModel, steps: int) -> Update:
    """It stops early if a state that no sensor sees is about to overflow."""
    for _ in range(steps):
        update = optimal_update(P, model)
        P = update.P
        if not P.D.max() < 1e200:
            break
    return update


def _is_same_gain(first: Update, second: Update) -> bool:
    """Whether the gains' difference would move no state by more than a sliver of its error."""
    change = Factors(product(first.gain() - second.gain(), second.S.L), second.S.D).variances()
    ahead = second.P.variances() + Factors(second.cross, second.S.D).variances()
    return bool((change <= ACCURACY**2 * ahead).all())


def _riccati_solution(model: FactoredModel, early: Update) -> Factors | None:
    """SciPy's steady P, found in units of the `early` errors. None if it finds none.

    A step from P = 0 splits the noise into a part that the sensors see and the rest. In terms of
    the last state, the sensors are then uncorrelated with each other and with that rest.
    """
    from scipy.linalg import solve_discrete_are

    noise = optimal_update(early.P._replace(D=0 * early.P.D), model)
    C = substitute(noise.S.L, product(model.H, model.A))
    F = (model.A - product(noise.cross, C))[..., 0]
    variance, innovation = early.P.variances()[:, 0], early.S.D[:, 0]
    states = (variance > 0) & _stays_uncertain(F, noise.P.variances()[:, 0] > 0)
    sensors = innovation > 0
    if not np.isfinite(variance).all():
        return None
    if not (states.any() and sensors.any()):
        return noise.P
    unit, sensor_unit = np.sqrt(variance[states]), np.sqrt(innovation[sensors])
    square = np.ix_(states, states)
    Q = noise.P.covariance()[..., 0][square] / np.outer(unit, unit)
    try:
        solution = solve_discrete_are(
            (F[square] * unit / unit[:, None]).T,
            (C[..., 0][np.ix_(sensors, states)] * unit / sensor_unit[:, None]).T,
            (Q + Q.T) / 2,
            np.diag(noise.S.D[sensors, 0] / innovation[sensors]),
        )
    except (np.linalg.LinAlgError, ValueError):
        return None
    P = np.zeros(F.shape)
    P[square] = solution * np.outer(unit, unit)
    return factorise(P) if np.isfinite(P).all() else None


def _stays_uncertain(F: Array, noisy: Mask) -> Mask:
    """The states that noise or an unstable loop reaches. What is seen of the rest is learnt."""
    reaches = (F != 0) | np.eye(len(F), dtype=bool)
    for _ in range(len(F).bit_length()):
        reaches = reaches.astype(float) @ reaches > 0
    sources = noisy.copy()
    for loop in np.unique(reaches & reaches.T, axis=0):
        sources[loop] |= (
            np.abs(np.linalg.eigvals(F[np.ix_(loop, loop)])).max() > 1 + MARGINAL_RADIUS
        )
    return reaches[:, sources].any(axis=1)
