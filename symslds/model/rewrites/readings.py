"""A filter's `sensors` and `driven_by`: rewrite the truth as that filter sees it.

A driven filter takes the step estimate_n = Ad estimate + Bd y_n + bd before its update. Let
s_n = Ad s_{n-1} + Bd y_n be what the readings alone add up to. Then estimate - s is an ordinary
Kalman filter's estimate of T x - s, with the same error, gain and innovation. So T x - s joins the
true state. The filter's model of it is right, so it never enters the error, however far it drifts.
And x enters only where the readings fail to make up for what the filter's model leaves out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symslds.model.arrays import check_dense
from symslds.model.matrix import Matrix
from symslds.model.mode import Drive, Linear, Mode
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.padding import on_sensors
from symslds.model.rewrites.products import assembled, congruent, constant, product, zeros
from symslds.model.system import ResolvedSystem


def without_unread_sensors(truth: ResolvedSystem, resolved: ResolvedFilter) -> ResolvedSystem:
    """They read 0, as the filter's model has it, so that they do not pass for a mismatch."""
    drive, every = resolved.members[0].drive, range(resolved.members[0].model.H.shape[0])
    read = (*resolved.sensors, *(drive.sensors if drive else ()))
    if len(read) == len(every):
        return truth
    modes = {
        name: Linear(*(on_sensors(key, M, every, read, every) for key, M in mode._asdict().items()))
        for name, mode in truth.modes.items()
    }
    delay = tuple(steps * (row in read) for row, steps in enumerate(truth.delay))
    return replace(truth, modes=modes, delay=delay if any(delay) else ())


def undriven(
    truth: ResolvedSystem, resolved: ResolvedFilter
) -> tuple[ResolvedSystem, ResolvedFilter]:
    """A system with the state [T x - s; x], and an ordinary filter for the first part of that."""
    member, T = resolved.members[0], resolved.tracks
    if not (drive := member.drive):
        return truth, resolved
    k, z = T.shape
    check_dense(k + z)
    start = assembled([[T], [constant(np.eye(z))]])
    modes = {
        name: _driving(mode, member.model, drive, T, resolved.sensors)
        for name, mode in truth.modes.items()
    }
    return replace(
        truth,
        modes=modes,
        x0=product(start, truth.x0),
        P0=congruent(start, truth.P0),
        weights=constant(np.ones((k + z, 1))),
        state_names=None,
    ), replace(resolved, members=[replace(member, drive=None)], tracks=constant(np.eye(k, k + z)))


def _driving(true: Mode, own: Mode, drive: Drive, T: Matrix, sensors: Sequence[int]) -> Mode:
    """With N = T - Bd H, and with W y for the readings that it updates with, less Dd y:

    T x_n - s_n = Ad (T x - s) + (N A - Ad T) x + N (b + nu) - Bd (d + omega)
    W y_n - Hd s_n = Hd (T x_n - s_n) + (W H - Hd T) x_n + W (d + omega)
    """
    (k, z), m = T.shape, true.H.shape[0]

    def less(X: Matrix, Y: Matrix, U: Matrix, V: Matrix) -> Matrix:
        """X Y - U V, as one sum, so that what cancels is exactly 0."""
        return product(assembled([[X, U]]), assembled([[Y], [_negated(V)]]))

    I_z, I_m = constant(np.eye(z)), constant(np.eye(m))
    N = less(T, I_z, drive.B, true.H)
    W = less(constant(np.diag(np.isin(range(m), sensors))), I_m, drive.D, I_m)
    inputs = assembled([[N, _negated(drive.B)], [I_z, zeros(z, m)], [zeros(m, z), W]])
    offset = product(inputs, assembled([[true.b], [true.d]]))
    across = replace(true.M, entries=true.M.full().mT, diagonal=False)
    noise = congruent(inputs, assembled([[true.Q, true.M], [across, true.R]]))
    x, y = range(k + z), range(k + z, k + z + m)
    return Linear(
        A=assembled([[own.A, less(N, true.A, own.A, T)], [zeros(z, k), true.A]]),
        b=offset.part(x, [0]).compact(),
        Q=noise.part(x, x).compact(),
        H=assembled([[own.H, less(W, true.H, own.H, T)]]),
        d=offset.part(y, [0]).compact(),
        R=noise.part(y, y).compact(),
        M=noise.part(x, y).compact(),
    )


def _negated(matrix: Matrix) -> Matrix:
    return product(constant(-np.eye(matrix.shape[0])), matrix)
