"""Numba versions of the operations in `lanes`, and the filters compiled with them.

Arrays have exactly LANES runs here, so an entry of a matrix is one pack, found by its flat index.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload, register_jitable

from symslds.simulation import kalman, lanes, mixing
from symslds.simulation.lanes import IMPOSSIBLE, RANK_TOLERANCE
from symslds.simulation.packs import LANES, exp, filled, if_above, load, log, store
from symslds.support.linalg import Array

# Nothing here allocates, so Numba's reference counting, which is costly, is off.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "forceinline": True}


def _replaces(original: Callable[..., Any]) -> Callable[[Any], None]:
    def register(loops: Any) -> None:
        overload(original, jit_options=_OPTIONS, strict=False)(lambda *_: loops)

    return register


@_replaces(lanes.affine)
def _affine(out: Array, M: Array, X: Array, C: Array, flip: bool) -> None:
    (rows, inner), columns = M.shape, out.shape[1]
    for i in range(rows):
        for j in range(columns):
            total = filled(C[i, j] if C.size else 0.0)
            for k in range(inner):
                if M[i, k] != 0:
                    total += M[i, k] * load(X, j * inner + k if flip else k * columns + j)
            store(out, i * columns + j, total)


@_replaces(lanes.subtract_product)
def _subtract_product(out: Array, X: Array, Y: Array) -> None:
    rows, columns, _ = out.shape
    for i in range(rows):
        for j in range(columns):
            total = load(out, i * columns + j)
            for k in range(len(X)):
                total -= load(X, k * rows + i) * load(Y, k * columns + j)
            store(out, i * columns + j, total)


@_replaces(lanes.subtract_scaled)
def _subtract_scaled(out: Array, factor: Array, X: Array) -> None:
    by = load(factor, 0)
    for i in range(len(out)):
        store(out, i, load(out, i) - by * load(X, i))


@_replaces(lanes.scale)
def _scale(out: Array, factor: Array) -> None:
    by = load(factor, 0)
    for i in range(len(out)):
        store(out, i, load(out, i) * by)


@_replaces(lanes.assign)
def _assign(out: Array, X: Array, shift: float) -> None:
    for i in range(out.size // LANES):
        store(out, i, load(X, i) + shift)


@_replaces(lanes.subtract)
def _subtract(out: Array, X: Array) -> None:
    for i in range(out.size // LANES):
        store(out, i, load(out, i) - load(X, i))


@_replaces(lanes.merge)
def _merge(x: Array, P: Array, weights: Array, xs: Array, Ps: Array) -> None:
    cases, k = xs.shape[:2]
    for i in range(k):
        mean = load(xs, i)
        for c in range(1, cases):
            mean += load(weights, c) * (load(xs, c * k + i) - load(xs, i))
        store(x, i, mean)
        for j in range(i + 1):
            total = filled(0.0)
            for c in range(cases):
                between = (load(xs, c * k + i) - mean) * (load(xs, c * k + j) - load(x, j))
                total += load(weights, c) * (load(Ps, (c * k + i) * k + j) + between)
            store(P, i * k + j, total)
            store(P, j * k + i, total)


@_replaces(lanes.normalise)
def _normalise(weights: Array, total: Array, logs: Array) -> None:
    top, mass = load(logs, 0), filled(0.0)
    for c in range(1, len(logs)):
        top = if_above(load(logs, c), top, load(logs, c), top)
    for c in range(len(logs)):
        store(weights, c, exp(load(logs, c) - top))
        mass += load(weights, c)
    store(total, 0, top + log(mass))
    for c in range(len(logs)):
        store(weights, c, load(weights, c) * (1 / mass))
        share = load(logs, c) - load(total, 0)
        store(logs, c, if_above(IMPOSSIBLE, share, IMPOSSIBLE, share))


@_replaces(lanes.score)
def _score(logs: Array, inverse: Array, residual: Array, variance: Array, floor: Array) -> None:
    given, least = load(variance, 0), RANK_TOLERANCE * load(inverse, 0)
    used = if_above(given, least, given, load(floor, 0))
    store(inverse, 0, if_above(given, least, 1 / used, 0.0))
    squared = load(residual, 0) * load(residual, 0)
    store(logs, 0, load(logs, 0) - 0.5 * (log(used) + squared * (1 / used)))


for _function in (kalman.kalman_step, kalman._solve_for_gain, mixing._step_member, mixing._at):
    register_jitable(**_OPTIONS)(_function)

try:
    run_steps = numba.njit(cache=True, nogil=True, **_OPTIONS)(mixing.run_steps)
except RuntimeError:  # there is no writable folder for the cache
    run_steps = numba.njit(nogil=True, **_OPTIONS)(mixing.run_steps)
