"""`lag` and `ahead`: stack several states, so that smoothing and prediction become filtering."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model.arrays import check_dense
from symslds.model.matrix import Matrix
from symslds.model.mode import Mode
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.rewrites.products import constant
from symslds.model.rewrites.readings import undriven, without_unread_sensors
from symslds.model.rewrites.widening import widened
from symslds.model.system import ResolvedSystem


def stacked(
    truth: ResolvedSystem, resolved: ResolvedFilter
) -> tuple[ResolvedSystem, ResolvedFilter]:
    """An ordinary system and filter with the same error, after all of a filter's own rewrites.

    The filter's `weights` keep their length, which marks the entries of the error that count.
    """
    truth = without_unread_sensors(truth, resolved)
    truth, resolved = undriven(*widened(truth, resolved))
    if resolved.ahead:
        return truth, _with_predictions(resolved)
    return _with_past(truth, resolved) if resolved.lag else (truth, resolved)


def _with_past(
    truth: ResolvedSystem, resolved: ResolvedFilter
) -> tuple[ResolvedSystem, ResolvedFilter]:
    """Both for the state [x_{n-L}; ...; x_n], with x_0 in place of the states before it."""
    count = resolved.lag + 1
    check_dense(count * max(resolved.tracks.shape))
    return replace(
        truth,
        modes={name: _remembering(mode, count) for name, mode in truth.modes.items()},
        x0=_tiled(truth.x0, count, 1),
        P0=_tiled(truth.P0, count, count),
        weights=constant(np.ones((count * truth.x0.shape[0], 1))),
        state_names=None,
    ), replace(
        resolved,
        members=[replace(m, model=_remembering(m.model, count)) for m in resolved.members],
        tracks=_placed(resolved.tracks, count, count, lambda i, j: i == j),
        x0=_tiled(resolved.x0, count, 1),
        P0=_tiled(resolved.P0, count, count),
        lag=0,
        present=resolved.lag * resolved.tracks.shape[0],
    )


def _remembering(mode: Mode, count: int) -> Mode:
    A, z = _last(mode.A, count, count), mode.A.shape[0]
    entries = A.full().copy()
    entries[:, range((count - 1) * z), range(z, count * z)] = 1.0
    return mode._replace(
        A=replace(A, entries=entries, diagonal=False),
        b=_last(mode.b, count, 1),
        Q=_last(mode.Q, count, count),
        H=_last(mode.H, 1, count),
        M=_last(mode.M, count, 1),
    )


def _with_predictions(resolved: ResolvedFilter) -> ResolvedFilter:
    """The filter that estimates x_n several times: from the data up to n - ahead, ..., up to n.

    Each estimate is predicted from the next, and only the last is updated.
    """
    count, (member,) = resolved.ahead + 1, resolved.members
    mode, gain = member.model, member.gain
    model = mode._replace(
        A=_placed(mode.A, count, count, lambda i, j: j == min(i + 1, count - 1)),
        b=_tiled(mode.b, count, 1),
        Q=_tiled(mode.Q, count, count),
        H=_last(mode.H, 1, count),
        M=_tiled(mode.M, count, 1),
    )
    gain = gain if isinstance(gain, str) else _last(gain, count, 1)
    return replace(
        resolved,
        members=[replace(member, model=model, gain=gain)],
        tracks=_tiled(resolved.tracks, count, 1),
        x0=_tiled(resolved.x0, count, 1),
        P0=_tiled(resolved.P0, count, count),
        ahead=0,
        present=resolved.ahead * resolved.tracks.shape[0],
        predictions=resolved.ahead * resolved.tracks.shape[0],
    )


def _last(matrix: Matrix, rows: int, columns: int) -> Matrix:
    return _placed(matrix, rows, columns, lambda i, j: (i, j) == (rows - 1, columns - 1))


def _tiled(matrix: Matrix, rows: int, columns: int) -> Matrix:
    return _placed(matrix, rows, columns, lambda i, j: True)


def _placed(matrix: Matrix, rows: int, columns: int, holds: Callable[[int, int], bool]) -> Matrix:
    """So many blocks, each either `matrix` or zeros. The rules are checked on `matrix` itself."""
    entries: Any = matrix.full()
    zeros = np.full_like(entries, 0.0)
    blocks = [[entries if holds(i, j) else zeros for j in range(columns)] for i in range(rows)]
    whole = replace(matrix, entries=np.block(blocks), diagonal=False, rule="any")
    return whole.given_that(matrix).compact()
