"""`lag`: stack the past states, so that smoothing becomes filtering."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from symslds.model.arrays import check_dense
from symslds.model.matrix import Matrix
from symslds.model.mode import Linear, Mode
from symslds.model.resolved_filter import ResolvedFilter
from symslds.model.system import ResolvedSystem


def with_past(
    truth: ResolvedSystem, resolved: ResolvedFilter
) -> tuple[ResolvedSystem, ResolvedFilter]:
    """Both for the state [x_{n-L}; ...; x_n], with x_0 in place of the states before it.

    The filter's `weights` keep their length, which marks the entries of the error that count.
    """
    if not resolved.lag:
        return truth, resolved
    count = resolved.lag + 1
    check_dense(count * max(resolved.tracks.shape))
    equations = resolved.equations and replace(
        resolved.equations,
        members=[member.model for member in resolved.members],
        x0=resolved.x0,
        P0=resolved.P0,
    )
    return replace(
        truth,
        modes={name: _stacked(mode, count) for name, mode in truth.modes.items()},
        x0=_tiled(truth.x0, count, 1),
        P0=_tiled(truth.P0, count, count),
        weights=_tiled(truth.weights, count, 1),
        state_names=None,
    ), replace(
        resolved,
        members=[replace(m, model=_stacked(m.model, count)) for m in resolved.members],
        tracks=_placed(resolved.tracks, count, count, lambda i, j: i == j),
        x0=_tiled(resolved.x0, count, 1),
        P0=_tiled(resolved.P0, count, count),
        equations=equations,
        lag=0,
    )


def _stacked(mode: Mode, count: int) -> Mode:
    def last(matrix: Matrix, rows: int, columns: int) -> Matrix:
        return _placed(matrix, rows, columns, lambda i, j: (i, j) == (rows - 1, columns - 1))

    A, z = last(mode.A, count, count), mode.A.shape[0]
    entries = A.full().copy()
    entries[:, range((count - 1) * z), range(z, count * z)] = 1.0
    return Linear(
        A=replace(A, entries=entries, diagonal=False),
        b=last(mode.b, count, 1),
        Q=last(mode.Q, count, count),
        H=last(mode.H, 1, count),
        d=mode.d,
        R=mode.R,
        M=last(mode.M, count, 1),
    )


def _tiled(matrix: Matrix, rows: int, columns: int) -> Matrix:
    return _placed(matrix, rows, columns, lambda i, j: True)


def _placed(matrix: Matrix, rows: int, columns: int, holds: Callable[[int, int], bool]) -> Matrix:
    """So many blocks, each either `matrix` or zeros. The rules are checked on `matrix` itself."""
    entries: Any = matrix.full()
    zeros = np.full_like(entries, 0.0)
    blocks = [[entries if holds(i, j) else zeros for j in range(columns)] for i in range(rows)]
    whole = replace(matrix, entries=np.block(blocks), diagonal=False, rule="any")
    return whole.given_that(matrix).compact()
